//! Messages. One is kept as the map that it is, so that a case can bend any field.

use std::fmt;

use automerge::{ChangeHash, sync};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use syncmux_bus::Frame;

use super::cbor::{Cbor, MapHeader};
use crate::conform::case::{Outcome, failed};

pub(super) const VERSION: &str = "1";

/// In a chunk, its type follows four magic bytes and a checksum of four.
pub(super) const CHUNK_TYPE_AT: usize = 8;
pub(super) const SAVED_DOCUMENT: u8 = 0;

/// A map whose `type` is text.
#[derive(Clone)]
pub(super) struct Message(Cbor);

impl Message {
    pub(super) fn new(kind: &str) -> Self {
        Self(Cbor::map([("type", kind.into())]))
    }

    pub(super) fn decode(frame: &Frame) -> Result<Self, String> {
        let Frame::Binary(bytes) = frame else { return Err("the frame is not binary".into()) };
        let value = Cbor::decode(bytes)?;
        match value.get("type").and_then(Cbor::as_text) {
            Some(_) => Ok(Self(value)),
            None => Err("it is not a map with a type".into()),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        self.0.encode(MapHeader::Shortest)
    }

    pub(super) fn encode_like_stock(&self) -> Vec<u8> {
        self.0.encode(MapHeader::SixteenBits)
    }

    pub(super) fn with(self, key: &str, value: impl Into<Cbor>) -> Self {
        self.without(key).rearranged(|fields| fields.push((key.into(), value.into())))
    }

    pub(super) fn without(self, key: &str) -> Self {
        self.rearranged(|fields| fields.retain(|(name, _)| name.as_text() != Some(key)))
    }

    pub(super) fn reversed(self) -> Self {
        self.rearranged(|fields| fields.reverse())
    }

    pub(super) fn get(&self, key: &str) -> Option<&Cbor> {
        self.0.get(key)
    }

    pub(super) fn is(&self, kind: &str) -> bool {
        self.says("type", kind)
    }

    pub(super) fn is_sync(&self) -> bool {
        self.is("sync") || self.is("request")
    }

    pub(super) fn is_about(&self, document: &str) -> bool {
        self.says("documentId", document)
    }

    pub(super) fn says(&self, key: &str, text: &str) -> bool {
        self.get(key).and_then(Cbor::as_text) == Some(text)
    }

    /// Fails unless the field has this text.
    pub(super) fn must_say(&self, key: &str, text: &str) -> Outcome {
        if self.says(key, text) {
            return Ok(());
        }
        Err(failed(format_args!("{key} to be {text:?}"), self))
    }

    pub(super) fn text(&self, key: &str) -> Outcome<&str> {
        self.field(key, "text", Cbor::as_text)
    }

    pub(super) fn number(&self, key: &str) -> Outcome<f64> {
        self.field(key, "a number", Cbor::as_number)
    }

    pub(super) fn data(&self) -> Outcome<&[u8]> {
        self.field("data", "a byte string", Cbor::as_bytes)
    }

    pub(super) fn sync(&self) -> Outcome<sync::Message> {
        sync::Message::decode(self.data()?)
            .map_err(|why| failed("data to be a sync message", format_args!("{why}, in {self}")))
    }

    fn field<'a, T>(
        &'a self,
        key: &str,
        kind: &str,
        read: impl FnOnce(&'a Cbor) -> Option<T>,
    ) -> Outcome<T> {
        self.get(key).and_then(read).ok_or_else(|| failed(format_args!("{key} to be {kind}"), self))
    }

    fn rearranged(mut self, change: impl FnOnce(&mut Vec<(Cbor, Cbor)>)) -> Self {
        if let Cbor::Map(fields) = &mut self.0 {
            change(fields);
        }
        self
    }

    /// Its fields, and beside `data` what that holds.
    fn to_json(&self) -> Value {
        let mut fields = self.0.to_json();
        let data = self.get("data").and_then(Cbor::as_bytes);
        if let (Some(fields), Some(data)) = (fields.as_object_mut(), data) {
            let (key, content) = match self.is_sync() {
                true => ("sync", describe_sync(data)),
                false => ("payload", Cbor::decode(data).map(|payload| payload.to_json())),
            };
            fields.insert(key.into(), content.unwrap_or_else(|why| json!({ "unreadable": why })));
        }
        fields
    }
}

impl fmt::Display for Message {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_json().fmt(out)
    }
}

pub(super) fn describe(frame: &Frame) -> Result<Value, String> {
    let fields = Message::decode(frame)?.to_json();
    Ok(if fields.is_object() { fields } else { json!({ "entries": fields }) })
}

/// How document ids and gossiped heads are written.
pub(super) fn base58check(bytes: &[u8]) -> String {
    bs58::encode(bytes).with_check().into_string()
}

pub(super) fn random_bytes() -> [u8; 16] {
    uuid::Uuid::new_v4().into_bytes()
}

pub(super) fn new_document_id() -> String {
    base58check(&random_bytes())
}

/// A peer, storage or session id that is the base64 which the specification asks for.
pub(super) fn new_id() -> String {
    hex::encode(random_bytes())
}

fn describe_sync(data: &[u8]) -> Result<Value, String> {
    let message = sync::Message::decode(data).map_err(|why| why.to_string())?;
    let hashes = |list: &[ChangeHash]| list.iter().map(ToString::to_string).collect::<Value>();
    let have = |have: &sync::Have| json!({ "lastSync": hashes(&have.last_sync), "bloom": hex::encode(have.bloom.to_bytes()) });
    let flags = message.flags.map(|flags| {
        let names = [
            (sync::MessageFlags::SYNC_RESET, "reset"),
            (sync::MessageFlags::READ_ONLY, "read-only"),
            (sync::MessageFlags::SUPPORTS_SYNC_RESET, "supports-reset"),
        ];
        names.iter().filter(|(flag, _)| flags.contains(*flag)).map(|it| it.1).collect::<Value>()
    });
    Ok(json!({
        "version": if message.version == sync::MessageVersion::V1 { 1 } else { 2 },
        "heads": hashes(&message.heads),
        "need": hashes(&message.need),
        "have": message.have.iter().map(have).collect::<Value>(),
        "changes": message.changes.iter().map(describe_chunk).collect::<Value>(),
        "flags": flags,
    }))
}

/// A chunk is not opened: a few bytes of one can expand without bound.
fn describe_chunk(chunk: &[u8]) -> Value {
    let bytes = chunk.len();
    match chunk.get(CHUNK_TYPE_AT..).unwrap_or_default() {
        [SAVED_DOCUMENT, ..] => json!({ "chunk": "document", "bytes": bytes }),
        hashed @ [1, ..] => {
            json!({ "chunk": "change", "bytes": bytes, "hash": hex::encode(Sha256::digest(hashed)) })
        }
        [2, ..] => json!({ "chunk": "compressed change", "bytes": bytes }),
        _ => json!({ "chunk": "unknown", "bytes": bytes }),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::replica::Replica, *};

    fn described(message: Message) -> Value {
        describe(&Frame::Binary(message.encode().into())).unwrap()
    }

    #[test]
    fn a_join_is_written_as_the_stock_client_writes_it() {
        let metadata = [("storageId", Cbor::Undefined), ("isEphemeral", Cbor::Bool(true))];
        let join = Message::new("join")
            .with("senderId", "a")
            .with("peerMetadata", Cbor::map(metadata))
            .with("supportedProtocolVersions", Cbor::list([VERSION]));
        let stock = "b900046474797065646a6f696e6873656e646572496461616c706565724d65746164617461\
            b900026973746f726167654964f76b6973457068656d6572616cf57819737570706f7274656450726f\
            746f636f6c56657273696f6e73816131";
        assert_eq!(hex::encode(join.encode_like_stock()), stock);
    }

    #[test]
    fn an_id_has_a_checksum() {
        assert_eq!(base58check(&Vec::from_iter(1..=16)), "pEbmSWqJdBuPadRGm8tDZXgWR6");
    }

    #[test]
    fn data_is_opened_up() {
        let mut replica = Replica::default();
        let hash = replica.edit();
        let data = replica.message_with(&[hash]).encode();
        let sync = &described(Message::new("sync").with("data", data))["sync"];
        assert_eq!(sync["heads"], json!([hash.to_string()]));
        assert_eq!(sync["changes"][0]["hash"], hash.to_string());

        let ephemeral =
            |data: &[u8]| described(Message::new("ephemeral").with("data", data.to_vec()));
        assert_eq!(ephemeral(&[0x81, 7])["payload"], json!([7]));
        assert!(ephemeral(&[0x81])["payload"]["unreadable"].is_string());
    }
}
