//! The document, and the only way into it.

use automerge::{Automerge, Change, ChangeHash};
use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use super::{
    TEXT_ENCODING,
    budget::Budget,
    chunk,
    ledger::{self, Ledger, MAX_HEADS},
    waiting::Waiting,
};
use crate::document::{ImportError, Limits};

/// A keystroke takes 100 bytes as a change and about one in a saved document. Past this many, a
/// first upload is worth saving before it is stored.
pub(super) const SAVE_UPLOAD_AFTER: usize = 1000;

pub(super) struct History {
    pub(super) document: Automerge,
    pub(super) ledger: Ledger,
    pub(super) waiting: Waiting,
}

impl History {
    /// Replays what was stored. A change that waited was stored again when it was applied, so the
    /// log has the applied changes in order.
    pub(super) fn open(stored: &[Bytes]) -> Result<Self, Refusal> {
        let (document, log) = match stored {
            [saved, log @ ..] if chunk::is_document(saved) => (chunk::load(saved)?, log),
            log => (Automerge::new_with_encoding(TEXT_ENCODING), log),
        };
        let mut this = Self { document, ledger: Ledger::default(), waiting: Waiting::default() };
        for change in chunk::in_order(this.document.get_changes(&[])) {
            this.ledger.readmit(&change)?;
        }
        this.ledger.take_text_conflict();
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
        this.apply(applied)?;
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
        self.apply(admitted).map_err(ImportError::Tainted)?;
        if self.document.get_heads().len() > MAX_HEADS {
            return Err(ImportError::Tainted(ledger::too_many(MAX_HEADS, "heads")));
        }
        if let [only] = &mut news[..]
            && is_long_upload
            && self.waiting.size() == 0
        {
            *only = Some(self.save().map_err(ImportError::Tainted)?);
        }
        Ok(news)
    }

    /// The document without the waiting changes, loaded back and compared.
    pub(super) fn save(&self) -> Result<Bytes, Refusal> {
        let saved = self.document.save();
        if chunk::load(&saved)?.get_heads() != self.document.get_heads() {
            return Err(Refusal::invalid("the saved document loads with other heads"));
        }
        Ok(saved.into())
    }

    /// One call for the whole batch: each call walks every object that it touches.
    fn apply(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        if !self.ledger.take_text_conflict() {
            return self.document.apply_changes(changes).map_err(Refusal::invalid);
        }
        // The library panics when the loser of a conflict in a text is deleted, unless all of that
        // text is in the batch. Loading the result gives it sound indexes.
        let mut anew = Automerge::new_with_encoding(TEXT_ENCODING);
        let all = self.document.get_changes(&[]).into_iter().chain(changes);
        anew.apply_changes(all).map_err(Refusal::invalid)?;
        self.document = chunk::load(&anew.save())?.with_actor(self.document.get_actor().clone());
        Ok(())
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
