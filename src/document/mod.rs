//! The gateway's own replicas of documents. They decide what is sound, and what a member lacks.
//!
//! The room calls them under `catch_unwind`, and rebuilds one from the store after a panic. What
//! cannot be caught (a hang, a huge allocation, a stack overflow) each kind must screen for.

mod automerge;
mod encrypted;
mod key_value;
mod loro;
mod mirror;
mod opaque;
pub(crate) mod translatable;
mod yjs;

use bytes::Bytes;
use syncmux_bus::{Counters, DocumentKind, Fields, Permission, Refusal};

pub(crate) use automerge::{Standing, standing as automerge_standing};
pub(crate) use mirror::Mirror;

/// What the API calls each kind.
pub(crate) const KIND_NAMES: [(DocumentKind, &str); 6] = [
    (DocumentKind::Loro, "loro"),
    (DocumentKind::Yjs, "yjs"),
    (DocumentKind::Automerge, "automerge"),
    (DocumentKind::Encrypted, "encrypted"),
    (DocumentKind::Opaque, "opaque"),
    (DocumentKind::KeyValue, "key-value"),
];

pub(crate) fn kind_name(kind: DocumentKind) -> &'static str {
    let named = KIND_NAMES.into_iter().find(|&(known, _)| known == kind);
    named.expect("the gateway is built with the bus that it serves").1
}

/// One document in memory.
pub(crate) trait Replica: Send {
    /// Screens and applies updates from peers, all or none. For each it returns what must be stored
    /// and relayed, or `None` if it held nothing new. One that waits for a dependency is new.
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError>;

    /// Whether a quick look shows that `update` holds nothing new. Some clients send such an
    /// update whenever they connect, and must not be refused for it when nothing can be stored.
    fn repeats(&self, _update: &[u8]) -> bool {
        false
    }

    /// The version, as its [`DocumentKind`] encodes it.
    fn version(&self) -> Bytes;

    /// What a replica at `version` lacks, updates that wait for a dependency included.
    fn since(&mut self, version: &[u8]) -> Result<Vec<Bytes>, Refusal>;

    /// A short list of updates from which [`open`] makes an equal replica, waiting updates
    /// included. It replaces the log, so it has been loaded and compared before it is returned.
    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal>;

    /// An estimate of its memory, which is asked for after every batch. `docs/limits.md` has the
    /// measurements behind each kind's figures.
    fn memory(&self, intake: Intake) -> usize {
        2 * intake.stored
    }

    /// How many times `store.compact_after` updates a snapshot is worth, where that is more than
    /// once. Otherwise each update of a long document would pay for more and more history.
    fn snapshot_cost(&self) -> usize {
        1
    }

    /// The sync dialogue, for a kind that has one.
    fn reconciler(&mut self) -> Option<&mut dyn Reconciler> {
        None
    }

    /// The document as content, for the kinds that bridges translate.
    fn translatable(&mut self) -> Option<&mut dyn translatable::Translatable> {
        None
    }

    /// The document as a resource, for the kind that can be one.
    fn resource(&mut self) -> Option<&dyn ResourceView> {
        None
    }
}

/// What the catalog needs from a document.
pub(crate) trait ResourceView {
    fn counters(&self) -> Counters;

    /// Whether any update waits for a dependency.
    fn is_waiting(&self) -> bool;

    /// The content of the root map called `root`.
    fn fields(&self, root: &str) -> Fields;

    /// The same map in full, as JSON.
    fn json(&self, root: &str) -> Result<Vec<u8>, Refusal>;

    /// What a replica at `since` lacks, in one piece: a snapshot if it has nothing.
    fn export(&self, since: &Counters) -> Result<Bytes, Refusal>;
}

/// Sync by dialogue, where the replica remembers what each member has.
///
/// For a run of messages the room calls `updates_in` on each, imports all of the updates at once,
/// calls `hear` on each message, and then calls `poll`. Only the replica knows when a call will
/// walk its history, so it leaves the I/O thread by itself.
pub(crate) trait Reconciler {
    /// Screens a message and returns the updates that it carries.
    fn updates_in(&self, message: &Bytes) -> Result<Vec<Bytes>, Refusal>;

    /// Takes note of a message. Its updates have been imported, unless the member may only read.
    fn hear(
        &mut self,
        member: MemberId,
        permission: Permission,
        message: &Bytes,
    ) -> Result<(), Refusal>;

    /// Speaks first to a member.
    fn open(&mut self, member: MemberId, permission: Permission);

    /// Takes up a dialogue that began with the replica which this one replaces.
    fn resume(&mut self, member: MemberId, permission: Permission);

    /// The member has left.
    fn forget(&mut self, member: MemberId);

    /// Everything that there is to say now. It is delivered in order, once the imports are on disk.
    fn poll(&mut self) -> Vec<(MemberId, Reply)>;
}

/// What has gone into a replica.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intake {
    /// The bytes that the store holds for it now. Compaction shrinks them, and not the replica.
    pub(crate) stored: usize,
    /// The updates that it was opened from and has taken since.
    pub(crate) updates: usize,
    /// Their bytes.
    pub(crate) bytes: usize,
}

/// A member of a room. Ids are never reused.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct MemberId(pub(crate) u64);

/// The gateway's side of a sync dialogue.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Message(Bytes),
    /// Neither the room nor any member has the document.
    Missing,
}

/// Why updates were not imported.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ImportError {
    /// The replica is as it was.
    Refused(Refusal),
    /// The replica may hold a part of them, and must be rebuilt.
    Tainted(Refusal),
}

impl From<Refusal> for ImportError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// What a replica accepts. Each is named after its key under `[limits]`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// How deep values and containers may nest.
    pub(crate) nesting: usize,
    /// The largest update once it is decompressed.
    pub(crate) update_size: usize,
    /// The most bytes of updates that may wait for a dependency.
    pub(crate) waiting_size: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { nesting: 128, update_size: 64 << 20, waiting_size: 16 << 20 }
    }
}

/// The update in format v1, if `bytes` are exactly one well-formed Yjs update in v1 or v2.
pub(crate) fn as_yjs_update(bytes: &Bytes) -> Option<Bytes> {
    yjs::as_v1(bytes)
}

/// Makes a replica from what [`Replica::snapshot`] and then [`Replica::import`] returned.
///
/// `limits` bind later imports only: what is stored opens even if they have been lowered since.
pub(crate) fn open(
    kind: DocumentKind,
    stored: &[Bytes],
    limits: Limits,
) -> Result<Box<dyn Replica>, Refusal> {
    match kind {
        DocumentKind::Loro => loro::open(stored, limits),
        DocumentKind::Yjs => yjs::open(stored, limits),
        DocumentKind::Automerge => automerge::open(stored, limits),
        DocumentKind::Encrypted => encrypted::open(stored, limits),
        DocumentKind::Opaque => opaque::open(stored),
        DocumentKind::KeyValue => key_value::open(stored, limits),
        _ => Err(Refusal::invalid(format_args!("{kind:?} documents are not served"))),
    }
}
