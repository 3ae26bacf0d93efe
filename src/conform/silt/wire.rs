//! Silt's frames and datagrams. A message is its JSON object, and presence has the `t` of
//! `presence` on either lane.

use serde_json::{Value, json};
use syncmux_bus::Frame;

use crate::conform::Sender;

/// The first byte of a presence datagram.
pub(super) const PRESENCE: u8 = 1;

/// A message whose type, if it is known, has all its fields. Other types are left as they are.
pub(super) fn decode(frame: &Frame, from: Sender) -> Result<Value, String> {
    let message = match (frame, &frame.payload()[..]) {
        (Frame::Datagram(_) | Frame::Binary(_), [PRESENCE, json @ ..]) => {
            let mut message = object(json)?;
            message["t"] = "presence".into();
            message
        }
        (Frame::Datagram(_), [kind, rest @ ..]) => {
            return Ok(json!({ "datagram_type": kind, "bytes": hex::encode(rest) }));
        }
        (_, json) => object(json)?,
    };
    let (strings, values): (&[&str], &[&str]) = match (from, message["t"].as_str()) {
        (_, None) => return Err("the frame has no string `t`".into()),
        (Sender::Client, Some("hello")) | (Sender::Server, Some("join")) => (&["id"], &[]),
        (Sender::Client, Some("event")) => (&[], &["event"]),
        (Sender::Client, Some("presence")) => (&[], &["state"]),
        (Sender::Server, Some("snapshot")) => {
            let peers = message["peers"].as_array().ok_or("`peers` is not a list")?;
            peers.iter().try_for_each(|peer| require(peer, &["id"], &["state"]))?;
            (&["self"], &[])
        }
        (Sender::Server, Some("leave")) => (&["id", "reason"], &[]),
        (Sender::Server, Some("event")) => (&["from"], &["event"]),
        (Sender::Server, Some("presence")) => (&["id"], &["state"]),
        _ => (&[], &[]),
    };
    require(&message, strings, values).map(|()| message)
}

pub(super) fn fields(frame: &Frame, from: Sender) -> Result<Value, String> {
    let mut message = decode(frame, from)?;
    if matches!(frame, Frame::Datagram(_)) {
        message["lane"] = "datagram".into();
    }
    Ok(message)
}

pub(super) fn reliable(message: &Value) -> Frame {
    Frame::Text(message.to_string().into())
}

/// `fields` are those of a presence datagram. Where there are no datagrams they make a frame.
pub(super) fn presence(mut fields: Value, has_datagrams: bool) -> Frame {
    if has_datagrams {
        return Frame::Datagram([&[PRESENCE], fields.to_string().as_bytes()].concat().into());
    }
    fields["t"] = "presence".into();
    reliable(&fields)
}

fn object(json: &[u8]) -> Result<Value, String> {
    let value: Value = serde_json::from_slice(json).map_err(|why| format!("not JSON: {why}"))?;
    value.is_object().then_some(value).ok_or_else(|| "the JSON is not an object".into())
}

fn require(object: &Value, strings: &[&str], values: &[&str]) -> Result<(), String> {
    if let Some(name) = strings.iter().find(|&&name| !object[name].is_string()) {
        return Err(format!("`{name}` is not a string"));
    }
    let missing = values.iter().find(|&&name| object.get(name).is_none());
    missing.map_or(Ok(()), |name| Err(format!("`{name}` is missing")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn presence_is_the_same_message_on_either_lane() {
        let datagram = presence(json!({ "state": 1 }), true);
        assert_eq!(&datagram.payload()[..], b"\x01{\"state\":1}");
        for frame in [datagram, presence(json!({ "state": 1 }), false)] {
            assert_eq!(decode(&frame, Sender::Client), Ok(json!({ "t": "presence", "state": 1 })));
            assert_eq!(decode(&frame, Sender::Server), Err("`id` is not a string".into()));
        }
    }

    #[test]
    fn a_known_type_needs_its_fields_and_an_unknown_one_does_not() {
        let is_read = |message| decode(&reliable(&message), Sender::Server).is_ok();
        assert!(is_read(json!({ "t": "error" })));
        assert!(is_read(json!({ "t": "event", "from": "a", "event": null })));
        assert!(!is_read(json!({ "t": "event", "from": "a" })));
        assert!(!is_read(json!({ "t": "snapshot", "self": "a", "peers": [{ "id": "b" }] })));
        assert!(!is_read(json!({ "t": "snapshot", "self": "a", "peers": [1] })));
        assert!(!is_read(json!([])));
    }
}
