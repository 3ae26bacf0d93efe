//! Where each top-level name lives in each replica.
//!
//! Where a CRDT has named roots, a text, map or list is the root of that name. Anything else is a
//! key of the root map `_root`, and so is a container on a side where its root cannot be used. In a
//! document that is one map, every name is a key of that map.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Link, Side};
use crate::{
    config::{Bridge, Crdt},
    content::{Map, Value},
    document::translatable::{Kind, Root},
};

pub(super) const KEYS: &str = "_root";

pub(super) struct Homes {
    /// A name that is in the content and not here is a key on every side.
    homes: BTreeMap<String, Home>,
    declared: BTreeMap<String, Kind>,
    /// What has not been stored yet.
    changes: BTreeMap<String, Option<Home>>,
}

/// A name that is a root wherever it can be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Home {
    pub(super) kind: Kind,
    /// Each is chosen when the side first gets the name. Clients rely on it from then on.
    pub(super) places: Places,
}

pub(super) type Places = BTreeMap<Crdt, Place>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Place {
    #[default]
    Key,
    Root(Kind),
}

impl Homes {
    pub(super) fn new(stored: &Link, rule: &Bridge) -> Self {
        let homes =
            stored.homes.iter().filter_map(|(name, home)| Some((name.clone(), home.clone()?)));
        Self { homes: homes.collect(), declared: rule.roots.0.clone(), changes: BTreeMap::new() }
    }

    pub(super) fn get(&self, name: &str) -> Option<&Home> {
        self.homes.get(name)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&String, &Home)> {
        self.homes.iter()
    }

    pub(super) fn declared(&self) -> impl Iterator<Item = (&str, Kind)> {
        self.declared.iter().map(|(name, &kind)| (name.as_str(), kind))
    }

    pub(super) fn is_declared(&self, name: &str) -> bool {
        self.declared.contains_key(name)
    }

    /// The kind of root that a name should have. Of two kinds of list, the declared one counts.
    pub(super) fn expected(&self, name: &str) -> Option<Kind> {
        match (self.get(name), self.declared.get(name).copied()) {
            (Some(home), Some(declared)) if fits(declared, &empty(home.kind)) => Some(declared),
            (home, declared) => home.map(|home| home.kind).or(declared),
        }
    }

    /// Where a side has a name, or `None` if that has yet to be chosen.
    pub(super) fn place(&self, side: &Side<'_>, name: &str) -> Option<Place> {
        match self.get(name).filter(|_| !side.replica.is_one_map()) {
            Some(home) => home.places.get(&side.crdt).copied(),
            None => Some(Place::Key),
        }
    }

    /// The home that `name` has, if it can hold `value` too.
    pub(super) fn kept_for(&self, name: &str, value: &Value) -> Option<Home> {
        self.get(name).filter(|home| fits(home.kind, value)).cloned()
    }

    /// The home for a value that a one-map side has put under `name`.
    pub(super) fn new_for(&self, name: &str, value: &Value) -> Option<Home> {
        let mut kinds = [Kind::Text, Kind::Map, Kind::List].into_iter();
        kinds.find(|&kind| name != KEYS && fits(kind, value)).map(Home::new)
    }

    pub(super) fn set(&mut self, name: &str, home: Option<Home>) {
        if self.get(name) == home.as_ref() {
            return;
        }
        match &home {
            Some(home) => self.homes.insert(name.to_owned(), home.clone()),
            None => self.homes.remove(name),
        };
        self.changes.insert(name.to_owned(), home);
    }

    pub(super) fn set_place(&mut self, crdt: Crdt, name: &str, place: Place) {
        let mut home = self.get(name).cloned();
        home.iter_mut().for_each(|home| _ = home.places.insert(crdt, place));
        self.set(name, home);
    }

    pub(super) fn take_changes(&mut self) -> BTreeMap<String, Option<Home>> {
        std::mem::take(&mut self.changes)
    }
}

impl Home {
    pub(super) fn new(kind: Kind) -> Self {
        Self { kind, places: Places::new() }
    }
}

impl Side<'_> {
    /// The map for all that has no root of its own.
    pub(super) fn keys(&self) -> Root {
        if self.replica.is_one_map() { Root::whole() } else { root(KEYS, Kind::Map) }
    }
}

pub(super) fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.to_owned(), kind }
}

/// Whether a root of this kind can hold the value.
pub(super) fn fits(kind: Kind, value: &Value) -> bool {
    matches!(
        (kind, value),
        (Kind::Text, Value::Text(_))
            | (Kind::Map, Value::Map(_))
            | (Kind::List | Kind::MovableList, Value::List(_))
            | (Kind::Counter, Value::Int(_) | Value::Float(_))
    )
}

/// What a root holds before it is written. Most CRDTs cannot tell that from there being no root.
pub(super) fn empty(kind: Kind) -> Value {
    match kind {
        Kind::Text => Value::Text("".into()),
        Kind::Map => Value::Map(Map::new()),
        Kind::List | Kind::MovableList => Value::List(Vec::new()),
        Kind::Counter | Kind::Foreign(_) => Value::Int(0),
    }
}
