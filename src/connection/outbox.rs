//! The queue from rooms to one connection. A room never waits for it: a peer that falls too far
//! behind is closed, and presence is coalesced.

use std::{
    collections::HashMap,
    mem,
    sync::{
        LazyLock, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    task::Context,
};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use syncmux_bus::{Close, Event, Notice, Response, Seat};

use super::Peer;
use crate::{
    config::Limits,
    metrics::{self, METRICS},
};

/// What a queued event costs besides its payload.
const EVENT_BYTES: usize = 128;

pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    waker: AtomicWaker,
    peer: OnceLock<Peer>,
    is_dismissed: AtomicBool,
    backlog_size: usize,
    replies_size: usize,
    /// Set for a seat on another node, whose own outbox does the queueing.
    forward: Option<Box<dyn Fn(Forwarded) + Send + Sync>>,
}

pub(crate) enum Forwarded {
    Event(Event, Delivery),
    Close(Close),
}

/// How an event is queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Delivery {
    /// The peer asked for it. Whole documents come this way, so these have a larger budget.
    Reply,
    /// Another member caused it.
    Push,
    /// It replaces the queued event for the same seat and slot.
    Latest(Slot),
}

/// Stands for one presence key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct Slot(u64);

impl Slot {
    pub(crate) fn unique() -> Self {
        // From a random start, since one seat may hear from one node after another.
        static NEXT: LazyLock<AtomicU64> =
            LazyLock::new(|| (getrandom::u64().unwrap_or_default() >> 1).into());
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Default)]
struct Queue {
    /// Each event has its place in the order of arrival.
    reliable: Vec<(u64, Event)>,
    latest: HashMap<(Seat, Slot), (u64, Event)>,
    arrivals: u64,
    backlog: usize,
    largest_push: usize,
    replies: usize,
    close: Option<Close>,
}

impl Outbox {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            queue: Mutex::default(),
            waker: AtomicWaker::new(),
            peer: OnceLock::new(),
            is_dismissed: AtomicBool::new(false),
            backlog_size: limits.backlog_size,
            replies_size: limits.document_size,
            forward: None,
        }
    }

    pub(crate) fn forwarding(
        limits: &Limits,
        forward: Box<dyn Fn(Forwarded) + Send + Sync>,
    ) -> Self {
        Self { forward: Some(forward), ..Self::new(limits) }
    }

    pub(crate) fn introduce(&self, peer: Peer) {
        self.peer.get_or_init(|| peer);
    }

    /// `None` for the gateway's own errands.
    pub(crate) fn peer(&self) -> Option<&Peer> {
        self.peer.get()
    }

    pub(crate) fn send(&self, event: Event, delivery: Delivery) {
        if let Some(forward) = &self.forward {
            return forward(Forwarded::Event(event, delivery));
        }
        metrics::count_refusal_in(&event);
        self.forward(event, delivery);
    }

    /// Sends what an upstream has said, whose refusals are not ours to count.
    pub(crate) fn forward(&self, event: Event, delivery: Delivery) {
        let size = size_of_event(&event);
        let mut queue = self.queue.lock();
        if queue.close.is_some() {
            return;
        }
        let was_empty = queue.arrivals == 0;
        let place = queue.arrivals;
        queue.arrivals += 1;

        let earlier_replies = queue.replies;
        match (delivery, &event) {
            (Delivery::Latest(slot), &Event::Notice(seat, _)) => {
                queue.backlog += size;
                if let Some((_, stale)) = queue.latest.insert((seat, slot), (place, event)) {
                    queue.backlog -= size_of_event(&stale);
                }
            }
            (Delivery::Reply, _) => {
                queue.replies += size;
                queue.reliable.push((place, event));
            }
            _ => {
                queue.backlog += size;
                queue.largest_push = queue.largest_push.max(size);
                queue.reliable.push((place, event));
            }
        }

        // One event of any size does not count, or a big update would close the fastest reader.
        let passed = if queue.backlog - queue.largest_push > self.backlog_size {
            Some("limits.backlog_size")
        } else {
            (delivery == Delivery::Reply && earlier_replies > self.replies_size)
                .then_some("limits.document_size")
        };
        drop(queue);
        if let Some(limit) = passed {
            tracing::info!(limit, "closing a connection that fell behind");
            METRICS.fell_behind.inc();
            self.close(Close::new(Close::TRY_AGAIN, format!("too far behind ({limit}); resync")));
        } else if was_empty {
            self.waker.wake();
        }
    }

    /// Tells the connection to end. What is queued is dropped, and so is all that follows.
    pub(crate) fn close(&self, close: Close) {
        self.forward.iter().for_each(|forward| forward(Forwarded::Close(close.clone())));
        let mut queue = self.queue.lock();
        let close = queue.close.take().or(Some(close));
        *queue = Queue { close, ..Queue::default() };
        drop(queue);
        self.waker.wake();
    }

    /// Tells the connection to read no more, and to end once it has passed on what it is owed.
    pub(crate) fn dismiss(&self) {
        self.is_dismissed.store(true, Ordering::SeqCst);
        self.waker.wake();
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Ordering::SeqCst)
    }

    pub(crate) fn register(&self, task: &Context<'_>) {
        self.waker.register(task.waker());
    }

    pub(super) fn wake(&self) {
        self.waker.wake();
    }

    pub(crate) fn closed(&self) -> Option<Close> {
        self.queue.lock().close.clone()
    }

    /// Everything that is queued, in the order of arrival.
    pub(crate) fn take(&self) -> impl ExactSizeIterator<Item = Event> + use<> {
        let mut queue = self.queue.lock();
        let taken = if queue.close.is_none() { mem::take(&mut *queue) } else { Queue::default() };
        drop(queue);

        let mut events = taken.reliable;
        if !taken.latest.is_empty() {
            events.extend(taken.latest.into_values());
            events.sort_unstable_by_key(|&(place, _)| place);
        }
        events.into_iter().map(|(_, event)| event)
    }
}

/// The memory that a queued notice holds on to.
pub(crate) fn size_of_notice(notice: &Notice) -> usize {
    let payload = match notice {
        Notice::Joined(joined) => joined.version.len(),
        Notice::Synced(synced) => {
            synced.version.len() + synced.updates.iter().map(Bytes::len).sum::<usize>()
        }
        Notice::Update(update) => update.len(),
        Notice::Reconcile(message) => message.len(),
        Notice::Presence(presence) => presence.data.len(),
        Notice::Broadcast(broadcast) => broadcast.data.len(),
        Notice::Roster(peers) => peers
            .iter()
            .map(|(id, state)| EVENT_BYTES + id.len() + state.as_ref().map_or(0, Bytes::len))
            .sum(),
        Notice::Arrived(id) => id.len(),
        Notice::Departed(departed) => departed.0.len(),
        _ => 0,
    };
    EVENT_BYTES + payload
}

pub(super) fn size_of_event(event: &Event) -> usize {
    let payload = match event {
        Event::Notice(_, notice) => return size_of_notice(notice),
        Event::Change(_, _, change) => change.updates.iter().map(Bytes::len).sum(),
        Event::Response(_, Ok(Response::Blob(content))) => content.len(),
        Event::Response(_, Ok(Response::Documents(documents))) => {
            documents.iter().map(|it| EVENT_BYTES + it.as_ref().map_or(0, Bytes::len)).sum()
        }
        Event::Response(_, Ok(Response::Rendered { fields, snapshot })) => {
            fields.len() + snapshot.len()
        }
        Event::Response(_, Ok(Response::Written(written))) => EVENT_BYTES * written.len(),
        Event::Response(_, Ok(Response::Listing(listing))) => {
            EVENT_BYTES * (listing.resources.len() + listing.destroyed.len())
        }
        _ => 0,
    };
    EVENT_BYTES + payload
}

#[cfg(test)]
mod tests {
    use syncmux_bus::Shared;

    use super::*;

    const LIMIT: usize = 10 * EVENT_BYTES;

    fn outbox() -> Outbox {
        Outbox::new(&Limits { backlog_size: LIMIT, document_size: 3 * LIMIT, ..Limits::default() })
    }

    fn event(size: usize) -> Event {
        Event::Notice(Seat(0), Notice::Update(Shared::new(vec![0; size].into())))
    }

    #[test]
    fn the_backlog_holds_its_limit_and_one_event_of_any_size() {
        let outbox = outbox();
        outbox.send(event(100 * LIMIT), Delivery::Push);
        (0..10).for_each(|_| outbox.send(event(0), Delivery::Push));
        assert_eq!(outbox.closed(), None);

        outbox.send(event(0), Delivery::Push);
        let close = outbox.closed().unwrap();
        assert_eq!(close.code, Close::TRY_AGAIN);
        assert!(close.reason.contains("limits.backlog_size"));
        // Nothing may follow the gap.
        outbox.send(event(0), Delivery::Push);
        assert_eq!(outbox.take().len(), 0);
    }

    #[test]
    fn replies_have_a_budget_of_their_own() {
        let outbox = outbox();
        (0..31).for_each(|_| outbox.send(event(0), Delivery::Reply));
        assert_eq!(outbox.closed(), None);
        outbox.send(event(0), Delivery::Reply);
        assert!(outbox.closed().unwrap().reason.contains("limits.document_size"));
    }

    #[test]
    fn presence_keeps_only_its_latest_and_never_overtakes() {
        let outbox = outbox();
        (0..1000).for_each(|_| outbox.send(event(1), Delivery::Latest(Slot(1))));
        outbox.send(event(2), Delivery::Latest(Slot(2)));
        outbox.send(event(3), Delivery::Push);
        outbox.send(event(4), Delivery::Latest(Slot(1)));
        assert_eq!(outbox.take().collect::<Vec<_>>(), [event(2), event(3), event(4)]);
    }
}
