//! A frame's fields, for people.

use serde_json::{Value, json};

use super::{
    payload::{Covers, Entry, Record, Version},
    wire::{
        APP_ERROR, AUTH_FAILED, ELO, EPH, EPS, FLO, LOR, Magic, Message, Parsed, REJOIN, Room,
        VERSION_UNKNOWN,
    },
};

pub(super) fn frame(bytes: &[u8]) -> Result<Value, String> {
    if matches!(bytes, b"ping" | b"pong") {
        return Ok(json!({ "type": text(bytes) }));
    }
    let (room, decoded) = Message::decode(bytes).map_err(|why| why.to_string())?;
    Ok(message(&room, &decoded))
}

pub(super) fn message(room: &Room, message: &Message) -> Value {
    let (name, fields) = match message {
        // The payload is usually a token, and reports are passed around.
        Message::JoinRequest { payload, version: bytes } => (
            "JoinRequest",
            json!({ "payload_bytes": payload.len(), "version": version(room.magic, bytes) }),
        ),
        Message::JoinResponseOk { permission, version: bytes, extra } => {
            let (version, extra) = (version(room.magic, bytes), hex::encode(extra));
            (
                "JoinResponseOk",
                json!({ "permission": permission, "version": version, "extra": extra }),
            )
        }
        Message::JoinError { code, message, detail } => {
            let names = [
                (0x00, "unknown"),
                (VERSION_UNKNOWN, "version_unknown"),
                (AUTH_FAILED, "auth_failed"),
                (APP_ERROR, "app_error"),
            ];
            let mut fields = json!({ "code": named(*code, &names), "message": message });
            match detail {
                Some(bytes) if *code == APP_ERROR => fields["app_code"] = text(bytes),
                Some(bytes) => fields["version"] = version(room.magic, bytes),
                None => {}
            }
            ("JoinError", fields)
        }
        Message::DocUpdate { updates, batch } => {
            let updates: Value = updates.iter().map(|bytes| update(room.magic, bytes)).collect();
            ("DocUpdate", json!({ "batch": hex::encode(batch), "updates": updates }))
        }
        Message::FragmentHeader { batch, count, total } => (
            "DocUpdateFragmentHeader",
            json!({ "batch": hex::encode(batch), "count": count, "total_bytes": total }),
        ),
        Message::Fragment { batch, index, data } => (
            "DocUpdateFragment",
            json!({ "batch": hex::encode(batch), "index": index, "data": hex::encode(data) }),
        ),
        Message::RoomError { code, message } => {
            let names = [(REJOIN, "rejoin"), (0x02, "evicted"), (0x7f, "unknown")];
            ("RoomError", json!({ "code": named(*code, &names), "message": message }))
        }
        Message::Leave => ("Leave", json!({})),
        Message::Ack { batch, status } => {
            ("Ack", json!({ "batch": hex::encode(batch), "status": format!("{status:?}") }))
        }
    };
    let envelope = [("type", name.into()), ("magic", text(&room.magic)), ("room", text(&room.id))];
    let fields = fields.as_object().into_iter().flatten();
    envelope.into_iter().chain(fields.map(|(key, value)| (key.as_str(), value.clone()))).collect()
}

fn version(magic: Magic, bytes: &[u8]) -> Value {
    match magic {
        LOR | ELO if !bytes.is_empty() => opened(bytes, Version::decode(bytes).map(|it| json!(it))),
        _ => hex::encode(bytes).into(),
    }
}

fn update(magic: Magic, bytes: &[u8]) -> Value {
    match magic {
        ELO => {
            opened(bytes, Record::decode_container(bytes).map(|it| it.iter().map(record).collect()))
        }
        EPH | EPS => {
            opened(bytes, Entry::decode_update(bytes).map(|it| it.iter().map(entry).collect()))
        }
        FLO if str::from_utf8(bytes).is_ok() => text(bytes),
        _ => hex::encode(bytes).into(),
    }
}

fn record(Record { covers, key_id, iv, ciphertext }: &Record) -> Value {
    let peer_id = |bytes: &[u8]| bytes.escape_ascii().to_string();
    let mut fields = match covers {
        Covers::Span { peer, start, end } => {
            json!({ "kind": "span", "peer": peer_id(peer), "start": start, "end": end })
        }
        Covers::Snapshot(version) => {
            let version: Value = version.iter().map(|(peer, end)| (peer_id(peer), *end)).collect();
            json!({ "kind": "snapshot", "version": version })
        }
    };
    fields["key_id"] = key_id.as_str().into();
    fields["iv"] = hex::encode(iv).into();
    fields["ciphertext"] = hex::encode(ciphertext).into();
    fields
}

fn entry(Entry { key, value, millis }: &Entry) -> Value {
    match value {
        Some(value) => json!({ "key": key, "value": value, "millis": millis }),
        None => json!({ "key": key, "deleted": true, "millis": millis }),
    }
}

fn opened(bytes: &[u8], parsed: Parsed<Value>) -> Value {
    parsed
        .unwrap_or_else(|why| json!({ "unreadable": why.to_string(), "bytes": hex::encode(bytes) }))
}

fn named(code: u8, names: &[(u8, &str)]) -> String {
    let name = names.iter().find(|(known, _)| *known == code).map_or("unassigned", |it| it.1);
    format!("{code:02x} {name}")
}

fn text(bytes: &[u8]) -> Value {
    String::from_utf8_lossy(bytes).into()
}
