//! Changes that have been accepted, and that the library has not seen yet. It walks every object
//! that a call touches, so one call for thousands of keystrokes costs little more than one for each.

use std::mem;

use automerge::Change;

use super::budget::ROWS_PER_CHANGE;

/// Whoever next needs the document waits for the backlog. This is some 13,000 keystrokes, or about
/// a tenth of a second.
pub(super) const MAX_BACKLOG_ROWS: u64 = 1 << 16;

/// The same bound for changes with large values.
const MAX_BACKLOG_BYTES: usize = 2 << 20;

/// It keeps bytes, which take a fraction of the memory that parsed changes do.
#[derive(Default)]
pub(super) struct Backlog {
    chunks: Vec<u8>,
    lengths: Vec<usize>,
    rows: u64,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    pub(super) fn memory(&self) -> usize {
        self.chunks.capacity() + self.lengths.capacity() * size_of::<usize>()
    }

    /// Takes all of `changes`, or none if they would pass a bound.
    pub(super) fn try_extend(&mut self, changes: &[Change]) -> bool {
        let (mut rows, mut bytes) = (self.rows, self.chunks.len());
        for change in changes {
            rows += change.len() as u64 + ROWS_PER_CHANGE;
            bytes += change.raw_bytes().len();
        }
        if rows > MAX_BACKLOG_ROWS || bytes > MAX_BACKLOG_BYTES {
            return false;
        }
        self.rows = rows;
        for change in changes {
            self.chunks.extend_from_slice(change.raw_bytes());
            self.lengths.push(change.raw_bytes().len());
        }
        true
    }

    /// The changes in order.
    pub(super) fn take(&mut self) -> Vec<Change> {
        let Self { chunks, lengths, .. } = mem::take(self);
        let mut rest = &chunks[..];
        let parse = |length| Change::try_from(rest.split_off(..length)?).ok();
        lengths.into_iter().map(parse).collect::<Option<_>>().expect("each was parsed before")
    }
}
