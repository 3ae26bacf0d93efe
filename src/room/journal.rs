//! A room's appends to the store, and the notices that wait for them to reach the disk.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use syncmux_bus::{Notice, Refusal};
use tokio::sync::Notify;

use super::{Address, Mailbox};
use crate::{
    connection::{Credit, Delivery, size_of_notice},
    store::{Entry, Haste, Log, Resource, StoreError},
};

/// With this much waiting for a slow disk, the room stops and waits too.
const HELD_BYTES: usize = 16 << 20;

pub(super) struct Journal {
    log: Box<dyn Log>,
    /// How many records have been appended.
    appended: u64,
    progress: Arc<Progress>,
    held: VecDeque<Held>,
    held_bytes: usize,
    /// How many records must be stored for the last notice that is more than a member's receipt.
    pressing: u64,
    hurried: u64,
}

/// The room's record for the catalog, to be stored with an append.
pub(super) struct Filing {
    pub(super) resource: Resource,
    /// Runs before any receipt for the append is sent.
    pub(super) on_stored: Box<dyn FnOnce() + Send>,
}

/// Written by the store's thread.
struct Progress {
    state: Mutex<State>,
    changed: Notify,
    mailbox: Arc<Mailbox>,
}

#[derive(Default)]
struct State {
    stored: u64,
    /// Stored or failed.
    finished: u64,
    failure: Option<StoreError>,
    /// The room is woken for a success only if a notice waits for it.
    awaited: u64,
    /// Each with the number of records that must be stored first.
    callbacks: VecDeque<(u64, Box<dyn FnOnce() + Send>)>,
}

struct Held {
    /// How many records must be stored first.
    after: u64,
    to: Address,
    notice: Notice,
    delivery: Delivery,
}

impl Journal {
    pub(super) fn new(log: Box<dyn Log>, mailbox: Arc<Mailbox>) -> Self {
        let progress =
            Arc::new(Progress { state: Mutex::default(), changed: Notify::new(), mailbox });
        Self {
            log,
            appended: 0,
            progress,
            held: VecDeque::new(),
            held_bytes: 0,
            pressing: 0,
            hurried: 0,
        }
    }

    /// The authors get their `credits` back when the disk has the record.
    pub(super) fn append(
        &mut self,
        entries: &[Entry],
        filing: Option<Filing>,
        credits: Vec<Credit>,
    ) {
        self.appended += 1;
        let progress = Arc::clone(&self.progress);
        let (record, on_stored) = filing.map(|filing| (filing.resource, filing.on_stored)).unzip();
        let done = move |result: Result<(), StoreError>| {
            if let (Ok(()), Some(on_stored)) = (&result, on_stored) {
                on_stored();
            }
            progress.finish(result);
            drop(credits);
        };
        self.log.append(entries, record, Box::new(done));
    }

    /// Sends `notice` once every append so far is on disk. That holds even for a receipt whose
    /// update was not new: the copy that came first may still be on its way.
    pub(super) fn once_stored(&mut self, to: &Address, notice: Notice, delivery: Delivery) {
        self.held_bytes += size_of_notice(&notice);
        if !matches!(notice, Notice::Receipt(_)) || to.connection().is_none() {
            self.pressing = self.appended;
        }
        self.held.push_back(Held { after: self.appended, to: to.clone(), notice, delivery });
    }

    /// Runs a quick `callback` once every append so far is on disk, and never if one fails.
    pub(super) fn when_stored(&self, callback: Box<dyn FnOnce() + Send>) {
        let mut state = self.progress.state.lock();
        state.callbacks.push_back((self.appended, callback));
        state.call_back();
    }

    /// Sends the notices whose turn has come, and asks the store to hurry for the rest.
    pub(super) fn release(&mut self) -> Result<(), StoreError> {
        let awaited = self.held.back().map_or(0, |held| held.after);
        let mut state = self.progress.state.lock();
        let is_awaited = awaited > state.awaited.max(state.finished);
        state.awaited = state.awaited.max(awaited);
        let (stored, failure) = (state.stored, state.failure.clone());
        drop(state);

        while let Some(held) = self.held.pop_front_if(|held| held.after <= stored) {
            self.held_bytes -= size_of_notice(&held.notice);
            held.to.send(held.notice, held.delivery);
        }
        if self.pressing > self.hurried.max(stored) {
            self.hurried = self.pressing;
            self.log.hurry(Haste::Full);
        } else if is_awaited {
            self.log.hurry(Haste::Mild);
        }
        failure.map_or(Ok(()), Err)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.held_bytes > HELD_BYTES
    }

    /// Waits until every append has finished, and sends what waited for those that succeeded.
    pub(super) async fn settle(&mut self) -> Result<(), StoreError> {
        while self.progress.state.lock().finished < self.appended {
            self.log.hurry(Haste::Full);
            self.progress.changed.notified().await;
        }
        self.release()
    }

    /// Replaces the log by `snapshot`. [`Self::settle`] must have succeeded since the last append.
    pub(super) async fn compact(&mut self, snapshot: &[Entry]) -> Result<(), StoreError> {
        self.log.compact(snapshot).await
    }

    /// Refuses the receipts, and the errands' answers, that waited for a write which was lost.
    pub(super) fn abandon(self, why: &Refusal) {
        for Held { to, notice, .. } in self.held {
            match notice {
                Notice::Receipt(receipt) => to.reject(Some(receipt), why.clone()),
                // Without a seat, it has no eviction to tell it.
                Notice::Synced(_) if to.connection().is_none() => to.reject(None, why.clone()),
                _ => {}
            }
        }
    }
}

impl Progress {
    fn finish(&self, result: Result<(), StoreError>) {
        let mut state = self.state.lock();
        state.finished += 1;
        match result {
            Ok(()) => state.stored += 1,
            Err(error) => _ = state.failure.get_or_insert(error),
        }
        state.call_back();
        let concerns_room = state.failure.is_some() || state.finished <= state.awaited;
        drop(state);
        self.changed.notify_one();
        if concerns_room {
            self.mailbox.wake();
        }
    }
}

impl State {
    /// The lock is held meanwhile, so a room that has settled has no callback still to come.
    fn call_back(&mut self) {
        while let Some((_, callback)) = self.callbacks.pop_front_if(|it| it.0 <= self.stored) {
            callback();
        }
    }
}
