//! A seat in a room for someone who speaks no protocol.

use std::{future::poll_fn, sync::Arc, task::Poll};

use syncmux_bus::{Broadcast, Cause, Close, Event, Notice, Refusal, RoomName, Seat, Shared};

use super::{Caller, Outbox, Peer, credit::Account};
use crate::{
    auth::Grant,
    gateway::{self, Gateway},
    room::{Actor, Address, Errand, Letter, Mailbox, Request, Task},
};

/// Dropping it leaves the room.
pub(crate) struct Follower {
    outbox: Arc<Outbox>,
    address: Address,
    mailbox: Arc<Mailbox>,
}

pub(crate) enum News {
    /// A document has changed.
    Edited,
    /// Members have come or gone.
    Moved,
    /// In JSON.
    Event(Shared<Broadcast>),
    /// It was refused its seat, or has lost it.
    Ended(Refusal),
}

impl Follower {
    pub(crate) fn join(
        gateway: &Gateway,
        room: RoomName,
        actor: Actor,
        caller: &Caller,
        grant: Option<Arc<Grant>>,
    ) -> Self {
        let outbox = Arc::new(Outbox::new(&gateway.config.limits));
        outbox.introduce(Peer {
            protocol: "http",
            transport: caller.transport,
            address: caller.address,
        });
        let address = Address::new(Seat(0), Arc::clone(&outbox)).with_grant(grant);
        let request = Request::Errand(None, Box::new(Errand::Task(actor, Task::Follow)));
        let mailbox = gateway.router.deliver(room, letter(&address, &outbox, request));
        Self { outbox, address, mailbox }
    }

    /// All that has happened since the last call, once there is anything.
    pub(crate) async fn news(&self) -> Vec<News> {
        poll_fn(|task| {
            self.outbox.register(task);
            let news: Vec<_> = self.outbox.take().filter_map(read).collect();
            if news.is_empty() { Poll::Pending } else { Poll::Ready(news) }
        })
        .await
    }

    /// Returns once it has fallen too far behind, or the gateway stops. Only until then does a stop
    /// know of it, so this must be awaited for all of its life.
    pub(crate) async fn closed(&self, gateway: &Gateway) -> Refusal {
        let _registration = gateway.connections.register(&self.outbox);
        let close = poll_fn(|task| {
            self.outbox.register(task);
            let dismissal = || self.outbox.is_dismissed().then(gateway::stopping);
            self.outbox.closed().or_else(dismissal).map_or(Poll::Pending, Poll::Ready)
        });
        Refusal::new(Cause::Unavailable, close.await.reason)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.outbox.close(Close::new(Close::NORMAL, "the follower has left"));
        self.mailbox.post(letter(&self.address, &self.outbox, Request::Lost));
    }
}

fn letter(from: &Address, outbox: &Arc<Outbox>, request: Request) -> Letter {
    Letter { from: from.clone(), request, credit: Account::new(Arc::clone(outbox)).charge_bytes(0) }
}

fn read(event: Event) -> Option<News> {
    let Event::Notice(_, notice) = event else { return None };
    Some(match notice {
        Notice::Update(_) => News::Edited,
        Notice::Roster(_) => News::Moved,
        Notice::Broadcast(event) => News::Event(event),
        Notice::Rejected(_, why) | Notice::Evicted(why) => News::Ended(why),
        _ => return None,
    })
}
