//! The document, and the only way into it.
//!
//! The library's import walks every object that it touches. So a plain change, which the ledger
//! judges in full, waits in the [`Backlog`] until the document is needed, or else is replayed.

use automerge::{Automerge, Change, ChangeHash};
use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use super::{
    TEXT_ENCODING,
    backlog::Backlog,
    budget::Budget,
    chunk,
    hazards::Care,
    ledger::{self, Ledger, MAX_HEADS},
    replay::{QUICK_REPLAYS, ROWS_PER_REPLAY, Replayed, replay},
    waiting::Waiting,
};
use crate::{
    convoy,
    document::{ImportError, Limits},
};

/// A keystroke takes 100 bytes as a change and about one in a saved document. Past this many, a
/// first upload is worth saving before it is stored.
pub(super) const SAVE_UPLOAD_AFTER: usize = 1000;

pub(super) struct History {
    /// It lacks the backlog until [`Self::catch_up`].
    pub(super) document: Automerge,
    pub(super) backlog: Backlog,
    pub(super) ledger: Ledger,
    pub(super) waiting: Waiting,
    /// A replay that goes wrong costs a rebuild, so no peer gets to cause a second.
    pub(super) may_replay: bool,
}

/// When imported changes must be in the document.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    Now,
    WhenNeeded,
}

impl History {
    /// Replays what was stored. A change that waited was stored again when it was applied, so the
    /// log has the applied changes in order.
    pub(super) fn open(stored: &[Bytes]) -> Result<Self, Refusal> {
        let (document, log) = match stored {
            [saved, log @ ..] if chunk::is_document(saved) => (chunk::load(saved)?, log),
            log => (Automerge::new_with_encoding(TEXT_ENCODING), log),
        };
        let (backlog, ledger, waiting) = Default::default();
        let mut this = Self { document, backlog, ledger, waiting, may_replay: true };
        for change in chunk::in_order(this.document.get_changes(&[])) {
            this.ledger.readmit(&change)?;
        }
        this.ledger.take_care();
        let (mut applied, mut early) = (Vec::new(), Vec::new());
        for update in log {
            for change in chunk::unpack(update, &this.ledger, &mut Budget::unlimited())? {
                if this.lacks(&change).is_some() {
                    early.push(change);
                } else if !this.ledger.contains(&change.hash()) {
                    this.ledger.readmit(&change)?;
                    applied.push(change);
                }
            }
        }
        let care = this.ledger.take_care();
        this.apply(applied, care)?;
        for change in early {
            if let Some(dependency) = this.lacks(&change) {
                this.waiting.park(change, dependency)?;
            }
        }
        this.waiting.commit();
        Ok(this)
    }

    /// Imports all of `updates` or none, and returns what was new in each. `on_admitted` sees
    /// the changes in order, when they are in the ledger and about to enter the document.
    pub(super) fn import(
        &mut self,
        updates: &[Bytes],
        limits: Limits,
        urgency: Urgency,
        on_admitted: impl FnOnce(&Self, &[Change]),
    ) -> Result<Vec<Option<Bytes>>, ImportError> {
        let was_blank = self.ledger.is_empty() && self.waiting.size() == 0;
        let mut admitted = Vec::new();
        let mut news = self.screen(updates, limits, &mut admitted).inspect_err(|_| {
            self.ledger.retract(&admitted);
            self.waiting.roll_back();
        })?;
        self.waiting.commit();
        if admitted.is_empty() {
            return Ok(news);
        }

        on_admitted(self, &admitted);
        let is_long_upload = was_blank && admitted.len() > SAVE_UPLOAD_AFTER;
        let care = self.ledger.take_care();
        let may_wait = urgency == Urgency::WhenNeeded && care == Care::Plain;
        if !(may_wait && self.backlog.try_extend(&admitted)) {
            self.apply(admitted, care).map_err(ImportError::Tainted)?;
        }
        if let [only] = &mut news[..]
            && is_long_upload
            && self.waiting.size() == 0
        {
            *only = Some(self.save().map_err(ImportError::Tainted)?);
        }
        Ok(news)
    }

    /// Gives the library the backlog. That is stored already, so there is nobody left to refuse:
    /// if it fails, the panic has the replica rebuilt.
    pub(super) fn catch_up(&mut self) {
        if !self.backlog.is_empty() {
            self.apply(Vec::new(), Care::Plain).expect("the ledger has judged these changes");
        }
    }

    /// For a call on the whole document, which may take as long as its history is.
    pub(super) fn walk<T>(&mut self, call: impl FnOnce(&mut Automerge) -> T) -> T {
        self.aside(|this| {
            this.catch_up();
            call(&mut this.document)
        })
    }

    /// The document without the waiting changes, loaded back and compared.
    pub(super) fn save(&mut self) -> Result<Bytes, Refusal> {
        let heads = self.ledger.heads();
        self.walk(|document| {
            let saved = document.save();
            if chunk::load(&saved)?.get_heads() != heads {
                return Err(Refusal::invalid("the saved document loads with other heads"));
            }
            Ok(saved.into())
        })
    }

    /// The room judges work by its bytes and by the last of its sort, and neither foretells a walk.
    /// So before one, this thread hands its sockets and tasks to another.
    fn aside<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        match self.ledger.is_long() {
            true => convoy::block(|| work(self)),
            false => work(self),
        }
    }

    /// Puts the backlog and then `changes` into the document.
    fn apply(&mut self, mut changes: Vec<Change>, care: Care) -> Result<(), Refusal> {
        if !self.backlog.is_empty() {
            return self.aside(|this| {
                changes.splice(..0, this.backlog.take());
                this.apply(changes, care)
            });
        }
        if care == Care::Rebuild {
            return self.rebuild(None, changes);
        }
        let may_replay = care == Care::Plain && self.may_replay;
        let operations = changes.iter().map(|change| change.len().max(1) as u64).sum();
        match operations {
            ..=QUICK_REPLAYS if may_replay => self.replay(changes),
            _ if may_replay && operations <= self.ledger.rows() / ROWS_PER_REPLAY => {
                self.aside(|this| this.replay(changes))
            }
            _ => self.merge(changes),
        }
    }

    /// Replays `changes` as far as that works, and merges the rest.
    fn replay(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        let mut changes = changes.into_iter().peekable();
        while let Some(change) = changes.peek() {
            match replay(&mut self.document, &self.ledger, change) {
                Replayed::Exactly => _ = changes.next(),
                Replayed::Not => return self.merge(changes.collect()),
                Replayed::Differently(stray) => {
                    self.may_replay = false;
                    return self.rebuild(Some(stray), changes.collect());
                }
            }
        }
        Ok(())
    }

    /// The library's own import, in one call for the whole batch.
    fn merge(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        self.aside(|this| this.document.apply_changes(changes).map_err(Refusal::invalid))
    }

    /// Makes the document anew in one batch, without `stray` and with `changes`. Loading the result
    /// gives it sound indexes.
    fn rebuild(&mut self, stray: Option<ChangeHash>, changes: Vec<Change>) -> Result<(), Refusal> {
        self.aside(|Self { document, .. }| {
            let mut all = document.get_changes(&[]);
            all.retain(|change| Some(change.hash()) != stray);
            all.extend(changes);
            let mut anew = Automerge::new_with_encoding(TEXT_ENCODING);
            anew.apply_changes(all).map_err(Refusal::invalid)?;
            *document = chunk::load(&anew.save())?.with_actor(document.get_actor().clone());
            Ok(())
        })
    }

    /// Enters the new changes in the ledger or among the waiting, and leaves the document alone.
    fn screen(
        &mut self,
        updates: &[Bytes],
        limits: Limits,
        admitted: &mut Vec<Change>,
    ) -> Result<Vec<Option<Bytes>>, Refusal> {
        let mut budget = Budget::new(limits.update_size, self.ledger.rows());
        let waiting_before = self.waiting.size();
        let mut news = Vec::with_capacity(updates.len());
        for update in updates {
            let mut new = Vec::new();
            for change in chunk::in_order(chunk::unpack(update, &self.ledger, &mut budget)?) {
                if self.ledger.contains(&change.hash()) || self.waiting.contains(&change.hash()) {
                    continue;
                }
                new.extend_from_slice(change.raw_bytes());
                if let Some(dependency) = self.lacks(&change) {
                    self.waiting.park(change, dependency)?;
                    continue;
                }
                self.ledger.admit(&change, limits.nesting)?;
                admitted.push(change);
                let released = admitted.len();
                self.admit_released(admitted, limits)?;
                new.extend(admitted[released..].iter().flat_map(Change::raw_bytes));
            }
            news.push((!new.is_empty()).then(|| new.into()));
        }
        if !admitted.is_empty() && self.ledger.head_count() > MAX_HEADS {
            return Err(ledger::too_many(MAX_HEADS, "heads"));
        }
        if self.waiting.size() > waiting_before.max(limits.waiting_size as u64) {
            let limit = limits.waiting_size;
            let detail = format!("changes that lack a dependency pass waiting_size, {limit} bytes");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(news)
    }

    /// Admits what was waiting for the last of `admitted`. One that does not fit is dropped: the
    /// update that releases it is not to blame.
    fn admit_released(
        &mut self,
        admitted: &mut Vec<Change>,
        limits: Limits,
    ) -> Result<(), Refusal> {
        let mut next = admitted.len() - 1;
        while let Some(hash) = admitted.get(next).map(Change::hash) {
            for change in self.waiting.release(&hash) {
                if let Some(dependency) = self.lacks(&change) {
                    self.waiting.park(change, dependency)?;
                } else if let Err(refusal) = self.ledger.admit(&change, limits.nesting) {
                    tracing::debug!(cause = ?refusal.detail, "dropped a change that had waited");
                } else {
                    admitted.push(change);
                }
            }
            next += 1;
        }
        Ok(())
    }

    fn lacks(&self, change: &Change) -> Option<ChangeHash> {
        change.deps().iter().find(|hash| !self.ledger.contains(hash)).copied()
    }
}
