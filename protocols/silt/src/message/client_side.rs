//! The client's half of the codec.

use bytes::Bytes;
use serde::Deserialize;
use syncmux_bus::{Departure, Frame};

use super::{
    DecodeError, PRESENCE, ToClient, ToServer,
    fields::{Field, Fields, Object},
};

/// The fields that only a server's messages use.
#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct ServerFields<'a> {
    #[serde(rename = "self")]
    own_id: Field<'a>,
    peers: Vec<Fields<'a>>,
    reason: Field<'a>,
    rooms: Vec<u64>,
    message: Field<'a>,
    code: Option<u16>,
}

impl ToServer {
    /// The message as a frame of the reliable lane.
    pub(crate) fn encode(&self) -> Frame {
        let object = match self {
            Self::Hello(id) => Object::frame("hello").text("id", id),
            Self::Presence(state) => Object::frame("presence").json("state", state),
            Self::Event(event) => Object::frame("event").json("event", event),
            Self::Relay(event) => Object::numbered(event),
            Self::Bye => Object::frame("bye"),
        };
        Frame::Text(object.finish())
    }

    /// [`Self::Presence`] as a datagram.
    pub(crate) fn datagram(state: &[u8]) -> Frame {
        Frame::Datagram(Object::datagram(PRESENCE).json("state", state).finish())
    }
}

impl ToClient {
    /// `None` is a type from a later version of the protocol.
    pub(crate) fn decode(frame: &Frame) -> Result<Option<Self>, DecodeError> {
        let Some((kind, fields)) = Fields::of(frame)? else { return Ok(None) };
        let more = || serde_json::from_slice::<ServerFields>(frame.payload());
        Ok(Some(match kind.as_ref() {
            "snapshot" => {
                let ServerFields { own_id, peers, .. } = more()?;
                let peers = peers.iter().map(|peer| {
                    let state = peer.state.json("state").ok();
                    Ok((peer.id.text("id")?, state.filter(|state: &Bytes| state != "null")))
                });
                let peers = peers.collect::<Result<_, DecodeError>>()?;
                Self::Snapshot { own_id: own_id.text("self")?, peers }
            }
            "join" => Self::Join(fields.id.text("id")?),
            "leave" => {
                let has_left = &*more()?.reason.text("reason")? == "left";
                let how = if has_left { Departure::Left } else { Departure::Lost };
                Self::Leave(fields.id.text("id")?, how)
            }
            "presence" => Self::Presence(fields.id.text("id")?, fields.state.json("state")?),
            "event" => match fields.numbered()? {
                Some(event) => Self::Relay(event),
                None => Self::Event(fields.from.text("from")?, fields.event.json("event")?),
            },
            "via" => Self::Via(fields.id.text("id")?, more()?.rooms.into()),
            "error" => {
                let ServerFields { message, code, .. } = more()?;
                Self::Error { message: message.text("message")?.to_string(), code }
            }
            _ => return Ok(None),
        }))
    }
}
