//! Reads and writes the top level of a JSON object, and leaves the values as they are.

use std::{borrow::Cow, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use syncmux_bus::{Broadcast, Frame};

use super::{PRESENCE, is_datagram};

/// Why a frame is not a message. No variant repeats the peer's text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("the datagram is empty")]
    Empty,
    #[error("the message is not valid UTF-8")]
    NotUtf8,
    #[error("the message is not a JSON object")]
    NotAnObject,
    #[error("the message is not valid JSON: {0}")]
    Syntax(#[from] serde_json::Error),
    #[error("the message has no `{0}`")]
    Missing(&'static str),
    #[error("`{0}` is not a string of Unicode text")]
    NotText(&'static str),
}

/// The fields that a client's messages use. Their types are judged only once `t` is known.
#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
pub(super) struct Fields<'a> {
    t: Field<'a>,
    pub(super) id: Field<'a>,
    pub(super) state: Field<'a>,
    pub(super) event: Field<'a>,
    pub(super) from: Field<'a>,
    stream: Field<'a>,
    count: Field<'a>,
}

impl<'a> Fields<'a> {
    /// A frame's type and fields, or `None` for an unknown type of datagram.
    pub(super) fn of(frame: &'a Frame) -> Result<Option<(Cow<'static, str>, Self)>, DecodeError> {
        if !is_datagram(frame) {
            let fields = Self::parse(frame.payload())?;
            return Ok(Some((fields.t.string("t")?.into(), fields)));
        }
        match frame.payload().split_first().ok_or(DecodeError::Empty)? {
            (&PRESENCE, json) => Ok(Some(("presence".into(), Self::parse(json)?))),
            _ => Ok(None),
        }
    }

    /// The event, if it has all that a gateway adds to one.
    pub(super) fn numbered(&self) -> Result<Option<Broadcast>, DecodeError> {
        let count = self.count.0.and_then(|count| count.get().parse().ok());
        let (Some(count), Ok(from), Ok(stream)) =
            (count, self.from.text("from"), self.stream.text("stream"))
        else {
            return Ok(None);
        };
        Ok(Some(Broadcast::new(from, stream, count, self.event.json("event")?)))
    }

    fn parse(json: &'a [u8]) -> Result<Self, DecodeError> {
        let json = str::from_utf8(json).map_err(|_| DecodeError::NotUtf8)?;
        // serde would fill the fields from an array too.
        if !json.trim_ascii_start().starts_with('{') {
            return Err(DecodeError::NotAnObject);
        }
        Ok(serde_json::from_str(json)?)
    }
}

/// A value that may be absent. Unlike in an `Option`, `null` counts as present.
#[derive(Clone, Copy, Default)]
pub(super) struct Field<'a>(Option<&'a RawValue>);

impl<'a> Field<'a> {
    pub(super) fn text(self, name: &'static str) -> Result<Arc<str>, DecodeError> {
        self.string(name).map(Arc::from)
    }

    /// A copy, because a slice would keep the whole frame alive in queues that count only its own
    /// length.
    pub(super) fn json(self, name: &'static str) -> Result<Bytes, DecodeError> {
        self.raw(name).map(|json| Bytes::copy_from_slice(json.as_bytes()))
    }

    fn string(self, name: &'static str) -> Result<String, DecodeError> {
        serde_json::from_str(self.raw(name)?).map_err(|_| DecodeError::NotText(name))
    }

    fn raw(self, name: &'static str) -> Result<&'a str, DecodeError> {
        self.0.map(RawValue::get).ok_or(DecodeError::Missing(name))
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for Field<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&RawValue>::deserialize(deserializer).map(|raw| Self(Some(raw)))
    }
}

/// An object that is being written.
pub(super) struct Object(Vec<u8>);

impl Object {
    pub(super) fn new() -> Self {
        Self(vec![b'{'])
    }

    pub(super) fn frame(kind: &str) -> Self {
        Self::new().text("t", kind)
    }

    pub(super) fn numbered(event: &Broadcast) -> Self {
        Self::frame("event")
            .text("from", &event.sender)
            .text("stream", &event.stream)
            .json("count", event.count.to_string().as_bytes())
            .json("event", &event.data)
    }

    pub(super) fn datagram(kind: u8) -> Self {
        Self(vec![kind, b'{'])
    }

    pub(super) fn text(mut self, name: &'static str, text: &str) -> Self {
        self.key(name);
        serde_json::to_writer(&mut self.0, text).expect("a string can be written to memory");
        self
    }

    /// `json` must be one well-formed value.
    pub(super) fn json(mut self, name: &'static str, json: &[u8]) -> Self {
        self.key(name);
        // With the closing brace, which would otherwise double the buffer of a large value.
        self.0.reserve(json.len() + 1);
        self.0.extend_from_slice(json);
        self
    }

    pub(super) fn list(mut self, name: &'static str, items: impl Iterator<Item = Self>) -> Self {
        self.key(name);
        self.0.push(b'[');
        for item in items {
            self.separate();
            self.0.extend_from_slice(&item.finish());
        }
        self.0.push(b']');
        self
    }

    pub(super) fn finish(mut self) -> Bytes {
        self.0.push(b'}');
        self.0.into()
    }

    fn key(&mut self, name: &'static str) {
        self.separate();
        for part in ["\"", name, "\":"] {
            self.0.extend_from_slice(part.as_bytes());
        }
    }

    /// No value ends with an opening bracket, so one there means that nothing has followed it yet.
    fn separate(&mut self) {
        if !matches!(self.0.last(), Some(b'{' | b'[')) {
            self.0.push(b',');
        }
    }
}
