//! The key-value tables of a snapshot, whose pages are compressed with LZ4.

use std::{
    io::{self, Read},
    ops::Bound,
};

use bytes::Bytes;
use loro::kv_store::{mem_store::MemKvConfig, sstable::SsTable};
use lz4_flex::frame::FrameDecoder;
use syncmux_bus::{
    Refusal,
    wire::{Reader, WireError},
};

use super::Screen;

/// In a page's flags: it holds one value, and so names no last key.
const SINGLE_VALUE: u8 = 0x80;

/// What a page counts as at least, since each sets up a decoder. Real ones hold 4 KiB.
const MIN_PAGE_BYTES: usize = 512;

impl Screen {
    /// The entries of a table, once it is known that they are not too large to unpack.
    pub(super) fn table(&mut self, table: &[u8]) -> Result<Vec<(Bytes, Bytes)>, Refusal> {
        if table.is_empty() {
            return Ok(Vec::new());
        }
        for (page, is_compressed) in pages(table)? {
            let room = (self.limits.update_size - self.unpacked) as u64;
            let size = if is_compressed {
                let mut unpacked = FrameDecoder::new(page).take(room.saturating_add(1));
                io::copy(&mut unpacked, &mut io::sink()).map_err(Refusal::invalid)? as usize
            } else {
                page.len()
            };
            self.unpack(size.max(MIN_PAGE_BYTES))?;
        }

        // A scan panics on a malformed page unless all of them have been validated.
        let table = Bytes::copy_from_slice(table);
        SsTable::import_all(table.clone(), true).map_err(Refusal::invalid)?;
        let mut store = MemKvConfig::new().build();
        store.import_all_unchecked(table).map_err(Refusal::invalid)?;
        let entries = store.scan(Bound::Unbounded, Bound::Unbounded);
        entries.map(|(key, value)| self.decode(key.len()).map(|()| (key, value))).collect()
    }
}

/// Each page without its checksum, and whether it is compressed. The table ends with the offset of
/// the index of its pages.
fn pages(table: &[u8]) -> Result<Vec<(&[u8], bool)>, WireError> {
    let offset = |bytes| u32::from_le_bytes(bytes) as usize;
    let skip_key = |index: &mut Reader| {
        let length = u16::from_le_bytes(index.array()?);
        index.take(length.into()).map(drop)
    };
    let mut end = offset(*table.last_chunk().ok_or(WireError::Truncated)?);
    let mut index = Reader::new(table.get(end..).ok_or(WireError::Truncated)?);
    let mut starts = Vec::new();
    for _ in 0..u32::from_le_bytes(index.array()?) {
        let start = offset(index.array()?);
        skip_key(&mut index)?;
        let flags = index.byte()?;
        if flags & SINGLE_VALUE == 0 {
            skip_key(&mut index)?;
        }
        starts.push((start, flags & !SINGLE_VALUE != 0));
    }
    let page = |(start, is_compressed)| {
        let page = table.get(start..end).and_then(<[u8]>::split_last_chunk::<4>);
        end = start;
        page.map(|(page, _checksum)| (page, is_compressed)).ok_or(WireError::Truncated)
    };
    starts.into_iter().rev().map(page).collect()
}
