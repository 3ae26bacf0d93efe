use bytes::Bytes;

use crate::{Cause, Refusal};

/// One message of a transport.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame {
    /// Reliable and ordered bytes.
    Binary(Bytes),
    /// Reliable and ordered UTF-8. A transport without text frames sends the bytes unmarked, so
    /// there a front-end tells text from binary by its content.
    Text(Bytes),
    /// Bytes that may be lost or reordered. Send one only if it fits
    /// [`Opening::datagram_size`](crate::Opening::datagram_size).
    Datagram(Bytes),
}

impl Frame {
    /// The frame's content.
    pub fn payload(&self) -> &Bytes {
        match self {
            Self::Binary(payload) | Self::Text(payload) | Self::Datagram(payload) => payload,
        }
    }
}

/// How a connection ends. Codes are WebSocket's on every transport.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Close {
    /// The status code. Real clients decide by it whether to reconnect.
    pub code: u16,
    /// The cause. A transport cuts it to the length that it can carry.
    pub reason: String,
}

impl Close {
    /// The work is done.
    pub const NORMAL: u16 = 1000;
    /// The gateway is stopping, or the peer has gone silent.
    pub const GOING_AWAY: u16 = 1001;
    /// The peer broke the protocol.
    pub const PROTOCOL_ERROR: u16 = 1002;
    /// A message passed a size limit.
    pub const TOO_LARGE: u16 = 1009;
    /// Reconnect and resync. Every stock client does so on this code.
    pub const TRY_AGAIN: u16 = 1013;

    /// A close with any code.
    pub fn new(code: u16, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into() }
    }

    /// The code for a refusal. A client gives up on one from 4400 to 4499, and ours are 4000 plus
    /// the nearest HTTP status.
    pub fn code_for(refusal: &Refusal) -> u16 {
        match refusal.cause {
            _ if refusal.is_passing() => Self::TRY_AGAIN,
            Cause::Forbidden => 4403,
            Cause::Superseded => 4409,
            Cause::TooLarge => 4413,
            Cause::Damaged => 4422,
            _ => 4400,
        }
    }

    /// What a server means by closing with `code`.
    pub fn cause_of(code: u16) -> Cause {
        match code {
            1008 | 4401 | 4403 => Cause::Forbidden,
            4409 => Cause::Superseded,
            Self::TOO_LARGE | 4413 => Cause::TooLarge,
            4422 => Cause::Damaged,
            Self::PROTOCOL_ERROR | 1003 | 1007 | 4400..=4499 => Cause::Invalid,
            _ => Cause::Unavailable,
        }
    }
}
