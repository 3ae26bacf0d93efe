//! Text with marks, indexed in UTF-16 units as JavaScript indexes it.

use std::{collections::BTreeMap, fmt, ops::Range, sync::Arc};

use super::{Misfit, Value};

/// Stands in the text for an embed or a block marker, so that positions agree everywhere.
pub(crate) const PLACEHOLDER: &str = "\u{fffc}";

pub(super) const FOREIGN_MARK: &str = "a mark that is not a finite number";

/// The marks on a character. Their values are plain, and never null.
pub(crate) type Marks = BTreeMap<String, Value>;

/// It never holds half of a surrogate pair.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Text {
    units: Vec<u16>,
    /// Lengths that add up to the text's. None is zero, and neighbours differ.
    runs: Vec<(usize, Arc<Marks>)>,
    /// What a [`PLACEHOLDER`] in it stands for, if it was read with one.
    pub(crate) embedded: Option<&'static str>,
}

impl Text {
    pub(crate) fn push(&mut self, text: &str, marks: &Marks) {
        let before = self.len();
        self.units.extend(text.encode_utf16());
        match (self.len() - before, self.runs.last_mut()) {
            (0, _) => {}
            (added, Some((length, last))) if same_marks(last, marks) => *length += added,
            (added, _) => self.runs.push((added, Arc::new(marks.clone()))),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.units.len()
    }

    /// The pieces of the text that have the same marks throughout.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (String, &Marks)> {
        self.spans().map(|(range, marks)| (String::from_utf16_lossy(&self.units[range]), marks))
    }

    /// The index that lies `code_points` after `start`.
    pub(crate) fn advance(&self, start: usize, code_points: usize) -> Result<usize, Misfit> {
        let (mut end, mut left) = (start, code_points);
        // Each round takes one unit for each code point, and then makes up for the pairs in them.
        while left > 0 {
            let units = self.units.get(end..end.saturating_add(left)).ok_or(Misfit)?;
            end += left;
            left = units.iter().filter(|&&unit| is_second_half(unit)).count();
        }
        Ok(end + usize::from(self.units.get(end).is_some_and(|&unit| is_second_half(unit))))
    }

    /// Takes out all that is foreign, and tells `found` what it was.
    pub(super) fn domesticate(&mut self, mut found: impl FnMut(&'static str)) {
        self.embedded.take().into_iter().for_each(&mut found);
        let runs = self.runs.iter_mut().map(|(_, marks)| marks);
        for marks in runs.filter(|marks| marks.values().any(is_foreign_mark)) {
            Arc::make_mut(marks).retain(|_, value| !is_foreign_mark(value));
            found(FOREIGN_MARK);
        }
        self.join_runs();
    }

    pub(super) fn units(&self) -> &[u16] {
        &self.units
    }

    pub(super) fn spans(&self) -> impl Iterator<Item = (Range<usize>, &Marks)> {
        let mut end = 0;
        self.runs.iter().map(move |(length, marks)| {
            end += length;
            (end - length..end, &**marks)
        })
    }

    pub(super) fn same_marks(&self, other: &Self) -> bool {
        let same =
            |(a, b): (&(_, Arc<Marks>), &(_, Arc<Marks>))| a.0 == b.0 && same_marks(&a.1, &b.1);
        self.runs.len() == other.runs.len() && self.runs.iter().zip(&other.runs).all(same)
    }

    /// `range` lies in the text, and cuts no pair.
    pub(super) fn slice(&self, range: Range<usize>) -> Self {
        let mut part = Self::default();
        for (span, marks) in self.spans() {
            let shared = span.start.max(range.start)..span.end.min(range.end);
            if !shared.is_empty() {
                part.push(&String::from_utf16_lossy(&self.units[shared]), marks);
            }
        }
        part
    }

    pub(super) fn splice(&mut self, range: Range<usize>, insert: &Self) -> Result<(), Misfit> {
        let runs = self.runs_of(&range)?;
        self.runs.splice(runs, insert.runs.iter().cloned());
        self.units.splice(range, insert.units.iter().copied());
        self.join_runs();
        Ok(())
    }

    pub(super) fn mark(
        &mut self,
        range: Range<usize>,
        name: &str,
        value: Option<&Value>,
    ) -> Result<(), Misfit> {
        let runs = self.runs_of(&range)?;
        for (_, marks) in &mut self.runs[runs] {
            match value {
                Some(value) => Arc::make_mut(marks).insert(name.to_owned(), value.clone()),
                None => Arc::make_mut(marks).remove(name),
            };
        }
        self.join_runs();
        Ok(())
    }

    /// Cuts the runs at both ends of `range`, and returns those that lie in it.
    fn runs_of(&mut self, range: &Range<usize>) -> Result<Range<usize>, Misfit> {
        let is_boundary =
            |at| self.units.get(at).map_or(at == self.len(), |&unit| !is_second_half(unit));
        if range.start > range.end || !is_boundary(range.start) || !is_boundary(range.end) {
            return Err(Misfit);
        }
        Ok(self.cut(range.start)..self.cut(range.end))
    }

    /// Returns the index of the run that now starts `at`.
    fn cut(&mut self, at: usize) -> usize {
        let found = self.spans().map(|(span, _)| span).enumerate().find(|(_, span)| span.end > at);
        let Some((index, span)) = found else { return self.runs.len() };
        if span.start == at {
            return index;
        }
        self.runs[index].0 = at - span.start;
        self.runs.insert(index + 1, (span.end - at, Arc::clone(&self.runs[index].1)));
        index + 1
    }

    fn join_runs(&mut self) {
        self.runs.dedup_by(|next, kept| {
            let joins = same_marks(&kept.1, &next.1);
            kept.0 += if joins { next.0 } else { 0 };
            joins
        });
    }
}

impl From<&str> for Text {
    fn from(string: &str) -> Self {
        let mut text = Self::default();
        text.push(string, &Marks::new());
        text
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf16_lossy(&self.units))
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.runs()).finish()
    }
}

/// Yjs holds a mark as JSON, and Automerge holds an object as the string of its JSON.
pub(super) fn same_mark(a: &Value, b: &Value) -> bool {
    let spells = |spelling: &Value, json: &Value| match (spelling.bare(), json.bare()) {
        (Value::Text(text), Value::List(_) | Value::Map(_)) => {
            let spelled = json.to_json().to_string();
            spelled == text.to_string()
        }
        (Value::Bytes(_) | Value::List(_) | Value::Map(_), Value::List(_) | Value::Map(_)) => {
            spelling.to_json() == json.to_json()
        }
        _ => false,
    };
    a.same(b) || spells(a, b) || spells(b, a)
}

/// JSON has no such number, and in its place null would take the mark off.
pub(super) fn is_foreign_mark(value: &Value) -> bool {
    matches!(value, Value::Float(float) if !float.is_finite())
}

fn same_marks(a: &Marks, b: &Marks) -> bool {
    a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| same_mark(a, b))
}

fn is_second_half(unit: u16) -> bool {
    (0xdc00..0xe000).contains(&unit)
}
