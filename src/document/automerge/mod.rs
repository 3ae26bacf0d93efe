//! Automerge documents. An update is any run of chunks, and a version is the heads end to end.
//!
//! An update passes three screens before the library applies it: [`budget`] bounds what it expands
//! to, [`operations`] checks how each change is written, and [`ledger`] checks that it fits.

mod backlog;
mod budget;
mod chunk;
mod columns;
mod dialogue;
#[cfg(test)]
mod dialogue_tests;
#[cfg(test)]
mod fixtures;
mod hazards;
mod history;
#[cfg(test)]
mod hostile_tests;
mod ledger;
mod message;
#[cfg(test)]
mod mutation_tests;
mod operations;
mod outline;
mod replay;
#[cfg(test)]
mod shortcut_tests;
#[cfg(test)]
mod tests;
mod translate;
mod waiting;

use automerge::{Change, ChangeHash, TextEncoding};
use bytes::Bytes;
use syncmux_bus::{Cause, Permission, Refusal};

pub(crate) use self::message::{Standing, standing};
use self::{
    dialogue::Dialogues,
    history::{History, Urgency},
    translate::Observer,
};
use super::{
    ImportError, Intake, Limits, MemberId, Reconciler, Replica, Reply, translatable::Translatable,
};

/// JavaScript's unit. The library's default depends on its features.
const TEXT_ENCODING: TextEncoding = TextEncoding::Utf16CodeUnit;

struct AutomergeReplica {
    history: History,
    dialogues: Dialogues,
    limits: Limits,
    /// Only a replica that is being translated has one.
    observer: Option<Observer>,
}

pub(super) fn open(stored: &[Bytes], limits: Limits) -> Result<Box<dyn Replica>, Refusal> {
    let (history, dialogues) = (History::open(stored)?, Dialogues::default());
    Ok(Box::new(AutomergeReplica { history, dialogues, limits, observer: None }))
}

impl Replica for AutomergeReplica {
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError> {
        let urgency = if self.observer.is_some() { Urgency::Now } else { Urgency::WhenNeeded };
        let news = self.history.import(updates, self.limits, urgency, |history, changes| {
            self.dialogues.note_applied(changes);
            if let Some(observer) = &mut self.observer {
                observer.look_before(history, changes);
            }
        })?;
        if let Some(observer) = &mut self.observer {
            observer.look_after(&mut self.history);
        }
        Ok(news)
    }

    /// A saved document is compressed, so its operations and changes count besides its bytes.
    fn memory(&self, intake: Intake) -> usize {
        const BYTES_PER_ROW: usize = 88;
        let History { ledger, backlog, .. } = &self.history;
        2 * intake.stored + BYTES_PER_ROW * ledger.rows() as usize + backlog.memory()
    }

    /// Checking a snapshot hashes every change again.
    fn snapshot_cost(&self) -> usize {
        // Some 8,000 keystrokes.
        const ROWS_PER_UNIT: u64 = 40_000;
        (self.history.ledger.rows() / ROWS_PER_UNIT) as usize
    }

    fn version(&self) -> Bytes {
        self.history.ledger.heads().iter().flat_map(|head| head.0).collect()
    }

    fn since(&mut self, version: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        let (heads, []) = version.as_chunks() else {
            let cause = Cause::UnknownVersion(self.version());
            return Err(Refusal::new(cause, "a version is made of 32-byte heads"));
        };
        let ledger = &self.history.ledger;
        let mut heads: Vec<_> = heads.iter().copied().map(ChangeHash).collect();
        heads.retain(|head| ledger.contains(head));
        let lacked = match &heads[..] {
            all if all == ledger.heads() => Vec::new(),
            [] => self.history.walk(|document| document.save()),
            heads => self.history.walk(|document| document.save_after(heads)),
        };
        Ok(updates(lacked.into(), self.history.waiting.changes()))
    }

    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal> {
        Ok(updates(self.history.save()?, self.history.waiting.changes()))
    }

    fn reconciler(&mut self) -> Option<&mut dyn Reconciler> {
        Some(self)
    }

    fn translatable(&mut self) -> Option<&mut dyn Translatable> {
        self.history.catch_up();
        Some(self)
    }
}

impl Reconciler for AutomergeReplica {
    fn updates_in(&self, message: &Bytes) -> Result<Vec<Bytes>, Refusal> {
        message::read(message).map(|(_, updates)| updates)
    }

    fn hear(
        &mut self,
        member: MemberId,
        permission: Permission,
        message: &Bytes,
    ) -> Result<(), Refusal> {
        let (status, _) = message::read(message)?;
        self.dialogues.hear(&mut self.history, member, permission, status)
    }

    fn open(&mut self, member: MemberId, permission: Permission) {
        self.dialogues.open(member, permission);
    }

    fn resume(&mut self, member: MemberId, permission: Permission) {
        self.dialogues.resume(member, permission);
    }

    fn forget(&mut self, member: MemberId) {
        self.dialogues.forget(member);
    }

    fn poll(&mut self) -> Vec<(MemberId, Reply)> {
        self.dialogues.poll(&mut self.history)
    }
}

/// `applied` and then the waiting changes, each as one update unless it is empty.
fn updates<'a>(applied: Bytes, waiting: impl Iterator<Item = &'a Change>) -> Vec<Bytes> {
    let waiting = waiting.flat_map(Change::raw_bytes).copied().collect();
    [applied, waiting].into_iter().filter(|update| !update.is_empty()).collect()
}
