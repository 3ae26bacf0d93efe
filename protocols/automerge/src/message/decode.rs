use bytes::Bytes;
use ciborium::Value;
use syncmux_bus::{Cause, Frame, Refusal};

use super::{Body, Head, Message, Metadata, RemoteHeads, VERSION};
use crate::cbor;

/// A one-byte item takes 32 bytes once decoded. The fullest real messages list a few hundred ids.
pub(super) const MAX_ITEMS: usize = 16_384;

/// Ids are kept and copied into other messages. Real ones have about 36 bytes.
pub(crate) const MAX_ID_BYTES: usize = 256;

/// The largest integer that JavaScript holds exactly.
pub(super) const MAX_INTEGER: u64 = (1 << 53) - 1;

/// The tag that cbor-x puts on a `Uint8Array` unless it is told not to.
const UINT8_ARRAY: u64 = 64;

impl Message {
    /// Reads a frame of a transport, if it is binary and within `limit`.
    pub(crate) fn from_frame(frame: Frame, limit: usize) -> Result<Self, Refusal> {
        let Frame::Binary(frame) = frame else {
            return Err(Refusal::invalid("messages must be binary frames"));
        };
        if frame.len() > limit {
            let detail = format!("the message has {} bytes; update_size is {limit}", frame.len());
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Self::decode(&frame)
    }

    /// Reads a frame. Keys may come in any order, and unknown ones are passed over.
    pub(crate) fn decode(frame: &[u8]) -> Result<Self, Refusal> {
        let items = cbor::count_items(frame).map_err(|fault| {
            Refusal::new(fault.cause, format!("the message is not CBOR: {}", fault.detail))
        })?;
        if items > MAX_ITEMS {
            let detail = format!("the message has {items} items; the limit is {MAX_ITEMS}");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        let value = ciborium::from_reader(frame)
            .map_err(|fault| Refusal::invalid(format_args!("the message is not CBOR: {fault}")))?;
        let mut fields = Field { name: "the message", value }.map()?;

        let body = body(&mut fields)?;
        let sender = match body {
            Body::Error { .. } | Body::Unknown { .. } => fields.optional("senderId"),
            _ => Some(fields.required("senderId")?),
        };
        let target = fields.optional("targetId").map(Field::id).transpose()?;
        Ok(Self { sender: sender.map(Field::id).transpose()?, target, body })
    }
}

fn body(fields: &mut Fields) -> Result<Body, Refusal> {
    let kind = fields.required("type")?.id()?;
    Ok(match kind.as_str() {
        "join" => Body::Join {
            versions: match fields.optional("supportedProtocolVersions") {
                Some(versions) => versions.list(Field::id)?,
                None => vec![VERSION.into()],
            },
            metadata: metadata(fields)?,
        },
        "peer" => Body::Peer {
            version: fields.required("selectedProtocolVersion")?.id()?,
            metadata: metadata(fields)?,
        },
        "leave" => Body::Leave,
        "request" => Body::Request { document: fields.document()?, data: fields.data()? },
        "sync" => Body::Sync { document: fields.document()?, data: fields.data()? },
        "doc-unavailable" => Body::Unavailable { document: fields.document()? },
        "ephemeral" => Body::Ephemeral {
            document: fields.document()?,
            session: fields.required("sessionId")?.id()?,
            count: fields.required("count")?.integer()?,
            data: fields.data()?,
        },
        "error" => Body::Error {
            message: fields.required("message")?.text()?,
            is_passing: fields.flag("isPassing"),
        },
        // The spec's prose has the second spelling.
        "remote-subscription-change" | "remote-subscription-changed" => {
            Body::Subscription { add: fields.ids("add")?, remove: fields.ids("remove")? }
        }
        "remote-heads-changed" => {
            let news = fields.required("newHeads")?.map()?.0.into_iter().map(remote_heads);
            let news = news.collect::<Result<_, _>>()?;
            Body::HeadsChanged { document: fields.document()?, news }
        }
        _ => Body::Unknown { kind },
    })
}

fn metadata(fields: &mut Fields) -> Result<Metadata, Refusal> {
    // Real clients use the first name, and the spec the second.
    let Some(field) = fields.optional("peerMetadata").or_else(|| fields.optional("metadata"))
    else {
        return Ok(Metadata::default());
    };
    let mut fields = field.map()?;
    Ok(Metadata {
        storage: fields.optional("storageId").map(Field::id).transpose()?,
        is_ephemeral: fields.flag("isEphemeral"),
    })
}

fn remote_heads((key, value): (Value, Value)) -> Result<RemoteHeads, Refusal> {
    let mut fields = Field { name: "an entry of newHeads", value }.map()?;
    Ok(RemoteHeads {
        storage: Field { name: "a key of newHeads", value: key }.id()?,
        heads: fields.required("heads")?.list(Field::head)?,
        timestamp: fields.required("timestamp")?.integer()?,
    })
}

/// The entries of a map that have not been read yet.
struct Fields(Vec<(Value, Value)>);

impl Fields {
    /// Clients write an absent value as `undefined`, which is decoded as null.
    fn optional(&mut self, name: &'static str) -> Option<Field> {
        let index = self.0.iter().position(|(key, _)| key.as_text() == Some(name))?;
        let (_, value) = self.0.swap_remove(index);
        (!value.is_null()).then_some(Field { name, value })
    }

    fn required(&mut self, name: &'static str) -> Result<Field, Refusal> {
        self.optional(name).ok_or_else(|| Refusal::invalid(format_args!("{name} is missing")))
    }

    fn flag(&mut self, name: &'static str) -> bool {
        self.optional(name).is_some_and(|it| it.value == true.into())
    }

    fn document(&mut self) -> Result<String, Refusal> {
        self.required("documentId")?.id()
    }

    fn data(&mut self) -> Result<Bytes, Refusal> {
        let value = match self.required("data")?.value {
            Value::Tag(UINT8_ARRAY, tagged) => *tagged,
            untagged => untagged,
        };
        value.into_bytes().map(Bytes::from).map_err(|_| expected("data", "a byte string"))
    }

    fn ids(&mut self, name: &'static str) -> Result<Vec<String>, Refusal> {
        self.optional(name).map_or(Ok(Vec::new()), |ids| ids.list(Field::id))
    }
}

/// A value, with what to call it in a refusal.
struct Field {
    name: &'static str,
    value: Value,
}

impl Field {
    fn map(self) -> Result<Fields, Refusal> {
        self.value.into_map().map(Fields).map_err(|_| expected(self.name, "a map"))
    }

    fn list<T>(self, item: fn(Self) -> Result<T, Refusal>) -> Result<Vec<T>, Refusal> {
        let values = self.value.into_array().map_err(|_| expected(self.name, "an array"))?;
        values.into_iter().map(|value| item(Self { name: self.name, value })).collect()
    }

    fn text(self) -> Result<String, Refusal> {
        self.value.into_text().map_err(|_| expected(self.name, "text"))
    }

    fn id(self) -> Result<String, Refusal> {
        let name = self.name;
        let id = self.text()?;
        if id.len() > MAX_ID_BYTES {
            let detail = format!("{name} has {} bytes; the limit is {MAX_ID_BYTES}", id.len());
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(id)
    }

    fn head(self) -> Result<Head, Refusal> {
        let hash = bs58::decode(self.id()?).with_check(None).into_vec().ok();
        hash.and_then(|hash| hash.try_into().ok())
            .ok_or_else(|| expected("a head", "32 bytes in base58check"))
    }

    /// JavaScript writes every number from 2^32 up as a float.
    fn integer(self) -> Result<u64, Refusal> {
        let integer = match self.value {
            Value::Integer(integer) => integer.try_into().ok(),
            Value::Float(float) if float >= 0.0 => Some(float as u64),
            _ => None,
        };
        integer
            .filter(|&integer| integer <= MAX_INTEGER)
            .ok_or_else(|| expected(self.name, "a number from 0 to 2^53 - 1"))
    }
}

fn expected(name: &str, shape: &str) -> Refusal {
    Refusal::invalid(format_args!("{name} must be {shape}"))
}
