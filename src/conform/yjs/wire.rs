//! The messages of y-websocket.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use syncmux_bus::{
    Frame,
    wire::{Reader, Writer},
};

use super::update::Update;

/// Each client's next clock.
pub(super) type StateVector = BTreeMap<u64, u64>;

pub(super) type Decoded<T> = Result<T, Box<dyn std::error::Error>>;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Message {
    Step1(StateVector),
    Step2(Vec<u8>),
    Update(Vec<u8>),
    Awareness(Vec<Entry>),
    Denied(String),
    Query,
    /// Applications add types of their own, and a peer that does not know one goes on.
    Other(u64, Vec<u8>),
}

/// One client's awareness. A state of `null` means that it is gone.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Entry {
    pub(super) client: u64,
    pub(super) clock: u64,
    pub(super) state: Value,
}

impl Message {
    pub(super) fn decode(frame: &Frame) -> Result<Self, String> {
        match frame {
            Frame::Binary(bytes) => Self::read(Reader::new(bytes)).map_err(|why| why.to_string()),
            _ => Err("the frame is not binary".into()),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        match self {
            Self::Step1(vector) => {
                body.put_var_uint(vector.len() as u64);
                vector.iter().flat_map(|(a, b)| [*a, *b]).for_each(|it| body.put_var_uint(it));
                framed(&[0, 0], &body)
            }
            Self::Step2(update) => framed(&[0, 1], update),
            Self::Update(update) => framed(&[0, 2], update),
            Self::Awareness(entries) => {
                body.put_var_uint(entries.len() as u64);
                for Entry { client, clock, state } in entries {
                    body.put_var_uint(*client);
                    body.put_var_uint(*clock);
                    body.put_var_bytes(state.to_string().as_bytes());
                }
                framed(&[1], &body)
            }
            Self::Denied(reason) => framed(&[2, 0], reason.as_bytes()),
            Self::Query => vec![3],
            Self::Other(kind, rest) => {
                body.put_var_uint(*kind);
                [&body[..], rest].concat()
            }
        }
    }

    pub(super) fn fields(&self) -> Result<Value, String> {
        let with_update = |kind: &str, bytes: &[u8]| {
            let update = Update::decode(bytes)?.fields();
            Ok(json!({ "type": kind, "update": update, "bytes": hex::encode(bytes) }))
        };
        let entry =
            |it: &Entry| json!({ "client": it.client, "clock": it.clock, "state": it.state });
        Ok(match self {
            Self::Step1(vector) => json!({ "type": "sync step 1", "state_vector": vector }),
            Self::Step2(update) => return with_update("sync step 2", update),
            Self::Update(update) => return with_update("update", update),
            Self::Awareness(all) => {
                json!({ "type": "awareness", "entries": Vec::from_iter(all.iter().map(entry)) })
            }
            Self::Denied(reason) => json!({ "type": "permission denied", "reason": reason }),
            Self::Query => json!({ "type": "awareness query" }),
            Self::Other(kind, rest) => {
                json!({ "type": "unknown", "number": kind, "bytes": hex::encode(rest) })
            }
        })
    }

    fn read(mut reader: Reader) -> Decoded<Self> {
        let message = match reader.var_uint()? {
            0 => match (reader.var_uint()?, reader.var_bytes()?) {
                (0, vector) => Self::Step1(read_vector(vector)?),
                (1, update) => Self::Step2(update.to_vec()),
                (2, update) => Self::Update(update.to_vec()),
                (other, _) => return Err(format!("there is no sync message {other}").into()),
            },
            1 => Self::Awareness(read_entries(reader.var_bytes()?)?),
            2 => match reader.var_uint()? {
                0 => Self::Denied(reader.var_str()?.to_owned()),
                other => return Err(format!("there is no auth message {other}").into()),
            },
            3 => Self::Query,
            other => return Ok(Self::Other(other, reader.rest().to_vec())),
        };
        reader.finish()?;
        Ok(message)
    }
}

impl Entry {
    /// A state that names its clock, so that no two are alike.
    pub(super) fn present(client: u64, clock: u64) -> Self {
        Self { client, clock, state: json!({ "user": { "name": "Zoë 🦊" }, "clock": clock }) }
    }

    pub(super) fn gone(client: u64, clock: u64) -> Self {
        Self { client, clock, state: Value::Null }
    }
}

/// `head`, and then `body` behind its length.
pub(super) fn framed(head: &[u8], body: &[u8]) -> Vec<u8> {
    let mut bytes = head.to_vec();
    bytes.put_var_bytes(body);
    bytes
}

fn read_vector(bytes: &[u8]) -> Decoded<StateVector> {
    let (mut reader, mut vector) = (Reader::new(bytes), StateVector::new());
    for _ in 0..reader.count()? {
        vector.insert(reader.var_uint()?, reader.var_uint()?);
    }
    reader.finish()?;
    Ok(vector)
}

fn read_entries(bytes: &[u8]) -> Decoded<Vec<Entry>> {
    let (mut reader, mut entries) = (Reader::new(bytes), Vec::new());
    for _ in 0..reader.count()? {
        let (client, clock) = (reader.var_uint()?, reader.var_uint()?);
        let state = serde_json::from_str(reader.var_str()?)
            .map_err(|why| format!("the state of client {client} is not JSON: {why}"))?;
        entries.push(Entry { client, clock, state });
    }
    reader.finish()?;
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &str) -> Result<Message, String> {
        Message::decode(&Frame::Binary(hex::decode(bytes).unwrap().into()))
    }

    #[test]
    fn frames_of_the_published_client_decode_and_encode_alike() {
        let state = json!({ "n": 1 });
        for (bytes, message) in [
            ("000003010102", Message::Step1([(1, 2)].into())),
            ("0001020000", Message::Step2(vec![0, 0])),
            ("000206000101010001", Message::Update(vec![0, 1, 1, 1, 0, 1])),
            (
                "010b010101077b226e223a317d",
                Message::Awareness(vec![Entry { client: 1, clock: 1, state }]),
            ),
            ("0108010101046e756c6c", Message::Awareness(vec![Entry::gone(1, 1)])),
            ("0200026e6f", Message::Denied("no".into())),
            ("03", Message::Query),
        ] {
            assert_eq!(hex::encode(message.encode()), bytes);
            assert_eq!(decode(bytes), Ok(message));
        }
    }

    #[test]
    fn what_a_client_would_throw_on_or_overlook_is_unreadable() {
        for bytes in ["", "000300", "000005", "0000010003", "0105010101017b"] {
            assert!(decode(bytes).is_err(), "{bytes}");
        }
    }
}
