//! Compares a drive with a peer's copy, from version vectors alone.

mod digests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use syncmux_bus::{Counters, Listing, Refusal, RoomName};

use crate::{
    codec::{Diff, Inventory, Item, Range, Vector},
    names::Form,
    site::{Site, Spelling},
};

/// The gateway's copy of a drive, spelled and ordered as one peer has it.
pub(crate) struct Drive {
    name: RoomName,
    spelling: Spelling,
    entries: Vec<Entry>,
    destroyed: Vec<(RoomName, Bytes)>,
    is_gone: bool,
    is_ordinary: bool,
}

struct Entry {
    subject: String,
    name: RoomName,
    version: Counters,
}

/// What a peer has of a drive.
#[derive(Debug)]
pub(crate) struct Holdings {
    /// Each with the peer's own spelling.
    versions: BTreeMap<RoomName, (String, Counters)>,
    /// All that is to be compared, if not the whole drive.
    only: Option<HashSet<RoomName>>,
}

impl Drive {
    pub(crate) fn new(name: RoomName, listing: Listing, spelling: Spelling) -> Self {
        let entry = |(name, version): (RoomName, _)| Entry {
            subject: spelling.spell(&name),
            name,
            version,
        };
        let mut entries: Vec<_> = listing.resources.into_iter().map(entry).collect();
        entries.sort_by(|a, b| a.subject.cmp(&b.subject));
        Self {
            name,
            spelling,
            entries,
            destroyed: listing.destroyed,
            is_gone: false,
            is_ordinary: listing.is_ordinary,
        }
    }

    /// A drive that has been destroyed, with whatever a peer has in it.
    pub(crate) fn gone(name: RoomName, spelling: Spelling) -> Self {
        Self { is_gone: true, ..Self::new(name, Listing::default(), spelling) }
    }

    /// A drive that is not here matches nothing, so that the peer sends it.
    pub(crate) fn has_hash(&self, hash: &str, version: Option<u8>) -> bool {
        let own = || match version {
            None | Some(1) => digests::dense(&self.entries),
            Some(2) => Some(digests::sparse(&self.entries)),
            Some(_) => None,
        };
        let hash: Result<[u8; 32], _> = hex::FromHex::from_hex(hash);
        !self.entries.is_empty() && hash.is_ok_and(|hash| own() == Some(hash))
    }

    pub(crate) fn fingerprints(&self, ranges: &[Range]) -> Vec<String> {
        let spans: Vec<_> = ranges.iter().map(|range| self.span(range)).collect();
        digests::fingerprints(&self.entries, &spans).iter().map(hex::encode).collect()
    }

    pub(crate) fn items(&self, range: &Range) -> Vec<Item> {
        let item = |entry: &Entry| (entry.subject.clone(), digests::as_text(&entry.version));
        self.entries[self.span(range)].iter().map(item).collect()
    }

    /// The difference, and the version that the peer has of each resource that is to be pushed.
    /// The drive itself comes first in both directions, since the rest need it to exist.
    pub(crate) fn compare(&self, theirs: Holdings) -> (Diff, Vec<(RoomName, Counters)>) {
        let Holdings { mut versions, only } = theirs;
        let is_compared = |name: &RoomName| only.as_ref().is_none_or(|only| only.contains(name));
        let (mut diff, mut pulled, mut pushed) = (Diff::default(), Vec::new(), Vec::new());
        for Entry { name, version, .. } in self.entries.iter().filter(|it| is_compared(&it.name)) {
            let (subject, their_version) = versions.remove(name).unwrap_or_default();
            if is_ahead(&their_version, version) {
                diff.pull_from.insert(subject.clone(), version.iter().copied().collect());
                pulled.push((name.clone(), subject));
            }
            if is_ahead(version, &their_version) {
                pushed.push((name.clone(), their_version));
            }
        }
        for (name, (subject, version)) in versions.into_iter().filter(|(name, _)| is_compared(name))
        {
            let tombstone = self.destroyed.binary_search_by(|(it, _)| it.cmp(&name)).ok();
            if tombstone.is_some() || self.is_gone {
                let evidence = tombstone.and_then(|at| str::from_utf8(&self.destroyed[at].1).ok());
                let evidence = evidence.filter(|commit| !commit.is_empty());
                diff.remove_commits.extend(evidence.map(|it| (subject.clone(), it.to_owned())));
                diff.remove.push(subject);
            } else if !version.is_empty() && self.could_hold(&name) {
                pulled.push((name, subject));
            }
        }

        pulled.sort_by_key(|(name, _)| *name != self.name);
        pushed.sort_by_key(|(name, _)| *name != self.name);
        diff.pull = pulled.into_iter().map(|(_, subject)| subject).collect();
        diff.push = pushed.iter().map(|(name, _)| self.spelling.spell(name)).collect();
        (diff, pushed)
    }

    fn could_hold(&self, name: &RoomName) -> bool {
        !self.is_ordinary && Form::of(name.as_str()) != Form::Internal
    }

    fn span(&self, (low, high): &Range) -> std::ops::Range<usize> {
        let place = |bound: &String| self.entries.partition_point(|entry| entry.subject < *bound);
        let start = place(low);
        start..high.as_ref().map_or(self.entries.len(), place).max(start)
    }
}

impl Holdings {
    pub(crate) fn new(inventory: Inventory, site: &Site) -> Result<Self, Refusal> {
        let peers: Result<Vec<u64>, _> = inventory.peers.iter().map(|peer| peer.parse()).collect();
        let peers = peers.map_err(|_| Refusal::invalid("a peer id is not a decimal number"))?;
        let dense = inventory.resources.into_iter().map(|(subject, row)| {
            let started = peers.iter().copied().zip(row).filter(|&(_, counter)| counter > 0);
            (subject, started.collect())
        });
        let version = |(subject, vector): (String, Vector)| {
            Ok((site.room(&subject)?, (subject, counters(&vector))))
        };
        let only = inventory.subjects.map(|only| only.iter().map(|it| site.room(it)).collect());
        Ok(Self {
            versions: dense
                .chain(inventory.vectors)
                .map(version)
                .collect::<Result<_, Refusal>>()?,
            only: only.transpose()?,
        })
    }
}

pub(crate) fn counters(vector: &Vector) -> Counters {
    vector.iter().map(|(&peer, &counter)| (peer, counter)).filter(|&(_, it)| it > 0).collect()
}

/// Whether `one` has any operation that `other` lacks.
fn is_ahead(one: &Counters, other: &Counters) -> bool {
    one.iter().any(|&(peer, counter)| {
        !other.binary_search_by_key(&peer, |it| it.0).is_ok_and(|at| other[at].1 >= counter)
    })
}
