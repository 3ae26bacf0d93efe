//! Text frames: a keyword, one space, and the body.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{
    Channel, DecodeError, Inventory, Item, Query, Range,
    shapes::{About, Base64, Deltas, Drive, Live, Ranges, SyncHead, SyncVv, parse, print},
};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Text {
    Subscribe(String),
    Unsubscribe(String),
    SubscribeQuery(Query),
    /// Starts or ends a subject's cursors and drafts.
    Editing {
        subject: String,
        is_on: bool,
    },
    /// Starts or ends a drive's presence.
    Attending {
        subject: String,
        is_on: bool,
    },
    /// Starts or ends reports on a search index, which the gateway does not have.
    IndexStatus {
        drive: String,
        is_on: bool,
    },
    Live {
        channel: Channel,
        subject: String,
        update: Bytes,
    },
    Sync {
        drive: String,
        hash: String,
        inventory: Inventory,
    },
    SyncResend(String),
    SyncDeltas {
        drive: String,
        deltas: BTreeMap<String, Bytes>,
    },
    AskFingerprints {
        drive: String,
        ranges: Vec<Range>,
    },
    Fingerprints {
        drive: String,
        fingerprints: Vec<String>,
    },
    AskItems {
        drive: String,
        range: Range,
    },
    Items {
        drive: String,
        items: Vec<Item>,
    },
    /// The one form of error that a legacy client can read.
    Error(String),
}

impl Text {
    pub(super) fn decode(text: &str) -> Result<Self, DecodeError> {
        let (keyword, body) = text.split_once(' ').unwrap_or((text, ""));
        let json = body.as_bytes();
        let subject = || parse(json).map(|About { subject }| subject);
        let drive = || parse(json).map(|Drive { drive }| drive);
        let live = |channel| {
            parse(json).map(|Live { subject, update }| Self::Live {
                channel,
                subject,
                update: update.0,
            })
        };
        Ok(match keyword {
            "SUBSCRIBE" => Self::Subscribe(body.to_owned()),
            "UNSUBSCRIBE" => Self::Unsubscribe(body.to_owned()),
            "SUBSCRIBE_QUERY" => Self::SubscribeQuery(parse(json)?),
            "LORO_SYNC_SUBSCRIBE" => Self::Editing { subject: subject()?, is_on: true },
            "LORO_SYNC_UNSUBSCRIBE" => Self::Editing { subject: subject()?, is_on: false },
            "PRESENCE_SUBSCRIBE" => Self::Attending { subject: subject()?, is_on: true },
            "PRESENCE_UNSUBSCRIBE" => Self::Attending { subject: subject()?, is_on: false },
            "SUBSCRIBE_INDEX_STATUS" => Self::IndexStatus { drive: drive()?, is_on: true },
            "UNSUBSCRIBE_INDEX_STATUS" => Self::IndexStatus { drive: drive()?, is_on: false },
            "LORO_EPHEMERAL_UPDATE" => live(Channel::Cursors)?,
            "PRESENCE_UPDATE" => live(Channel::Presence)?,
            "LORO_SYNC_UPDATE" => live(Channel::Drafts)?,
            "SYNC_VV" => {
                let SyncHead { drive, hash } = parse(json)?;
                Self::Sync { drive, hash, inventory: parse(json)? }
            }
            "SYNC_RESEND" => Self::SyncResend(body.to_owned()),
            "SYNC_DELTAS" => {
                let Deltas { drive, deltas } = parse(json)?;
                let deltas = deltas.into_iter().map(|(subject, it)| (subject, it.0)).collect();
                Self::SyncDeltas { drive, deltas }
            }
            "RBSR_FP" => match parse(json)? {
                Ranges { drive, ranges: Some(ranges), .. } => {
                    Self::AskFingerprints { drive, ranges }
                }
                Ranges { drive, fps: Some(fingerprints), .. } => {
                    Self::Fingerprints { drive, fingerprints }
                }
                _ => return Err(DecodeError::Json("missing field `ranges`".to_owned())),
            },
            "RBSR_ITEMS" => match parse(json)? {
                Ranges { drive, items: Some(items), .. } => Self::Items { drive, items },
                Ranges { drive, lo, hi, .. } => {
                    Self::AskItems { drive, range: (lo.unwrap_or_default(), hi) }
                }
            },
            "ERROR" => Self::Error(body.to_owned()),
            "AUTHENTICATE" | "GET" => return Err(DecodeError::Legacy),
            _ => return Err(DecodeError::UnknownKeyword),
        })
    }

    pub(super) fn encode(&self) -> String {
        let un = |is_on| if is_on { "" } else { "UN" };
        let about = |subject| print(&About { subject });
        let ranged = |keyword, ranges: Ranges| format!("{keyword} {}", print(&ranges));
        match self.clone() {
            Self::Subscribe(subject) => format!("SUBSCRIBE {subject}"),
            Self::Unsubscribe(subject) => format!("UNSUBSCRIBE {subject}"),
            Self::SubscribeQuery(query) => format!("SUBSCRIBE_QUERY {}", print(&query)),
            Self::Editing { subject, is_on } => {
                format!("LORO_SYNC_{}SUBSCRIBE {}", un(is_on), about(subject))
            }
            Self::Attending { subject, is_on } => {
                format!("PRESENCE_{}SUBSCRIBE {}", un(is_on), about(subject))
            }
            Self::IndexStatus { drive, is_on } => {
                format!("{}SUBSCRIBE_INDEX_STATUS {}", un(is_on), print(&Drive { drive }))
            }
            Self::Live { channel, subject, update } => {
                let keyword = match channel {
                    Channel::Cursors => "LORO_EPHEMERAL_UPDATE",
                    Channel::Presence => "PRESENCE_UPDATE",
                    Channel::Drafts => "LORO_SYNC_UPDATE",
                };
                format!("{keyword} {}", print(&Live { subject, update: Base64(update) }))
            }
            Self::Sync { drive, hash, ref inventory } => {
                format!("SYNC_VV {}", print(&SyncVv { head: SyncHead { drive, hash }, inventory }))
            }
            Self::SyncResend(drive) => format!("SYNC_RESEND {drive}"),
            Self::SyncDeltas { drive, deltas } => {
                let deltas =
                    deltas.into_iter().map(|(subject, it)| (subject, Base64(it))).collect();
                format!("SYNC_DELTAS {}", print(&Deltas { drive, deltas }))
            }
            Self::AskFingerprints { drive, ranges } => {
                ranged("RBSR_FP", Ranges { drive, ranges: Some(ranges), ..Ranges::default() })
            }
            Self::Fingerprints { drive, fingerprints } => {
                ranged("RBSR_FP", Ranges { drive, fps: Some(fingerprints), ..Ranges::default() })
            }
            Self::AskItems { drive, range: (lo, hi) } => {
                ranged("RBSR_ITEMS", Ranges { drive, lo: Some(lo), hi, ..Ranges::default() })
            }
            Self::Items { drive, items } => {
                ranged("RBSR_ITEMS", Ranges { drive, items: Some(items), ..Ranges::default() })
            }
            Self::Error(message) => format!("ERROR {message}"),
        }
    }
}

/// A stream does not mark its text frames. Two tags are capital letters, but KEEPALIVE has no body
/// and a CHALLENGE's has no capitals.
pub(super) fn starts_with_keyword(frame: &[u8]) -> bool {
    frame.first_chunk::<3>().is_some_and(|start| start.iter().all(u8::is_ascii_uppercase))
}
