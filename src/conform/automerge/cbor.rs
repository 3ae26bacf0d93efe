//! CBOR as the stock client reads it. It keeps the differences that a JavaScript peer can see and
//! that general decoders drop: `undefined`, and integers of eight bytes.

use serde_json::{Value, json};
use syncmux_bus::wire::Reader;

/// Decoding recurses. Messages nest four deep, and the rest is for applications' payloads.
const MAX_DEPTH: usize = 64;

const INDEFINITE: u8 = 31;
const BREAK: u8 = 0xff;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Cbor {
    Integer(i64),
    /// An integer written in eight bytes, whatever its size.
    BigInt(i128),
    Float(f64),
    Bytes(Vec<u8>),
    Text(String),
    List(Vec<Cbor>),
    Map(Vec<(Cbor, Cbor)>),
    Tagged(u64, Box<Cbor>),
    Bool(bool),
    Null,
    Undefined,
}

/// How the length of a map is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MapHeader {
    Shortest,
    SixteenBits,
}

type Decoded<T> = Result<T, Box<dyn std::error::Error>>;

impl Cbor {
    pub(super) fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Cbor)>) -> Self {
        Self::Map(fields.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    pub(super) fn list(items: impl IntoIterator<Item: Into<Cbor>>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    /// Exactly one value.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, String> {
        let mut reader = Reader::new(bytes);
        let value = read(&mut reader, 0).map_err(|why| format!("bad CBOR: {why}"))?;
        match reader.rest().len() {
            0 => Ok(value),
            left => Err(format!("{left} bytes follow the CBOR value")),
        }
    }

    pub(super) fn encode(&self, header: MapHeader) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(header, &mut out);
        out
    }

    /// A map's value, unless it is absent or `undefined`.
    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        let Self::Map(fields) = self else { return None };
        let (_, value) = fields.iter().rfind(|(name, _)| name.as_text() == Some(key))?;
        Some(value).filter(|value| **value != Self::Undefined)
    }

    pub(super) fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// With or without the tag of a `Uint8Array`.
    pub(super) fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Tagged(64, inner) => inner.as_bytes(),
            _ => None,
        }
    }

    pub(super) fn as_number(&self) -> Option<f64> {
        match *self {
            Self::Integer(number) => Some(number as f64),
            Self::BigInt(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            _ => None,
        }
    }

    pub(super) fn to_json(&self) -> Value {
        match self {
            Self::Integer(number) => json!(number),
            Self::BigInt(number) => json!({ "bigint": number.to_string() }),
            Self::Float(number) => json!(number),
            Self::Bytes(bytes) => json!(hex::encode(bytes)),
            Self::Text(text) => json!(text),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            // JSON keys are text, and quoting keys within keys would double their size each time.
            Self::Map(fields) if fields.iter().any(|(key, _)| key.as_text().is_none()) => {
                fields.iter().map(|(key, value)| json!([key.to_json(), value.to_json()])).collect()
            }
            Self::Map(fields) => {
                let field = |(key, value): &(Self, Self)| {
                    Some((key.as_text()?.to_owned(), value.to_json()))
                };
                fields.iter().filter_map(field).collect()
            }
            Self::Tagged(tag, value) => json!({ "tag": tag, "value": value.to_json() }),
            Self::Bool(value) => json!(value),
            Self::Null => Value::Null,
            Self::Undefined => json!("(undefined)"),
        }
    }

    fn write(&self, header: MapHeader, out: &mut Vec<u8>) {
        match self {
            Self::Integer(number @ 0..) => write_head(0, *number as u64, out),
            Self::Integer(number) => write_head(1, !*number as u64, out),
            Self::BigInt(number) => {
                let (first, argument) = if *number < 0 { (0x3b, !number) } else { (0x1b, *number) };
                out.push(first);
                out.extend((argument as u64).to_be_bytes());
            }
            Self::Float(number) => {
                out.push(0xfb);
                out.extend(number.to_be_bytes());
            }
            Self::Bytes(bytes) => {
                write_head(2, bytes.len() as u64, out);
                out.extend(bytes);
            }
            Self::Text(text) => {
                write_head(3, text.len() as u64, out);
                out.extend(text.as_bytes());
            }
            Self::List(items) => {
                write_head(4, items.len() as u64, out);
                items.iter().for_each(|item| item.write(header, out));
            }
            Self::Map(fields) => {
                match (header, u16::try_from(fields.len()).map(u16::to_be_bytes)) {
                    (MapHeader::SixteenBits, Ok([high, low])) => out.extend([0xb9, high, low]),
                    _ => write_head(5, fields.len() as u64, out),
                }
                for (key, value) in fields {
                    key.write(header, out);
                    value.write(header, out);
                }
            }
            Self::Tagged(tag, value) => {
                write_head(6, *tag, out);
                value.write(header, out);
            }
            Self::Bool(value) => out.push(0xf4 + u8::from(*value)),
            Self::Null => out.push(0xf6),
            Self::Undefined => out.push(0xf7),
        }
    }
}

impl From<&str> for Cbor {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Cbor {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<Vec<u8>> for Cbor {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes)
    }
}

fn write_head(major: u8, argument: u64, out: &mut Vec<u8>) {
    let (info, width) = match argument {
        ..24 => (argument as u8, 0),
        24..0x100 => (24, 1),
        0x100..0x1_0000 => (25, 2),
        0x1_0000..0x1_0000_0000 => (26, 4),
        _ => (27, 8),
    };
    out.push(major << 5 | info);
    out.extend(&argument.to_be_bytes()[8 - width..]);
}

fn read(reader: &mut Reader<'_>, depth: usize) -> Decoded<Cbor> {
    if depth > MAX_DEPTH {
        return Err(format!("it nests deeper than {MAX_DEPTH}").into());
    }
    let first = reader.byte()?;
    let (major, info) = (first >> 5, first & 31);
    let unreadable = || format!("the stock client reads no value that starts with {first:#04x}");
    let argument = match info {
        ..24 => u64::from(info),
        24..28 => {
            let bytes = reader.take(1 << (info - 24))?;
            bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
        }
        INDEFINITE if matches!(major, 4 | 5) => 0,
        _ => return Err(unreadable().into()),
    };
    let length = (info != INDEFINITE).then_some(argument);
    let inner = |reader: &mut Reader<'_>| read(reader, depth + 1);
    Ok(match (major, info) {
        (0, 27) => Cbor::BigInt(argument.into()),
        (1, 27) => Cbor::BigInt(!i128::from(argument)),
        (0, _) => Cbor::Integer(argument as i64),
        (1, _) => Cbor::Integer(!(argument as i64)),
        (2, _) => Cbor::Bytes(reader.take(argument.try_into()?)?.to_vec()),
        (3, _) => str::from_utf8(reader.take(argument.try_into()?)?)?.into(),
        (4, _) => Cbor::List(read_many(reader, length, inner)?),
        (5, _) => Cbor::Map(read_many(reader, length, |it| Ok((inner(it)?, inner(it)?)))?),
        (6, _) => Cbor::Tagged(argument, Box::new(inner(reader)?)),
        (_, 20 | 21) => Cbor::Bool(info == 21),
        (_, 22) => Cbor::Null,
        (_, 23) => Cbor::Undefined,
        (_, 25) => Cbor::Float(half_float(argument as u16)),
        (_, 26) => Cbor::Float(f32::from_bits(argument as u32).into()),
        (_, 27) => Cbor::Float(f64::from_bits(argument)),
        _ => return Err(unreadable().into()),
    })
}

/// Without a `length`, a break ends them.
fn read_many<T>(
    reader: &mut Reader<'_>,
    length: Option<u64>,
    read_one: impl Fn(&mut Reader<'_>) -> Decoded<T>,
) -> Decoded<Vec<T>> {
    let mut items = Vec::new();
    while length.map_or(reader.rest().first() != Some(&BREAK), |it| (items.len() as u64) < it) {
        items.push(read_one(reader)?);
    }
    if length.is_none() {
        reader.byte()?;
    }
    Ok(items)
}

fn half_float(bits: u16) -> f64 {
    let fraction = f64::from(bits & 0x3ff) / 1024.0;
    let size = match bits >> 10 & 31 {
        0 => fraction * 2f64.powi(-14),
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (1.0 + fraction) * 2f64.powi(i32::from(exponent) - 15),
    };
    if bits >> 15 == 1 { -size } else { size }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(text: &str) -> Result<Cbor, String> {
        Cbor::decode(&hex::decode(text).unwrap())
    }

    #[test]
    fn values_keep_their_kind() {
        for (text, value) in [
            ("1903e8", Cbor::Integer(1000)),
            ("3863", Cbor::Integer(-100)),
            ("1b0000000000000001", Cbor::BigInt(1)),
            ("3bffffffffffffffff", Cbor::BigInt(-(1 << 64))),
            ("fb3ff199999999999a", Cbor::Float(1.1)),
            ("d8404101", Cbor::Tagged(64, Box::new(vec![1].into()))),
            ("a1616182f7f5", Cbor::map([("a", Cbor::list([Cbor::Undefined, Cbor::Bool(true)]))])),
        ] {
            assert_eq!(hex::encode(value.encode(MapHeader::Shortest)), text);
            assert_eq!(decode(text), Ok(value));
        }
        assert_eq!(decode("9ff9c400ff"), Ok(Cbor::list([Cbor::Float(-4.0)])));
    }

    #[test]
    fn what_the_stock_client_cannot_read_is_an_error() {
        let deep = "81".repeat(MAX_DEPTH + 1) + "00";
        for text in ["", "0101", "ff", "7f6161ff", "9f01", "9bffffffffffffffff", &deep] {
            assert!(decode(text).is_err(), "{text}");
        }
    }
}
