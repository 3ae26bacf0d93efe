//! Rewrites an update from format v2, which keeps each field in a column, into format v1.
//!
//! yrs could do it, but would change values on the way (see [`super::seal`]). Here they keep their
//! bytes. What comes out has not been screened.

use serde_json::{Map, Value};
use syncmux_bus::wire::{Reader, Writer};

use super::{
    block::container::{XML_ELEMENT, XML_HOOK},
    update::{COLLECTED, HAS_KEY, HAS_LEFT, HAS_RIGHT, SKIP},
    value,
};

/// A run in a column can claim any length. This is eight times the default `update_size`.
const OUTPUT_BYTES: usize = 512 << 20;

struct Converter<'a> {
    key_numbers: Column<'a>,
    clients: Column<'a>,
    left_clocks: Column<'a>,
    right_clocks: Column<'a>,
    infos: Column<'a>,
    parent_kinds: Column<'a>,
    containers: Column<'a>,
    lengths: Column<'a>,
    /// All strings in one, and their lengths in UTF-16.
    text: &'a str,
    text_lengths: Column<'a>,
    keys: Vec<&'a str>,
    rest: Reader<'a>,
    nesting: usize,
    out: Vec<u8>,
}

/// Numbers in runs.
struct Column<'a> {
    reader: Reader<'a>,
    coding: Coding,
    value: i64,
    step: i64,
    left: u64,
}

#[derive(Clone, Copy)]
enum Coding {
    /// A byte and a count, which the last run lacks.
    Bytes,
    /// A number, whose sign says that a count follows.
    Numbers,
    /// A step from the last number, whose lowest bit says that a count follows.
    Steps,
}

/// `None` unless `bytes` are exactly one update in v2, with content that v1 can hold.
pub(super) fn to_v1(bytes: &[u8], nesting: usize) -> Option<Vec<u8>> {
    let mut rest = Reader::new(bytes.strip_prefix(&[0])?);
    let mut column = |coding| {
        let reader = Reader::new(rest.var_bytes().ok()?);
        Some(Column { reader, coding, value: 0, step: 0, left: 0 })
    };
    let (key_numbers, clients) = (column(Coding::Steps)?, column(Coding::Numbers)?);
    let (left_clocks, right_clocks) = (column(Coding::Steps)?, column(Coding::Steps)?);
    let (infos, mut text_lengths) = (column(Coding::Bytes)?, column(Coding::Numbers)?);
    let mut converter = Converter {
        parent_kinds: column(Coding::Bytes)?,
        containers: column(Coding::Numbers)?,
        lengths: column(Coding::Numbers)?,
        text: text_lengths.reader.var_str().ok()?,
        keys: Vec::new(),
        out: Vec::new(),
        key_numbers,
        clients,
        left_clocks,
        right_clocks,
        infos,
        text_lengths,
        rest,
        nesting,
    };
    converter.blocks()?;
    converter.deletions()?;
    converter.rest.finish().ok().map(|()| converter.out)
}

impl<'a> Converter<'a> {
    fn blocks(&mut self) -> Option<()> {
        for _ in 0..self.copy_number()? {
            let count = self.copy_number()?;
            self.clients.copy(&mut self.out)?;
            self.copy_number()?;
            for _ in 0..count {
                let info = self.infos.next()? as u8;
                self.out.push(info);
                match info {
                    COLLECTED => _ = self.lengths.copy(&mut self.out)?,
                    SKIP => _ = self.copy_number()?,
                    _ => self.link(info).and_then(|()| self.content(info))?,
                }
            }
        }
        Some(())
    }

    fn link(&mut self, info: u8) -> Option<()> {
        let has_parent = info & (HAS_LEFT | HAS_RIGHT) == 0;
        let is_in_root = has_parent && self.parent_kinds.copy(&mut self.out)? == 1;
        if is_in_root {
            self.copy_string()?;
        } else if has_parent || info & HAS_LEFT != 0 {
            self.clients.copy(&mut self.out)?;
            self.left_clocks.copy(&mut self.out)?;
        }
        if info & HAS_RIGHT != 0 {
            self.clients.copy(&mut self.out)?;
            self.right_clocks.copy(&mut self.out)?;
        }
        if has_parent && info & HAS_KEY != 0 {
            self.copy_string()?;
        }
        Some(())
    }

    /// The numbers are those of [`Kind`](super::block::Kind).
    fn content(&mut self, info: u8) -> Option<()> {
        match info & !(HAS_LEFT | HAS_RIGHT | HAS_KEY) {
            1 => self.lengths.copy(&mut self.out).map(drop),
            2 => (0..self.lengths.copy(&mut self.out)?).try_for_each(|_| self.copy_string()),
            3 => self.rest.var_bytes().ok().map(|bytes| self.out.put_var_bytes(bytes)),
            4 => self.copy_string(),
            5 => self.copy_as_json(),
            6 => self.copy_key().and_then(|()| self.copy_as_json()),
            7 => match u8::try_from(self.containers.copy(&mut self.out)?).ok()? {
                XML_ELEMENT | XML_HOOK => self.copy_key(),
                _ => Some(()),
            },
            8 => (0..self.lengths.copy(&mut self.out)?).try_for_each(|_| self.copy_value()),
            9 => self.copy_string().and_then(|()| self.copy_value()),
            _ => None,
        }
    }

    /// In v2 a span starts from the end of the last, and its length is one less.
    fn deletions(&mut self) -> Option<()> {
        for _ in 0..self.copy_number()? {
            self.copy_number()?;
            let mut end = 0u64;
            for _ in 0..self.copy_number()? {
                let start = end.checked_add(self.rest.var_uint().ok()?)?;
                end = start.checked_add(self.rest.var_uint().ok()?)?.checked_add(1)?;
                self.out.put_var_uint(start);
                self.out.put_var_uint(end - start);
            }
        }
        Some(())
    }

    fn copy_number(&mut self) -> Option<u64> {
        self.rest.var_uint().ok().inspect(|&number| self.out.put_var_uint(number))
    }

    fn copy_string(&mut self) -> Option<()> {
        let string = self.string()?;
        self.put_string(string)
    }

    fn copy_key(&mut self) -> Option<()> {
        let number = usize::try_from(self.key_numbers.next()?).ok()?;
        let key = match self.keys.get(number) {
            Some(key) => *key,
            None => self.string().inspect(|key| self.keys.push(key))?,
        };
        self.put_string(key)
    }

    fn copy_value(&mut self) -> Option<()> {
        value::read(&mut self.rest, self.nesting).ok().map(|value| self.out.extend(value))
    }

    fn copy_as_json(&mut self) -> Option<()> {
        let value = value::read(&mut self.rest, self.nesting).ok()?;
        self.put_string(&json(&mut Reader::new(value))?.to_string())
    }

    fn string(&mut self) -> Option<&'a str> {
        let (mut units, mut rest) = (self.text_lengths.next()?, self.text.chars());
        while units > 0 {
            units = units.checked_sub(rest.next()?.len_utf16() as u64)?;
        }
        let string = &self.text[..self.text.len() - rest.as_str().len()];
        self.text = rest.as_str();
        Some(string)
    }

    fn put_string(&mut self, string: &str) -> Option<()> {
        (self.out.len() < OUTPUT_BYTES).then(|| self.out.put_var_bytes(string.as_bytes()))
    }
}

impl Column<'_> {
    fn copy(&mut self, out: &mut Vec<u8>) -> Option<u64> {
        self.next().filter(|_| out.len() < OUTPUT_BYTES).inspect(|&it| out.put_var_uint(it))
    }

    fn next(&mut self) -> Option<u64> {
        if self.left == 0 {
            self.start_run()?;
        }
        self.left -= 1;
        self.value = self.value.checked_add(self.step)?;
        self.value.try_into().ok()
    }

    fn start_run(&mut self) -> Option<()> {
        let reader = &mut self.reader;
        let has_count = match self.coding {
            Coding::Bytes => {
                self.value = reader.byte().ok()?.into();
                let is_last = reader.rest().is_empty();
                self.left =
                    if is_last { u64::MAX } else { reader.var_uint().ok()?.checked_add(1)? };
                return Some(());
            }
            Coding::Numbers => {
                let (is_negative, magnitude) = signed(reader)?;
                self.value = magnitude;
                is_negative
            }
            Coding::Steps => {
                let step = integer(reader)?;
                self.step = step >> 1;
                step & 1 == 1
            }
        };
        self.left = if has_count { reader.var_uint().ok()?.checked_add(2)? } else { 1 };
        Some(())
    }
}

/// The sign is apart, since minus zero starts a run of zeros.
fn signed(reader: &mut Reader) -> Option<(bool, i64)> {
    let first = reader.byte().ok()?;
    let high = if first & 0x80 == 0 { 0 } else { reader.var_uint().ok()? };
    Some((first & 0x40 != 0, i64::try_from(high).ok()?.checked_mul(64)? | i64::from(first & 0x3f)))
}

fn integer(reader: &mut Reader) -> Option<i64> {
    signed(reader).map(|(is_negative, size)| if is_negative { -size } else { size })
}

/// A value whose depth has been checked, as `JSON.stringify` would write it for v1.
fn json(reader: &mut Reader) -> Option<Value> {
    Some(match reader.byte().ok()? {
        value::NULL | value::UNDEFINED => Value::Null,
        tag @ (value::TRUE | value::FALSE) => (tag == value::TRUE).into(),
        value::INTEGER => integer(reader)?.into(),
        value::FLOAT_32 => f64::from(f32::from_be_bytes(reader.array().ok()?)).into(),
        value::FLOAT_64 => f64::from_be_bytes(reader.array().ok()?).into(),
        value::STRING => reader.var_str().ok()?.into(),
        value::ARRAY => (0..reader.count().ok()?).map(|_| json(reader)).collect::<Option<_>>()?,
        value::OBJECT => {
            let mut object = Map::new();
            for _ in 0..reader.count().ok()? {
                let key = reader.var_str().ok()?.to_owned();
                let is_defined = reader.rest().first() != Some(&value::UNDEFINED);
                object.extend(Some((key, json(reader)?)).filter(|_| is_defined));
            }
            object.into()
        }
        _ => return None,
    })
}
