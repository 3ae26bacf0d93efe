//! Splices and marks that land exactly where they are meant to.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::Range,
};

use automerge::{
    AutomergeError, ObjId, ReadDoc, ScalarValue, marks::Mark, transaction::Transactable,
};

use super::{
    marks::{self, Runs},
    read, sequence,
    write::{Fault, Writer},
};
use crate::content::{Marks, Text, Value};

/// A splice moves the pieces after it along. Past this many, it is cheaper to settle them.
const MAX_MOVED_PIECES: usize = 1000;

/// New characters that still have the marks of their neighbours. The library tells those only for
/// a whole text, so it is asked once for a row of splices.
#[derive(Default)]
pub(super) struct Inserted<'e> {
    text: Option<ObjId>,
    /// Each with its index, in order.
    pieces: Vec<(usize, &'e Text)>,
}

/// An element of several characters, which an edit would cut.
#[derive(PartialEq)]
struct Cut {
    start: usize,
    characters: String,
}

impl<'e> Writer<'_, 'e> {
    pub(super) fn splice(
        &mut self,
        text: &ObjId,
        range: &Range<usize>,
        insert: &'e Text,
    ) -> Result<(), Fault> {
        self.make_boundaries(text, range, !range.is_empty() || insert.len() > 0)?;
        if !self.inserted.can_follow(text, range) {
            self.settle_marks()?;
        }
        let (start, deleted) = (range.start, range.len() as isize);
        self.transaction.splice_text(text, start, deleted, &insert.to_string())?;
        self.inserted.follow(text, range, insert);
        Ok(())
    }

    pub(super) fn mark(
        &mut self,
        text: &ObjId,
        range: &Range<usize>,
        name: &str,
        value: Option<&Value>,
    ) -> Result<(), Fault> {
        self.make_boundaries(text, range, !range.is_empty())?;
        if !range.is_empty() {
            self.settle_marks()?;
            self.put_mark(text, range, name, value.map_or(ScalarValue::Null, marks::to_scalar))?;
        }
        Ok(())
    }

    pub(super) fn fill_text(&mut self, id: &ObjId, text: &Text) -> Result<(), AutomergeError> {
        self.transaction.splice_text(id, 0, 0, &text.to_string())?;
        self.correct_marks(id, 0, text, &Marks::new())
    }

    /// Gives the characters that were inserted exactly their own marks.
    pub(super) fn settle_marks(&mut self) -> Result<(), AutomergeError> {
        let Inserted { text, pieces } = mem::take(&mut self.inserted);
        if let (Some(text), Some(first), Some(last)) = (text, pieces.first(), pieces.last()) {
            let inherited = Runs::of(&self.transaction, &text, first.0..last.0 + 1);
            for &(start, piece) in &pieces {
                self.correct_marks(&text, start, piece, inherited.at(start))?;
            }
        }
        Ok(())
    }

    /// Checks `range`, and writes anew, one element for each character, any element that it cuts.
    /// The library would move the edit to that element's end.
    fn make_boundaries(
        &mut self,
        text: &ObjId,
        range: &Range<usize>,
        is_needed: bool,
    ) -> Result<(), Fault> {
        if range.start > range.end {
            return Err(Fault::Misfit);
        }
        let mut cuts = Vec::new();
        for index in BTreeSet::from([range.start, range.end]) {
            cuts.extend(self.cut_at(text, index)?);
        }
        cuts.dedup();
        if cuts.is_empty() || !is_needed {
            return Ok(());
        }

        self.repairs += 1;
        self.settle_marks()?;
        for Cut { start, characters } in cuts {
            let (window, mut piece) = (start..start + 1, Text::default());
            piece.push(&characters, Runs::of(&self.transaction, text, window.clone()).at(start));
            self.transaction.splice_text(text, start, piece.len() as isize, &characters)?;
            let inherited = Runs::of(&self.transaction, text, window);
            self.correct_marks(text, start, &piece, inherited.at(start))?;
        }
        Ok(())
    }

    fn cut_at(&self, text: &ObjId, index: usize) -> Result<Option<Cut>, Fault> {
        let Some((held, id)) = self.transaction.get(text, index)? else {
            return if self.reaches(text, index) { Ok(None) } else { Err(Fault::Misfit) };
        };
        let characters = read::characters(&held);
        if read::width(characters) == 1 {
            return Ok(None);
        }
        let start = sequence::index_of(&self.transaction, text, &id).ok_or(Fault::Misfit)?;
        if start == index {
            return Ok(None);
        }
        let mut ends = characters.chars().scan(start, |end, character| {
            *end += character.len_utf16();
            Some(*end)
        });
        match ends.any(|end| end == index) {
            true => Ok(Some(Cut { start, characters: characters.to_owned() })),
            false => Err(Fault::Misfit),
        }
    }

    /// `piece` lies at `start`, and all of it now has the marks `inherited`.
    fn correct_marks(
        &mut self,
        text: &ObjId,
        mut start: usize,
        piece: &Text,
        inherited: &Marks,
    ) -> Result<(), AutomergeError> {
        let mut corrections = BTreeMap::<&String, Vec<(Range<usize>, ScalarValue)>>::new();
        for (characters, wanted) in piece.runs() {
            let range = start..start + read::width(&characters);
            start = range.end;
            for name in inherited.keys().chain(wanted.keys()).collect::<BTreeSet<_>>() {
                let value = wanted.get(name).map_or(ScalarValue::Null, marks::to_scalar);
                let as_read = marks::from_scalar(&value).unwrap_or_default();
                if inherited.get(name).unwrap_or(&Value::Null).same(&as_read) {
                    continue;
                }
                let ranges = corrections.entry(name).or_default();
                match ranges.last_mut() {
                    Some(last) if last.0.end == range.start && last.1 == value => {
                        last.0.end = range.end;
                    }
                    _ => ranges.push((range.clone(), value)),
                }
            }
        }
        for (name, ranges) in corrections {
            for (range, value) in ranges {
                self.put_mark(text, &range, name, value)?;
            }
        }
        Ok(())
    }

    fn put_mark(
        &mut self,
        text: &ObjId,
        range: &Range<usize>,
        name: &str,
        value: ScalarValue,
    ) -> Result<(), AutomergeError> {
        let expansion = marks::expansion(name, &value);
        let mark = Mark::new(name.to_owned(), value, range.start, range.end);
        self.transaction.mark(text, mark, expansion)
    }
}

impl<'e> Inserted<'e> {
    /// Whether a splice leaves every piece whole.
    fn can_follow(&self, text: &ObjId, range: &Range<usize>) -> bool {
        let later = &self.pieces[self.count_before(range.start)..];
        self.text.as_ref() == Some(text)
            && later.len() <= MAX_MOVED_PIECES
            && later.first().is_none_or(|&(index, _)| index >= range.end)
    }

    fn follow(&mut self, text: &ObjId, range: &Range<usize>, insert: &'e Text) {
        self.text.get_or_insert_with(|| text.clone());
        let place = self.count_before(range.start);
        for (index, _) in &mut self.pieces[place..] {
            *index = *index - range.len() + insert.len();
        }
        if insert.len() > 0 {
            self.pieces.insert(place, (range.start, insert));
        }
    }

    fn count_before(&self, end: usize) -> usize {
        self.pieces.partition_point(|(index, piece)| index + piece.len() <= end)
    }
}
