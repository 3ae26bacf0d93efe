//! Gives a place a new value, and touches as little of the old one as it can.

use syncmux_bus::Refusal;

use super::Patcher;
use crate::content::{Map, Op, Path, Step, Value, diff};

impl Patcher<'_> {
    /// What is there keeps the way in which it is held: as a text, a plain value or bytes.
    pub(super) fn assign(&mut self, place: &mut Path, new: &Value) -> Result<(), Refusal> {
        let replacement = match (self.content.at(place).ok(), new.bare()) {
            (Some(Value::Map(old)), Value::Map(entries)) => {
                let gone = old.keys().filter(|key| !entries.contains_key(*key)).cloned().collect();
                return self.assign_map(place, gone, entries);
            }
            (Some(Value::List(old)), Value::List(items)) => {
                let start = old.iter().zip(items).take_while(|(a, b)| is_equal(a, b)).count();
                let ends = old[start..].iter().rev().zip(items[start..].iter().rev());
                let end = ends.take_while(|(a, b)| is_equal(a, b)).count();
                let count = old.len() - start - end;
                return self.assign_items(place, start, count, &items[start..items.len() - end]);
            }
            // JSON has no marks, so it cannot mean to take any off.
            (Some(old @ Value::Text(_)), text @ Value::Text(_)) => {
                let mut splices = diff(old, text);
                splices.retain(|(_, op)| matches!(op, Op::Splice(..)));
                return splices.into_iter().try_for_each(|(_, op)| self.emit(place, op));
            }
            (Some(old), _) if is_equal(old, new) => return Ok(()),
            (Some(Value::Plain(_)), _) => new.clone().plain(),
            (Some(Value::Bytes(_)), Value::List(items)) => {
                bytes(items).unwrap_or_else(|| new.clone())
            }
            _ => new.clone(),
        };
        match place.split_last() {
            Some((step, parent)) => self.emit(parent, Op::Set(step.clone(), replacement)),
            None => Err(Refusal::invalid("a document is a JSON object")),
        }
    }

    fn assign_map(&mut self, map: &mut Path, gone: Vec<String>, new: &Map) -> Result<(), Refusal> {
        gone.into_iter().try_for_each(|key| self.emit(map, Op::Remove(key)))?;
        new.iter().try_for_each(|(key, value)| self.assign_at(map, Step::Key(key.clone()), value))
    }

    /// Puts `new` in the place of `count` items from `start` on.
    fn assign_items(
        &mut self,
        list: &mut Path,
        start: usize,
        count: usize,
        new: &[Value],
    ) -> Result<(), Refusal> {
        let (paired, extra) = new.split_at(count.min(new.len()));
        for (index, item) in (start..).zip(paired) {
            self.assign_at(list, Step::Index(index), item)?;
        }
        let end = start + paired.len();
        match extra {
            [] if paired.len() == count => Ok(()),
            [] => self.emit(list, Op::Delete(end..start + count)),
            _ => self.emit(list, Op::Insert(end, extra.to_vec())),
        }
    }

    fn assign_at(&mut self, parent: &mut Path, step: Step, new: &Value) -> Result<(), Refusal> {
        parent.push(step);
        let assigned = self.assign(parent, new);
        parent.pop();
        assigned
    }
}

fn is_equal(a: &Value, b: &Value) -> bool {
    a.to_json() == b.to_json()
}

fn bytes(items: &[Value]) -> Option<Value> {
    let byte = |item: &Value| match *item {
        Value::Int(number) => u8::try_from(number).ok(),
        _ => None,
    };
    items.iter().map(byte).collect::<Option<_>>().map(Value::Bytes)
}
