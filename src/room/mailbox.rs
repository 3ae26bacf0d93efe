//! How connections reach a room.

use std::{
    mem,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use syncmux_bus::{Action, Agent, Join, ReceiptId};
use tokio::sync::Notify;

use super::{Address, Errand, Resumption, Routed, Task};
use crate::connection::Credit;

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
    /// How many other nodes of a cluster may post to it.
    visits: usize,
    /// The room has no member and no visit, and waits to be unloaded.
    is_vacant: bool,
    order: Option<Order>,
}

/// What the cluster wants of a room.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    /// Unload now if it is vacant: another node has members for it.
    Vacate,
    /// End now: another node may have taken it.
    Abdicate,
}

pub(crate) struct Letter {
    pub(crate) from: Address,
    pub(crate) request: Request,
    pub(crate) credit: Credit,
}

#[derive(Clone, Serialize, Deserialize)]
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
    Resume(Box<Resumption>),
}

impl Mailbox {
    pub(crate) fn post(&self, letter: Letter) {
        let mut queue = self.queue.lock();
        if queue.closed {
            drop(queue);
            // Only a seat that was refused or evicted can outlive its room.
            return letter.from.turn_away(letter.request.receipt());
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

    pub(crate) fn count_members(&self, count: usize) {
        self.member_count.store(count, Ordering::Relaxed);
    }

    pub(super) fn take_dismissal(&self) -> bool {
        self.is_dismissed.swap(false, Ordering::Relaxed)
    }

    pub(crate) fn close_if_empty(&self) -> bool {
        let mut queue = self.queue.lock();
        queue.closed = queue.letters.is_empty() && queue.visits == 0;
        queue.closed
    }

    pub(crate) fn take(&self) -> Vec<Letter> {
        mem::take(&mut self.queue.lock().letters)
    }

    pub(crate) fn put_first(&self, mut letters: Vec<Letter>) {
        let mut queue = self.queue.lock();
        letters.append(&mut queue.letters);
        queue.letters = letters;
    }

    pub(crate) fn holds(&self, is_sought: impl Fn(&Letter) -> bool) -> bool {
        self.queue.lock().letters.iter().any(is_sought)
    }

    pub(crate) fn order(&self, order: Order) {
        self.queue.lock().order = Some(order);
        self.wake();
    }

    pub(crate) fn take_order(&self) -> Option<Order> {
        let mut queue = self.queue.lock();
        queue.is_vacant = false;
        queue.order.take()
    }

    pub(super) fn note_vacancy(&self) {
        self.queue.lock().is_vacant = true;
    }

    pub(crate) fn visits(&self) -> usize {
        self.queue.lock().visits
    }

    /// Lets another node post to it, unless the room has ended or is better off there.
    pub(crate) fn begin_visit(&self, has_members: bool) -> bool {
        let mut queue = self.queue.lock();
        if has_members && queue.is_vacant && queue.visits == 0 && queue.letters.is_empty() {
            queue.order.get_or_insert(Order::Vacate);
            self.wake();
            return false;
        }
        queue.visits += usize::from(!queue.closed);
        !queue.closed
    }

    pub(crate) fn end_visit(&self) {
        self.queue.lock().visits -= 1;
        self.wake();
    }

    /// Returns at once if there has been a wake since the last call.
    pub(crate) async fn woken(&self) {
        self.wake.notified().await;
    }
}

impl Request {
    pub(crate) fn receipt(&self) -> Option<ReceiptId> {
        match self {
            Self::Act(action) => action.receipt(),
            _ => None,
        }
    }

    /// Whether a room answers it even from someone who is not a member.
    pub(crate) fn needs_no_seat(&self) -> bool {
        matches!(
            self,
            Self::Errand(..) | Self::Routed(Routed::Offer | Routed::UpstreamTranslates(_))
        )
    }

    pub(crate) fn takes_seat(&self) -> bool {
        match self {
            Self::Errand(_, errand) => matches!(**errand, Errand::Task(_, Task::Follow)),
            _ => matches!(self, Self::Join(_) | Self::Resume(_)),
        }
    }
}
