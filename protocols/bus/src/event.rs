use std::sync::Arc;

use bytes::Bytes;

use crate::{
    BlobId, Broadcast, Change, Presence, ReceiptId, Refusal, RequestId, Response, Seat, Shared,
    Trail, Transition,
};

/// What the gateway tells a session.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A newer connection has claimed this one's [name](crate::Command::Identify).
    Superseded,
    /// News for a seat, which the session may have left since.
    Notice(Seat, Notice),
    /// The answer to the request with this id.
    Response(RequestId, Result<Response, Refusal>),
    /// News for the [`Follow`](crate::Request::Follow) with this id.
    Change(RequestId, Transition, Shared<Change>),
    /// A blob has been stored for a resource that one of the follows has in view.
    BlobArrived(BlobId),
}

/// What a room tells a member.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Notice {
    /// The seat is taken. The room's presence follows, and from now on every update.
    /// It comes again when the member keeps its seat, but its permission has changed or the room
    /// may lack some of what it has sent.
    Joined(Joined),
    /// The seat was not given.
    Refused(Refusal),
    /// The seat was taken away.
    Evicted(Refusal),
    /// The answer to [`Sync`](crate::Action::Sync). It covers every `Update` before it.
    Synced(Synced),
    /// Another member's change to the document.
    Update(Shared<Bytes>),
    /// One message of the document's own sync dialogue. All that it names is on disk.
    Reconcile(Bytes),
    /// The dialogue has found that neither the room nor any member has the document. It goes on
    /// with `Reconcile` if the document appears.
    Missing,
    /// The action with this id has succeeded.
    Receipt(ReceiptId),
    /// An action has failed and changed nothing. The member keeps its seat.
    Rejected(Option<ReceiptId>, Refusal),
    /// Presence. A member that reads slowly gets only the latest for each key.
    Presence(Shared<Presence>),
    /// Another member's event.
    Broadcast(Shared<Broadcast>),
    /// Who else is here, for [JSON presence](crate::PresenceKind::Json): each identity with its
    /// state, if it has one. It comes straight after `Joined`, and nothing falls between the two.
    Roster(Vec<(Arc<str>, Option<Bytes>)>),
    /// Someone has been added to the roster.
    Arrived(Shared<Arc<str>>),
    /// Someone has been taken off the roster.
    Departed(Shared<(Arc<str>, Departure)>),
    /// The way by which someone has come who is about to be on the roster. Only a relay hears it.
    Relayed(Arc<str>, Trail),
}

/// How someone came off the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Departure {
    /// It said goodbye.
    Left,
    /// Its connection ended, or it fell silent.
    Lost,
}

/// What a member may do to the document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Permission {
    /// Follow it.
    Read,
    /// Follow it and change it.
    Write,
}

/// The answer to a join that succeeded.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Joined {
    /// The member's rights.
    pub permission: Permission,
    /// The document's version; empty for a seat without a document.
    pub version: Bytes,
}

impl Joined {
    /// A seat with these rights, at a document of this version.
    pub fn new(permission: Permission, version: Bytes) -> Self {
        Self { permission, version }
    }
}

/// What a replica lacked.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Synced {
    /// The version that the updates reach.
    pub version: Bytes,
    /// The updates, in order. None is zero bytes long.
    pub updates: Vec<Bytes>,
}

impl Synced {
    /// The `updates` that lead to `version`.
    pub fn new(version: Bytes, updates: Vec<Bytes>) -> Self {
        Self { version, updates }
    }
}
