//! Splits an update into changes. The library's own `load_incremental` reports success whatever it
//! is given, so it is never used.

use std::panic;

use automerge::{Automerge, Bundle, Change, ChangeHash, LoadOptions};
use sha2::{Digest, Sha256};
use syncmux_bus::{
    Refusal,
    wire::{Reader, Writer},
};

use super::{
    TEXT_ENCODING,
    budget::{Budget, ROWS_PER_CHANGE},
    columns::Layout,
    ledger::{self, Ledger},
    operations::Operations,
};

const MAGIC: [u8; 4] = [0x85, 0x6f, 0x4a, 0x83];

pub(super) const DOCUMENT: u8 = 0;
pub(super) const CHANGE: u8 = 1;
pub(super) const COMPRESSED_CHANGE: u8 = 2;
pub(super) const BUNDLE: u8 = 3;

/// Each change of a saved document gets its own copy of its actor's id. Real ids have 16 bytes.
const MAX_ACTOR_BYTES: usize = 128;

/// The changes in `update` that `ledger` lacks. Each is well formed, but may not fit the document.
pub(super) fn unpack(
    update: &[u8],
    ledger: &Ledger,
    budget: &mut Budget,
) -> Result<Vec<Change>, Refusal> {
    budget.spend_bytes(update.len())?;
    let (mut reader, mut changes) = (Reader::new(update), Vec::new());
    while !reader.rest().is_empty() {
        let Chunk { kind, checksum, body, whole } = Chunk::read(&mut reader)?;
        let inflated = (kind == COMPRESSED_CHANGE).then(|| budget.inflate(body)).transpose()?;
        let (kind, body) = inflated.as_deref().map_or((kind, body), |body| (CHANGE, body));
        let hash = hash(kind, body);
        if !hash.0.starts_with(&checksum) {
            return Err(Refusal::invalid("a chunk has the wrong checksum"));
        }
        match kind {
            CHANGE if ledger.contains(&hash) => {}
            CHANGE => changes.push(read_change(body, budget)?),
            DOCUMENT | BUNDLE => {
                for change in expand(kind, body, whole, ledger, budget)? {
                    if !ledger.contains(&change.hash()) {
                        // The chunk has been paid for as a whole.
                        changes.push(read_change(body_of(&change)?, &mut Budget::unlimited())?);
                    }
                }
            }
            _ => return Err(Refusal::invalid(format_args!("unknown chunk type {kind}"))),
        }
    }
    Ok(changes)
}

pub(super) fn is_document(update: &[u8]) -> bool {
    Chunk::read(&mut Reader::new(update))
        .is_ok_and(|chunk| chunk.kind == DOCUMENT && chunk.whole.len() == update.len())
}

pub(super) fn load(saved: &[u8]) -> Result<Automerge, Refusal> {
    Automerge::load_with_options(saved, LoadOptions::new().text_encoding(TEXT_ENCODING))
        .map_err(|fault| Refusal::invalid(format_args!("a document does not load: {fault}")))
}

/// Puts each change after its dependencies and after every operation that it names. These differ:
/// an edit of the past (`changeAt`) may be anchored to a mark that is not among its ancestors.
pub(super) fn in_order(mut changes: Vec<Change>) -> Vec<Change> {
    changes.sort_by_cached_key(Change::start_op);
    changes
}

pub(super) fn body_of(change: &Change) -> Result<&[u8], Refusal> {
    Ok(Chunk::read(&mut Reader::new(change.raw_bytes()))?.body)
}

/// A chunk with the right checksum around `body`.
pub(super) fn seal(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut chunk = [&MAGIC, &hash(kind, body).0[..4], &[kind]].concat();
    chunk.put_var_bytes(body);
    chunk
}

pub(super) fn read_hashes(reader: &mut Reader<'_>) -> Result<Vec<ChangeHash>, Refusal> {
    (0..reader.count()?).map(|_| Ok(ChangeHash(reader.array()?))).collect()
}

pub(super) fn read_actor<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Refusal> {
    let actor = reader.var_bytes()?;
    if actor.len() > MAX_ACTOR_BYTES {
        return Err(ledger::too_many(MAX_ACTOR_BYTES, "bytes in an actor id"));
    }
    Ok(actor)
}

pub(super) fn read_actors<'a>(reader: &mut Reader<'a>) -> Result<Vec<&'a [u8]>, Refusal> {
    let count = reader.count()?;
    ledger::check_clocks(count as u64, count as u64)?;
    (0..count).map(|_| read_actor(reader)).collect()
}

struct Chunk<'a> {
    kind: u8,
    checksum: [u8; 4],
    body: &'a [u8],
    whole: &'a [u8],
}

impl<'a> Chunk<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self, Refusal> {
        let start = reader.rest();
        if reader.array()? != MAGIC {
            return Err(Refusal::invalid("an update is not made of Automerge chunks"));
        }
        let (checksum, kind, body) = (reader.array()?, reader.byte()?, reader.var_bytes()?);
        Ok(Self { kind, checksum, body, whole: &start[..start.len() - reader.rest().len()] })
    }
}

fn hash(kind: u8, body: &[u8]) -> ChangeHash {
    let mut header = vec![kind];
    header.put_var_uint(body.len() as u64);
    ChangeHash(Sha256::new().chain_update(header).chain_update(body).finalize().into())
}

fn read_change(body: &[u8], budget: &mut Budget) -> Result<Change, Refusal> {
    let operations = Operations::of(body)?;
    budget.spend_columns(operations.columns(), 1)?;
    operations.visit(|_| Ok(()))?;
    Change::try_from(&seal(CHANGE, body)[..]).map_err(Refusal::invalid)
}

/// The changes in a saved document or a bundle. A peer's document is never adopted whole: the
/// library does not check that its operations are in order.
fn expand(
    kind: u8,
    body: &[u8],
    whole: &[u8],
    ledger: &Ledger,
    budget: &mut Budget,
) -> Result<Vec<Change>, Refusal> {
    let reader = &mut Reader::new(body);
    let (actors, changes, operations);
    if kind == DOCUMENT {
        actors = read_actors(reader)?;
        if read_hashes(reader)?.iter().all(|head| ledger.contains(head)) {
            return Ok(Vec::new());
        }
        let layouts = (Layout::read(reader)?, Layout::read(reader)?);
        (changes, operations) = (layouts.0.columns(reader)?, layouts.1.columns(reader)?);
    } else {
        read_hashes(reader)?;
        actors = read_actors(reader)?;
        changes = Layout::read(reader)?.columns(reader)?;
        operations = Layout::read(reader)?.columns(reader)?;
    }
    budget.spend_columns(&operations, 1)?;
    ledger::check_clocks(actors.len() as u64, budget.spend_columns(&changes, ROWS_PER_CHANGE)?)?;

    // This touches no replica, so a panic needs no rebuild.
    let expanded = panic::catch_unwind(|| match kind {
        DOCUMENT => Ok(load(whole)?.get_changes(&[])),
        _ => Bundle::try_from(whole)
            .map_err(Refusal::invalid)?
            .to_changes()
            .map_err(Refusal::invalid),
    });
    expanded.unwrap_or_else(|_| Err(Refusal::invalid("a chunk's columns contradict each other")))
}
