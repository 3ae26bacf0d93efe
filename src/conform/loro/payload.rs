//! What messages carry: version vectors, encrypted records and the entries of an ephemeral store.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};
use syncmux_bus::wire::{Reader, Writer};

use super::wire::{Parsed, read_list};

/// Far more than presence needs, and far less than the stack holds.
const MAX_VALUE_DEPTH: usize = 64;

/// How many operations of each peer are known.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(super) struct Version(pub(super) BTreeMap<u64, i64>);

/// One record of `%ELO`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Record {
    pub(super) covers: Covers,
    pub(super) key_id: String,
    pub(super) iv: Vec<u8>,
    pub(super) ciphertext: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Covers {
    Span { peer: Vec<u8>, start: u64, end: u64 },
    Snapshot(Vec<(Vec<u8>, u64)>),
}

/// One write to an ephemeral store. Without a value it is a deletion.
#[derive(Debug)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) value: Option<Value>,
    pub(super) millis: i64,
}

impl Version {
    pub(super) fn decode(bytes: &[u8]) -> Parsed<Self> {
        whole(bytes, |reader| {
            let pairs = (0..reader.count()?).map(|_| Ok((reader.var_uint()?, signed(reader)?)));
            let mut counters: BTreeMap<_, _> = pairs.collect::<Parsed<_>>()?;
            counters.retain(|_, counter| *counter != 0);
            Ok(Self(counters))
        })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_var_uint(self.0.len() as u64);
        for (&peer, &counter) in &self.0 {
            out.put_var_uint(peer);
            out.put_var_uint(zigzag(counter));
        }
        out
    }

    pub(super) fn includes(&self, other: &Self) -> bool {
        other.0.iter().all(|(peer, counter)| self.0.get(peer) >= Some(counter))
    }
}

impl Record {
    pub(super) fn decode_container(bytes: &[u8]) -> Parsed<Vec<Self>> {
        whole(bytes, read_list)?.iter().map(|record| whole(record, Self::read)).collect()
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match &self.covers {
            Covers::Span { peer, start, end } => {
                out.push(0x00);
                out.put_var_bytes(peer);
                out.put_var_uint(*start);
                out.put_var_uint(*end);
            }
            Covers::Snapshot(version) => {
                out.push(0x01);
                out.put_var_uint(version.len() as u64);
                for (peer, counter) in version {
                    out.put_var_bytes(peer);
                    out.put_var_uint(*counter);
                }
            }
        }
        out.put_var_bytes(self.key_id.as_bytes());
        out.put_var_bytes(&self.iv);
        out.put_var_bytes(&self.ciphertext);
        out
    }

    fn read(reader: &mut Reader) -> Parsed<Self> {
        let covers = match reader.byte()? {
            0x00 => Covers::Span {
                peer: reader.var_bytes()?.into(),
                start: reader.var_uint()?,
                end: reader.var_uint()?,
            },
            0x01 => Covers::Snapshot(
                (0..reader.count()?)
                    .map(|_| Ok((reader.var_bytes()?.into(), reader.var_uint()?)))
                    .collect::<Parsed<_>>()?,
            ),
            other => return Err(format!("the record kind {other:02x} is unknown").into()),
        };
        Ok(Self {
            covers,
            key_id: reader.var_str()?.into(),
            iv: reader.var_bytes()?.into(),
            ciphertext: reader.var_bytes()?.into(),
        })
    }
}

impl Entry {
    pub(super) fn decode_update(bytes: &[u8]) -> Parsed<Vec<Self>> {
        whole(bytes, |reader| (0..reader.count()?).map(|_| Self::read(reader)).collect())
    }

    /// An update that sets one key to a string, or deletes it.
    pub(super) fn update(key: &str, value: Option<&str>, millis: i64) -> Vec<u8> {
        let mut out = vec![1];
        out.put_var_bytes(key.as_bytes());
        out.push(value.is_some().into());
        if let Some(text) = value {
            out.push(0x04);
            out.put_var_bytes(text.as_bytes());
        }
        out.put_var_uint(zigzag(millis));
        out
    }

    fn read(reader: &mut Reader) -> Parsed<Self> {
        let key = reader.var_str()?.into();
        let value = match reader.byte()? {
            0 => None,
            1 => Some(read_value(reader, MAX_VALUE_DEPTH)?),
            _ => return Err("an entry is neither a value nor a deletion".into()),
        };
        Ok(Self { key, value, millis: signed(reader)? })
    }
}

fn read_value(reader: &mut Reader, depth: usize) -> Parsed<Value> {
    let depth = depth.checked_sub(1).ok_or("a value is nested too deeply")?;
    Ok(match reader.byte()? {
        0x00 => Value::Null,
        0x01 => json!(reader.byte()? != 0),
        0x02 => json!(f64::from_le_bytes(reader.array()?)),
        0x03 => json!(signed(reader)?),
        0x04 => json!(reader.var_str()?),
        0x05 => (0..reader.count()?).map(|_| read_value(reader, depth)).collect::<Parsed<_>>()?,
        0x06 => (0..reader.count()?)
            .map(|_| Ok((reader.var_str()?, read_value(reader, depth)?)))
            .collect::<Parsed<_>>()?,
        0x08 => json!({ "bytes": hex::encode(reader.var_bytes()?) }),
        other => return Err(format!("a value has the tag {other:02x}").into()),
    })
}

fn whole<T>(bytes: &[u8], read: impl FnOnce(&mut Reader) -> Parsed<T>) -> Parsed<T> {
    let mut reader = Reader::new(bytes);
    let value = read(&mut reader)?;
    reader.finish()?;
    Ok(value)
}

fn signed(reader: &mut Reader) -> Parsed<i64> {
    let bits = reader.var_uint()?;
    Ok((bits >> 1) as i64 ^ -((bits & 1) as i64))
}

fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}
