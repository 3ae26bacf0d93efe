//! What each magic means on the bus.

use bytes::Bytes;
use syncmux_bus::{Channel, DocumentKind, PresenceKind};

use crate::codec::Magic;

/// The lane of the bus that a magic uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Document(DocumentKind),
    Presence(PresenceKind),
}

impl Lane {
    pub(crate) fn of(magic: Magic) -> Option<Self> {
        Some(match magic {
            Magic::LORO => Self::Document(DocumentKind::Loro),
            Magic::ENCRYPTED => Self::Document(DocumentKind::Encrypted),
            Magic::PERSISTED => Self::Document(DocumentKind::KeyValue),
            Magic::YJS => Self::Document(DocumentKind::Yjs),
            Magic::FLOCK => Self::Document(DocumentKind::Opaque),
            Magic::EPHEMERAL => Self::Presence(PresenceKind::Ephemeral),
            Magic::AWARENESS => Self::Presence(PresenceKind::Awareness),
            _ => return None,
        })
    }

    pub(crate) fn channel(self) -> Channel {
        match self {
            Self::Document(kind) => Channel::Document(kind),
            Self::Presence(kind) => Channel::Presence(kind),
        }
    }

    /// Whether `update` says nothing. Servers send such a one to a client that lacks nothing.
    pub(crate) fn is_blank(self, update: &[u8]) -> bool {
        let blank: &[u8] = match self {
            Self::Document(DocumentKind::Loro) => {
                b"loro\0\0\0\0\0\0\0\0\0\0\0\0\x58\x7c\x7b\xe2\0\x04"
            }
            Self::Document(DocumentKind::Yjs) => b"\0\0",
            Self::Document(DocumentKind::Opaque) => b"",
            Self::Document(_) | Self::Presence(_) => b"\0",
        };
        update.is_empty() || update == blank
    }

    /// The version of a document that holds nothing. Clients cannot read Loro's or Flock's from
    /// zero bytes.
    pub(crate) fn empty_version(self) -> Bytes {
        Bytes::from_static(match self {
            Self::Document(DocumentKind::Opaque) => b"VEVE",
            Self::Document(DocumentKind::KeyValue) | Self::Presence(_) => b"",
            Self::Document(_) => b"\0",
        })
    }
}
