//! The root containers that a document has.
//!
//! The library lists only one root of each name, and makes any root that is looked at, which would
//! then show as an empty one wherever a snapshot goes. So only those listed here are looked at.

use std::collections::HashSet;

use loro::{Container, ContainerID, ContainerType, LoroDoc};

use super::read::{TREE, UNKNOWN};
use crate::{
    content::{Map, Text, Value},
    document::translatable::{Kind, Root},
};

/// The library keeps names that start like this for mergeable containers.
const RESERVED_PREFIX: &str = "🤝:";

pub(super) struct Roots(HashSet<ContainerID>);

impl Roots {
    pub(super) fn of(doc: &LoroDoc) -> Self {
        let ids = doc.analyze().containers.into_keys();
        Self(ids.filter(|id| id.is_root() && !id.is_mergeable()).collect())
    }

    pub(super) fn add(&mut self, id: &ContainerID) {
        self.0.insert(id.clone());
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|id| id.name().as_str() == name)
    }

    /// The container, if the document has it.
    pub(super) fn get(&self, doc: &LoroDoc, root: &Root) -> Option<Container> {
        doc.get_container(self.0.get(&id_of(root)?)?.clone())
    }

    /// Adds a root to the document, if its name is allowed.
    pub(super) fn make(&mut self, doc: &LoroDoc, root: &Root) -> Option<Container> {
        let id = id_of(root).filter(|_| is_allowed(&root.name))?;
        self.add(&id);
        doc.get_container(id)
    }

    /// Those with anything in them, in an order that is the same after a restart.
    pub(super) fn filled(&self, doc: &LoroDoc) -> Vec<Root> {
        let mut ids: Vec<_> = self.0.iter().filter(|id| is_filled(doc, id)).collect();
        ids.sort_unstable_by_key(|id| (id.name().as_str(), id.container_type().to_u8()));
        ids.into_iter().map(root_of).collect()
    }

    /// Whether the document has the root or could have it. One of another kind is never in the way.
    pub(super) fn allows(&self, root: &Root) -> bool {
        id_of(root).is_some_and(|id| is_allowed(&root.name) || self.0.contains(&id))
    }
}

pub(super) fn root_of(id: &ContainerID) -> Root {
    let kind = match id.container_type() {
        ContainerType::Text => Kind::Text,
        ContainerType::Map => Kind::Map,
        ContainerType::List => Kind::List,
        ContainerType::MovableList => Kind::MovableList,
        ContainerType::Counter => Kind::Counter,
        ContainerType::Tree => Kind::Foreign(TREE),
        ContainerType::Unknown(_) => Kind::Foreign(UNKNOWN),
    };
    Root { name: id.name().to_string(), kind }
}

/// What a root reads as before it is written.
pub(super) fn empty(kind: Kind) -> Value {
    match kind {
        Kind::Text => Value::Text(Text::default()),
        Kind::Map => Value::Map(Map::new()),
        Kind::List | Kind::MovableList => Value::List(Vec::new()),
        Kind::Counter => Value::Int(0),
        Kind::Foreign(what) => Value::Foreign(what),
    }
}

/// A foreign root has none: it is never read or written.
fn id_of(root: &Root) -> Option<ContainerID> {
    let container_type = match root.kind {
        Kind::Text => ContainerType::Text,
        Kind::Map => ContainerType::Map,
        Kind::List => ContainerType::List,
        Kind::MovableList => ContainerType::MovableList,
        Kind::Counter => ContainerType::Counter,
        Kind::Foreign(_) => return None,
    };
    Some(ContainerID::Root { name: root.name.as_str().into(), container_type })
}

fn is_filled(doc: &LoroDoc, id: &ContainerID) -> bool {
    doc.get_container(id.clone()).is_some_and(|container| match container {
        Container::Text(text) => !text.is_empty(),
        Container::Map(map) => !map.is_empty(),
        Container::List(list) => !list.is_empty(),
        Container::MovableList(list) => !list.is_empty(),
        Container::Counter(counter) => counter.get() != 0.0,
        Container::Tree(tree) => !tree.roots().is_empty(),
        Container::Unknown(_) => true,
    })
}

/// The library's rule, which it enforces with a panic.
fn is_allowed(name: &str) -> bool {
    !name.is_empty() && !name.starts_with(RESERVED_PREFIX) && !name.contains(['/', '\0'])
}
