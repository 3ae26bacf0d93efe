//! A document's content as no CRDT in particular holds it, and edits to it.

mod diff;
mod edit;
mod patch;
#[cfg(test)]
pub(crate) mod random;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;

use bytes::Bytes;

pub(crate) use diff::{diff, diff_key};
pub(crate) use edit::{Misfit, Op, Path, Step};
pub(crate) use patch::{Patch, Terms};
pub(crate) use text::{Marks, PLACEHOLDER, Text};

pub(crate) type Map = BTreeMap<String, Value>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Bytes(Bytes),
    Text(Text),
    List(Vec<Value>),
    Map(Map),
    /// A text, list or map that is held as one value, with all that is in it: a string or JSON.
    Plain(Box<Value>),
    /// Something that only its own CRDT has, by name. It is only ever read: the others get null for
    /// it in a list, and nothing in a map.
    Foreign(&'static str),
}

impl Value {
    /// An integer, if the number is one.
    pub(crate) fn number(number: f64) -> Self {
        whole(number).map_or(Self::Float(number), Self::Int)
    }

    /// Wraps a text, list or map. A scalar is plain as it is.
    pub(crate) fn plain(self) -> Self {
        if self.is_container() { Self::Plain(Box::new(self)) } else { self }
    }

    pub(crate) fn is_container(&self) -> bool {
        matches!(self, Self::Text(_) | Self::List(_) | Self::Map(_))
    }

    /// The content, however it is held.
    pub(crate) fn bare(&self) -> &Self {
        match self {
            Self::Plain(inner) => inner.bare(),
            other => other,
        }
    }

    /// Whether it is a container with nothing in it.
    pub(crate) fn is_empty(&self) -> bool {
        match self {
            Self::Text(text) => text.len() == 0,
            Self::List(items) => items.is_empty(),
            Self::Map(entries) => entries.is_empty(),
            _ => false,
        }
    }

    /// Whether clients would show the same for both. Plain strings cannot have marks.
    pub(crate) fn same(&self, other: &Self) -> bool {
        self.same_as(other, true)
    }

    /// Roughly how many operations it takes to write: one for each character and each value.
    pub(crate) fn weight(&self) -> usize {
        1 + match self.bare() {
            Self::Text(text) => text.len(),
            Self::List(items) => items.iter().map(Self::weight).sum(),
            Self::Map(entries) => entries.values().map(Self::weight).sum(),
            _ => 0,
        }
    }

    /// Takes out all that is foreign, and tells `found` what was where.
    pub(crate) fn domesticate(
        &mut self,
        path: &mut Path,
        found: &mut impl FnMut(&Path, &'static str),
    ) {
        let mut visit = |step, value: &mut Self| value.domesticate_at(step, path, found);
        match self {
            Self::Foreign(what) => {
                found(path, what);
                *self = Self::Null;
            }
            Self::Text(text) => text.domesticate(|what| found(path, what)),
            Self::List(items) => {
                (0..).zip(items).for_each(|(index, item)| visit(Step::Index(index), item))
            }
            Self::Map(entries) => entries.retain(|key, value| {
                let is_kept = !matches!(value, Self::Foreign(_));
                visit(Step::Key(key.clone()), value);
                is_kept
            }),
            Self::Plain(inner) => inner.domesticate(path, found),
            _ => {}
        }
    }

    /// Bytes become an array of numbers, and marks are left out.
    pub(crate) fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Null | Self::Foreign(_) => serde_json::Value::Null,
            Self::Bool(flag) => (*flag).into(),
            Self::Int(integer) => (*integer).into(),
            Self::Float(float) => whole(*float).map_or((*float).into(), Into::into),
            Self::Bytes(bytes) => bytes.to_vec().into(),
            Self::Text(text) => text.to_string().into(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Map(entries) => {
                entries.iter().map(|(key, value)| (key.clone(), value.to_json())).collect()
            }
            Self::Plain(inner) => inner.to_json(),
        }
    }

    /// Strings, arrays and objects become containers.
    pub(crate) fn from_json(json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Null,
            Json::Bool(flag) => Self::Bool(*flag),
            Json::Number(number) => {
                number.as_i64().map_or(Self::Float(number.as_f64().unwrap_or_default()), Self::Int)
            }
            Json::String(text) => Self::Text(text.as_str().into()),
            Json::Array(items) => Self::List(items.iter().map(Self::from_json).collect()),
            Json::Object(entries) => Self::Map(
                entries.iter().map(|(key, value)| (key.clone(), Self::from_json(value))).collect(),
            ),
        }
    }

    fn domesticate_at(
        &mut self,
        step: Step,
        path: &mut Path,
        found: &mut impl FnMut(&Path, &'static str),
    ) {
        path.push(step);
        self.domesticate(path, found);
        path.pop();
    }

    fn same_as(&self, other: &Self, with_marks: bool) -> bool {
        match (self, other) {
            (Self::Plain(a), b) | (b, Self::Plain(a)) => a.same_as(b, false),
            (Self::Text(a), Self::Text(b)) => {
                a.units() == b.units() && (!with_marks || a.same_marks(b))
            }
            (Self::List(a), Self::List(b)) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.same_as(b, with_marks))
            }
            (Self::Map(a), Self::Map(b)) => {
                a.keys().eq(b.keys())
                    && a.values().zip(b.values()).all(|(a, b)| a.same_as(b, with_marks))
            }
            (&Self::Int(integer), &Self::Float(float))
            | (&Self::Float(float), &Self::Int(integer)) => whole(float) == Some(integer),
            (Self::Float(a), Self::Float(b)) => a == b || (a.is_nan() && b.is_nan()),
            _ => self == other,
        }
    }
}

/// The integer that a float is exactly, if there is one.
fn whole(float: f64) -> Option<i64> {
    (float.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&float))
        .then_some(float as i64)
}
