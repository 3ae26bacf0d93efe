//! What travels on a room's three lanes. Kinds name data formats, never wire protocols.

use std::sync::Arc;

use bytes::Bytes;

/// One lane in one format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Channel {
    /// The document of this kind.
    Document(DocumentKind),
    /// Presence of this kind.
    Presence(PresenceKind),
    /// Events in this encoding.
    Events(EventKind),
}

/// The format of a document. A room keeps one document of each kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum DocumentKind {
    /// Loro updates and snapshots. A version is an encoded version vector.
    Loro,
    /// Yjs v1 updates. A version is a state vector.
    Yjs,
    /// Automerge changes, exchanged through [`Action::Reconcile`](crate::Action::Reconcile).
    Automerge,
    /// Containers of encrypted Loro records, of which only the headers are read. A version is a
    /// Loro version vector.
    Encrypted,
    /// A log of updates that are never read. Its version is empty, and every sync gets all of it.
    Opaque,
    /// Updates of a Loro `EphemeralStore` whose latest entries are stored. Its version is empty.
    KeyValue,
}

/// The format of a member's presence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum PresenceKind {
    /// [`Presence::data`] is an update of a Loro `EphemeralStore`, and [`Presence::key`] is the
    /// identity of the member that wrote it, if that has one.
    Ephemeral,
    /// [`Presence::data`] is a Yjs awareness update.
    Awareness,
    /// How far a replica has come: [`Presence::key`] names its storage, [`Presence::data`] is its
    /// 32-byte heads end to end, and [`Presence::clock`] is Unix time in milliseconds. A member
    /// hears only the keys that it [watches](crate::Action::Watch).
    Heads,
    /// [`Presence::data`] is one JSON value, the whole state of the member that
    /// [`Presence::key`] names. Members need a [`Join::identity`](crate::Join::identity), and a join
    /// with one that is in use takes over from the older member. They hear who comes and goes.
    Json,
}

/// The encoding of a member's events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum EventKind {
    /// One CBOR value.
    Cbor,
    /// One JSON value.
    Json,
    /// A Loro update that its author has not saved. It crosses no bridge, and only a member that
    /// may write can send one.
    Draft,
}

/// A piece of presence, in the member's [`PresenceKind`].
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Presence {
    /// Whose state this is, for kinds whose data does not say.
    pub key: Option<Arc<str>>,
    /// When it held, for kinds whose data does not say. The room stamps one that has none.
    pub clock: Option<u64>,
    /// The state.
    pub data: Bytes,
}

impl Presence {
    /// Presence whose data says everything.
    pub fn new(data: Bytes) -> Self {
        Self { key: None, clock: None, data }
    }

    /// The state of `key`.
    pub fn keyed(key: Arc<str>, clock: Option<u64>, data: Bytes) -> Self {
        Self { key: Some(key), clock, data }
    }
}

/// An event for the other members of a room.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Broadcast {
    /// The author, who may be a peer behind the member that publishes it.
    pub sender: Arc<str>,
    /// The author's run of events.
    pub stream: Arc<str>,
    /// Its place in that run. The room drops an event whose count is not the highest so far.
    pub count: u64,
    /// The content, in the member's [`EventKind`].
    pub data: Bytes,
}

impl Broadcast {
    /// Event number `count` in the `stream` of `sender`.
    pub fn new(sender: Arc<str>, stream: Arc<str>, count: u64, data: Bytes) -> Self {
        Self { sender, stream, count, data }
    }
}
