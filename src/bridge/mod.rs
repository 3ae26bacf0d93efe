//! What makes unlike clients meet in a bridged room: one roster, one event lane and one document.

mod json;
mod own_stream;
mod roster;
mod translator;

use syncmux_bus::{Broadcast, EventKind};

pub(crate) use json::parse as parse_json;
pub(crate) use own_stream::OwnStream;
pub(crate) use roster::{Format, Roster};
pub(crate) use translator::{Link, LinkError, Note, Side, Translator};

/// The same event in another encoding, if the two have a bridge between them.
pub(crate) fn recode_event(event: &Broadcast, from: EventKind, to: EventKind) -> Option<Broadcast> {
    let data = match (from, to) {
        (EventKind::Json, EventKind::Cbor) => json::cbor::encode(&json::parse(&event.data)),
        (EventKind::Cbor, EventKind::Json) => {
            json::cbor::decode(&event.data).to_string().into_bytes()
        }
        _ => return None,
    };
    let mut recoded = event.clone();
    recoded.data = data.into();
    Some(recoded)
}
