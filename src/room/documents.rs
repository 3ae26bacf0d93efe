//! A loaded room's replicas, and what the store holds for them.

use std::{
    collections::BTreeSet,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{Cause, DocumentKind, Refusal};

use super::{
    Mailbox,
    journal::{Filing, Journal},
    translation::Translation,
    work::{self, Pace},
};
use crate::{
    bridge::{Link, Side},
    config::Crdt,
    connection::Credit,
    document::{self, Intake, Limits, Mirror, Replica},
    metrics::METRICS,
    store::{Entry, Loaded, Part},
};

/// A log of this many bytes may be compacted however few updates it has.
const COMPACT_BYTES: usize = 4 << 20;

/// A room stands still while it is compacted, so it rests this many times as long before the next.
const COMPACTION_REST: u32 = 20;

/// The memory of a room's task, its journal and an empty replica.
pub(super) const ROOM_BYTES: usize = 16 << 10;

/// No kind of document takes less memory for a stored byte.
const LEAST_EXPANSION: usize = 2;

pub(super) struct Documents {
    pub(super) journal: Journal,
    pub(super) translation: Translation,
    /// Whether anything has been appended since the followers were last told.
    pub(super) is_edited: bool,
    /// All that is stored about translation.
    link: Link,
    documents: Vec<Document>,
    limits: Limits,
    snapshot_bytes: usize,
    tail_bytes: usize,
    tail_updates: usize,
    compact_not_before: Instant,
}

pub(super) struct Document {
    kind: DocumentKind,
    /// An error if what is stored does not open. The room's other documents are still served.
    replica: Result<Box<dyn Replica>, Refusal>,
    pace: Pace,
    intake: Intake,
    /// The library or the translator has failed on it, so it must be rebuilt before it is used.
    pub(super) is_suspect: bool,
    /// Made when the API first reads or patches it as JSON.
    pub(super) mirror: Option<Mirror>,
    pub(super) is_ahead_of_mirror: bool,
}

impl Documents {
    pub(super) fn open(loaded: Loaded, limits: Limits, mailbox: Arc<Mailbox>) -> Self {
        let Loaded { snapshot, tail, log } = loaded;
        let mut documents = Self {
            journal: Journal::new(log, mailbox),
            translation: Translation::Off,
            is_edited: false,
            link: Link::default(),
            documents: Vec::new(),
            limits,
            snapshot_bytes: size_of(&snapshot),
            tail_bytes: size_of(&tail),
            tail_updates: tail.len(),
            compact_not_before: Instant::now(),
        };
        for entry in snapshot.iter().chain(&tail) {
            match entry.part {
                Part::Link => documents.link.follow(Link::decode(&entry.data)),
                Part::Document(kind) if documents.position(kind).is_none() => {
                    documents.reopen(kind, &snapshot, &tail)
                }
                Part::Document(_) => {}
            }
        }
        documents
    }

    /// Replaces one replica by what the store holds for it.
    pub(super) fn reopen(&mut self, kind: DocumentKind, snapshot: &[Entry], tail: &[Entry]) {
        let own = snapshot.iter().chain(tail).filter(|entry| entry.part == Part::Document(kind));
        let stored: Vec<Bytes> = own.map(|entry| entry.data.clone()).collect();
        let bytes = stored.iter().map(Bytes::len).sum();
        let intake = Intake { stored: bytes, updates: stored.len(), bytes };
        let open = || document::open(kind, &stored, self.limits);
        // A few stored bytes can be a long history.
        let opened = if stored.is_empty() { work::light(open) } else { work::heavy(open) };
        let replica = opened.unwrap_or_else(|panic| Err(panic.into())).map_err(|why| {
            tracing::error!(?kind, cause = ?why.detail, "a stored document does not open");
            Refusal::new(Cause::Damaged, format_args!("the stored document does not open: {why}"))
        });
        let document = Document {
            kind,
            replica,
            pace: Pace::default(),
            intake,
            is_suspect: false,
            mirror: None,
            is_ahead_of_mirror: false,
        };
        match self.position(kind) {
            Some(index) => discard(mem::replace(&mut self.documents[index], document)),
            None => {
                // Most rooms have one.
                self.documents.reserve_exact(1);
                self.documents.push(document);
            }
        }
    }

    /// The document of this kind. It starts empty if nothing is stored for it.
    pub(super) fn get(&mut self, kind: DocumentKind) -> &mut Document {
        self.get_with_link(kind).0
    }

    pub(super) fn get_with_link(&mut self, kind: DocumentKind) -> (&mut Document, &Link) {
        let index = self.position(kind).unwrap_or_else(|| {
            self.reopen(kind, &[], &[]);
            self.documents.len() - 1
        });
        (&mut self.documents[index], &self.link)
    }

    pub(super) fn append(
        &mut self,
        entries: &[Entry],
        filing: Option<Filing>,
        credits: Vec<Credit>,
    ) {
        let repairs = self.link.repairs;
        for entry in entries {
            match entry.part {
                Part::Document(kind) => {
                    let document = self.get(kind);
                    document.intake.stored += entry.data.len();
                    document.intake.bytes += entry.data.len();
                    document.intake.updates += 1;
                    (document.is_ahead_of_mirror, self.is_edited) = (true, true);
                }
                Part::Link => self.link.follow(Link::decode(&entry.data)),
            }
        }
        if self.link.repairs > repairs {
            METRICS.repairs.inc_by(self.link.repairs - repairs);
        }
        self.tail_bytes += size_of(entries);
        self.tail_updates += entries.len();
        self.journal.append(entries, filing, credits);
    }

    /// An estimate of the memory that the room takes.
    pub(super) fn memory(&self) -> usize {
        let of = |it: &Document| {
            let copies = 1 + usize::from(it.mirror.is_some());
            copies * it.replica.as_ref().map_or(0, |replica| replica.memory(it.intake))
        };
        ROOM_BYTES + self.documents.iter().map(of).sum::<usize>()
    }

    pub(super) fn is_blank(&self) -> bool {
        self.documents.iter().all(|document| document.intake.stored == 0)
    }

    pub(super) fn is_stored(&self, kind: DocumentKind) -> bool {
        self.position(kind).is_some_and(|index| self.documents[index].intake.stored > 0)
    }

    pub(super) fn link(&self) -> &Link {
        &self.link
    }

    /// All that translating needs at once: the translation, what is stored of it, and these replicas.
    pub(super) fn sides(
        &mut self,
        crdts: &BTreeSet<Crdt>,
    ) -> (&mut Translation, &Link, Result<Vec<Side<'_>>, Refusal>) {
        crdts.iter().for_each(|crdt| _ = self.get(crdt.kind()));
        let sides = self.documents.iter_mut().filter_map(|document| {
            let crdt = Crdt::of(document.kind).filter(|crdt| crdts.contains(crdt))?;
            let replica = document.replica().map(|replica| replica.translatable()).transpose()?;
            Some(replica.map(|replica| Side { crdt, replica }))
        });
        (&mut self.translation, &self.link, sides.collect())
    }

    pub(super) fn tail_updates(&self) -> usize {
        self.tail_updates
    }

    pub(super) fn is_due_for_compaction(&self, compact_after: usize) -> bool {
        let replicas = self.documents.iter().flat_map(|document| &document.replica);
        let cost = replicas.map(|replica| replica.snapshot_cost()).fold(1, usize::max);
        let is_long = self.tail_updates >= compact_after.saturating_mul(cost)
            || self.tail_bytes >= self.snapshot_bytes.max(COMPACT_BYTES);
        is_long && self.may_compact()
    }

    pub(super) fn may_compact(&self) -> bool {
        self.tail_updates > 0 && self.compact_not_before <= Instant::now()
    }

    /// Ends the translation, and has each replica that it may have edited rebuilt.
    pub(super) fn suspect_all(&mut self) {
        if matches!(self.translation, Translation::On(..)) {
            self.translation = Translation::Off;
        }
        for document in &mut self.documents {
            document.is_suspect |= Crdt::of(document.kind).is_some() && document.replica.is_ok();
        }
    }

    /// The documents to rebuild. A translator cannot go on with a new replica, so with one of its
    /// replicas go all.
    pub(super) fn suspects(&mut self) -> Vec<DocumentKind> {
        let is_translated =
            |document: &Document| document.is_suspect && Crdt::of(document.kind).is_some();
        if matches!(self.translation, Translation::On(..))
            && self.documents.iter().any(is_translated)
        {
            self.suspect_all();
        }
        self.documents
            .iter()
            .filter(|document| document.is_suspect)
            .map(|document| document.kind)
            .collect()
    }

    /// Replaces the log by verified snapshots. The journal must be settled.
    pub(super) async fn compact(&mut self) -> Result<(), Refusal> {
        /// The log is whole and can wait. What failed just now will fail again.
        const REST_AFTER_FAILURE: Duration = Duration::from_secs(60);

        let start = Instant::now();
        let result = self.replace_log().await;
        METRICS.compactions.count(if result.is_ok() { "done" } else { "failed" });
        let least = if result.is_ok() { Duration::ZERO } else { REST_AFTER_FAILURE };
        self.compact_not_before = Instant::now() + least.max(start.elapsed() * COMPACTION_REST);
        result
    }

    /// Frees the replicas, which takes long for big ones, and returns the journal.
    pub(super) fn close(self) -> Journal {
        self.documents.into_iter().for_each(discard);
        self.journal
    }

    async fn replace_log(&mut self) -> Result<(), Refusal> {
        let mut snapshot = Vec::new();
        for document in self.documents.iter_mut().filter(|document| document.intake.stored > 0) {
            let (kind, replica) = (document.kind, document.replica()?);
            let parts = work::heavy(|| replica.snapshot())
                .inspect_err(|_| document.is_suspect = true)??;
            snapshot.extend(parts.into_iter().map(|data| Entry::update(kind, data)));
        }
        if self.link != Link::default() {
            snapshot.push(Entry { part: Part::Link, data: self.link.encode() });
        }
        self.journal.compact(&snapshot).await?;

        (self.snapshot_bytes, self.tail_bytes, self.tail_updates) = (size_of(&snapshot), 0, 0);
        for document in &mut self.documents {
            let own = snapshot.iter().filter(|entry| entry.part == Part::Document(document.kind));
            document.intake.stored = own.map(|entry| entry.data.len()).sum();
        }
        Ok(())
    }

    fn position(&self, kind: DocumentKind) -> Option<usize> {
        self.documents.iter().position(|document| document.kind == kind)
    }
}

impl Document {
    pub(super) fn replica(&mut self) -> Result<&mut dyn Replica, Refusal> {
        self.importer().map(|(replica, _)| replica)
    }

    /// The replica with the pace of its imports.
    pub(super) fn importer(&mut self) -> Result<(&mut dyn Replica, &mut Pace), Refusal> {
        match &mut self.replica {
            // It may hold updates that will never be stored.
            Ok(_) if self.is_suspect => Err(being_rebuilt()),
            Ok(replica) => Ok((replica.as_mut(), &mut self.pace)),
            Err(why) => Err(why.clone()),
        }
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.intake.stored
    }
}

/// The least memory that a room will take. The rest is known only once its documents are open.
pub(super) fn forecast(loaded: &Loaded) -> usize {
    ROOM_BYTES + LEAST_EXPANSION * (size_of(&loaded.snapshot) + size_of(&loaded.tail))
}

pub(super) fn being_rebuilt() -> Refusal {
    Refusal::new(Cause::Unavailable, "the document is being rebuilt")
}

/// A replica that has panicked may do so again while it is dropped.
fn discard(document: Document) {
    let _already_logged = work::sized(document.intake.stored, || drop(document));
}

fn size_of(entries: &[Entry]) -> usize {
    entries.iter().map(|entry| entry.data.len()).sum()
}
