//! Resources: rooms that have an owner, rights and a parent.
//!
//! A resource is the Loro document of the room that its name names. A resource without a parent
//! is a *drive*, and holds all that is below it. Rights are inherited from above, and bind every
//! member of the room, whatever its protocol. The gateway keeps an index of all this, so requests
//! about a drive load none of its rooms.

use std::sync::Arc;

use bytes::Bytes;

use crate::{Refusal, RoomName};

/// An identity that a front-end has verified: an Ed25519 public key. Where one is optional, `None`
/// is the public.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Agent(pub [u8; 32]);

/// The BLAKE3 hash of a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlobId(pub [u8; 32]);

/// The hash of a field and one of its values, by which resources are filtered. It is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term(pub u64);

/// The session's own label for a [`Request`]. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId(pub u64);

/// A Loro version vector: each peer with its counter, which is above zero, in order of peer.
pub type Counters = Arc<[(u64, i32)]>;

/// Something to do without taking a seat. A connection's requests run one after another, and each
/// gets one [`Event::Response`](crate::Event::Response).
///
/// `Read`, `Render`, `Write` and `List` also serve rooms that are not resources, under the
/// gateway's own policy. Such a room is listed as a drive of one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Reads what each version lacks of its document; an empty version gets a snapshot. Once the
    /// answer has passed the limit on updates, the rest are refused as `Busy`.
    Read(Vec<(RoomName, Counters)>),
    /// Reads a whole document, with its fields.
    Render(RoomName),
    /// Changes or creates resources, each by itself. They may come in any order.
    Write(Vec<Submission>),
    /// Destroys a resource and all below it, for good. The bytes are kept as evidence.
    Destroy(RoomName, Bytes),
    /// Lists a resource and all below it, as far as the agent may read them.
    List(RoomName),
    /// Asks for an [`Event::Change`](crate::Event::Change) whenever the resource changes or, if it
    /// is a drive, any resource in it; with a term, only for those that have it. The name need not
    /// be a resource's yet. Each change is checked against the agent's rights at that time.
    Follow(RoomName, Option<Term>),
    /// Ends the `Follow` that had this id.
    Unfollow(RequestId),
    /// Stores a blob for the resources that name it. It is refused if none does.
    PutBlob(BlobId, Bytes),
    /// Reads a blob, if the agent may read a resource that it was stored for.
    GetBlob(BlobId),
}

/// An update for one room's Loro document. It makes a resource of a room that holds nothing.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Submission {
    /// The room.
    pub name: RoomName,
    /// A Loro update or snapshot. A resource refuses one that lacks a dependency as a `Conflict`.
    pub update: Bytes,
    /// Whether it claims to start the resource. The [`Schema`] then checks it even if the resource
    /// exists, and it is refused as `Exists` by a room that is in use and is not a resource.
    pub is_genesis: bool,
    /// Whether the name is the signature that it came under, for the [`Schema`].
    pub is_named_by_signature: bool,
    /// Its name, which followers are told.
    pub label: Option<Arc<str>>,
    /// The drive that it came with. A new resource's parent must be in it; one whose parent is
    /// still to come is placed there.
    pub drive: Option<RoomName>,
}

impl Submission {
    /// An update that makes no claims.
    pub fn new(name: RoomName, update: Bytes) -> Self {
        Self {
            name,
            update,
            is_genesis: false,
            is_named_by_signature: false,
            label: None,
            drive: None,
        }
    }
}

/// The answer to a [`Request`] that was not refused as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// For `Destroy`, `Unfollow` and `PutBlob`. What it changed is on disk.
    Done,
    /// For `Read`, in its order: one Loro snapshot or update each.
    Documents(Vec<Result<Bytes, Refusal>>),
    /// For `Render`.
    Rendered {
        /// The [root map](Schema::root) as a JSON object.
        fields: Bytes,
        /// A Loro snapshot of the same version.
        snapshot: Bytes,
    },
    /// For `Write`, in its order. Each that succeeded is on disk, and gives the blob that it names
    /// if that has yet to be put.
    Written(Vec<Result<Option<BlobId>, Refusal>>),
    /// For `List`. All of it is on disk.
    Listing(Listing),
    /// For `Follow`: whether the name is a resource's now.
    Following(bool),
    /// For `GetBlob`.
    Blob(Bytes),
}

/// What a drive holds. Both lists are in order of name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The resources, with their versions.
    pub resources: Vec<(RoomName, Counters)>,
    /// Those that have been destroyed, with the evidence; it is empty if they went with a parent.
    pub destroyed: Vec<(RoomName, Bytes)>,
    /// Whether it is a room that is not a resource, and so can have nothing below it.
    pub is_ordinary: bool,
}

/// What a change means to one follower.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transition {
    /// The resource is new. The change's updates are all of it.
    Created,
    /// It existed, and has come into view: by a move, a right or a term. Read it to get all of it.
    Entered,
    /// It has changed in view.
    Changed,
    /// It still exists, but has gone out of view.
    Left,
    /// It has been destroyed.
    Destroyed,
}

/// A change to a resource, which is on disk.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The resource.
    pub name: RoomName,
    /// Its new Loro updates; none if the cause was above it. Pass them on only for `Created` and
    /// `Changed`.
    pub updates: Vec<Bytes>,
    /// The label of the submission that caused it, if one did.
    pub label: Option<Arc<str>>,
    /// Whether the resource has no parent now.
    pub is_drive: bool,
}

impl Change {
    /// A change to the resource called `name`.
    pub fn new(name: RoomName, updates: Vec<Bytes>, label: Option<Arc<str>>) -> Self {
        Self { name, updates, label, is_drive: false }
    }
}

/// How a protocol's documents say where they belong and who may use them.
pub trait Schema: Send + Sync {
    /// The root map that holds a document's fields.
    fn root(&self) -> &'static str;

    /// Reads a resource's place and rights from its fields.
    fn describe(&self, fields: &Fields) -> Description;

    /// Whether only the holder of some key can make a resource of this name.
    fn is_reserved(&self, name: &RoomName) -> bool;

    /// Who owns a new resource, given the fields of the submission alone. It refuses a name that
    /// belongs to a key which has not vouched for it.
    fn creator(
        &self,
        submission: &Submission,
        by: Agent,
        fields: &Fields,
    ) -> Result<Agent, Refusal>;
}

/// Each field with its values as text: one for a scalar, and one for each scalar in a list.
pub type Fields = std::collections::BTreeMap<String, Vec<String>>;

/// What the gateway needs to know of a resource.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// The resource above it.
    pub parent: Option<RoomName>,
    /// Who may read it; `None` is the public.
    pub read: Vec<Option<Agent>>,
    /// Who may change it, and also read and append.
    pub write: Vec<Option<Agent>>,
    /// Who may put resources below it.
    pub append: Vec<Option<Agent>>,
    /// The blob that it names.
    pub blob: Option<BlobId>,
    /// The filters that it passes.
    pub terms: Vec<Term>,
}
