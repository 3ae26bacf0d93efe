//! Reads v1 updates and state vectors. It takes only what Yjs and yrs read alike and without harm.

use std::borrow::Cow;

use syncmux_bus::{Cause, Refusal, wire::Reader};

use super::{
    block::{Block, Kind, Link, Parent, container},
    ids::{Client, Id, Span},
    update::{COLLECTED, HAS_KEY, HAS_LEFT, HAS_RIGHT, SKIP, Update, Version},
    value,
};
use crate::document::Limits;

/// yrs subtracts clocks as signed 32-bit integers. A clock counts one client's characters.
const MAX_CLOCK: u32 = i32::MAX as u32;

/// How many times `update_size` an update may take in memory. Blocks and values of a byte or two
/// would take a hundred times that; real ones average more than 16 bytes.
const MAX_GROWTH: usize = 16;

/// About the memory of a block in yrs. Deleting a span can make one too.
const BLOCK_MEMORY: usize = 256;
const VALUE_MEMORY: usize = 32;

enum Part<'a> {
    Block(Block<'a>),
    Deletion(Span),
}

/// Checks the whole of a peer's update, before any memory is spent on it.
pub(super) fn screen(bytes: &[u8], limits: Limits) -> Result<(), Refusal> {
    let mut memory = 0usize;
    walk(bytes, limits.nesting, |part| {
        let values = match part {
            Part::Block(Block { kind: Kind::Values | Kind::Json, len, .. }) => len as usize,
            _ => 0,
        };
        memory = memory.saturating_add(BLOCK_MEMORY + values * VALUE_MEMORY);
    })?;
    let limit = limits.update_size;
    if bytes.len() > limit || memory / MAX_GROWTH > limit {
        let size = bytes.len();
        let detail =
            format!("the update has {size} bytes, {memory} unpacked; update_size is {limit}");
        return Err(Refusal::new(Cause::TooLarge, detail));
    }
    Ok(())
}

/// Reads an update that has been screened, or that the gateway wrote.
pub(super) fn update(bytes: &[u8]) -> Result<Update<'_>, Refusal> {
    let mut update = Update::default();
    walk(bytes, usize::MAX, |part| match part {
        Part::Block(block) => update.blocks.push(block),
        Part::Deletion(span) => update.deletions.insert(span),
    })?;
    Ok(update)
}

/// Reads a state vector, and keeps the clients that are `known`. No bytes are the empty one.
pub(super) fn version(bytes: &[u8], known: impl Fn(Client) -> bool) -> Result<Version, Refusal> {
    let (mut reader, mut version) = (Reader::new(bytes), Version::new());
    for _ in 0..if bytes.is_empty() { 0 } else { reader.count()? } {
        let Id { client, clock } = id(&mut reader)?;
        if known(client) {
            version.insert(client, clock);
        }
    }
    reader.finish()?;
    Ok(version)
}

fn walk<'a>(
    bytes: &'a [u8],
    nesting: usize,
    mut visit: impl FnMut(Part<'a>),
) -> Result<(), Refusal> {
    let reader = &mut Reader::new(bytes);
    for _ in 0..reader.count()? {
        let count = reader.count()?;
        let mut next = id(reader)?;
        for _ in 0..count {
            next.clock = match reader.byte()? {
                SKIP => advance(next.clock, reader.var_uint()?)?,
                info => {
                    let block = block(reader, info, next, nesting)?;
                    let end = block.end();
                    visit(Part::Block(block));
                    end
                }
            };
        }
    }
    for _ in 0..reader.count()? {
        let client = client(reader)?;
        for _ in 0..reader.count()? {
            let start = advance(0, reader.var_uint()?)?;
            visit(Part::Deletion(Span { client, start, end: advance(start, reader.var_uint()?)? }));
        }
    }
    Ok(reader.clone().finish()?)
}

fn block<'a>(
    reader: &mut Reader<'a>,
    info: u8,
    id: Id,
    nesting: usize,
) -> Result<Block<'a>, Refusal> {
    let (link, kind) = match info {
        COLLECTED => (Link::Nowhere, Kind::Deleted),
        _ => (link(reader, info)?, kind(info & !(HAS_LEFT | HAS_RIGHT | HAS_KEY))?),
    };
    let (len, body) = content(reader, kind, nesting)?;
    let len = advance(id.clock, len)? - id.clock;
    if len == 0 {
        return Err(Refusal::invalid("a block is empty"));
    }
    let block = Block { id, len, link, kind, body: Cow::Borrowed(body) };
    if block.references().any(|other| other.client == id.client && other.clock >= id.clock) {
        return Err(Refusal::invalid("a block refers to itself or to a later one"));
    }
    Ok(block)
}

fn link<'a>(reader: &mut Reader<'a>, info: u8) -> Result<Link<'a>, Refusal> {
    let left = (info & HAS_LEFT != 0).then(|| id(reader)).transpose()?;
    let right = (info & HAS_RIGHT != 0).then(|| id(reader)).transpose()?;
    let keyed = info & HAS_KEY != 0;
    if left.is_some() || right.is_some() {
        return Ok(Link::Beside { left, right, keyed });
    }
    let parent = match reader.byte()? {
        0 => Parent::Nested(id(reader)?),
        1 => Parent::Root(reader.var_str()?.into()),
        other => return Err(Refusal::invalid(format_args!("unknown kind of parent {other}"))),
    };
    let key = keyed.then(|| reader.var_str()).transpose()?;
    Ok(Link::Inside { parent, key: key.map(Cow::Borrowed) })
}

fn kind(number: u8) -> Result<Kind, Refusal> {
    use Kind::*;
    let kinds = [Deleted, Json, Binary, Text, Embed, Format, Container, Values, Subdocument];
    let kind = kinds.into_iter().find(|&kind| kind as u8 == number);
    kind.ok_or_else(|| Refusal::invalid(format_args!("unknown kind of content {number}")))
}

/// Reads content, and returns its length in ids and its [body](Block::body).
fn content<'a>(
    reader: &mut Reader<'a>,
    kind: Kind,
    nesting: usize,
) -> Result<(u64, &'a [u8]), Refusal> {
    let len = match kind {
        Kind::Deleted => return Ok((reader.var_uint()?, &[])),
        Kind::Text => {
            let text = reader.var_str()?;
            let len = if text.is_ascii() { text.len() } else { text.encode_utf16().count() };
            return Ok((len as u64, text.as_bytes()));
        }
        Kind::Json | Kind::Values => reader.count()?,
        _ => 1,
    };
    let start = reader.rest();
    for _ in 0..len {
        element(reader, kind, nesting)?;
    }
    Ok((len as u64, &start[..start.len() - reader.rest().len()]))
}

fn element(reader: &mut Reader, kind: Kind, nesting: usize) -> Result<(), Refusal> {
    match kind {
        Kind::Values => _ = value::read(reader, nesting)?,
        Kind::Json => match reader.var_str()? {
            "undefined" => {}
            json => value::check_json(json, nesting)?,
        },
        Kind::Embed => value::check_json(reader.var_str()?, nesting)?,
        Kind::Format => {
            reader.var_str()?;
            value::check_json(reader.var_str()?, nesting)?;
        }
        Kind::Container => match reader.byte()? {
            container::XML_ELEMENT | container::XML_HOOK => _ = reader.var_str()?,
            container::ARRAY | container::MAP | container::TEXT => {}
            container::XML_FRAGMENT | container::XML_TEXT => {}
            other => return Err(Refusal::invalid(format_args!("unknown container type {other}"))),
        },
        Kind::Subdocument => {
            reader.var_str()?;
            if !value::read(reader, nesting)?.starts_with(&[value::OBJECT]) {
                return Err(Refusal::invalid("the options of a subdocument are not an object"));
            }
        }
        Kind::Binary => _ = reader.var_bytes()?,
        Kind::Deleted | Kind::Text => {}
    }
    Ok(())
}

fn id(reader: &mut Reader) -> Result<Id, Refusal> {
    Ok(Id::new(client(reader)?, advance(0, reader.var_uint()?)?))
}

fn client(reader: &mut Reader) -> Result<Client, Refusal> {
    match reader.var_uint()? {
        client if client >> value::SAFE_BITS == 0 => Ok(client),
        _ => Err(Refusal::invalid("a client id has more than 53 bits")),
    }
}

fn advance(clock: u32, by: u64) -> Result<u32, Refusal> {
    match u32::try_from(by.saturating_add(clock.into())) {
        Ok(clock @ ..=MAX_CLOCK) => Ok(clock),
        _ => Err(Refusal::invalid(format_args!("a clock passes {MAX_CLOCK}"))),
    }
}
