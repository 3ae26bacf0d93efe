//! How a room knows a member that speaks for others.

use std::sync::Arc;

use hyper::header::{HeaderName, HeaderValue};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use syncmux_bus::{Permission, RoomName, Trail};

use super::{Pipe, table::Edge};
use crate::{config::Lane, connection::Caller};

/// The close with which a gateway tells an edge to leave the translating to it.
pub(crate) const TRANSLATES: u16 = 4423;

/// Other servers ignore it. Raw QUIC has no headers, and carries it in the query.
const HEADER: &str = "syncmux-link";

/// A member that has been relayed this often is taken no further.
pub(super) const MAX_TRAIL: usize = 64;

/// A seat of one of our pipes, or of another gateway's.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Relay {
    /// `None` for another gateway's.
    pub(super) way: Option<Way>,
    /// Only on the pipe's own node.
    #[serde(skip)]
    pub(super) pipe: Option<Arc<Pipe>>,
    /// Empty, unless the seat stands in for one member of a roster.
    pub(crate) trail: Trail,
    pub(crate) permission: Permission,
    /// Whether it also hears events of other encodings, where a client would.
    pub(crate) hears_recoded: bool,
    /// Whether it hears them even in a room that is not bridged.
    pub(crate) hears_all: bool,
}

/// What a room needs to know of a pipe, on whichever node that is.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Way {
    pub(super) key: (RoomName, u64),
    joins_rooms: bool,
    carries_documents: bool,
}

/// What an edge says of itself when it connects.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Greeting {
    pub(crate) room: RoomName,
    /// It bridges the room, and will translate unless it is told not to.
    pub(crate) would_translate: bool,
    pub(crate) trail: Trail,
}

impl Way {
    pub(super) fn of(edge: &Edge) -> Self {
        Self {
            key: edge.key(),
            joins_rooms: edge.to.is_some(),
            carries_documents: edge.rule.has_lane(Lane::Document),
        }
    }
}

impl Relay {
    pub(crate) fn is_pipe(&self) -> bool {
        self.way.is_some()
    }

    /// Whether its pipe has a room at both ends.
    pub(crate) fn joins_rooms(&self) -> bool {
        self.way.as_ref().is_some_and(|way| way.joins_rooms)
    }

    pub(crate) fn carries_documents(&self) -> bool {
        self.way.as_ref().is_some_and(|way| way.carries_documents)
    }

    pub(crate) fn is_stand_in(&self) -> bool {
        !self.trail.is_empty()
    }
}

impl Greeting {
    /// The reason that goes with [`TRANSLATES`].
    pub(crate) const TAKEN: &str = "this gateway translates the room";

    /// A malformed one counts as none, which makes the caller an ordinary client.
    pub(crate) fn of(caller: &Caller) -> Option<Self> {
        if let Some(header) = caller.headers.get(HEADER) {
            return Self::parse(header.to_str().ok()?);
        }
        let mut pairs = caller.query.split('&').filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|&(name, _)| percent_decode_str(name).eq(HEADER.bytes()))?;
        Self::parse(&percent_decode_str(value).decode_utf8().ok()?)
    }

    pub(crate) fn relay(&self) -> Relay {
        Relay {
            way: None,
            pipe: None,
            trail: Arc::clone(&self.trail),
            permission: Permission::Write,
            hears_recoded: true,
            hears_all: false,
        }
    }

    pub(super) fn header(&self) -> (HeaderName, HeaderValue) {
        let mut text =
            format!("room={}", utf8_percent_encode(self.room.as_str(), NON_ALPHANUMERIC));
        text.push_str(if self.would_translate { ";translating" } else { "" });
        text.extend(self.trail.iter().map(|mark| format!(";via={mark}")));
        (HeaderName::from_static(HEADER), text.try_into().expect("it is all printable ASCII"))
    }

    fn parse(text: &str) -> Option<Self> {
        let values = |name| text.split(';').filter_map(move |part| part.strip_prefix(name));
        let room = percent_decode_str(values("room=").next()?).decode_utf8().ok()?;
        let trail = values("via=").take(MAX_TRAIL).map(|mark| mark.parse().ok());
        Some(Self {
            room: RoomName::new(&room).ok()?,
            would_translate: values("translating").any(str::is_empty),
            trail: trail.collect::<Option<_>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greeting_survives_any_room_name() {
        for is_set in [false, true] {
            let room = RoomName::new("a;translating;via=1 é\r\n%41").unwrap();
            let trail = [7, u64::MAX][..2 * usize::from(is_set)].into();
            let greeting = Greeting { room, would_translate: is_set, trail };
            assert_eq!(Greeting::parse(greeting.header().1.to_str().unwrap()), Some(greeting));
        }
        assert_eq!(Greeting::parse("room=a;via=x"), None);
    }
}
