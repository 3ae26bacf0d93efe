//! The budget for loaded rooms: `limits.room_memory`.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use syncmux_bus::{Cause, Refusal};
use tokio::sync::Notify;

use crate::{room::Mailbox, seldom::Seldom};

/// Shares are rounded up to this, so that few edits touch the budget's lock.
const GRAIN_BYTES: usize = 4 << 10;

/// Rooms that are in use may grow until they take this many times the limit.
const GROWTH: usize = 2;

pub(crate) struct Memory {
    limit: usize,
    ledger: Mutex<Ledger>,
    /// Told when a room that was asked to unload has done so, or will not.
    answered: Notify,
    log: Seldom,
}

/// One room's part of the budget, until it is dropped.
pub(crate) struct Share {
    memory: Arc<Memory>,
    bytes: usize,
    /// Its key among the idle rooms. If that is gone, the room has been asked to unload.
    ticket: Option<u64>,
    /// The rooms were too far past the limit when this one last grew.
    is_stunted: bool,
}

#[derive(Default)]
struct Ledger {
    used: usize,
    /// The part of it that belongs to rooms which have been asked to unload.
    leaving: usize,
    /// The longest idle comes first.
    idle: BTreeMap<u64, (usize, Arc<Mailbox>)>,
    next_ticket: u64,
}

impl Memory {
    pub(super) fn new(limit: usize) -> Arc<Self> {
        let (ledger, answered, log) = Default::default();
        Arc::new(Self { limit, ledger, answered, log })
    }

    pub(crate) fn share(self: &Arc<Self>) -> Share {
        Share { memory: Arc::clone(self), bytes: 0, ticket: None, is_stunted: false }
    }

    pub(crate) fn used(&self) -> usize {
        self.ledger.lock().used
    }

    fn refusal(&self) -> Refusal {
        let detail = format!("rooms in use fill {} bytes (limits.room_memory)", self.limit);
        if self.log.is_due() {
            tracing::warn!(cause = detail, "refusing to load or grow rooms");
        }
        Refusal::new(Cause::Unavailable, detail)
    }
}

impl Share {
    /// Takes `bytes` in all, once idle rooms have made space. A room of any size may load alone.
    pub(crate) async fn claim(&mut self, bytes: usize) -> Result<(), Refusal> {
        let (memory, bytes) = (&*self.memory, bytes.next_multiple_of(GRAIN_BYTES));
        let space = memory.limit.saturating_sub(bytes);
        loop {
            let answered = memory.answered.notified();
            {
                let mut ledger = memory.ledger.lock();
                let others = ledger.used - self.bytes;
                if others <= space {
                    (ledger.used, self.bytes) = (others + bytes, bytes);
                    return Ok(());
                }
                ledger.shed(space + self.bytes);
                if ledger.leaving == 0 {
                    return Err(memory.refusal());
                }
            }
            answered.await;
        }
    }

    /// Records what the room takes now. Past the limit, idle rooms make way.
    pub(crate) fn resize(&mut self, bytes: usize) {
        let bytes = bytes.next_multiple_of(GRAIN_BYTES);
        if bytes != self.bytes {
            self.stir();
            let mut ledger = self.memory.ledger.lock();
            ledger.used = ledger.used - self.bytes + bytes;
            self.bytes = bytes;
            ledger.shed(self.memory.limit);
            self.is_stunted = self.is_far_past(&ledger);
        }
    }

    /// Whether the room may take another update.
    pub(crate) fn may_grow(&mut self) -> Result<(), Refusal> {
        self.is_stunted = self.is_stunted && self.is_far_past(&self.memory.ledger.lock());
        if self.is_stunted { Err(self.memory.refusal()) } else { Ok(()) }
    }

    /// Offers the memory of a room without members. Returns false once it is wanted, for which the
    /// room is woken.
    pub(crate) fn rest(&mut self, mailbox: &Arc<Mailbox>) -> bool {
        if self.bytes == 0 {
            return true;
        }
        let mut ledger = self.memory.ledger.lock();
        let ticket = *self.ticket.get_or_insert_with(|| {
            let ticket = ledger.next_ticket;
            ledger.next_ticket += 1;
            ledger.idle.insert(ticket, (self.bytes, Arc::clone(mailbox)));
            ledger.shed(self.memory.limit);
            ticket
        });
        ledger.idle.contains_key(&ticket)
    }

    /// Takes the offer back.
    pub(crate) fn stir(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.withdraw(ticket, &mut self.memory.ledger.lock());
        }
    }

    fn withdraw(&self, ticket: u64, ledger: &mut Ledger) {
        if ledger.idle.remove(&ticket).is_none() {
            ledger.leaving -= self.bytes;
            self.memory.answered.notify_waiters();
        }
    }

    fn is_far_past(&self, ledger: &Ledger) -> bool {
        let staying = ledger.used - ledger.leaving;
        staying > self.memory.limit.saturating_mul(GROWTH).max(self.bytes)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut ledger = self.memory.ledger.lock();
        ledger.used -= self.bytes;
        if let Some(ticket) = self.ticket {
            self.withdraw(ticket, &mut ledger);
        }
    }
}

impl Ledger {
    /// Asks idle rooms to unload until at most `most` bytes will stay.
    fn shed(&mut self, most: usize) {
        while self.used - self.leaving > most
            && let Some((_, (bytes, mailbox))) = self.idle.pop_first()
        {
            self.leaving += bytes;
            mailbox.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    fn loaded(memory: &Arc<Memory>, grains: usize) -> Result<Share, Refusal> {
        let mut share = memory.share();
        share.claim(grains * GRAIN_BYTES).now_or_never().unwrap().map(|()| share)
    }

    #[test]
    fn the_longest_idle_room_makes_way_unless_it_is_needed_again() {
        let (memory, mailbox) = (Memory::new(3 * GRAIN_BYTES), Arc::default());
        let [mut first, mut second, _busy] = [1; 3].map(|size| loaded(&memory, size).unwrap());
        assert!(loaded(&memory, 1).is_err_and(|why| why.is_passing()));
        assert!(first.rest(&mailbox) && second.rest(&mailbox));

        let mut newcomer = memory.share();
        let mut claim = pin!(newcomer.claim(1));
        assert_eq!(claim.as_mut().now_or_never(), None);
        assert_eq!([first.rest(&mailbox), second.rest(&mailbox)], [false, true]);
        first.stir();
        assert_eq!(claim.as_mut().now_or_never(), None);
        assert!(!second.rest(&mailbox));
        drop(second);
        assert_eq!(claim.now_or_never(), Some(Ok(())));
    }

    #[test]
    fn rooms_grow_to_twice_the_limit_and_a_lone_one_to_any_size() {
        let memory = Memory::new(2 * GRAIN_BYTES);
        let [mut growing, other] = [1; 2].map(|size| loaded(&memory, size).unwrap());
        growing.resize(3 * GRAIN_BYTES);
        assert!(growing.may_grow().is_ok());
        growing.resize(9 * GRAIN_BYTES);
        assert!(growing.may_grow().is_err());
        drop(other);
        assert!(growing.may_grow().is_ok());
        drop(growing);
        assert!(loaded(&memory, 9).is_ok());
    }
}
