//! Marks: what their values mean, how they grow, and which characters have them.

use std::ops::Range;

use automerge::{ObjId, ReadDoc, ScalarValue, marks::ExpandMark};

use super::{read, write};
use crate::content::{Marks, Text, Value};

/// The marks in one part of a text.
pub(super) struct Runs {
    /// Where each run starts, in order. The first starts at zero.
    runs: Vec<(usize, Marks)>,
}

impl Runs {
    /// It answers only for what lies in `window`. The cost grows with the text's marks, and not
    /// with its length.
    pub(super) fn of(document: &impl ReadDoc, text: &ObjId, window: Range<usize>) -> Self {
        let mut marks = document.marks(text).unwrap_or_default();
        marks.retain(|mark| mark.start < window.end && window.start < mark.end);
        let mut edges: Vec<_> =
            marks.iter().flat_map(|it| [(it.start, true, it), (it.end, false, it)]).collect();
        edges.sort_by_key(|&(index, is_start, _)| (index, is_start));

        let (mut runs, mut open) = (vec![(0, Marks::new())], Marks::new());
        for together in edges.chunk_by(|a, b| a.0 == b.0) {
            for &(_, is_start, mark) in together {
                match from_scalar(&mark.value).filter(|_| is_start) {
                    Some(value) => open.insert(mark.name().to_owned(), value),
                    None => open.remove(mark.name()),
                };
            }
            runs.push((together[0].0, open.clone()));
        }
        Self { runs }
    }

    pub(super) fn at(&self, index: usize) -> &Marks {
        &self.runs[self.after(index) - 1].1
    }

    /// Adds to `text` the `characters` that are at `index`, each with its marks.
    pub(super) fn push(&self, text: &mut Text, mut index: usize, mut characters: &str) {
        while !characters.is_empty() {
            let next = self.after(index);
            let end = self.runs.get(next).map_or(usize::MAX, |run| run.0);
            let mut cuts = characters.char_indices().filter_map(|(cut, character)| {
                let is_past = index >= end;
                index += if is_past { 0 } else { character.len_utf16() };
                is_past.then_some(cut)
            });
            let (run, rest) = characters.split_at(cuts.next().unwrap_or(characters.len()));
            text.push(run, &self.runs[next - 1].1);
            characters = rest;
        }
    }

    fn after(&self, index: usize) -> usize {
        self.runs.partition_point(|run| run.0 <= index)
    }
}

/// A mark holds only a scalar, so an object or an array is written as its JSON.
pub(super) fn to_scalar(value: &Value) -> ScalarValue {
    match value.bare() {
        Value::Text(text) => text.to_string().into(),
        json @ (Value::List(_) | Value::Map(_)) => json.to_json().to_string().into(),
        scalar => write::scalar(scalar),
    }
}

/// Only JSON that is spelled as [`to_scalar`] spells it is parsed, so every string survives the way
/// there and back.
pub(super) fn from_scalar(scalar: &ScalarValue) -> Option<Value> {
    if let Some(string) = scalar.as_str().filter(|string| string.starts_with(['{', '[']))
        && let Ok(json) = serde_json::from_str(string)
        && let value = Value::from_json(&json)
        && to_scalar(&value) == *scalar
    {
        return Some(value.plain());
    }
    Some(read::scalar(scalar)).filter(|value| !matches!(value, Value::Null | Value::Foreign(_)))
}

/// Typing at the end of bold text is bold, but typing beside a link is not linked. The gap that is
/// cut into a link therefore grows at both ends.
pub(super) fn expansion(name: &str, value: &ScalarValue) -> ExpandMark {
    match name == "link" || name.starts_with("comment") {
        true if value.is_null() => ExpandMark::Both,
        true => ExpandMark::None,
        false => ExpandMark::After,
    }
}
