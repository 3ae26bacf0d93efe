//! The gateway's own edits to a text.
//!
//! yrs walks a text from its start for each call. So edits that go from left to right, as typing
//! and diffs do, are gathered into a sweep and made together.

use std::ops::Range;

use yrs::{
    Any, Array, ArrayRef, Assoc, Out, StickyIndex, Text as _, TextRef, TransactionMut,
    branch::{Branch, BranchPtr},
    types::{Attrs, Delta},
};

use super::{
    census::{Census, Sorts, id_of, sequence_of},
    plain, read,
    write::within,
};
use crate::{
    content::{Misfit, Op, Text, Value},
    document::yjs::outline::Outline,
};

/// Up to this many positions are each looked up in yrs. For more, reading the text is quicker.
const MAX_LOOKUPS: usize = 4;

pub(super) struct TextWriter<'a> {
    census: &'a Census,
    outline: &'a Outline,
    /// It has written surrogate pairs, which the census does not know yet.
    has_written_pairs: bool,
}

/// An edit, with its range in the text as it was before its sweep.
type Stroke<'e> = (Range<u32>, Change<'e>);

#[derive(Clone, Copy)]
enum Change<'e> {
    Replace(&'e Text),
    Mark(&'e str, Option<&'e Value>),
}

impl<'a> TextWriter<'a> {
    pub(super) fn new(census: &'a Census, outline: &'a Outline) -> Self {
        Self { census, outline, has_written_pairs: false }
    }

    /// Gives a new text its content.
    pub(super) fn fill(&mut self, txn: &mut TransactionMut, text: &TextRef, content: &Text) {
        self.add(txn, text, &[(0..0, Change::Replace(content))]);
    }

    /// Stops at the first edit that does not fit.
    pub(super) fn edit<'e>(
        &mut self,
        txn: &mut TransactionMut,
        text: &TextRef,
        ops: impl Iterator<Item = &'e Op>,
    ) -> Result<(), Misfit> {
        let sorts = self.census.sorts(sequence_of(&branch(text).id(), self.outline));
        if sorts.values && !read::value(txn, &Out::YText(text.clone())).is_container() {
            return Err(Misfit);
        }
        let mut ops = ops.peekable();
        while ops.peek().is_some() {
            let (len, mut sweep) = (text.len(txn), Vec::new());
            // Where the last edit ended, before the sweep and after it.
            let (mut old_end, mut new_end) = (0, 0);
            while let Some((range, change)) = ops.peek().and_then(|op| stroke(op)) {
                let shift = |at: usize| at.checked_sub(new_end)?.checked_add(old_end);
                let Some((start, end)) = shift(range.start).zip(shift(range.end)) else { break };
                let Ok(old) = within(&(start..end), len) else { break };
                (old_end, new_end) = match change {
                    Change::Replace(insert) => (end, range.start + insert.len()),
                    Change::Mark(..) => (end, range.end),
                };
                sweep.push((old, change));
                ops.next();
            }
            let whole = self.leave_pairs_whole(txn, text, &sweep, sorts);
            self.add(txn, text, &sweep[..whole]);
            delete(txn, text, &sweep[..whole], sorts);
            if sweep.is_empty() || whole < sweep.len() {
                return Err(Misfit);
            }
        }
        Ok(())
    }

    /// How many strokes come before the first that would cut a surrogate pair.
    fn leave_pairs_whole(
        &self,
        txn: &TransactionMut,
        text: &TextRef,
        sweep: &[Stroke],
        sorts: Sorts,
    ) -> usize {
        if !sorts.pairs && !self.has_written_pairs {
            return sweep.len();
        }
        let mut positions: Vec<_> = sweep.iter().flat_map(|(it, _)| [it.start, it.end]).collect();
        positions.dedup();
        let look_up = |&at: &u32| {
            let next = StickyIndex::at(txn, branch(text), at, Assoc::After);
            let Some(id) = next.as_ref().and_then(|it| it.id()).map(id_of) else {
                return Some(false);
            };
            let is_known = !self.has_written_pairs || id.clock < self.outline.next(id.client);
            is_known.then(|| self.census.is_second_half(id))
        };
        let is_few = positions.len() <= MAX_LOOKUPS;
        let cuts: Option<Vec<_>> =
            is_few.then(|| positions.iter().map(look_up).collect()).flatten();
        let cuts = cuts.unwrap_or_else(|| {
            let halves = second_halves(txn, text);
            positions.iter().map(|at| halves.binary_search(at).is_ok()).collect()
        });
        let cut = cuts.iter().position(|&is_cut| is_cut).map(|index| positions[index]);
        sweep.partition_point(|(range, _)| cut.is_none_or(|cut| range.end < cut))
    }

    /// Makes the insertions and marks of a sweep. New characters follow those that they replace.
    fn add(&mut self, txn: &mut TransactionMut, text: &TextRef, sweep: &[Stroke]) {
        let (mut delta, mut at) = (Vec::<Delta<String>>::new(), 0);
        let mut skip_to = |delta: &mut Vec<_>, end: u32, formats| {
            delta.extend((at < end).then_some(Delta::Retain(end - at, formats)));
            at = end;
        };
        for (range, change) in sweep {
            match *change {
                Change::Mark(name, value) => {
                    let formats = Attrs::from([(name.into(), plain::write_mark(value))]);
                    skip_to(&mut delta, range.start, None);
                    skip_to(&mut delta, range.end, Some(formats.into()));
                }
                Change::Replace(insert) => {
                    for (characters, marks) in insert.runs() {
                        self.has_written_pairs |= characters.chars().any(|it| it.len_utf16() == 2);
                        let formats = marks.iter().map(|(name, value)| {
                            (name.as_str().into(), plain::write_mark(Some(value)))
                        });
                        let formats = Some(Box::new(Attrs::from_iter(formats)));
                        skip_to(&mut delta, range.end, None);
                        match delta.last_mut() {
                            Some(Delta::Inserted(last, same)) if *same == formats => {
                                last.push_str(&characters);
                            }
                            _ => delta.push(Delta::Inserted(characters, formats)),
                        }
                    }
                }
            }
        }
        text.apply_delta(txn, delta);
    }
}

fn stroke(op: &Op) -> Option<(&Range<usize>, Change<'_>)> {
    match op {
        Op::Splice(range, insert) => Some((range, Change::Replace(insert))),
        Op::Mark(range, name, value) => Some((range, Change::Mark(name, value.as_ref()))),
        _ => None,
    }
}

/// Makes the deletions of a sweep, after its insertions. They need a walk of their own: after a
/// deletion yrs is wrong about the formats at its position until it has passed a character.
fn delete(txn: &mut TransactionMut, text: &TextRef, sweep: &[Stroke], sorts: Sorts) {
    let (mut ranges, mut added) = (Vec::<Range<u32>>::new(), 0);
    for (range, change) in sweep {
        let Change::Replace(insert) = change else { continue };
        match ranges.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start + added => last.end = range.end + added,
            _ => ranges.push(range.start + added..range.end + added),
        }
        added += insert.len() as u32;
    }
    if sorts.containers {
        // Deleting from a text tidies formats, and strips those of an embedded container nearby.
        let list = ArrayRef::from(branch(text));
        ranges
            .iter()
            .rev()
            .for_each(|range| list.remove_range(txn, range.start, range.len() as u32));
        return;
    }
    let (mut delta, mut at) = (Vec::<Delta<Any>>::new(), 0);
    for range in ranges {
        delta.extend([Delta::Retain(range.start - at, None), Delta::Deleted(range.len() as u32)]);
        at = range.end;
    }
    text.apply_delta(txn, delta);
}

fn second_halves(txn: &TransactionMut, text: &TextRef) -> Vec<u32> {
    let (mut halves, mut at) = (Vec::new(), 0);
    for piece in text.diff(txn, |_| ()) {
        let Out::Any(Any::String(characters)) = piece.insert else {
            at += 1;
            continue;
        };
        for character in characters.chars() {
            halves.extend((character.len_utf16() == 2).then_some(at + 1));
            at += character.len_utf16() as u32;
        }
    }
    halves
}

fn branch(text: &TextRef) -> BranchPtr {
    AsRef::<Branch>::as_ref(text).into()
}
