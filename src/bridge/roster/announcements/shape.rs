//! The two shapes in which Automerge clients put presence into CBOR events.

use serde_json::{Map, Value, json};

use crate::{
    bridge::json::cbor::{self, Output},
    config::PresenceShape,
};

/// The one field of an event from the `Presence` class.
const MARKER: &str = "__presence";

/// What an event says.
#[derive(Debug, PartialEq)]
pub(super) enum Said {
    /// The whole state, and the user whose it is if that is not the sender.
    State(Option<String>, Value),
    /// One field's new value; `None` removes it.
    Field(String, Option<Value>),
    Heartbeat,
    Goodbye,
}

pub(super) fn read(shape: PresenceShape, event: &[u8]) -> Option<Said> {
    match (shape, cbor::decode(event)) {
        (PresenceShape::Hooks, Value::Array(pair)) => match <[Value; 2]>::try_from(pair).ok()? {
            [Value::String(user), state] => Some(Said::State(Some(user), state)),
            _ => None,
        },
        (PresenceShape::Presence, Value::Object(mut envelope)) => {
            let Value::Object(mut message) = envelope.remove(MARKER)? else { return None };
            Some(match message.remove("type")?.as_str()? {
                "snapshot" => Said::State(None, message.remove("state").unwrap_or_default()),
                "update" => Said::Field(
                    message.get("channel")?.as_str()?.to_owned(),
                    message.remove("value"),
                ),
                "heartbeat" => Said::Heartbeat,
                "goodbye" => Said::Goodbye,
                _ => return None,
            })
        }
        _ => None,
    }
}

/// Receivers merge a snapshot into what they have, so the `removed` fields are set to `undefined`.
pub(super) fn snapshot(fields: &Map<String, Value>, removed: &[String]) -> Vec<u8> {
    let mut event = Output::default();
    event.map(1).text(MARKER).map(2).text("type").text("snapshot");
    event.text("state").map(fields.len() + removed.len());
    fields.iter().for_each(|(name, value)| _ = event.text(name).value(value));
    removed.iter().for_each(|name| _ = event.text(name).undefined());
    event.0
}

pub(super) fn heartbeat() -> Vec<u8> {
    cbor::encode(&json!({ MARKER: { "type": "heartbeat" } }))
}

pub(super) fn pair(user: &str, state: &Value) -> Vec<u8> {
    cbor::encode(&json!([user, state]))
}

/// The hooks have no goodbye. An empty state at least takes the user's cursor off the screen.
pub(super) fn goodbye(shape: PresenceShape, user: &str) -> Vec<u8> {
    match shape {
        PresenceShape::Presence => cbor::encode(&json!({ MARKER: { "type": "goodbye" } })),
        PresenceShape::Hooks => pair(user, &json!({})),
    }
}
