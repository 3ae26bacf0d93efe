//! CBOR as JavaScript clients write and read it. ciborium's own `Value` cannot tell `undefined`
//! from null, so this works on its headers.

use std::time::{Duration, SystemTime};

use ciborium_ll::{Decoder, Encoder, Header, simple};
use serde_json::{Map, Value};

use super::{MAX_DEPTH, number};

/// The tag of a `Date`: seconds since 1970.
const DATE: u64 = 1;

/// The year 10000, from which RFC 3339 has no dates.
const END_OF_DATES: Duration = Duration::from_secs(253_402_300_800);

/// Unreadable data, which front-ends do not let through, is null.
pub(in crate::bridge) fn decode(bytes: &[u8]) -> Value {
    Items(bytes).value(MAX_DEPTH).ok().flatten().unwrap_or_default()
}

pub(in crate::bridge) fn encode(value: &Value) -> Vec<u8> {
    let mut output = Output::default();
    output.value(value);
    output.0
}

#[derive(Default)]
pub(in crate::bridge) struct Output(pub(in crate::bridge) Vec<u8>);

impl Output {
    pub(in crate::bridge) fn map(&mut self, entries: usize) -> &mut Self {
        self.header(Header::Map(Some(entries)))
    }

    pub(in crate::bridge) fn text(&mut self, text: &str) -> &mut Self {
        self.header(Header::Text(Some(text.len()))).0.extend_from_slice(text.as_bytes());
        self
    }

    pub(in crate::bridge) fn undefined(&mut self) -> &mut Self {
        self.header(Header::Simple(simple::UNDEFINED))
    }

    pub(in crate::bridge) fn value(&mut self, value: &Value) -> &mut Self {
        match value {
            Value::Null => self.header(Header::Simple(simple::NULL)),
            Value::Bool(true) => self.header(Header::Simple(simple::TRUE)),
            Value::Bool(false) => self.header(Header::Simple(simple::FALSE)),
            // An integer of eight bytes would reach the app as a BigInt.
            Value::Number(number) => self.header(match number.as_i64().map(i32::try_from) {
                Some(Ok(small @ 0..)) => Header::Positive(small as u64),
                Some(Ok(small)) => Header::Negative(!small as u64),
                _ => Header::Float(number.as_f64().unwrap_or_default()),
            }),
            Value::String(text) => self.text(text),
            Value::Array(items) => {
                items.iter().fold(self.header(Header::Array(Some(items.len()))), Self::value)
            }
            Value::Object(entries) => entries
                .iter()
                .fold(self.map(entries.len()), |out, (key, value)| out.text(key).value(value)),
        }
    }

    fn header(&mut self, header: Header) -> &mut Self {
        Encoder::from(&mut self.0).push(header).expect("writing to memory cannot fail");
        self
    }
}

struct Items<'a>(&'a [u8]);

struct Unreadable;

impl<'a> Items<'a> {
    /// `None` is `undefined`. As in `JSON.stringify`, an object leaves it out and an array has null.
    fn value(&mut self, depth: usize) -> Result<Option<Value>, Unreadable> {
        let mut header = self.header()?;
        let mut is_date = false;
        while let Header::Tag(tag) = header {
            (is_date, header) = (tag == DATE, self.header()?);
        }
        let value = match header {
            Header::Positive(integer) => integer.into(),
            Header::Negative(inverse) => match i64::try_from(inverse) {
                Ok(inverse) => (!inverse).into(),
                Err(_) => number(-(inverse as f64)),
            },
            Header::Float(float) => number(float),
            Header::Simple(simple::FALSE) => false.into(),
            Header::Simple(simple::TRUE) => true.into(),
            Header::Simple(simple::UNDEFINED) => return Ok(None),
            Header::Simple(_) => Value::Null,
            Header::Bytes(Some(length)) => self.take(length)?.into(),
            Header::Text(Some(length)) => String::from_utf8_lossy(self.take(length)?).into(),
            Header::Array(_) | Header::Map(_) if depth == 0 => self.skip(header)?,
            Header::Array(mut left) => {
                let mut items = Vec::new();
                while self.has_next(&mut left) {
                    items.push(self.value(depth - 1)?.unwrap_or_default());
                }
                items.into()
            }
            Header::Map(mut left) => {
                let mut entries = Map::new();
                while self.has_next(&mut left) {
                    let key = match self.value(0)?.unwrap_or_default() {
                        Value::String(key) => key,
                        other => other.to_string(),
                    };
                    entries.extend(self.value(depth - 1)?.map(|value| (key, value)));
                }
                entries.into()
            }
            _ => return Err(Unreadable),
        };
        Ok(Some(if is_date { date(&value).unwrap_or(value) } else { value }))
    }

    /// Passes over a container without recursion, and stands in for it with null.
    fn skip(&mut self, mut header: Header) -> Result<Value, Unreadable> {
        let mut open = Vec::new();
        loop {
            match header {
                Header::Array(items) => open.push(items),
                Header::Map(entries) => open.push(entries.map(|entries| entries.saturating_mul(2))),
                Header::Tag(_) => open.push(Some(1)),
                Header::Bytes(length) | Header::Text(length) => {
                    _ = self.take(length.ok_or(Unreadable)?)?
                }
                _ => {}
            }
            while open.pop_if(|left| !self.has_next(left)).is_some() {}
            if open.is_empty() {
                return Ok(Value::Null);
            }
            header = self.header()?;
        }
    }

    /// Counts down a container's length, or looks for the break that ends one without.
    fn has_next(&mut self, left: &mut Option<usize>) -> bool {
        const BREAK: u8 = 0xff;
        match left {
            Some(left) => left.checked_sub(1).map(|less| *left = less).is_some(),
            None => self.0.strip_prefix(&[BREAK]).map(|rest| self.0 = rest).is_none(),
        }
    }

    fn header(&mut self) -> Result<Header, Unreadable> {
        Decoder::from(&mut self.0).pull().map_err(|_| Unreadable)
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], Unreadable> {
        self.0.split_off(..length).ok_or(Unreadable)
    }
}

fn date(seconds: &Value) -> Option<Value> {
    let millis = Some((seconds.as_f64()? * 1000.0).round()).filter(|&millis| millis >= 0.0)?;
    let since_1970 =
        Some(Duration::from_millis(millis as u64)).filter(|&time| time < END_OF_DATES)?;
    Some(humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since_1970).to_string().into())
}
