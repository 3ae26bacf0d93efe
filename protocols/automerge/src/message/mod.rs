//! The protocol's messages. Each is one CBOR map in one binary frame.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

use bytes::Bytes;

pub(crate) use self::decode::MAX_ID_BYTES;

/// The only version of the protocol.
pub(crate) const VERSION: &str = "1";

/// The hash of a change. On the wire it is base58check, though the spec says base64.
pub(crate) type Head = [u8; 32];

/// A gateway's peer id. By this, another gateway knows it from other servers.
pub(crate) fn gateway_id(storage: &str) -> String {
    format!("syncmux-{storage}")
}

/// A message in either direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    /// `senderId`. Only an `error` and an unknown message may lack it.
    pub(crate) sender: Option<String>,
    /// `targetId`.
    pub(crate) target: Option<String>,
    pub(crate) body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    Join { versions: Vec<String>, metadata: Metadata },
    Peer { version: String, metadata: Metadata },
    Leave,
    Request { document: String, data: Bytes },
    Sync { document: String, data: Bytes },
    Unavailable { document: String },
    Ephemeral { document: String, session: String, count: u64, data: Bytes },
    // `isPassing` is our own field. It tells another gateway that to try again soon may help.
    Error { message: String, is_passing: bool },
    Subscription { add: Vec<String>, remove: Vec<String> },
    HeadsChanged { document: String, news: Vec<RemoteHeads> },
    Unknown { kind: String },
}

/// What a peer says of itself in the handshake.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Metadata {
    pub(crate) storage: Option<String>,
    pub(crate) is_ephemeral: bool,
}

/// How far one storage has come in a document.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RemoteHeads {
    pub(crate) storage: String,
    pub(crate) heads: Vec<Head>,
    /// Unix time in milliseconds.
    pub(crate) timestamp: u64,
}

impl Body {
    /// The message's `type`.
    pub(crate) fn kind(&self) -> &str {
        match self {
            Self::Join { .. } => "join",
            Self::Peer { .. } => "peer",
            Self::Leave => "leave",
            Self::Request { .. } => "request",
            Self::Sync { .. } => "sync",
            Self::Unavailable { .. } => "doc-unavailable",
            Self::Ephemeral { .. } => "ephemeral",
            Self::Error { .. } => "error",
            Self::Subscription { .. } => "remote-subscription-change",
            Self::HeadsChanged { .. } => "remote-heads-changed",
            Self::Unknown { kind } => kind,
        }
    }
}
