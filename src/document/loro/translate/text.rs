//! Makes the gateway's own edits to a text.

use std::ops::Range;

use loro::{ExpandType, LoroText, StyleConfig, cursor::PosType};

use super::{
    read,
    write::{Stop, Writer},
};
use crate::content::{Text, Value};

impl Writer<'_> {
    pub(super) fn splice(
        &self,
        text: &LoroText,
        units: &Range<usize>,
        new: &Text,
    ) -> Result<(), Stop> {
        let gone = code_points(text, units)?;
        text.delete(gone.start, gone.len())?;
        if new.len() == 0 {
            return Ok(());
        }
        let mut at = gone.start;
        text.insert(at, &new.to_string())?;

        // All of it has the marks that have grown over the place where it went in.
        let first = read::rich_text(text.slice_delta(at, at + 1, PosType::Unicode)?);
        let (_, inherited) = first.runs().next().ok_or(Stop::Astray)?;
        for (run, wanted) in new.runs() {
            let range = at..at + run.chars().count();
            at = range.end;
            for name in inherited.keys().filter(|name| !wanted.contains_key(*name)) {
                self.style(text, range.clone(), name, None)?;
            }
            for (name, value) in wanted {
                if !inherited.get(name).is_some_and(|has| has.same(value)) {
                    self.style(text, range.clone(), name, Some(value))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn mark(
        &self,
        text: &LoroText,
        units: &Range<usize>,
        name: &str,
        value: Option<&Value>,
    ) -> Result<(), Stop> {
        let range = code_points(text, units)?;
        if range.is_empty() { Ok(()) } else { self.style(text, range, name, value) }
    }

    fn style(
        &self,
        text: &LoroText,
        range: Range<usize>,
        name: &str,
        value: Option<&Value>,
    ) -> Result<(), Stop> {
        // The library knows how a few usual marks grow, and needs this to accept any other.
        let expand = if name.starts_with("comment") { ExpandType::None } else { ExpandType::After };
        self.doc.config_default_text_style(Some(StyleConfig { expand }));
        match value {
            Some(value) => text.mark(range, name, self.plain(value)?)?,
            None => text.unmark(range, name)?,
        }
        Ok(())
    }
}

/// Converts a range of UTF-16 units that lies in the text and cuts no pair.
fn code_points(text: &LoroText, units: &Range<usize>) -> Result<Range<usize>, Stop> {
    let convert = |unit| {
        let point = text.convert_pos(unit, PosType::Utf16, PosType::Unicode)?;
        (text.convert_pos(point, PosType::Unicode, PosType::Utf16) == Some(unit)).then_some(point)
    };
    match (convert(units.start), convert(units.end)) {
        (Some(start), Some(end)) if start <= end => Ok(start..end),
        _ => Err(Stop::Astray),
    }
}
