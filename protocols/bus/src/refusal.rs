use std::fmt;

use bytes::Bytes;

/// Why the gateway said no. A front-end maps the cause to its protocol's code, and passes the
/// detail on wherever the protocol has room for text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Refusal {
    /// The kind of fault.
    pub cause: Cause,
    /// What was wrong, in words for the author of the client. It names any limit that was passed.
    pub detail: String,
}

impl Refusal {
    /// A refusal for any cause.
    pub fn new(cause: Cause, detail: impl fmt::Display) -> Self {
        Self { cause, detail: detail.to_string() }
    }

    /// A refusal of malformed or unsound input.
    pub fn invalid(detail: impl fmt::Display) -> Self {
        Self::new(Cause::Invalid, detail)
    }

    /// Whether the same request may succeed later, so that the client should try again.
    pub fn is_passing(&self) -> bool {
        matches!(self.cause, Cause::Busy | Cause::Unavailable)
    }
}

/// The kinds of [`Refusal`].
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Cause {
    /// The input is malformed or unsound.
    Invalid,
    /// The member's version cannot be read. This is the document's own.
    UnknownVersion(Bytes),
    /// A limit on size, depth or count was passed.
    TooLarge,
    /// The peer lacks the right, or is no member of the room.
    Forbidden,
    /// The peer is sending faster than it may.
    Busy,
    /// The gateway cannot do it now: the store is failing, or the gateway is stopping.
    Unavailable,
    /// What is stored for the room cannot be loaded.
    Damaged,
    /// A newer connection has taken over the same identity.
    Superseded,
    /// There is no such document, resource or blob.
    NotFound,
    /// The resource has been destroyed.
    Gone,
    /// The room is in use, so it cannot become a new resource.
    Exists,
    /// The update depends on one that the document lacks.
    Conflict,
    /// The name belongs to a key, which has not vouched for this use of it.
    Unproven,
}
