//! Where rooms are kept: for each, a snapshot and the log of what came after it.

pub(crate) mod backup;
mod embedded;
mod jetstream;
mod record;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};
use syncmux_bus::{Cause, DocumentKind, Refusal, RoomName};

pub(crate) use embedded::{EmbeddedStore, OpenError, RestoreError};
pub(crate) use jetstream::{Changed, Claim, ClusterRestoreError, ConnectError, JetStream};

/// Durable storage for rooms.
pub(crate) trait Store: Send + Sync {
    /// The name of what is stored here. It lasts as long as the data does.
    fn id(&self) -> Arc<str>;

    /// Reads a room, and writes nothing. Appends to its earlier [`Log`] must have finished.
    fn load(&self, room: &RoomName) -> BoxFuture<'static, Result<Loaded, StoreError>>;

    /// The first `limit` stored rooms whose names start with `prefix` and come after `after`, in
    /// order.
    fn rooms(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> BoxFuture<'static, Result<Vec<RoomName>, StoreError>>;

    /// Removes a room's snapshot and log in one atomic write. Returns whether it had either.
    /// Appends to its [`Log`] must have finished, and there must be no more.
    fn delete(&self, room: &RoomName) -> BoxFuture<'static, Result<bool, StoreError>>;

    /// Every key of a table, with its value.
    fn scan(&self, table: Table) -> BoxFuture<'static, Result<Vec<(Bytes, Bytes)>, StoreError>>;

    fn get(
        &self,
        table: Table,
        key: Vec<u8>,
    ) -> BoxFuture<'static, Result<Option<Bytes>, StoreError>>;

    /// Makes the changes, and returns once they are on disk. A failure may leave the first few.
    fn put(&self, puts: Vec<Put>) -> BoxFuture<'static, Result<(), StoreError>>;

    /// All that is on disk, as the bytes of a [`backup`]. Writes go on meanwhile, but each room is
    /// as it was at one moment.
    fn backup(&self) -> BoxStream<'static, Result<Bytes, StoreError>>;

    /// Whether writes can be expected to succeed.
    fn health(&self) -> Result<(), StoreError>;
}

/// The right to add to one room.
pub(crate) trait Log: Send + Sync {
    /// Appends `entries` as one atomic record, and calls `done` once it is on disk or has failed.
    /// Appends finish in order. After one fails all later ones do, so the log never has a gap.
    /// The room's value in [`Table::Resources`] becomes `resource`, if given, in the same write.
    fn append(&mut self, entries: &[Entry], resource: Option<Resource>, done: Done);

    /// Someone is waiting for the appends so far, so they should not wait for company.
    fn hurry(&self, haste: Haste);

    /// Replaces all that is stored by `snapshot`. Every append must have succeeded by now.
    fn compact(&mut self, snapshot: &[Entry]) -> BoxFuture<'static, Result<(), StoreError>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Haste {
    /// Only receipts wait, for clients that go on typing meanwhile. While many rooms write, they may
    /// share a sync.
    Mild,
    Full,
}

/// What is kept beside the rooms' logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    /// The catalog's record of each resource, by its name.
    Resources,
    /// A blob's hash and the name of a resource that holds it, with no value.
    Holders,
    /// Blobs by their hashes.
    Blobs,
    /// A protocol's name, a space and an alias, to the name of the room that it stands for.
    Aliases,
    /// What routes must remember, as keys with no value.
    Routes,
}

/// Sets a key of a table, or removes it.
pub(crate) struct Put {
    pub(crate) table: Table,
    pub(crate) key: Vec<u8>,
    pub(crate) value: Option<Bytes>,
}

/// A room's value in [`Table::Resources`].
pub(crate) struct Resource {
    pub(crate) record: Bytes,
    /// For the other nodes of a cluster.
    pub(crate) note: Option<Bytes>,
}

/// Hears the outcome of an append, on the store's thread or task.
pub(crate) type Done = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// All that is stored for a room.
pub(crate) struct Loaded {
    pub(crate) snapshot: Vec<Entry>,
    /// What was appended since the snapshot.
    pub(crate) tail: Vec<Entry>,
    pub(crate) log: Box<dyn Log>,
}

/// One update of one part of a room.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) part: Part,
    pub(crate) data: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Document(DocumentKind),
    /// What the translator keeps about the documents.
    Link,
}

impl Entry {
    pub(crate) fn update(kind: DocumentKind, data: Bytes) -> Self {
        Self { part: Part::Document(kind), data }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store is failing: {0}")]
    Failing(Arc<str>),
    #[error("the stored room is damaged: {0}")]
    Damaged(&'static str),
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        let cause = match error {
            StoreError::Failing(_) => Cause::Unavailable,
            StoreError::Damaged(_) => Cause::Damaged,
        };
        Self::new(cause, error)
    }
}

/// The room that a stored key or value names.
pub(crate) fn read_name(bytes: &[u8]) -> Option<RoomName> {
    RoomName::new(str::from_utf8(bytes).ok()?).ok()
}
