//! How connections reach a room, and how it answers them.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    },
};

use parking_lot::Mutex;
use syncmux_bus::{
    Action, Agent, Cause, Event, Join, Notice, Permission, ReceiptId, Refusal, Seat,
};
use tokio::sync::Notify;

use super::{Errand, Routed};
use crate::{
    auth::Grant,
    connection::{Credit, Delivery, Outbox},
    document::MemberId,
    route::Relay,
};

/// A room's queue. It is bounded by the [`Credit`] that each letter holds.
#[derive(Default)]
pub(crate) struct Mailbox {
    queue: Mutex<Queue>,
    wake: Notify,
    is_dismissed: AtomicBool,
    member_count: AtomicUsize,
}

#[derive(Default)]
struct Queue {
    letters: Vec<Letter>,
    closed: bool,
}

pub(crate) struct Letter {
    pub(crate) from: Address,
    pub(crate) request: Request,
    pub(crate) credit: Credit,
}

pub(crate) enum Request {
    Join(Box<Join>),
    Act(Action),
    /// The connection is about to end. The credit is held until it has been sent its receipts.
    Flush,
    /// The connection has ended.
    Lost,
    /// From no member, as this agent.
    Errand(Option<Agent>, Box<Errand>),
    Routed(Routed),
}

/// A seat of one connection.
#[derive(Clone)]
pub(crate) struct Address {
    pub(super) member: MemberId,
    seat: Seat,
    outbox: Arc<Outbox>,
    /// `None` if it needed no token.
    grant: Option<Arc<Grant>>,
    /// Set if it speaks for others.
    relay: Option<Arc<Relay>>,
}

impl Mailbox {
    pub(crate) fn post(&self, letter: Letter) {
        let mut queue = self.queue.lock();
        if queue.closed {
            drop(queue);
            // Only a seat that was refused or evicted can outlive its room.
            return letter.from.turn_away(letter.receipt());
        }
        queue.letters.push(letter);
        let is_first = queue.letters.len() == 1;
        drop(queue);
        if is_first {
            self.wake();
        }
    }

    pub(crate) fn wake(&self) {
        self.wake.notify_one();
    }

    /// Has the room send its members away to join again.
    pub(crate) fn dismiss(&self) {
        self.is_dismissed.store(true, Ordering::Relaxed);
        self.wake();
    }

    pub(crate) fn member_count(&self) -> usize {
        self.member_count.load(Ordering::Relaxed)
    }

    pub(super) fn count_members(&self, count: usize) {
        self.member_count.store(count, Ordering::Relaxed);
    }

    pub(super) fn take_dismissal(&self) -> bool {
        self.is_dismissed.swap(false, Ordering::Relaxed)
    }

    pub(crate) fn close_if_empty(&self) -> bool {
        let mut queue = self.queue.lock();
        queue.closed = queue.letters.is_empty();
        queue.closed
    }

    pub(super) fn take(&self) -> Vec<Letter> {
        mem::take(&mut self.queue.lock().letters)
    }

    /// Returns at once if there has been a wake since the last call.
    pub(super) async fn woken(&self) {
        self.wake.notified().await;
    }
}

impl Letter {
    pub(super) fn receipt(&self) -> Option<ReceiptId> {
        match &self.request {
            Request::Act(action) => action.receipt(),
            _ => None,
        }
    }
}

impl Address {
    pub(crate) fn new(seat: Seat, outbox: Arc<Outbox>) -> Self {
        static NEXT_MEMBER: AtomicU64 = AtomicU64::new(0);
        let member = MemberId(NEXT_MEMBER.fetch_add(1, Ordering::Relaxed));
        Self { member, seat, outbox, grant: None, relay: None }
    }

    pub(crate) fn with_grant(self, grant: Option<Arc<Grant>>) -> Self {
        Self { grant, ..self }
    }

    pub(crate) fn with_relay(self, relay: Option<Arc<Relay>>) -> Self {
        Self { relay, ..self }
    }

    pub(crate) fn seat(&self) -> Seat {
        self.seat
    }

    pub(super) fn relay(&self) -> Option<&Relay> {
        self.relay.as_deref()
    }

    pub(super) fn shared_relay(&self) -> Option<Arc<Relay>> {
        self.relay.clone()
    }

    /// Whether one of this gateway's routes holds it.
    pub(super) fn is_pipe(&self) -> bool {
        self.relay().is_some_and(Relay::is_pipe)
    }

    /// Whether it stands in for one member of another room's roster. It hears nothing.
    pub(super) fn is_stand_in(&self) -> bool {
        self.relay().is_some_and(Relay::is_stand_in)
    }

    /// Who its token is for.
    pub(crate) fn subject(&self) -> Option<&str> {
        self.grant.as_ref()?.subject.as_deref()
    }

    /// Equal for the seats of one subject, and for all that needed no token.
    pub(super) fn holder(&self) -> Option<blake3::Hash> {
        self.grant.as_ref().map(|grant| grant.holder)
    }

    /// The least of `permission`, its token's and its route's.
    pub(super) fn limit(&self, permission: Permission) -> Permission {
        match (permission, &self.grant) {
            _ if self.relay().is_some_and(|relay| relay.permission != Permission::Write) => {
                Permission::Read
            }
            (Permission::Write, Some(grant)) => grant.permission,
            _ => permission,
        }
    }

    pub(crate) fn reply(&self, notice: Notice) {
        self.send(notice, Delivery::Reply);
    }

    /// Answers an action from a seat that is in no room. Its session has heard why already.
    pub(crate) fn turn_away(&self, receipt: Option<ReceiptId>) {
        if receipt.is_some() {
            self.reject(receipt, Refusal::new(Cause::Forbidden, "not a member of the room"));
        }
    }

    pub(super) fn connection(&self) -> Option<&crate::connection::Peer> {
        self.outbox.peer()
    }

    /// An answer for a connection that has ended is not worth working out.
    pub(super) fn is_listening(&self) -> bool {
        self.outbox.closed().is_none()
    }

    pub(super) fn reject(&self, receipt: Option<ReceiptId>, refusal: Refusal) {
        self.reply(Notice::Rejected(receipt, refusal));
    }

    pub(super) fn send(&self, notice: Notice, delivery: Delivery) {
        self.outbox.send(Event::Notice(self.seat, notice), delivery);
    }
}
