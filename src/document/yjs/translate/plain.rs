//! Plain values and the values of marks, to and from the [sealed](seal) form that yrs holds.

use bytes::{BufMut, Bytes};
use syncmux_bus::wire::{Reader, WireError, Writer};
use yrs::{Any, Number, encoding::read::Cursor};

use crate::{
    content::Value,
    document::yjs::{
        seal,
        value::{
            ARRAY, BIG_INTEGER, BUFFER, FALSE, FLOAT_32, FLOAT_64, INTEGER, NULL, OBJECT,
            SAFE_BITS, STRING, TRUE,
        },
    },
};

pub(super) const EMBED: &str = "an embed";
pub(super) const SUBDOCUMENT: &str = "a subdocument";

/// The first byte of a lib0 integer has these two flags, and six bits of its size.
const MORE: u8 = 0x80;
const NEGATIVE: u8 = 0x40;
const FIRST_BITS: u32 = NEGATIVE.trailing_zeros();

pub(super) fn read(sealed: &Any) -> Value {
    match sealed {
        Any::Null | Any::Undefined => Value::Null,
        Any::Bool(flag) => Value::Bool(*flag),
        Any::Number(Number::Int(integer)) => Value::Int(*integer),
        Any::Number(Number::Float(float)) => number(*float),
        Any::String(old) if old.starts_with(seal::OLD_JSON) => {
            match serde_json::from_str::<String>(old).expect("it has been sealed").as_str() {
                "undefined" => Value::Null,
                json => from_json(json),
            }
        }
        Any::String(text) => Value::Text((**text).into()).plain(),
        Any::Buffer(encoded) => {
            decode(&mut Reader::new(encoded)).expect("the value has been checked").plain()
        }
        Any::Array(_) => Value::Foreign(SUBDOCUMENT),
        Any::Map(_) => Value::Foreign(EMBED),
    }
}

pub(super) fn write(value: &Value) -> Any {
    let mut encoded = Vec::new();
    encode(value, &mut encoded);
    if seal::is_wrapped(&encoded) {
        return Any::Buffer(encoded.into());
    }
    Any::decode(&mut Cursor::new(&encoded)).expect("it is a scalar in lib0's encoding")
}

/// `None` stands for no mark.
pub(super) fn read_mark(sealed: &Any) -> Option<Value> {
    let value = match sealed {
        Any::String(json) => from_json(json),
        other => read(other),
    };
    (value != Value::Null).then_some(value)
}

/// A format holds JSON, so bytes become an array, and a number that is not finite becomes no mark.
pub(super) fn write_mark(value: Option<&Value>) -> Any {
    match value.map(Value::to_json).unwrap_or_default() {
        serde_json::Value::Null => Any::Null,
        serde_json::Value::Bool(flag) => Any::Bool(flag),
        json => json.to_string().into(),
    }
}

/// JSON that only JavaScript reads, such as half of a surrogate pair, is given as a string.
fn from_json(json: &str) -> Value {
    let parsed = serde_json::from_str(json).map(|json| Value::from_json(&json));
    parsed.unwrap_or_else(|_| Value::Text(json.into())).plain()
}

/// lib0 writes an integer of more than 31 bits, such as a time, as a float.
fn number(float: f64) -> Value {
    let integer = float as i64;
    let is_integer = is_safe(integer) && (integer as f64).to_bits() == float.to_bits();
    if is_integer { Value::Int(integer) } else { Value::Float(float) }
}

fn is_safe(integer: i64) -> bool {
    integer.unsigned_abs() >> SAFE_BITS == 0
}

fn decode(reader: &mut Reader) -> Result<Value, WireError> {
    Ok(match reader.byte()? {
        TRUE => Value::Bool(true),
        FALSE => Value::Bool(false),
        INTEGER => {
            let first = reader.byte()?;
            let rest = if first & MORE == 0 { 0 } else { reader.var_uint()? };
            let size = (rest << FIRST_BITS | u64::from(first % NEGATIVE)) as f64;
            number(if first & NEGATIVE == 0 { size } else { -size })
        }
        FLOAT_32 => number(f32::from_be_bytes(reader.array()?).into()),
        FLOAT_64 => number(f64::from_be_bytes(reader.array()?)),
        BIG_INTEGER => Value::Int(i64::from_be_bytes(reader.array()?)),
        STRING => Value::Text(reader.var_str()?.into()),
        BUFFER => Value::Bytes(Bytes::copy_from_slice(reader.var_bytes()?)),
        ARRAY => {
            Value::List((0..reader.count()?).map(|_| decode(reader)).collect::<Result<_, _>>()?)
        }
        OBJECT => {
            let count = reader.count()?;
            let entry = |_| Ok((reader.var_str()?.to_owned(), decode(reader)?));
            Value::Map((0..count).map(entry).collect::<Result<_, _>>()?)
        }
        _ => Value::Null,
    })
}

fn encode(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Null | Value::Foreign(_) => out.put_u8(NULL),
        Value::Bool(flag) => out.put_u8(if *flag { TRUE } else { FALSE }),
        &Value::Int(integer) if integer.unsigned_abs() <= i32::MAX as u64 => {
            let (size, rest) = (integer.unsigned_abs(), integer.unsigned_abs() >> FIRST_BITS);
            let flags = if rest > 0 { MORE } else { 0 } | if integer < 0 { NEGATIVE } else { 0 };
            out.put_slice(&[INTEGER, flags | (size as u8 % NEGATIVE)]);
            if rest > 0 {
                out.put_var_uint(rest);
            }
        }
        &Value::Int(integer) if is_safe(integer) => encode(&Value::Float(integer as f64), out),
        Value::Int(integer) => {
            out.put_u8(BIG_INTEGER);
            out.put_i64(*integer);
        }
        Value::Float(float) => {
            out.put_u8(FLOAT_64);
            out.put_f64(*float);
        }
        Value::Bytes(bytes) => {
            out.put_u8(BUFFER);
            out.put_var_bytes(bytes);
        }
        Value::Text(text) => {
            out.put_u8(STRING);
            out.put_var_bytes(text.to_string().as_bytes());
        }
        Value::List(items) => {
            out.put_u8(ARRAY);
            out.put_var_uint(items.len() as u64);
            items.iter().for_each(|item| encode(item, out));
        }
        Value::Map(entries) => {
            out.put_u8(OBJECT);
            out.put_var_uint(entries.len() as u64);
            for (key, value) in entries {
                out.put_var_bytes(key.as_bytes());
                encode(value, out);
            }
        }
        Value::Plain(inner) => encode(inner, out),
    }
}
