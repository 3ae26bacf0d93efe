//! How a room answers a seat, and what it knows of it.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use serde::{Deserialize, Serialize};
use syncmux_bus::{Cause, Close, Event, Notice, Permission, ReceiptId, Refusal, Seat};

use crate::{
    auth::Grant,
    cluster::NodeId,
    connection::{Credit, Delivery, Outbox, Peer, Transport},
    document::MemberId,
    front_ends,
    route::Relay,
};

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
    /// Set if it is on another node of the cluster.
    node: Option<NodeId>,
}

/// An address as another node is told of it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Introduction {
    peer: Option<(String, Transport, IpAddr)>,
    grant: Option<(Permission, Option<Arc<str>>, [u8; 32])>,
    relay: Option<Arc<Relay>>,
}

impl Address {
    pub(crate) fn new(seat: Seat, outbox: Arc<Outbox>) -> Self {
        static NEXT_MEMBER: AtomicU64 = AtomicU64::new(0);
        let member = MemberId(NEXT_MEMBER.fetch_add(1, Ordering::Relaxed));
        Self { member, seat, outbox, grant: None, relay: None, node: None }
    }

    pub(crate) fn with_grant(self, grant: Option<Arc<Grant>>) -> Self {
        Self { grant, ..self }
    }

    pub(crate) fn with_relay(self, relay: Option<Arc<Relay>>) -> Self {
        Self { relay, ..self }
    }

    pub(crate) fn introduction(&self) -> Introduction {
        Introduction {
            peer: self.connection().map(|it| (it.protocol.to_owned(), it.transport, it.address)),
            grant: self
                .grant
                .as_ref()
                .map(|it| (it.permission, it.subject.clone(), it.holder.into())),
            relay: self.relay.clone(),
        }
    }

    /// For a letter that the gateway sends in its name. `on_return` hears that it has been dealt with.
    pub(crate) fn credit(&self, on_return: impl FnOnce() + Send + Sync + 'static) -> Credit {
        Credit::telling(&self.outbox, Box::new(on_return))
    }

    pub(crate) fn hang_up(&self, close: Close) {
        self.outbox.close(close);
    }

    /// No other seat on this node has it.
    pub(crate) fn id(&self) -> u64 {
        self.member.0
    }

    pub(crate) fn node(&self) -> Option<NodeId> {
        self.node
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
    pub(crate) fn is_pipe(&self) -> bool {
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

    pub(crate) fn reject(&self, receipt: Option<ReceiptId>, refusal: Refusal) {
        self.reply(Notice::Rejected(receipt, refusal));
    }

    pub(crate) fn send(&self, notice: Notice, delivery: Delivery) {
        self.outbox.send(Event::Notice(self.seat, notice), delivery);
    }
}

impl Introduction {
    pub(crate) fn into_address(self, node: NodeId, outbox: Outbox) -> Address {
        if let Some((protocol, transport, address)) = self.peer {
            let protocol = front_ends::all().map(|end| end.name()).find(|name| *name == protocol);
            outbox.introduce(Peer { protocol: protocol.unwrap_or("http"), transport, address });
        }
        let grant = self.grant.map(|(right, subject, holder)| {
            Arc::new(Grant::foreign(right, subject, holder.into()))
        });
        Address {
            grant,
            relay: self.relay,
            node: Some(node),
            ..Address::new(Seat(0), Arc::new(outbox))
        }
    }
}
