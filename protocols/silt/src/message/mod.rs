//! Silt's messages. A frame is a JSON object with its type in `t`; a datagram is a type byte and a
//! JSON object. States and events are kept as the text that their author wrote.

mod client_side;
mod fields;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::{Broadcast, Departure, Frame, Trail};

pub(crate) use fields::DecodeError;
use fields::{Fields, Object};

/// The one type of datagram.
const PRESENCE: u8 = 0x01;

/// What a client says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ToServer {
    Hello(Arc<str>),
    Presence(Bytes),
    Event(Bytes),
    /// An event with its author and its number, which other servers ignore.
    Relay(Broadcast),
    Bye,
}

/// What a server says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ToClient {
    Snapshot {
        own_id: Arc<str>,
        peers: Vec<(Arc<str>, Option<Bytes>)>,
    },
    Join(Arc<str>),
    Leave(Arc<str>, Departure),
    Presence(Arc<str>, Bytes),
    Event(Arc<str>, Bytes),
    /// Only for another gateway: an event with its number.
    Relay(Broadcast),
    /// Only for another gateway: the way by which a peer has come.
    Via(Arc<str>, Trail),
    /// Not in the specification. `code` is that of the close which follows, if one does.
    Error {
        message: String,
        code: Option<u16>,
    },
}

/// Whether a frame has a datagram's form, which a client may also use on the reliable lane.
pub(crate) fn is_datagram(frame: &Frame) -> bool {
    match frame {
        Frame::Datagram(_) => true,
        // No JSON starts with one of these.
        Frame::Binary(bytes) => matches!(bytes.first(), Some(0x01..=0x08)),
        _ => false,
    }
}

impl ToServer {
    /// `None` is a type from a later version of the protocol.
    pub(crate) fn decode(frame: &Frame) -> Result<Option<Self>, DecodeError> {
        let Some((kind, fields)) = Fields::of(frame)? else { return Ok(None) };
        Ok(Some(match kind.as_ref() {
            "hello" => Self::Hello(fields.id.text("id")?),
            "presence" => Self::Presence(fields.state.json("state")?),
            "event" => match fields.numbered()? {
                Some(event) => Self::Relay(event),
                None => Self::Event(fields.event.json("event")?),
            },
            "bye" => Self::Bye,
            _ => return Ok(None),
        }))
    }
}

impl ToClient {
    /// The message as a frame of the reliable lane.
    pub(crate) fn encode(&self) -> Frame {
        let object = match self {
            Self::Snapshot { own_id, peers } => {
                let peers = peers.iter().map(|(id, state)| {
                    Object::new().text("id", id).json("state", state.as_deref().unwrap_or(b"null"))
                });
                Object::frame("snapshot").text("self", own_id).list("peers", peers)
            }
            Self::Join(id) => Object::frame("join").text("id", id),
            Self::Leave(id, how) => {
                let reason = if *how == Departure::Left { "left" } else { "timeout" };
                Object::frame("leave").text("id", id).text("reason", reason)
            }
            Self::Presence(id, state) => {
                Object::frame("presence").text("id", id).json("state", state)
            }
            Self::Event(from, event) => {
                Object::frame("event").text("from", from).json("event", event)
            }
            Self::Relay(event) => Object::numbered(event),
            Self::Via(id, trail) => {
                let rooms = serde_json::to_vec(&**trail).expect("numbers can be written");
                Object::frame("via").text("id", id).json("rooms", &rooms)
            }
            Self::Error { message, code } => {
                let error = Object::frame("error").text("message", message);
                match code {
                    Some(code) => error.json("code", code.to_string().as_bytes()),
                    None => error,
                }
            }
        };
        Frame::Text(object.finish())
    }

    /// [`Self::Presence`] as a datagram.
    pub(crate) fn datagram(id: &str, state: &[u8]) -> Frame {
        Frame::Datagram(Object::datagram(PRESENCE).text("id", id).json("state", state).finish())
    }
}
