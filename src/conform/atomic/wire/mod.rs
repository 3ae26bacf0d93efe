//! The frames of both revisions. Integers are big-endian.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use syncmux_bus::Frame;

pub(super) type Hash = [u8; 32];

/// The codes of the later revision's ERROR that clients act on.
pub(super) mod code {
    pub(crate) const NO_WRITE_RIGHT: u16 = 3;
    pub(crate) const AUTH_NEEDED: u16 = 5;
    pub(crate) const SYNC_REFUSED: u16 = 6;
    pub(crate) const NO_READ_RIGHT: u16 = 7;
    pub(crate) const AUTH_FAILED: u16 = 8;
    pub(crate) const BAD_SIGNATURE: u16 = 9;
}

/// The kinds of EPHEMERAL.
pub(super) mod kind {
    pub(crate) const CURSORS: u8 = 0;
    pub(crate) const PRESENCE: u8 = 1;
    pub(crate) const DRAFT: u8 = 2;
}

mod flag {
    pub(super) const SNAPSHOT: u8 = 1;
    pub(super) const COMMIT_ID: u8 = 2;
    pub(super) const PUSH: u8 = 4;
    pub(super) const LAST: u8 = 1;
    pub(super) const SIGNED_COMMITS: u8 = 2;
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "SCREAMING_SNAKE_CASE")]
pub(super) enum Message {
    Auth { proof: Value },
    AuthOk { capabilities: Option<Vec<String>> },
    Error(Error),
    Get { id: u16, subject: String },
    Update(Update),
    Destroy { id: u16, subject: String },
    Commit { id: u16, commit: Value },
    CommitOk { id: u16, receipt: String },
    GetMany { id: u16, subjects: Vec<String> },
    GetManyResult { id: u16, answers: Vec<Message> },
    Sub { subject: String },
    Unsub { subject: String },
    Sync { drive: String, hash: String, state: Value },
    SyncOk { drive: String },
    SyncDiff { drive: String, diff: Value },
    SyncPush(Chunk),
    BlobRequest { hash: Hex<Hash> },
    BlobResponse { hash: Hex<Hash>, content: Hex },
    QueryUpdate(QueryUpdate),
    Hello { name: String, capabilities: Option<Vec<String>> },
    SyncResend { drive: String },
    Ephemeral(Ephemeral),
    Keepalive,
    Challenge { nonce: String },
    Text { keyword: String, body: Value },
    Unknown { tag: u8, body: Hex },
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Error {
    pub(super) id: u16,
    /// The baseline has none.
    pub(super) code: Option<u16>,
    pub(super) message: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(super) struct Update {
    pub(super) id: u16,
    pub(super) subject: String,
    pub(super) is_snapshot: bool,
    pub(super) is_push: bool,
    pub(super) commit: Option<String>,
    pub(super) loro: Hex,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Chunk {
    pub(super) drive: String,
    pub(super) is_last: bool,
    pub(super) entries: Vec<Entry>,
    /// The signed commits behind the entries, each with its subject.
    pub(super) commits: Option<Vec<(String, Value)>>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Entry {
    pub(super) subject: String,
    pub(super) loro: Hex,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct QueryUpdate {
    pub(super) property: String,
    pub(super) value: String,
    pub(super) added: Vec<String>,
    pub(super) removed: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Ephemeral {
    pub(super) kind: u8,
    pub(super) subject: String,
    pub(super) agent: String,
    pub(super) payload: Hex,
}

/// Bytes that are shown as hex.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Hex<T = Vec<u8>>(pub(super) T);

impl Message {
    pub(super) fn text(keyword: &str, body: Value) -> Self {
        Self::Text { keyword: keyword.into(), body }
    }

    pub(super) fn push(drive: &str, entries: Vec<Entry>, is_last: bool) -> Self {
        Self::SyncPush(Chunk { drive: drive.into(), is_last, entries, commits: None })
    }

    /// Whether it brings news or content of a resource. A refusal does not.
    pub(super) fn tells_of(&self, resource: &str) -> bool {
        match self {
            Self::Update(Update { subject, .. })
            | Self::Destroy { subject, .. }
            | Self::Ephemeral(Ephemeral { subject, .. }) => subject == resource,
            Self::SyncPush(chunk) => chunk.entries.iter().any(|it| it.subject == resource),
            Self::SyncDiff { diff, .. } => lists(&diff["push"], resource),
            Self::QueryUpdate(it) => it.added.iter().chain(&it.removed).any(|it| it == resource),
            Self::Text { body, .. } => body["subject"] == resource,
            _ => false,
        }
    }
}

impl Chunk {
    /// The most that one may hold. A larger entry travels alone.
    pub(super) const MAX_ENTRIES: usize = 100;
    pub(super) const MAX_BYTES: usize = 1 << 20;

    /// The specification does not say whether subjects and lengths count, so they do not.
    pub(super) fn bytes(&self) -> usize {
        self.entries.iter().map(|entry| entry.loro.0.len()).sum()
    }
}

impl<T: AsRef<[u8]>> Serialize for Hex<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(&self.0))
    }
}

pub(super) fn fields(frame: &Frame) -> Result<Value, String> {
    match Message::decode(frame)? {
        Message::Unknown { tag, .. } => Err(format!("no message has the tag {tag:#04x}")),
        message => Ok(json!(message)),
    }
}

/// Whether `list` is a JSON array that has `item`.
pub(super) fn lists(list: &Value, item: &str) -> bool {
    list.as_array().is_some_and(|list| list.iter().any(|it| it == item))
}
