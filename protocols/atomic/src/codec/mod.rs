//! Every message of both revisions, in both directions: binary frames behind a tag, and text frames
//! behind a keyword.

mod decode;
mod encode;
mod shapes;
#[cfg(test)]
mod tests;
mod text;

use bytes::Bytes;
use syncmux_bus::{BlobId, Frame, wire::WireError};

pub(crate) use self::{
    shapes::{Diff, Inventory, Item, Query, Range, Vector},
    text::Text,
};
use crate::fault::Code;

/// The request id of a frame that answers no request.
pub(crate) const NO_ID: u16 = 0;

/// Which layout ERROR has. It is the one frame whose bytes differ between the revisions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Revision {
    #[default]
    Baseline,
    Later,
}

/// Whoever builds one keeps each text and list that has a 16-bit length within it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Message {
    /// The proof, as JSON.
    Auth(Bytes),
    /// The server's capabilities.
    AuthOk(Vec<String>),
    /// The baseline has no code.
    Error {
        id: u16,
        code: Option<Code>,
        message: String,
    },
    Get {
        id: u16,
        subject: String,
    },
    Update(Update),
    Destroy {
        id: u16,
        subject: String,
    },
    Commit {
        id: u16,
        json: Bytes,
    },
    /// The commit as JSON, or only its id.
    CommitOk {
        id: u16,
        commit: String,
    },
    GetMany {
        id: u16,
        subjects: Vec<String>,
    },
    /// A whole UPDATE or ERROR frame for each subject.
    GetManyResult {
        id: u16,
        frames: Vec<Bytes>,
    },
    Sub(String),
    Unsub(String),
    Sync {
        drive: String,
        hash: String,
        inventory: Inventory,
    },
    SyncOk(String),
    SyncDiff {
        drive: String,
        diff: Diff,
    },
    SyncPush {
        drive: String,
        is_last: bool,
        entries: Vec<(String, Bytes)>,
    },
    BlobRequest(BlobId),
    BlobResponse(BlobId, Bytes),
    QueryUpdate {
        property: String,
        value: String,
        added: Vec<String>,
        removed: Vec<String>,
    },
    Hello {
        name: String,
        capabilities: Vec<String>,
    },
    SyncResend(String),
    Ephemeral {
        channel: Channel,
        subject: String,
        agent: String,
        payload: Bytes,
    },
    Keepalive,
    Challenge(String),
    Text(Text),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Update {
    pub(crate) id: u16,
    pub(crate) subject: String,
    pub(crate) commit: Option<String>,
    pub(crate) is_snapshot: bool,
    /// Whether a subscription caused it.
    pub(crate) is_push: bool,
    pub(crate) data: Bytes,
}

/// What a live message holds. The numbers are EPHEMERAL's kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Cursors = 0,
    Presence = 1,
    /// Loro operations that have not been saved.
    Drafts = 2,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("tag {0:#04x} is unknown")]
    UnknownTag(u8),
    #[error("EPHEMERAL kind {0} is unknown")]
    UnknownChannel(u8),
    #[error("the text starts with no known keyword")]
    UnknownKeyword,
    #[error("bad JSON: {0}")]
    Json(String),
    #[error("the text is of the legacy protocol")]
    Legacy,
}

mod tag {
    pub(super) const AUTH: u8 = 0x01;
    pub(super) const AUTH_OK: u8 = 0x02;
    pub(super) const ERROR: u8 = 0x03;
    pub(super) const GET: u8 = 0x10;
    pub(super) const UPDATE: u8 = 0x11;
    pub(super) const DESTROY: u8 = 0x12;
    pub(super) const COMMIT: u8 = 0x13;
    pub(super) const COMMIT_OK: u8 = 0x14;
    pub(super) const GET_MANY: u8 = 0x15;
    pub(super) const GET_MANY_RESULT: u8 = 0x16;
    pub(super) const SUB: u8 = 0x20;
    pub(super) const UNSUB: u8 = 0x21;
    pub(super) const SYNC: u8 = 0x30;
    pub(super) const SYNC_OK: u8 = 0x31;
    pub(super) const SYNC_DIFF: u8 = 0x32;
    pub(super) const SYNC_PUSH: u8 = 0x33;
    pub(super) const BLOB_REQUEST: u8 = 0x34;
    pub(super) const BLOB_RESPONSE: u8 = 0x35;
    pub(super) const QUERY_UPDATE: u8 = 0x36;
    pub(super) const HELLO: u8 = 0x37;
    pub(super) const SYNC_RESEND: u8 = 0x38;
    pub(super) const EPHEMERAL: u8 = 0x40;
    pub(super) const KEEPALIVE: u8 = 0x41;
    pub(super) const CHALLENGE: u8 = 0x42;
}

mod flag {
    pub(super) const SNAPSHOT: u8 = 0x01;
    pub(super) const COMMIT_ID: u8 = 0x02;
    pub(super) const PUSH: u8 = 0x04;

    pub(super) const LAST: u8 = 0x01;
    pub(super) const SIGNED_COMMITS: u8 = 0x02;
}

impl Message {
    pub(crate) fn decode(frame: &Frame, revision: Revision) -> Result<Self, DecodeError> {
        let payload = frame.payload();
        if matches!(frame, Frame::Text(_)) || text::starts_with_keyword(payload) {
            let text = str::from_utf8(payload).map_err(|_| WireError::NotUtf8)?;
            return Text::decode(text).map(Self::Text);
        }
        decode::binary(payload, revision)
    }

    pub(crate) fn encode(&self) -> Frame {
        let mut out = Vec::new();
        encode::write(self, &mut out);
        if matches!(self, Self::Text(_)) {
            Frame::Text(out.into())
        } else {
            Frame::Binary(out.into())
        }
    }
}

/// The id under which to refuse a frame that cannot be decoded.
pub(crate) fn request_id(frame: &[u8]) -> u16 {
    match *frame {
        [tag::GET | tag::DESTROY | tag::COMMIT | tag::GET_MANY, high, low, ..]
        | [tag::UPDATE, _, high, low, ..] => u16::from_be_bytes([high, low]),
        _ => NO_ID,
    }
}
