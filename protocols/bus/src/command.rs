use std::sync::Arc;

use bytes::Bytes;

use crate::{
    Agent, Broadcast, Channel, DocumentKind, EventKind, Presence, PresenceKind, ReceiptId, Request,
    RequestId, RoomName, Seat,
};

/// What a session asks of the gateway. Commands for one room take effect in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Claims a name among this protocol's connections. The one that held it gets
    /// [`Event::Superseded`](crate::Event::Superseded).
    Identify(Arc<str>),
    /// Takes a seat. The answer is [`Joined`](crate::Notice::Joined) or
    /// [`Refused`](crate::Notice::Refused); actions may follow without waiting for it.
    Join(Seat, Join),
    /// Acts from a seat.
    Act(Seat, Action),
    /// Makes a request as an agent.
    Request(RequestId, Option<Agent>, Request),
}

/// The room to join, and the lanes to use there.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Join {
    /// The room.
    pub room: RoomName,
    /// The name that the peer gives itself.
    pub identity: Option<Arc<str>>,
    /// Whatever the peer offered with this join to prove its rights.
    pub credentials: Bytes,
    /// Who the peer has proved to be. In a room that is a resource, its rights are this agent's.
    pub agent: Option<Agent>,
    /// The document to follow.
    pub document: Option<DocumentKind>,
    /// The presence to send and hear.
    pub presence: Option<PresenceKind>,
    /// Whether the member also hears its own presence.
    pub presence_echo: bool,
    /// The events to send and hear.
    pub events: Option<EventKind>,
    /// Whether the seat stands in for a [`Follow`](Request::Follow). If the room becomes a resource,
    /// it is taken away as [`Exists`](crate::Cause::Exists) before the first update.
    pub is_provisional: bool,
}

impl Join {
    /// A nameless join on no lane; set the fields for the rest.
    pub fn new(room: RoomName) -> Self {
        Self {
            room,
            identity: None,
            credentials: Bytes::new(),
            agent: None,
            document: None,
            presence: None,
            presence_echo: false,
            events: None,
            is_provisional: false,
        }
    }

    /// A nameless join on one channel.
    pub fn on(room: RoomName, channel: Channel) -> Self {
        let mut join = Self::new(room);
        match channel {
            Channel::Document(kind) => join.document = Some(kind),
            Channel::Presence(kind) => join.presence = Some(kind),
            Channel::Events(kind) => join.events = Some(kind),
        }
        join
    }

    /// The channels that it names.
    pub fn channels(&self) -> impl Iterator<Item = Channel> + use<> {
        let lanes = [
            self.document.map(Channel::Document),
            self.presence.map(Channel::Presence),
            self.events.map(Channel::Events),
        ];
        lanes.into_iter().flatten()
    }
}

/// What a member does. One that fails is answered with [`Rejected`](crate::Notice::Rejected).
///
/// An action with a [`ReceiptId`] gets exactly one `Receipt` or `Rejected` with that id, even if
/// its seat has been left, refused or evicted by then.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Action {
    /// Gives up the seat by choice. A seat that is held when its connection ends is *lost* instead.
    Leave,
    /// Changes the document: all of the updates, or none. The receipt means that they are on disk.
    Update(Vec<Bytes>, Option<ReceiptId>),
    /// Asks for what a replica at this version lacks; an empty version lacks everything.
    /// The answer is [`Synced`](crate::Notice::Synced).
    Sync(Bytes),
    /// One message of the document's own sync dialogue, for a kind that has one.
    Reconcile(Bytes),
    /// Sets presence. The receipt means that it was sound.
    Presence(Presence, Option<ReceiptId>),
    /// Asks again for everyone's presence, which a member also gets when it joins.
    QueryPresence,
    /// Replaces the set of presence keys that the member hears, and sends it the new ones' state.
    Watch(Arc<[Arc<str>]>),
    /// Sends an event to the other members.
    Publish(Broadcast),
    /// Sends an event under the member's identity, and leaves its numbering to the room.
    Emit(Bytes),
}

impl Action {
    /// The receipt that this action asks for.
    pub fn receipt(&self) -> Option<ReceiptId> {
        match self {
            Self::Update(_, receipt) | Self::Presence(_, receipt) => *receipt,
            _ => None,
        }
    }
}
