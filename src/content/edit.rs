//! One edit to one container.

use std::{mem, ops::Range};

use super::{
    Text, Value,
    text::{FOREIGN_MARK, is_foreign_mark},
};

/// The way from a root down to a container.
pub(crate) type Path = Vec<Step>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Key(String),
    Index(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Op {
    /// Sets a key of a map, or replaces an item of a list.
    Set(Step, Value),
    /// Removes a key of a map, if it has it.
    Remove(String),
    /// Inserts items into a list.
    Insert(usize, Vec<Value>),
    /// Deletes items of a list.
    Delete(Range<usize>),
    /// Replaces a part of a text. The new part has exactly its own marks, and inherits none.
    Splice(Range<usize>, Text),
    /// Sets a mark on a part of a text, or takes it off.
    Mark(Range<usize>, String, Option<Value>),
    /// Adds to a counter in a map or a list. It is only ever reported.
    Add(Step, i64),
    /// The container is now this. A replica reports it in place of edits that it cannot spell out,
    /// or after edits that may not tell all. It is applied only to a counter at the root.
    Is(Value),
}

/// An edit does not fit the content: no such container, out of range, or inside a surrogate pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Misfit;

impl Op {
    /// The key of the outermost map that it is under, when it is made at `path`.
    pub(crate) fn top_key<'a>(&'a self, path: &'a [Step]) -> Option<&'a str> {
        match (path.first(), self) {
            (Some(Step::Key(key)), _)
            | (None, Self::Set(Step::Key(key), _) | Self::Add(Step::Key(key), _))
            | (None, Self::Remove(key)) => Some(key),
            _ => None,
        }
    }

    /// See [`Value::domesticate`]. To set a key to something foreign is to remove it.
    pub(crate) fn domesticate(
        &mut self,
        path: &mut Path,
        found: &mut impl FnMut(&Path, &'static str),
    ) {
        match self {
            Self::Set(Step::Key(key), value @ Value::Foreign(_)) => {
                value.domesticate_at(Step::Key(key.clone()), path, found);
                *self = Self::Remove(mem::take(key));
            }
            Self::Set(step, value) => value.domesticate_at(step.clone(), path, found),
            Self::Insert(start, items) => (*start..)
                .zip(items)
                .for_each(|(index, item)| item.domesticate_at(Step::Index(index), path, found)),
            Self::Splice(_, text) => text.domesticate(|what| found(path, what)),
            Self::Mark(_, _, value) if value.as_ref().is_some_and(is_foreign_mark) => {
                *value = None;
                found(path, FOREIGN_MARK);
            }
            Self::Is(value) => value.domesticate(path, found),
            _ => {}
        }
    }

    /// See [`Value::weight`].
    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Set(_, value) | Self::Is(value) => value.weight(),
            Self::Insert(_, items) => items.iter().map(Value::weight).sum(),
            Self::Splice(_, text) => text.len(),
            _ => 1,
        }
    }
}

impl Value {
    /// What lies at `path`, which may lead into a plain value.
    pub(crate) fn at(&self, path: &[Step]) -> Result<&Self, Misfit> {
        path.iter().try_fold(self, |value, step| match (value.bare(), step) {
            (Self::Map(entries), Step::Key(key)) => entries.get(key).ok_or(Misfit),
            (Self::List(items), &Step::Index(index)) => items.get(index).ok_or(Misfit),
            _ => Err(Misfit),
        })
    }

    /// Applies all of `op` to the container at `path`, or nothing.
    pub(crate) fn apply(&mut self, path: &[Step], op: &Op) -> Result<(), Misfit> {
        match (self.at_mut(path)?, op) {
            (Self::Map(entries), Op::Set(Step::Key(key), value)) => {
                _ = entries.insert(key.clone(), value.clone())
            }
            (Self::Map(entries), Op::Remove(key)) => _ = entries.remove(key),
            (Self::List(items), Op::Set(Step::Index(index), value)) => {
                items.get_mut(*index).ok_or(Misfit)?.clone_from(value);
            }
            (Self::List(items), Op::Insert(index, new)) if *index <= items.len() => {
                items.splice(*index..*index, new.iter().cloned());
            }
            (Self::List(items), Op::Delete(range)) if items.get(range.clone()).is_some() => {
                items.drain(range.clone());
            }
            (Self::Text(text), Op::Splice(range, insert)) => text.splice(range.clone(), insert)?,
            (Self::Text(text), Op::Mark(range, name, value)) => {
                text.mark(range.clone(), name, value.as_ref())?
            }
            (container, Op::Add(step, amount)) => {
                match container.at_mut(std::slice::from_ref(step))? {
                    Self::Int(count) => *count = count.wrapping_add(*amount),
                    _ => return Err(Misfit),
                }
            }
            (container, Op::Is(value)) => container.clone_from(value),
            _ => return Err(Misfit),
        }
        Ok(())
    }

    fn at_mut(&mut self, path: &[Step]) -> Result<&mut Self, Misfit> {
        match (self, path) {
            (Self::Plain(inner), _) => inner.at_mut(path),
            (value, []) => Ok(value),
            (Self::Map(entries), [Step::Key(key), rest @ ..]) => {
                entries.get_mut(key).ok_or(Misfit)?.at_mut(rest)
            }
            (Self::List(items), [Step::Index(index), rest @ ..]) => {
                items.get_mut(*index).ok_or(Misfit)?.at_mut(rest)
            }
            _ => Err(Misfit),
        }
    }
}
