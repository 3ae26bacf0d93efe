//! The library's containers and values as content.

use std::collections::HashMap;

use bytes::Bytes;
use loro::{
    Container, ContainerID, ContainerTrait, LoroDoc, LoroMap, LoroValue, TextDelta,
    ValueOrContainer,
};

use crate::content::{Map, Marks, Text, Value};

pub(super) const TREE: &str = "Loro tree";
pub(super) const UNKNOWN: &str = "Loro container of an unknown kind";

/// Reads by recursion, which the limit on nesting bounds. It never enters a tree, which has none.
pub(super) struct Reader<'a> {
    pub(super) doc: &'a LoroDoc,
    pub(super) mergeables: &'a mut Mergeables,
}

/// The mergeable container under each key of each map, as the translator last saw it.
///
/// A key may be set again to the one that it holds, which must not look like a replacement.
#[derive(Default)]
pub(super) struct Mergeables(HashMap<ContainerID, HashMap<String, ContainerID>>);

impl Reader<'_> {
    /// What a map or a list holds in one place.
    pub(super) fn slot(&mut self, value: &LoroValue) -> Value {
        match value.as_container().and_then(|id| self.doc.get_container(id.clone())) {
            Some(container) => self.container(&container),
            None => plain(value),
        }
    }

    pub(super) fn container(&mut self, container: &Container) -> Value {
        let mut items = Vec::new();
        match container {
            Container::Text(text) => return Value::Text(rich_text(text.to_delta())),
            Container::Map(map) => return Value::Map(self.map(map)),
            Container::Counter(counter) => return number(counter.get()),
            Container::Tree(_) => return Value::Foreign(TREE),
            Container::Unknown(_) => return Value::Foreign(UNKNOWN),
            Container::List(list) => list.for_each(|item| items.push(item)),
            Container::MovableList(list) => list.for_each(|item| items.push(item)),
        }
        Value::List(items.iter().map(|item| self.child(item)).collect())
    }

    fn map(&mut self, map: &LoroMap) -> Map {
        let (id, mut entries) = (map.id(), Map::new());
        self.mergeables.0.remove(&id);
        map.for_each(|key, child| {
            self.mergeables.set(&id, key, child.as_container().map(Container::id).as_ref());
            entries.insert(key.to_owned(), self.child(&child));
        });
        entries
    }

    fn child(&mut self, child: &ValueOrContainer) -> Value {
        match child {
            ValueOrContainer::Value(value) => plain(value),
            ValueOrContainer::Container(container) => self.container(container),
        }
    }
}

impl Mergeables {
    /// Notes the container that a key now holds, if any, and returns whether it held it before.
    pub(super) fn set(
        &mut self,
        map: &ContainerID,
        key: &str,
        child: Option<&ContainerID>,
    ) -> bool {
        let Some(child) = child.filter(|child| child.is_mergeable()) else {
            self.0.get_mut(map).and_then(|keys| keys.remove(key));
            return false;
        };
        let before = self.0.entry(map.clone()).or_default().insert(key.to_owned(), child.clone());
        before.as_ref() == Some(child)
    }
}

/// The library writes null for a mark that was taken off.
pub(super) fn mark(value: &LoroValue) -> Option<Value> {
    Some(plain(value)).filter(|value| *value != Value::Null)
}

pub(super) fn marks(attributes: Option<impl IntoIterator<Item = (String, LoroValue)>>) -> Marks {
    let all = attributes.into_iter().flatten();
    all.filter_map(|(name, value)| Some((name, mark(&value)?))).collect()
}

pub(super) fn rich_text(delta: Vec<TextDelta>) -> Text {
    let mut text = Text::default();
    for piece in delta {
        if let TextDelta::Insert { insert, attributes } = piece {
            text.push(&insert, &marks(attributes));
        }
    }
    text
}

/// A counter's value, as an integer if it is one.
pub(super) fn number(count: f64) -> Value {
    let (integer, float) = (Value::Int(count as i64), Value::Float(count));
    if integer.same(&float) { integer } else { float }
}

fn plain(value: &LoroValue) -> Value {
    bare(value).plain()
}

fn bare(value: &LoroValue) -> Value {
    match value {
        // No client puts a container inside a value, or can reach one there.
        LoroValue::Null | LoroValue::Container(_) => Value::Null,
        LoroValue::Bool(flag) => Value::Bool(*flag),
        LoroValue::I64(integer) => Value::Int(*integer),
        LoroValue::Double(float) => Value::Float(*float),
        LoroValue::Binary(bytes) => Value::Bytes(Bytes::copy_from_slice(bytes)),
        LoroValue::String(text) => Value::Text(text.as_str().into()),
        LoroValue::List(items) => Value::List(items.iter().map(bare).collect()),
        LoroValue::Map(entries) => {
            Value::Map(entries.iter().map(|(key, value)| (key.clone(), bare(value))).collect())
        }
    }
}
