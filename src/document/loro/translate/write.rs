//! Makes the gateway's own edits.

use std::ops::Range;

use loro::{
    Container, ContainerTrait, ContainerType, LoroCounter, LoroDoc, LoroError, LoroMap, LoroValue,
    ValueOrContainer,
};
use syncmux_bus::Refusal;

use super::{
    read::{self, Mergeables},
    roots::{self, Roots},
};
use crate::{
    content::{Misfit, Op, Step, Value},
    document::{
        loro::nesting::too_deep,
        translatable::{Edit, Kind},
    },
};

/// The library writes a deeper value into a snapshot, but cannot always read it again.
pub(super) const MAX_VALUE_DEPTH: usize = 128;

/// A counter is a float, and each client adds up its steps in an order of its own. Up to this size
/// whole numbers come out the same in any order.
const MAX_COUNT: f64 = (1u64 << 52) as f64;

/// Writes into the document's open transaction.
pub(super) struct Writer<'a> {
    pub(super) doc: &'a LoroDoc,
    pub(super) roots: &'a mut Roots,
    pub(super) mergeables: &'a mut Mergeables,
    pub(super) nesting: usize,
}

/// Why an edit was not made.
pub(super) enum Stop {
    /// It does not fit the document.
    Astray,
    /// No Loro document can hold it.
    Refused(Refusal),
}

/// The two kinds of list have the same methods, and no trait for them.
macro_rules! on_list {
    ($container:expr, $list:ident => $call:expr) => {
        match $container {
            Container::List($list) => $call,
            Container::MovableList($list) => $call,
            _ => return Err(Stop::Astray),
        }
    };
}

impl Writer<'_> {
    pub(super) fn edit(&mut self, Edit { root, path, op }: &Edit) -> Result<(), Stop> {
        if let Op::Is(value) = op
            && (root.kind != Kind::Counter || distance(0.0, value).is_none())
        {
            return Err(Stop::Astray);
        }
        let mut container = match self.roots.get(self.doc, root) {
            Some(container) => container,
            None => {
                // An edit that comes to nothing must not leave an empty root behind.
                let mut content = roots::empty(root.kind);
                content.apply(path, op)?;
                if content.same(&roots::empty(root.kind)) {
                    return Ok(());
                }
                self.roots.make(self.doc, root).ok_or(Stop::Astray)?
            }
        };
        for step in path {
            container = child(&container, step).ok_or(Stop::Astray)?;
        }
        match (&container, op) {
            (_, Op::Set(step, value)) => self.set(&container, step, value),
            (Container::Map(map), Op::Remove(key)) => self.remove(map, key),
            (_, Op::Insert(index, items)) => self.insert(&container, *index, items),
            (_, Op::Delete(range)) => delete(&container, range),
            (Container::Text(text), Op::Splice(range, new)) => self.splice(text, range, new),
            (Container::Text(text), Op::Mark(range, name, value)) => {
                self.mark(text, range, name, value.as_ref())
            }
            (Container::Counter(counter), Op::Is(value)) => count_to(counter, value),
            _ => Err(Stop::Astray),
        }
    }

    /// A value that is not a container, as the library holds it.
    pub(super) fn plain(&self, value: &Value) -> Result<LoroValue, Stop> {
        let (plain, limit) = (to_loro(value), self.nesting.min(MAX_VALUE_DEPTH));
        if plain.get_depth() > limit {
            return Err(Stop::Refused(too_deep("plain values for Loro", limit)));
        }
        Ok(plain)
    }

    fn set(&mut self, parent: &Container, step: &Step, value: &Value) -> Result<(), Stop> {
        // A counter stays one if it can, so that its clients may go on counting.
        if let Some(Container::Counter(counter)) = child(parent, step)
            && distance(counter.get(), value).is_some()
        {
            return count_to(&counter, value);
        }
        match (parent, step) {
            (Container::Map(map), Step::Key(key)) => self.put(map, key, value),
            // Past the end, the library would set the last item.
            (Container::MovableList(list), &Step::Index(index)) if index < list.len() => {
                match blank(value) {
                    Some(blank) => self.fill(&list.set_container(index, blank)?, value),
                    None => Ok(list.set(index, self.plain(value)?)?),
                }
            }
            (Container::List(list), &Step::Index(index)) => {
                list.delete(index, 1)?;
                self.insert(parent, index, std::slice::from_ref(value))
            }
            _ => Err(Stop::Astray),
        }
    }

    fn put(&mut self, map: &LoroMap, key: &str, value: &Value) -> Result<(), Stop> {
        self.mergeables.set(&map.id(), key, None);
        if let Some(blank) = blank(value) {
            return self.fill(&map.insert_container(key, blank)?, value);
        }
        map.insert(key, self.plain(value)?)?;
        if matches!(value, Value::Bytes(_)) && map.get(key).is_some_and(|it| it.is_container()) {
            let fault = "Loro would take these bytes for the marker of a mergeable container";
            return Err(Stop::Refused(Refusal::invalid(fault)));
        }
        Ok(())
    }

    fn remove(&mut self, map: &LoroMap, key: &str) -> Result<(), Stop> {
        self.mergeables.set(&map.id(), key, None);
        // The library would record it all the same, and it could beat a concurrent write.
        if map.get(key).is_some() {
            map.delete(key)?;
        }
        Ok(())
    }

    fn insert(&mut self, list: &Container, start: usize, items: &[Value]) -> Result<(), Stop> {
        if start > on_list!(list, list => list.len()) {
            return Err(Stop::Astray);
        }
        for (index, item) in (start..).zip(items) {
            match blank(item) {
                Some(blank) => {
                    self.fill(&on_list!(list, list => list.insert_container(index, blank)?), item)?;
                }
                None => on_list!(list, list => list.insert(index, self.plain(item)?)?),
            }
        }
        Ok(())
    }

    /// Writes `value` into the container that was made from its [`blank`].
    fn fill(&mut self, container: &Container, value: &Value) -> Result<(), Stop> {
        match (container, value) {
            (Container::Text(text), Value::Text(new)) => self.splice(text, &(0..0), new),
            (Container::Map(map), Value::Map(entries)) => {
                entries.iter().try_for_each(|(key, value)| self.put(map, key, value))
            }
            (_, Value::List(items)) => self.insert(container, 0, items),
            _ => Err(Stop::Astray),
        }
    }
}

impl From<Misfit> for Stop {
    fn from(_: Misfit) -> Self {
        Self::Astray
    }
}

/// The library checks an operation before it makes any of it.
impl From<LoroError> for Stop {
    fn from(_: LoroError) -> Self {
        Self::Astray
    }
}

fn child(parent: &Container, step: &Step) -> Option<Container> {
    let child = match (parent, step) {
        (Container::Map(map), Step::Key(key)) => map.get(key),
        (Container::List(list), &Step::Index(index)) => list.get(index),
        (Container::MovableList(list), &Step::Index(index)) => list.get(index),
        _ => None,
    };
    child.map(ValueOrContainer::into_container)?.ok()
}

fn delete(list: &Container, range: &Range<usize>) -> Result<(), Stop> {
    if range.start > range.end || range.end > on_list!(list, list => list.len()) {
        return Err(Stop::Astray);
    }
    on_list!(list, list => list.delete(range.start, range.len())?);
    Ok(())
}

fn count_to(counter: &LoroCounter, value: &Value) -> Result<(), Stop> {
    let steps = distance(counter.get(), value).ok_or(Stop::Astray)?;
    Ok(steps
        .into_iter()
        .filter(|&step| step != 0.0)
        .try_for_each(|step| counter.increment(step))?)
}

/// What to add to a counter at `from`, and then what rounding leaves, to make it exactly `to`.
fn distance(from: f64, to: &Value) -> Option<[f64; 2]> {
    let goal = match *to {
        Value::Int(integer) => integer as f64,
        Value::Float(float) => float,
        _ => return None,
    };
    let first = goal - from;
    let second = goal - (from + first);
    let is_safe = goal.abs() <= MAX_COUNT && (from.abs() <= MAX_COUNT || goal == 0.0);
    (is_safe && read::number(from + first + second).same(to)).then_some([first, second])
}

/// An empty container for a value that is one.
fn blank(value: &Value) -> Option<Container> {
    match value {
        Value::Text(_) => Some(Container::new(ContainerType::Text)),
        Value::List(_) => Some(Container::new(ContainerType::List)),
        Value::Map(_) => Some(Container::new(ContainerType::Map)),
        _ => None,
    }
}

fn to_loro(value: &Value) -> LoroValue {
    match value {
        Value::Null | Value::Foreign(_) => LoroValue::Null,
        Value::Bool(flag) => (*flag).into(),
        Value::Int(integer) => (*integer).into(),
        Value::Float(float) => (*float).into(),
        Value::Bytes(bytes) => LoroValue::Binary(bytes.to_vec().into()),
        Value::Text(text) => text.to_string().into(),
        Value::List(items) => LoroValue::List(items.iter().map(to_loro).collect()),
        Value::Map(entries) => {
            LoroValue::Map(entries.iter().map(|(key, it)| (key.clone(), to_loro(it))).collect())
        }
        Value::Plain(inner) => to_loro(inner),
    }
}
