//! Where each top-level name lives in a CRDT that has named roots.
//!
//! A text, map or list is the root of that name. Anything else is a key of the root map `_root`,
//! and so is a container on a side where its root cannot be used.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Link, Side};
use crate::{
    config::{Bridge, Crdt},
    content::Value,
    document::translatable::{Kind, Root},
};

const SCALARS: &str = "_root";

pub(super) struct Homes {
    /// A name that is in the content and not here lives in `_root` on every side.
    roots: BTreeMap<String, Home>,
    declared: BTreeMap<String, Kind>,
    /// What has not been stored yet.
    changes: BTreeMap<String, Option<Home>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Home {
    pub(super) kind: Kind,
    /// The sides that keep it in `_root`. They stay so, or its content would be in two places.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    displaced: BTreeSet<Crdt>,
}

impl Homes {
    pub(super) fn new(stored: &Link, rule: &Bridge) -> Self {
        let roots =
            stored.homes.iter().filter_map(|(name, home)| Some((name.clone(), home.clone()?)));
        Self { roots: roots.collect(), declared: rule.roots.0.clone(), changes: BTreeMap::new() }
    }

    pub(super) fn get(&self, name: &str) -> Option<&Home> {
        self.roots.get(name)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.roots.keys()
    }

    pub(super) fn declared(&self) -> impl Iterator<Item = (&str, Kind)> {
        self.declared.iter().map(|(name, &kind)| (name.as_str(), kind))
    }

    pub(super) fn is_declared(&self, name: &str) -> bool {
        self.declared.contains_key(name)
    }

    pub(super) fn expected(&self, name: &str) -> Option<Kind> {
        self.get(name).map(|home| home.kind).or_else(|| self.declared.get(name).copied())
    }

    /// The home for a value that a one-map side has put under `name`.
    pub(super) fn for_value(&self, name: &str, value: &Value) -> Option<Home> {
        let kind = match (value, self.expected(name)) {
            _ if name == SCALARS => return None,
            (Value::Text(_), _) => Kind::Text,
            (Value::Map(_), _) => Kind::Map,
            (Value::List(_), Some(Kind::MovableList)) => Kind::MovableList,
            (Value::List(_), _) => Kind::List,
            _ => return None,
        };
        Some(self.get(name).filter(|home| home.kind == kind).cloned().unwrap_or(Home::new(kind)))
    }

    pub(super) fn set(&mut self, name: &str, home: Option<Home>) {
        if self.get(name) == home.as_ref() {
            return;
        }
        match &home {
            Some(home) => self.roots.insert(name.to_owned(), home.clone()),
            None => self.roots.remove(name),
        };
        self.changes.insert(name.to_owned(), home);
    }

    /// The root that holds `name` on a side, or `None` for `_root`. The flag says that the root has
    /// just become unusable, so that the content has yet to be put in its new place.
    pub(super) fn place(&mut self, side: &mut Side<'_>, name: &str) -> (Option<Root>, bool) {
        let Some(home) = self.get(name).filter(|home| !home.displaced.contains(&side.crdt)) else {
            return (None, false);
        };
        let root = home.root(side, name);
        let has_moved = root.is_none();
        if has_moved {
            self.displace(name, side.crdt);
        }
        (root, has_moved)
    }

    pub(super) fn displace(&mut self, name: &str, crdt: Crdt) {
        let mut home = self.get(name).cloned();
        home.iter_mut().for_each(|home| _ = home.displaced.insert(crdt));
        self.set(name, home);
    }

    pub(super) fn take_changes(&mut self) -> BTreeMap<String, Option<Home>> {
        std::mem::take(&mut self.changes)
    }
}

impl Home {
    pub(super) fn new(kind: Kind) -> Self {
        Self { kind, displaced: BTreeSet::new() }
    }

    pub(super) fn root(&self, side: &mut Side<'_>, name: &str) -> Option<Root> {
        let is_usable = !self.displaced.contains(&side.crdt);
        is_usable.then(|| side.replica.root_for(name, self.kind)).flatten()
    }
}

/// The root map for all that has no root of its own.
pub(super) fn scalars() -> Root {
    Root { name: SCALARS.to_owned(), kind: Kind::Map }
}

pub(super) fn is_scalars(name: &str) -> bool {
    name == SCALARS
}
