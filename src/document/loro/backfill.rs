//! Cuts a backfill into pieces.

use std::iter;

use bytes::Bytes;
use loro::{Counter, CounterSpan, ExportMode, IdSpan, LoroDoc, PeerID, VersionVector};
use syncmux_bus::{
    Refusal,
    wire::{Reader, WireError},
};

use super::{
    envelope::{self, Envelope},
    export,
};

/// A client drops an update that takes over 10 s to arrive. This takes that long at 420 kbit/s.
const PIECE_BYTES: usize = 512 << 10;

/// Runs of `parts` that each fit in a piece, or are one part that is too large for any.
pub(in crate::document) fn pieces<'a, 'p>(
    mut parts: &'a [&'p [u8]],
) -> impl Iterator<Item = &'a [&'p [u8]]> {
    iter::from_fn(move || {
        let mut size = 0;
        let fitting = parts.iter().take_while(|part| {
            size += part.len();
            size <= PIECE_BYTES
        });
        parts.split_off(..fitting.count().max(1))
    })
}

/// What `doc` holds beyond `version`, in pieces.
pub(super) fn updates(doc: &LoroDoc, version: &VersionVector) -> Result<Vec<Bytes>, Refusal> {
    let mut blocks = Vec::new();
    let mut exports = vec![ExportMode::updates(version)];
    while let Some(mode) = exports.pop() {
        let update = export(doc, mode)?;
        let Envelope::Update(exported) = Envelope::open(&update)? else { continue };
        for block in exported {
            let (span, lamport) = extent(block)?;
            let CounterSpan { start, end } = span.counter;
            if block.len() <= PIECE_BYTES || end - start == 1 {
                blocks.push((lamport, update.slice_ref(block)));
                continue;
            }
            // The library bounds how many operations a block has, but not their size.
            let middle = start.midpoint(end);
            let halves = [(start, middle), (middle, end)];
            let range = |(start, end)| vec![IdSpan::new(span.peer, start, end)];
            exports.extend(halves.map(range).map(ExportMode::updates_in_range));
        }
    }
    // In this order few blocks wait for a later piece.
    blocks.sort_by_key(|&(lamport, _)| lamport);
    let blocks: Vec<&[u8]> = blocks.iter().map(|(_, block)| &**block).collect();
    Ok(pieces(&blocks).map(envelope::update).collect())
}

/// The operations of a block that the library has written, and the Lamport time of the first.
fn extent(block: &[u8]) -> Result<(IdSpan, u64), WireError> {
    let mut reader = Reader::new(block);
    let (start, length) = (reader.var_uint()? as Counter, reader.var_uint()? as Counter);
    let (lamport, _lamports, _changes) =
        (reader.var_uint()?, reader.var_uint()?, reader.var_uint()?);
    let mut header = Reader::new(reader.var_bytes()?);
    let (_peers, peer) = (header.var_uint()?, PeerID::from_le_bytes(header.array()?));
    Ok((IdSpan::new(peer, start, start + length), lamport))
}
