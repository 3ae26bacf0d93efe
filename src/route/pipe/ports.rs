//! A pipe's seats, wherever they are. All of them answer into one queue.

use std::{collections::HashMap, sync::Arc, task::Context};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Close, Departure, Event, Join, Notice, Permission, ReceiptId, Refusal, RoomName,
    Seat, Trail,
};

use super::Pipe;
use crate::{
    connection::{Account, Delivery, Outbox},
    room::{Actor, Address, Errand, Letter, Mailbox, Request, Routed, Task},
    route::{
        Greeting, Relay,
        relay::Way,
        table::Edge,
        upstream::{Connection, Interest, Order, Pending, Protocol},
    },
    router::Router,
};

/// An end of a pipe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::route) enum Side {
    /// The room that the route is from.
    Near,
    Far,
}

/// Dropping it gives up every seat.
pub(in crate::route) struct Ports {
    pub(in crate::route) pipe: Arc<Pipe>,
    pub(in crate::route) router: Arc<Router>,
    /// What the upstream is told.
    pub(super) greeting: Greeting,
    /// Not between two bridged rooms, each of which recodes events by itself.
    pub(super) hears_recoded: bool,
    outbox: Arc<Outbox>,
    account: Arc<Account>,
    seats: HashMap<Seat, Port>,
    seats_taken: u64,
    /// One for each protocol in use.
    shared: Vec<Connection>,
    undialled: Vec<Pending>,
    /// In the connections that have carried events, which may outlast their seats.
    speakers: HashMap<Seat, Interest>,
}

enum Port {
    Room(Address, Arc<Mailbox>),
    Upstream(Connection),
}

impl Side {
    pub(super) const BOTH: [Self; 2] = [Self::Near, Self::Far];

    pub(super) fn other(self) -> Self {
        if self == Self::Near { Self::Far } else { Self::Near }
    }
}

impl Ports {
    pub(super) fn new(pipe: Arc<Pipe>, router: Arc<Router>) -> Self {
        let outbox = Arc::new(Outbox::new(&router.config.limits));
        let room = pipe.edge.from.clone();
        Self {
            pipe,
            router,
            greeting: Greeting { room, would_translate: false, trail: Trail::default() },
            hears_recoded: true,
            account: Account::new(Arc::clone(&outbox)),
            outbox,
            seats: HashMap::new(),
            seats_taken: 0,
            shared: Vec::new(),
            undialled: Vec::new(),
            speakers: HashMap::new(),
        }
    }

    pub(in crate::route) fn edge(&self) -> &Edge {
        &self.pipe.edge
    }

    /// An upstream's room has the name of ours.
    pub(in crate::route) fn room(&self, side: Side) -> RoomName {
        let Edge { from, to, .. } = self.edge();
        to.as_ref().filter(|_| side == Side::Far).unwrap_or(from).clone()
    }

    /// What a seat is to a room, unless the caller has more to say.
    pub(in crate::route) fn relay(&self) -> Relay {
        Relay {
            way: Some(Way::of(self.edge())),
            pipe: Some(Arc::clone(&self.pipe)),
            trail: Trail::default(),
            permission: Permission::Write,
            hears_recoded: self.hears_recoded,
            hears_all: false,
        }
    }

    /// Takes a seat in the room that `join` names.
    pub(in crate::route) fn join(&mut self, mut join: Join, relay: Relay) -> Seat {
        join.agent = self.edge().rule.upstream().and_then(|upstream| upstream.agent);
        self.enter(join.room.clone(), relay, Request::Join(Box::new(join)))
    }

    /// Takes a seat in a room as its follower.
    pub(in crate::route) fn follow(&mut self, side: Side) -> Seat {
        let errand = Box::new(Errand::Task(Actor::Public, Task::Follow));
        self.enter(self.room(side), self.relay(), Request::Errand(None, errand))
    }

    /// Asks one thing of a room. Its receipt or refusal comes under the number that is returned.
    pub(in crate::route) fn ask(&mut self, side: Side, task: Task, bytes: usize) -> Seat {
        let from = self.address(self.relay());
        let (seat, credit) = (from.seat(), self.account.charge_bytes(bytes));
        let request = Request::Errand(None, Box::new(Errand::Task(Actor::Public, task)));
        self.router.deliver(self.room(side), Letter { from, request, credit });
        seat
    }

    /// Likewise, for what only a pipe asks.
    pub(super) fn tell(&mut self, side: Side, news: Routed) -> Seat {
        let from = self.address(self.relay());
        let (seat, credit) = (from.seat(), self.account.charge_bytes(0));
        self.router
            .deliver(self.room(side), Letter { from, request: Request::Routed(news), credit });
        seat
    }

    /// Takes a seat upstream. One with a trail stands in for a member, on a connection of its own.
    pub(super) fn join_upstream(
        &mut self,
        protocol: Protocol,
        mut join: Join,
        trail: Trail,
    ) -> Seat {
        let is_shared = trail.is_empty();
        self.shared.retain(Connection::is_open);
        self.speakers.retain(|_, interest| !interest.is_closed());
        let open = self.shared.iter().find(|it| is_shared && it.protocol.name() == protocol.name());
        let connection = open.cloned().unwrap_or_else(|| {
            let greeting = Greeting { trail, ..self.greeting.clone() };
            let (pipe, outbox) = (Arc::clone(&self.pipe), Arc::clone(&self.outbox));
            let (connection, pending) = Connection::new(pipe, protocol, greeting, outbox);
            self.undialled.push(pending);
            self.shared.extend(is_shared.then(|| connection.clone()));
            connection
        });
        join.room = protocol.room_id(&join.room, true).unwrap_or(join.room);
        let seat = self.next_seat();
        if !connection.send(seat, Order::Join(Box::new(join)), self.account.charge_bytes(0)) {
            let lost = Refusal::new(Cause::Unavailable, "the connection was lost");
            self.outbox.forward(Event::Notice(seat, Notice::Evicted(lost)), Delivery::Reply);
        }
        self.seats.insert(seat, Port::Upstream(connection));
        seat
    }

    pub(super) fn act(&mut self, seat: Seat, action: Action) {
        let credit = self.account.charge(&action);
        match self.seats.get(&seat) {
            Some(Port::Room(from, mailbox)) => {
                mailbox.post(Letter { from: from.clone(), request: Request::Act(action), credit });
            }
            Some(Port::Upstream(connection)) => {
                let is_event = matches!(action, Action::Publish(_));
                if is_event {
                    self.speakers.entry(seat).or_insert_with(|| Arc::clone(&connection.interest));
                }
                if !connection.send(seat, Order::Act(action), credit) && is_event {
                    self.pipe.note_dropped_events(1);
                }
            }
            None => {}
        }
    }

    /// Posts to the room in which a seat is.
    pub(super) fn post(&mut self, seat: Seat, news: Routed) {
        if let Some(Port::Room(from, mailbox)) = self.seats.get(&seat) {
            let (from, credit) = (from.clone(), self.account.charge_bytes(0));
            mailbox.post(Letter { from, request: Request::Routed(news), credit });
        }
    }

    /// The receipt comes once the seat's end holds all that it was sent, which reaches `version`.
    /// A room has by then also said all that it had to.
    pub(super) fn confirm(&mut self, seat: Seat, receipt: ReceiptId, version: &Bytes) {
        match self.seats.get(&seat) {
            Some(Port::Upstream(connection)) => {
                let order = Order::Confirm(receipt, version.clone());
                connection.send(seat, order, self.account.charge_bytes(0));
            }
            _ => self.post(seat, Routed::Confirm(receipt)),
        }
    }

    /// Gives up a seat, if there is one.
    pub(in crate::route) fn leave(&mut self, seat: &mut Option<Seat>, how: Departure) {
        let Some((seat, port)) = seat.take().and_then(|it| self.seats.remove_entry(&it)) else {
            return;
        };
        let credit = self.account.charge_bytes(0);
        match (port, how) {
            (Port::Room(from, mailbox), Departure::Left) => {
                mailbox.post(Letter { from, request: Request::Act(Action::Leave), credit });
            }
            (Port::Room(from, mailbox), _) => {
                mailbox.post(Letter { from, request: Request::Lost, credit })
            }
            (Port::Upstream(connection), Departure::Left) => {
                connection.send(seat, Order::Act(Action::Leave), credit);
            }
            (Port::Upstream(_), _) => {}
        }
    }

    pub(super) fn leave_all(&mut self) {
        for seat in Vec::from_iter(self.seats.keys().copied()) {
            self.leave(&mut Some(seat), Departure::Lost);
        }
        self.shared.clear();
    }

    /// Lets a protocol's connection end with its last seat. The next seat gets a new one.
    pub(super) fn hang_up(&mut self, protocol: Protocol) {
        self.shared.retain(|connection| connection.protocol.name() != protocol.name());
    }

    /// Starts the new connections, now that they have all the seats which they must start with.
    pub(super) fn dial(&mut self) {
        for pending in self.undialled.drain(..) {
            self.router.spawn(pending.run(self.router.config.limits));
        }
    }

    /// What the seats have heard, unless the ends are too far behind to be given more. An error
    /// means that some of it has been lost.
    pub(super) fn take(
        &self,
        task: &Context<'_>,
    ) -> Result<impl Iterator<Item = (Seat, Notice)> + use<>, Close> {
        self.outbox.register(task);
        self.outbox.closed().map_or(Ok(()), Err)?;
        let events = self.account.may_read().then(|| self.outbox.take()).into_iter().flatten();
        Ok(events.filter_map(|event| match event {
            Event::Notice(seat, notice) => Some((seat, notice)),
            _ => None,
        }))
    }

    fn enter(&mut self, room: RoomName, relay: Relay, request: Request) -> Seat {
        let from = self.address(relay);
        let (seat, credit) = (from.seat(), self.account.charge_bytes(0));
        let mailbox = self.router.deliver(room, Letter { from: from.clone(), request, credit });
        self.seats.insert(seat, Port::Room(from, mailbox));
        seat
    }

    fn address(&mut self, relay: Relay) -> Address {
        Address::new(self.next_seat(), Arc::clone(&self.outbox)).with_relay(Some(Arc::new(relay)))
    }

    fn next_seat(&mut self) -> Seat {
        self.seats_taken += 1;
        Seat(self.seats_taken)
    }
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.outbox.close(Close::new(Close::NORMAL, "the link is released"));
        self.leave_all();
    }
}
