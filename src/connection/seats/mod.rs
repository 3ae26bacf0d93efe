//! Carries one session's commands to the rooms that its tokens allow.

mod admission;

use std::{
    collections::{HashMap, VecDeque},
    mem,
    sync::Arc,
};

use futures_util::FutureExt;
use syncmux_bus::{Action, Cause, Close, Command, Event, Join, Notice, Refusal, RoomName, Seat};

use super::{Credit, Inquiries, Interest, Outbox, credit::Account};
use crate::{
    auth::{Grant, Need, Pass},
    catalog::Clerk,
    gateway::Gateway,
    room::{Address, Letter, Mailbox, Request},
    route::Relay,
};

/// The seats that a connection holds. Dropping it leaves them all.
pub(crate) struct Seats {
    gateway: Arc<Gateway>,
    protocol: &'static str,
    outbox: Arc<Outbox>,
    account: Arc<Account>,
    /// What came with the connection itself.
    pass: Pass,
    /// The latest pass that has got a seat.
    proof: Pass,
    held: HashMap<Seat, Held>,
    waiting: HashMap<Seat, Waiting>,
    inquiries: Inquiries<Answer>,
    /// Runs out `limits.auth_time`, again and again.
    probation: Option<Interest>,
    identity: Option<Arc<str>>,
    last_broadcast: Option<Seat>,
    /// Started by the first request.
    clerk: Option<Clerk>,
    /// Set if the peer is another gateway.
    relay: Option<Arc<Relay>>,
}

struct Held {
    from: Address,
    mailbox: Arc<Mailbox>,
    _lapse: Option<Interest>,
}

/// A join whose rights are not known yet. No room has heard of it.
struct Waiting {
    room: RoomName,
    join: Box<Join>,
    pass: Pass,
    /// What the session has done from the seat since.
    actions: Vec<(Action, Credit)>,
    _question: Option<(Interest, Credit)>,
}

type Decision = Result<Option<Arc<Grant>>, Refusal>;

enum Answer {
    Decided(Seat, Decision),
    Lapsed(Seat, Refusal),
    ProofIsDue,
    Proved(bool),
}

impl Seats {
    pub(crate) fn new(
        gateway: Arc<Gateway>,
        protocol: &'static str,
        outbox: Arc<Outbox>,
        pass: Pass,
    ) -> Self {
        let mut seats = Self {
            gateway,
            protocol,
            account: Account::new(Arc::clone(&outbox)),
            outbox,
            proof: pass.clone(),
            pass,
            held: HashMap::new(),
            waiting: HashMap::new(),
            inquiries: Inquiries::new(),
            probation: None,
            identity: None,
            last_broadcast: None,
            clerk: None,
            relay: None,
        };
        if !seats.pass.is_open() {
            seats.start_probation();
        }
        seats
    }

    pub(super) fn for_relay(mut self, relay: Option<Arc<Relay>>) -> Self {
        self.relay = relay;
        self
    }

    /// Whether the rooms have kept up, so that the peer may be read.
    pub(super) fn may_read(&self) -> bool {
        self.account.may_read()
    }

    /// Has each room send the receipts that it owes. They are in the outbox once all is settled.
    pub(super) fn flush(&self) {
        for Held { from, mailbox, .. } in self.held.values() {
            let credit = self.account.charge_bytes(0);
            mailbox.post(Letter { from: from.clone(), request: Request::Flush, credit });
        }
    }

    /// Whether every command has been dealt with.
    pub(super) fn is_settled(&self) -> bool {
        self.account.is_settled()
    }

    /// Sends commands on until one has to wait. The outbox's task is woken when it no longer does.
    pub(super) fn dispatch(&mut self, commands: &mut VecDeque<Command>) {
        while let Some(command) = commands.pop_front_if(|command| !self.must_wait(command)) {
            self.run(command);
        }
    }

    pub(crate) fn run(&mut self, command: Command) {
        match command {
            Command::Identify(name) => {
                let name = self.pass.scoped(&name);
                self.release_identity();
                let Gateway { connections, router, .. } = &*self.gateway;
                let time = connections.identify(self.protocol, Arc::clone(&name), &self.outbox);
                router.cluster.iter().for_each(|it| it.identify(self.protocol, &name, time));
                self.identity = Some(name);
            }
            Command::Join(seat, join) => self.join(seat, join),
            Command::Act(seat, action) => self.act(seat, action),
            Command::Request(id, agent, request) => {
                let credit = self.account.charge_request(&request);
                let start =
                    || Clerk::start(&self.gateway, self.pass.clone(), Arc::clone(&self.outbox));
                self.clerk.get_or_insert_with(start).submit(id, agent, request, credit);
            }
            _ => unreachable!("the gateway is built with the bus that it serves"),
        }
    }

    /// Forgets a seat that a room has refused or taken away.
    pub(super) fn observe(&mut self, event: &Event) {
        if let Event::Notice(seat, Notice::Refused(_) | Notice::Evicted(_)) = event {
            self.held.remove(seat);
        }
    }

    /// A sender numbers its events across rooms, and receivers drop one that comes late. Rooms run
    /// side by side, so an event for another room waits until the earlier ones have been sent on.
    fn must_wait(&self, command: &Command) -> bool {
        matches!(command, Command::Act(seat, Action::Publish(_)) if self.last_broadcast != Some(*seat))
            && self.account.has_broadcasts()
    }

    fn join(&mut self, seat: Seat, mut join: Join) {
        let limit = self.gateway.config.limits.rooms_per_connection;
        if self.held.len() + self.waiting.len() >= limit {
            let detail =
                format!("this connection is in {limit} rooms (limits.rooms_per_connection)");
            return self
                .address(seat)
                .reply(Notice::Refused(Refusal::new(Cause::TooLarge, detail)));
        }
        let room = self.gateway.router.aliases.resolve(self.protocol, &join.room);
        let credentials = mem::take(&mut join.credentials);
        let pass = self.gateway.authority.pass_for_join(&credentials, &self.pass);
        let mut decision = {
            let (pass, room) = (pass.clone(), room.clone());
            async move { pass.grant(&room, Need::Read).await }.boxed()
        };
        let (join, actions) = (Box::new(join), Vec::new());
        let mut waiting = Waiting { room, join, pass, actions, _question: None };
        if let Some(decision) = (&mut decision).now_or_never() {
            return self.settle(seat, waiting, decision);
        }
        let interest = self.inquiries.ask(decision.map(move |it| Answer::Decided(seat, it)));
        waiting._question = Some((interest, self.account.charge_question()));
        self.waiting.insert(seat, waiting);
    }

    fn act(&mut self, seat: Seat, action: Action) {
        if matches!(action, Action::Publish(_)) {
            self.last_broadcast = Some(seat);
        }
        let credit = self.account.charge(&action);
        match self.waiting.get_mut(&seat) {
            Some(waiting) => waiting.actions.push((action, credit)),
            None => self.post(seat, action, credit),
        }
    }

    fn post(&mut self, seat: Seat, action: Action, credit: Credit) {
        let Some(Held { from, mailbox, .. }) = self.held.get(&seat) else {
            return self.address(seat).turn_away(action.receipt());
        };
        let leaves = matches!(action, Action::Leave);
        mailbox.post(Letter { from: from.clone(), request: Request::Act(action), credit });
        if leaves {
            self.held.remove(&seat);
        }
    }

    fn lose(&self, Held { from, mailbox, .. }: Held) {
        mailbox.post(Letter { from, request: Request::Lost, credit: self.account.charge_bytes(0) });
    }

    fn address(&self, seat: Seat) -> Address {
        Address::new(seat, Arc::clone(&self.outbox)).with_relay(self.relay.clone())
    }

    fn release_identity(&mut self) {
        if let Some(name) = self.identity.take() {
            self.gateway.connections.release(self.protocol, name, &self.outbox);
        }
    }
}

impl Drop for Seats {
    fn drop(&mut self) {
        self.outbox.close(Close::new(Close::NORMAL, "the connection has ended"));
        self.release_identity();
        for held in mem::take(&mut self.held).into_values() {
            self.lose(held);
        }
    }
}
