//! Cuts a backfill into pieces.

use std::iter;

use bytes::Bytes;
use syncmux_bus::{Refusal, wire::Reader};

use super::envelope::{self, Envelope};

/// A client drops an update that takes over 10 s to arrive. This much takes that long at 420 kbit/s.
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

/// Makes several updates of a large one, and none of one that is empty.
pub(super) fn split(update: &[u8]) -> Result<Vec<Bytes>, Refusal> {
    let Envelope::Update(mut blocks) = Envelope::open(update)? else {
        return Ok(vec![Bytes::copy_from_slice(update)]);
    };
    // The library sorts blocks by peer. In this order few wait for a later piece.
    blocks.sort_by_cached_key(|block| first_lamport(block));
    Ok(pieces(&blocks).map(envelope::update).collect())
}

/// The third number in a block.
fn first_lamport(block: &[u8]) -> Option<u64> {
    let mut reader = Reader::new(block);
    iter::from_fn(|| reader.var_uint().ok()).nth(2)
}
