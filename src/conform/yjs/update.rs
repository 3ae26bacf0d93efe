//! Updates in format v1, read and written without a Yjs library.

use std::ops::Range;

use serde_json::{Value, json};
use syncmux_bus::wire::{Reader, Writer};

use super::wire::{Decoded, StateVector, framed};

/// The root text in which cases write. No application is likely to have one of this name.
pub(super) const ROOT: &str = "syncmux-conform";

/// Far above real values, and far below what the stack holds.
const MAX_DEPTH: usize = 256;

/// By the low five bits of a block's first byte.
const KINDS: [&str; 11] =
    ["gc", "deleted", "json", "binary", "string", "embed", "format", "type", "any", "doc", "skip"];
pub(super) const STRING: u8 = 4;
const SKIP: u8 = 10;
pub(super) const HAS_LEFT: u8 = 0x80;
const HAS_RIGHT: u8 = 0x40;
pub(super) const HAS_KEY: u8 = 0x20;

#[derive(Default)]
pub(super) struct Update {
    pub(super) blocks: Vec<Block>,
    /// Clients and their clocks.
    pub(super) deleted: Vec<(u64, Range<u64>)>,
}

/// What Yjs calls a struct.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Block {
    pub(super) client: u64,
    pub(super) clocks: Range<u64>,
    kind: u8,
    left: Option<(u64, u64)>,
    right: Option<(u64, u64)>,
    /// A root's name, a container's id, or null where the neighbours tell.
    parent: Value,
    key: Option<String>,
    /// As it is on the wire.
    content: Vec<u8>,
}

impl Update {
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, String> {
        Self::read(Reader::new(bytes))
            .map_err(|why| format!("the update is not in format v1: {why}"))
    }

    /// Where each client's blocks end.
    pub(super) fn ends(&self) -> StateVector {
        self.blocks.iter().map(|block| (block.client, block.clocks.end)).collect()
    }

    pub(super) fn fields(&self) -> Value {
        let range = |(client, clocks): &(u64, Range<u64>)| {
            let length = clocks.end - clocks.start;
            json!({ "client": client, "clock": clocks.start, "length": length })
        };
        json!({
            "blocks": Vec::from_iter(self.blocks.iter().map(Block::fields)),
            "deleted": Vec::from_iter(self.deleted.iter().map(range)),
        })
    }

    fn read(mut reader: Reader) -> Decoded<Self> {
        let mut update = Self::default();
        for _ in 0..reader.count()? {
            let (count, (client, mut clock)) = (reader.count()?, read_id(&mut reader)?);
            for _ in 0..count {
                let block = Block::read(&mut reader, client, clock)?;
                clock = block.clocks.end;
                update.blocks.extend((block.kind != SKIP).then_some(block));
            }
        }
        for _ in 0..reader.count()? {
            let client = reader.var_uint()?;
            for _ in 0..reader.count()? {
                update.deleted.push((client, span(reader.var_uint()?, reader.var_uint()?)?));
            }
        }
        reader.finish()?;
        Ok(update)
    }
}

impl Block {
    /// The content, if it is a string.
    pub(super) fn text(&self) -> Option<&str> {
        Reader::new(&self.content).var_str().ok().filter(|_| self.kind == STRING)
    }

    pub(super) fn fields(&self) -> Value {
        let mut fields = json!({
            "client": self.client,
            "clock": self.clocks.start,
            "length": self.clocks.end - self.clocks.start,
            "kind": KINDS[usize::from(self.kind)],
            "left": self.left,
            "right": self.right,
            "parent": self.parent,
            "key": self.key,
            "content": self.text().map_or_else(|| hex::encode(&self.content), str::to_owned),
        });
        fields.as_object_mut().expect("it is an object").retain(|_, value| !value.is_null());
        fields
    }

    fn read(reader: &mut Reader, client: u64, clock: u64) -> Decoded<Self> {
        let info = reader.byte()?;
        let mut block = Self { client, kind: info & 0x1f, ..Self::default() };
        if !matches!(block.kind, 0 | SKIP) {
            block.left = (info & HAS_LEFT != 0).then(|| read_id(reader)).transpose()?;
            block.right = (info & HAS_RIGHT != 0).then(|| read_id(reader)).transpose()?;
            if info & (HAS_LEFT | HAS_RIGHT) == 0 {
                block.parent = match reader.var_uint()? {
                    1 => json!(reader.var_str()?),
                    _ => json!(read_id(reader)?),
                };
                let key = (info & HAS_KEY != 0).then(|| reader.var_str()).transpose()?;
                block.key = key.map(str::to_owned);
            }
        }
        let content = reader.rest();
        block.clocks = span(clock, read_content(reader, block.kind)?)?;
        block.content = content[..content.len() - reader.rest().len()].to_vec();
        Ok(block)
    }
}

/// An update with one client's blocks, each already encoded.
pub(super) fn of_blocks(client: u64, clock: u64, blocks: &[Vec<u8>]) -> Vec<u8> {
    [numbers(&[1, blocks.len() as u64, client, clock]), blocks.concat(), vec![0]].concat()
}

/// `client` types `text` in the root text, behind what it has typed there so far.
pub(super) fn typing(client: u64, clock: u64, text: &str) -> Vec<u8> {
    let head = match clock {
        0 => framed(&[STRING, 1], ROOT.as_bytes()),
        _ => [vec![STRING | HAS_LEFT], numbers(&[client, clock - 1])].concat(),
    };
    of_blocks(client, clock, &[framed(&head, text.as_bytes())])
}

pub(super) fn deletion(client: u64, clocks: Range<u64>) -> Vec<u8> {
    numbers(&[0, 1, client, 1, clocks.start, clocks.end - clocks.start])
}

pub(super) fn numbers(numbers: &[u64]) -> Vec<u8> {
    let mut bytes = Vec::new();
    numbers.iter().for_each(|&number| bytes.put_var_uint(number));
    bytes
}

fn read_id(reader: &mut Reader) -> Decoded<(u64, u64)> {
    Ok((reader.var_uint()?, reader.var_uint()?))
}

fn span(clock: u64, length: u64) -> Decoded<Range<u64>> {
    Ok(clock..clock.checked_add(length).ok_or("a clock is too large")?)
}

/// Returns how many clocks the content takes.
fn read_content(reader: &mut Reader, kind: u8) -> Decoded<u64> {
    match KINDS.get(usize::from(kind)).copied() {
        Some("gc" | "deleted" | "skip") => return Ok(reader.var_uint()?),
        Some("string") => return Ok(reader.var_str()?.encode_utf16().count() as u64),
        Some(list @ ("json" | "any")) => {
            let count = reader.count()?;
            for _ in 0..count {
                if list == "any" { skip_value(reader, 0)? } else { _ = reader.var_str()? }
            }
            return Ok(count as u64);
        }
        Some("binary" | "embed") => _ = reader.var_bytes()?,
        Some("format") => _ = (reader.var_str()?, reader.var_str()?),
        Some("type") => match reader.var_uint()? {
            // An XML element and a hook have a name.
            3 | 5 => _ = reader.var_str()?,
            0..=6 => {}
            other => return Err(format!("there is no shared type {other}").into()),
        },
        Some("doc") => _ = (reader.var_str()?, skip_value(reader, 0)?),
        _ => return Err(format!("there is no content of kind {kind}").into()),
    }
    Ok(1)
}

/// One of lib0's tagged values.
fn skip_value(reader: &mut Reader, depth: usize) -> Decoded<()> {
    match reader.byte()? {
        _ if depth == MAX_DEPTH => return Err("a value is nested too deeply".into()),
        120 | 121 | 126 | 127 => {}
        125 => _ = reader.var_uint()?,
        124 => _ = reader.take(4)?,
        122 | 123 => _ = reader.take(8)?,
        116 | 119 => _ = reader.var_bytes()?,
        tag @ (117 | 118) => {
            for _ in 0..reader.count()? {
                if tag == 118 {
                    reader.var_str()?;
                }
                skip_value(reader, depth + 1)?;
            }
        }
        tag => return Err(format!("there is no value with the tag {tag}").into()),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_of_the_published_client_is_opened_up() {
        let update = Update::decode(&hex::decode("010101000401017402686900").unwrap()).unwrap();
        let block = json!({
            "client": 1, "clock": 0, "length": 2, "kind": "string", "parent": "t", "content": "hi",
        });
        assert_eq!(update.fields(), json!({ "blocks": [block], "deleted": [] }));
        assert_eq!(hex::encode(deletion(1, 0..1)), "000101010001");
    }

    #[test]
    fn a_damaged_update_is_an_error_and_no_panic() {
        let sound = typing(300, 7, "a🦊");
        assert_eq!(Update::decode(&sound).unwrap().ends(), [(300, 10)].into());
        assert!((0..sound.len()).all(|end| Update::decode(&sound[..end]).is_err()));
        let nested = [vec![8 | HAS_LEFT, 1, 0, 1], [117, 1].repeat(100_000)].concat();
        assert!(Update::decode(&of_blocks(1, 1, &[nested])).is_err());
        assert!(Update::decode(&typing(1, u64::MAX, "a")).is_err());
    }
}
