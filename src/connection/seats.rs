//! Carries one session's commands to its rooms.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use syncmux_bus::{Action, Cause, Close, Command, Event, Join, Notice, Refusal, Seat};

use super::{Outbox, credit::Account};
use crate::{
    catalog::Clerk,
    gateway::Gateway,
    room::{Address, Letter, Mailbox, Request},
};

/// The seats that a connection holds. Dropping it leaves them all.
pub(crate) struct Seats {
    gateway: Arc<Gateway>,
    protocol: &'static str,
    outbox: Arc<Outbox>,
    account: Arc<Account>,
    held: HashMap<Seat, (Address, Arc<Mailbox>)>,
    identity: Option<Arc<str>>,
    last_broadcast: Option<Seat>,
    /// Started by the first request.
    clerk: Option<Clerk>,
}

impl Seats {
    pub(crate) fn new(gateway: Arc<Gateway>, protocol: &'static str, outbox: Arc<Outbox>) -> Self {
        let account = Account::new(Arc::clone(&outbox));
        let (held, identity, last_broadcast) = (HashMap::new(), None, None);
        Self { gateway, protocol, outbox, account, held, identity, last_broadcast, clerk: None }
    }

    /// Whether the rooms have kept up, so that the peer may be read.
    pub(super) fn may_read(&self) -> bool {
        self.account.may_read()
    }

    /// Has each room send the receipts that it owes. They are in the outbox once all is settled.
    pub(super) fn flush(&self) {
        for (from, mailbox) in self.held.values() {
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
                self.release_identity();
                self.gateway.connections.identify(self.protocol, Arc::clone(&name), &self.outbox);
                self.identity = Some(name);
            }
            Command::Join(seat, join) => self.join(seat, join),
            Command::Act(seat, action) => self.act(seat, action),
            Command::Request(id, agent, request) => {
                let credit = self.account.charge_request(&request);
                let start = || Clerk::start(&self.gateway, Arc::clone(&self.outbox));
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

    fn join(&mut self, seat: Seat, join: Join) {
        let from = Address::new(seat, Arc::clone(&self.outbox));
        let limit = self.gateway.config.limits.rooms_per_connection;
        if self.held.len() >= limit {
            let detail =
                format!("this connection is in {limit} rooms (limits.rooms_per_connection)");
            return from.reply(Notice::Refused(Refusal::new(Cause::TooLarge, detail)));
        }
        let room = self.gateway.router.aliases.resolve(self.protocol, &join.room);
        let credit = self.account.charge_bytes(join.credentials.len());
        let letter = Letter { from: from.clone(), request: Request::Join(Box::new(join)), credit };
        self.held.insert(seat, (from, self.gateway.router.deliver(room, letter)));
    }

    fn act(&mut self, seat: Seat, action: Action) {
        let Some((from, mailbox)) = self.held.get(&seat) else {
            return Address::new(seat, Arc::clone(&self.outbox)).turn_away(action.receipt());
        };
        if matches!(action, Action::Publish(_)) {
            self.last_broadcast = Some(seat);
        }
        let leaves = matches!(action, Action::Leave);
        let credit = self.account.charge(&action);
        mailbox.post(Letter { from: from.clone(), request: Request::Act(action), credit });
        if leaves {
            self.held.remove(&seat);
        }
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
        for (_, (from, mailbox)) in self.held.drain() {
            let credit = self.account.charge_bytes(0);
            mailbox.post(Letter { from, request: Request::Lost, credit });
        }
    }
}
