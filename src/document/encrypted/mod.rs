//! An end-to-end encrypted Loro document, indexed by the plaintext headers of its records.

mod record;
mod spans;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use bytes::Bytes;
use loro::{Counter, PeerID, VersionVector};
use syncmux_bus::{Cause, Refusal};

use self::{
    record::{Content, Record, pack},
    spans::{Span, Spans},
};
use super::{ImportError, Limits, Replica, loro::pieces};

#[derive(Default)]
struct Encrypted {
    peers: HashMap<Box<[u8]>, Spans>,
    /// Snapshot records that the spans may not cover. We cannot tell what else they repeat, so they
    /// wait for the spans under a quota.
    snapshots: HashMap<blake3::Hash, Snapshot>,
    snapshot_bytes: usize,
    quota: usize,
    arrivals: u64,
}

struct Snapshot {
    version: Vec<(Box<[u8]>, u64)>,
    record: Stored,
}

struct Stored {
    /// Records are sent in the order in which they came, which puts dependencies first.
    arrival: u64,
    bytes: Box<[u8]>,
}

pub(super) fn open(stored: &[Bytes], limits: Limits) -> Result<Box<dyn Replica>, Refusal> {
    Ok(Box::new(Encrypted::load(stored, limits.waiting_size)?))
}

impl Replica for Encrypted {
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError> {
        let containers = updates.iter().map(|update| Record::unpack(update));
        let containers = containers.collect::<Result<Vec<_>, _>>()?;
        self.check_quota(containers.iter().flatten())?;
        let import = |(update, records): (&Bytes, Vec<Record>)| {
            let new = records.iter().filter(|record| self.insert(record));
            match new.map(|record| record.bytes).collect::<Vec<_>>() {
                new if new.is_empty() => None,
                new if new.len() == records.len() => Some(update.clone()),
                new => Some(pack(&new)),
            }
        };
        Ok(updates.iter().zip(containers).map(import).collect())
    }

    fn version(&self) -> Bytes {
        let entry = |(peer, spans): (&[u8], &Spans)| {
            let end = Counter::try_from(spans.gap_free_end()).unwrap_or(Counter::MAX);
            peer_number(peer).zip((end > 0).then_some(end))
        };
        let entries = self.peers.iter().filter_map(|(peer, spans)| entry((peer, spans)));
        entries.collect::<VersionVector>().encode().into()
    }

    fn since(&mut self, version: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        // One published client has a layout of its own for versions. It gets everything.
        Ok(self.lacking(&VersionVector::decode(version).unwrap_or_default()))
    }

    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal> {
        let everything = |replica: &mut Self| replica.lacking(&VersionVector::new());
        let containers = everything(self);
        if everything(&mut Self::load(&containers, self.quota)?) != containers {
            return Err(Refusal::new(Cause::Damaged, "the snapshot differs from the document"));
        }
        Ok(containers)
    }
}

impl Encrypted {
    fn load(stored: &[Bytes], quota: usize) -> Result<Self, Refusal> {
        let mut replica = Self { quota, ..Self::default() };
        for container in stored {
            for record in Record::unpack(container)? {
                replica.insert(&record);
            }
        }
        Ok(replica)
    }

    /// Whether the record was new.
    fn insert(&mut self, record: &Record) -> bool {
        self.arrivals += 1;
        let arrival = self.arrivals;
        let stored = || Stored { arrival, bytes: record.bytes.into() };
        match record.content {
            Content::Span { peer, start, end } => {
                let span = Span { end, key_id: record.key_id.into(), record: stored() };
                self.peers.entry(peer.into()).or_default().insert(start, span)
            }
            Content::Snapshot(ref version) => {
                let Some(hash) = self.new_snapshot(record) else { return false };
                let version = version.iter().map(|&(peer, end)| (peer.into(), end)).collect();
                self.snapshots.insert(hash, Snapshot { version, record: stored() });
                self.snapshot_bytes += record.bytes.len();
                true
            }
        }
    }

    /// The hash of a snapshot record that we would have to keep.
    fn new_snapshot(&self, record: &Record) -> Option<blake3::Hash> {
        let Content::Snapshot(version) = &record.content else { return None };
        if is_covered(version, |peer| gap_free_end(&self.peers, peer)) {
            return None;
        }
        Some(blake3::hash(record.bytes)).filter(|hash| !self.snapshots.contains_key(hash))
    }

    fn check_quota<'a>(
        &mut self,
        all: impl Iterator<Item = &'a Record<'a>>,
    ) -> Result<(), Refusal> {
        let snapshots = all.filter(|record| self.new_snapshot(record).is_some());
        let added: usize = snapshots.map(|record| record.bytes.len()).sum();
        let fits = |replica: &Self| added == 0 || replica.snapshot_bytes + added <= replica.quota;
        if !fits(self) {
            self.drop_covered_snapshots();
        }
        fits(self).then_some(()).ok_or_else(|| {
            let limit = self.quota;
            let detail = format_args!("snapshot records would pass waiting_size ({limit} bytes)");
            Refusal::new(Cause::TooLarge, detail)
        })
    }

    fn drop_covered_snapshots(&mut self) {
        let held = |peer: &[u8]| gap_free_end(&self.peers, peer);
        self.snapshots.retain(|_, snapshot| !is_covered(&snapshot.version, held));
        self.snapshot_bytes = self.snapshots.values().map(|it| it.record.bytes.len()).sum();
    }

    fn lacking(&mut self, version: &VersionVector) -> Vec<Bytes> {
        self.drop_covered_snapshots();
        let held = |peer: &[u8]| {
            let counter = peer_number(peer).and_then(|peer| version.get(&peer));
            counter.and_then(|&counter| u64::try_from(counter).ok()).unwrap_or(0)
        };
        let spans = self.peers.iter().flat_map(|(peer, spans)| spans.after(held(peer)));
        let snapshots = self.snapshots.values().filter(|it| !is_covered(&it.version, held));
        let mut records: Vec<_> = spans.chain(snapshots.map(|it| &it.record)).collect();
        records.sort_unstable_by_key(|record| record.arrival);

        let records: Vec<&[u8]> = records.iter().map(|record| &*record.bytes).collect();
        pieces(&records).map(pack).collect()
    }
}

/// Whether a snapshot adds nothing to what is `held`. One with an empty version may hold anything.
fn is_covered(version: &[(impl AsRef<[u8]>, u64)], held: impl Fn(&[u8]) -> u64) -> bool {
    !version.is_empty() && version.iter().all(|(peer, end)| *end <= held(peer.as_ref()))
}

fn gap_free_end(peers: &HashMap<Box<[u8]>, Spans>, peer: &[u8]) -> u64 {
    peers.get(peer).map_or(0, Spans::gap_free_end)
}

/// Stock clients write a peer's number in decimal. No version can name any other id.
fn peer_number(id: &[u8]) -> Option<PeerID> {
    let number: PeerID = str::from_utf8(id).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == id).then_some(number)
}
