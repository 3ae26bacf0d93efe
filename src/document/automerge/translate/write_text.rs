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

/// New characters that still have the marks of their neighbours. The library tells those only for
/// a whole text, so it is asked once for a row of splices that goes from left to right.
#[derive(Default)]
pub(super) struct Inserted<'e> {
    text: Option<ObjId>,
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
        let Inserted { text: last_text, pieces } = &self.inserted;
        let is_behind = pieces.last().is_some_and(|(at, piece)| range.start < at + piece.len());
        if is_behind || last_text.as_ref() != Some(text) {
            self.settle_marks()?;
            self.inserted.text = Some(text.clone());
        }
        let (start, deleted) = (range.start, range.len() as isize);
        self.transaction.splice_text(text, start, deleted, &insert.to_string())?;
        self.inserted.pieces.extend((insert.len() > 0).then_some((start, insert)));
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
        let length = self.transaction.length(text);
        if range.start > range.end || range.end > length {
            return Err(Fault::Misfit);
        }
        let mut cuts = Vec::new();
        for index in BTreeSet::from([range.start, range.end]).range(..length) {
            cuts.extend(self.cut_at(text, *index)?);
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
        let (held, id) = self.transaction.get(text, index)?.ok_or(Fault::Misfit)?;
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
