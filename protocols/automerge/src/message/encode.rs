use bytes::Bytes;
use ciborium::Value;

use super::{Body, Message, Metadata, RemoteHeads};

/// Space for the keys and ids around a message's data, so that the frame is allocated once.
const ENVELOPE_BYTES: usize = 192;

impl Message {
    /// Writes a frame in the form that real clients read.
    pub(crate) fn encode(self) -> Bytes {
        let mut fields = Vec::with_capacity(7);
        fields.push(("type", self.body.kind().into()));
        fields.extend(self.sender.map(|id| ("senderId", id.into())));
        fields.extend(self.target.map(|id| ("targetId", id.into())));
        push_body(self.body, &mut fields);

        let data = fields.iter().find_map(|(_, value)| value.as_bytes()).map_or(0, Vec::len);
        let mut frame = Vec::with_capacity(ENVELOPE_BYTES + data);
        ciborium::into_writer(&map(fields), &mut frame).expect("writing to a Vec cannot fail");
        frame.into()
    }
}

fn push_body(body: Body, fields: &mut Vec<(&'static str, Value)>) {
    match body {
        Body::Join { versions, metadata: about } => {
            fields.push(("supportedProtocolVersions", list(versions)));
            fields.push(("peerMetadata", metadata(about)));
        }
        Body::Peer { version, metadata: about } => {
            fields.push(("selectedProtocolVersion", version.into()));
            fields.push(("peerMetadata", metadata(about)));
        }
        Body::Request { document, data } | Body::Sync { document, data } => {
            fields.extend([("documentId", document.into()), ("data", Value::Bytes(data.into()))]);
        }
        Body::Unavailable { document } => fields.push(("documentId", document.into())),
        Body::Ephemeral { document, session, count, data } => fields.extend([
            ("documentId", document.into()),
            ("sessionId", session.into()),
            ("count", number(count)),
            ("data", Value::Bytes(data.into())),
        ]),
        Body::Error { message, is_passing } => {
            fields.push(("message", message.into()));
            fields.extend(is_passing.then(|| ("isPassing", true.into())));
        }
        Body::Subscription { add, remove } => {
            fields.extend([("add", list(add)), ("remove", list(remove))]);
        }
        Body::HeadsChanged { document, news } => {
            fields.push(("documentId", document.into()));
            fields.push(("newHeads", map(news.into_iter().map(remote_heads))));
        }
        Body::Leave | Body::Unknown { .. } => {}
    }
}

fn metadata(Metadata { storage, is_ephemeral }: Metadata) -> Value {
    let storage = storage.map(|id| ("storageId", id.into()));
    map(storage.into_iter().chain([("isEphemeral", is_ephemeral.into())]))
}

fn remote_heads(RemoteHeads { storage, heads, timestamp }: RemoteHeads) -> (String, Value) {
    let heads = heads.iter().map(|head| bs58::encode(head).with_check().into_string());
    (storage, map([("heads", list(heads)), ("timestamp", number(timestamp))]))
}

/// An eight-byte integer would reach the application as a `BigInt`.
fn number(number: u64) -> Value {
    u32::try_from(number).map_or(Value::Float(number as f64), Value::from)
}

fn list(texts: impl IntoIterator<Item = String>) -> Value {
    Value::Array(texts.into_iter().map(Value::Text).collect())
}

fn map<K: Into<Value>>(entries: impl IntoIterator<Item = (K, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
}
