//! The values of a Loro `EphemeralStore`.

use serde_json::{Map, Value};
use syncmux_bus::{
    Refusal,
    wire::{Reader, Writer},
};

use super::{MAX_DEPTH, number};
use crate::presence::ephemeral_codec::{skip_container_id, skip_value, tag, unzigzag, zigzag};

/// `value` has passed the codec's checks. Bytes become an array of numbers.
pub(in crate::bridge) fn decode(value: &[u8]) -> Value {
    read(&mut Reader::new(value), MAX_DEPTH).unwrap_or_default()
}

pub(in crate::bridge) fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(value, &mut bytes);
    bytes
}

fn read(reader: &mut Reader<'_>, depth: usize) -> Result<Value, Refusal> {
    if depth == 0 && matches!(reader.rest(), [tag::LIST | tag::MAP, ..]) {
        return skip_value(reader, usize::MAX).map(|()| Value::Null);
    }
    Ok(match reader.byte()? {
        tag::BOOL => (reader.byte()? == 1).into(),
        tag::FLOAT => number(f64::from_le_bytes(reader.array()?)),
        tag::INTEGER => unzigzag(reader.var_uint()?).into(),
        tag::STRING => reader.var_str()?.into(),
        tag::BYTES => reader.var_bytes()?.into(),
        tag::LIST => {
            (0..reader.count()?).map(|_| read(reader, depth - 1)).collect::<Result<_, _>>()?
        }
        tag::MAP => {
            let mut entries = Map::new();
            for _ in 0..reader.count()? {
                entries.insert(reader.var_str()?.to_owned(), read(reader, depth - 1)?);
            }
            entries.into()
        }
        // It names a container of a document that the other side does not have.
        tag::CONTAINER => skip_container_id(reader).map(|()| Value::Null)?,
        _ => Value::Null,
    })
}

fn write(value: &Value, bytes: &mut Vec<u8>) {
    match value {
        Value::Null => bytes.push(tag::NULL),
        Value::Bool(flag) => bytes.extend([tag::BOOL, (*flag).into()]),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => {
                bytes.push(tag::INTEGER);
                bytes.put_var_uint(zigzag(integer));
            }
            None => {
                bytes.push(tag::FLOAT);
                bytes.extend(number.as_f64().unwrap_or_default().to_le_bytes());
            }
        },
        Value::String(text) => {
            bytes.push(tag::STRING);
            bytes.put_var_bytes(text.as_bytes());
        }
        Value::Array(items) => {
            bytes.push(tag::LIST);
            bytes.put_var_uint(items.len() as u64);
            items.iter().for_each(|item| write(item, bytes));
        }
        Value::Object(entries) => {
            bytes.push(tag::MAP);
            bytes.put_var_uint(entries.len() as u64);
            for (key, value) in entries {
                bytes.put_var_bytes(key.as_bytes());
                write(value, bytes);
            }
        }
    }
}
