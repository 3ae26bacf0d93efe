//! The index of one peer's encrypted operations.

use std::collections::BTreeMap;

use super::Stored;

/// Spans of which none lies inside another, so that they end in the order in which they start.
#[derive(Default)]
pub(super) struct Spans {
    by_start: BTreeMap<u64, Span>,
    /// Every operation below this is held.
    gap_free_end: u64,
}

pub(super) struct Span {
    pub(super) end: u64,
    pub(super) key_id: Box<str>,
    pub(super) record: Stored,
}

impl Spans {
    /// Adds a span in place of those that it covers, unless it is covered itself. The same span
    /// under another key counts as new, so that clients can rotate keys.
    pub(super) fn insert(&mut self, start: u64, span: Span) -> bool {
        if let Some((&known_start, known)) = self.by_start.range(..=start).next_back() {
            let rotated =
                (known_start, known.end) == (start, span.end) && known.key_id != span.key_id;
            if known.end >= span.end && !rotated {
                return false;
            }
        }
        while let Some((&covered, _)) =
            self.by_start.range(start..).next().filter(|(_, known)| known.end <= span.end)
        {
            self.by_start.remove(&covered);
        }
        self.by_start.insert(start, span);
        for (&start, span) in self.by_start.range(start..) {
            if start > self.gap_free_end {
                break;
            }
            self.gap_free_end = self.gap_free_end.max(span.end);
        }
        true
    }

    /// What we may claim to hold. Claiming the highest end would hide a gap from the one client
    /// that can fill it.
    pub(super) fn gap_free_end(&self) -> u64 {
        self.gap_free_end
    }

    /// The records that hold an operation at or after `counter`.
    pub(super) fn after(&self, counter: u64) -> impl Iterator<Item = &Stored> {
        let spans = self.by_start.values().rev().take_while(move |span| span.end > counter);
        spans.map(|span| &span.record)
    }
}
