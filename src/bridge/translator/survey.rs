//! Reads replicas, and reports what in them cannot be shared.

use super::{
    Side, Translator,
    homes::{self, KEYS, Place},
};
use crate::{
    config::Crdt,
    content::{Map, Step, Value},
    document::translatable::{Kind, Root},
};

const CLASH: &str = "a second root of this name";

/// Something that a side has under a top-level name. One name may have several.
pub(super) struct Holding {
    pub(super) name: String,
    pub(super) place: Place,
    pub(super) value: Value,
}

impl Translator {
    /// All that a side could share: its keys, and then its roots that are not empty.
    pub(super) fn survey(&mut self, side: &mut Side<'_>) -> Vec<Holding> {
        let roots = side.replica.roots(&|name| self.homes.expected(name));
        let keyed = |(name, value)| Holding { name, place: Place::Key, value };
        let mut holdings: Vec<_> = self.read_keys(side).into_iter().map(keyed).collect();
        for root in roots {
            if root != side.keys() && self.is_translatable(side.crdt, &root) {
                let (value, place) = (self.read_filled(side, &root), Place::Root(root.kind));
                holdings.extend(value.map(|value| Holding { name: root.name, place, value }));
            }
        }
        holdings
    }

    /// A root's content without what is foreign, which is reported.
    pub(super) fn read(&mut self, side: &mut Side<'_>, root: &Root) -> Value {
        let mut value = side.replica.read(root);
        let mut path = Vec::from_iter((*root != side.keys()).then(|| Step::Key(root.name.clone())));
        value.domesticate(&mut path, &mut |path, what| self.report.note(side.crdt, path, what));
        value
    }

    /// A root's content, unless it is empty.
    pub(super) fn read_filled(&mut self, side: &mut Side<'_>, root: &Root) -> Option<Value> {
        Some(self.read(side, root)).filter(|value| !value.same(&homes::empty(root.kind)))
    }

    pub(super) fn read_keys(&mut self, side: &mut Side<'_>) -> Map {
        match self.read(side, &side.keys()) {
            Value::Map(entries) => entries,
            _ => unreachable!("a map reads as a map"),
        }
    }

    /// Reports a named root that no other CRDT can have.
    pub(super) fn is_translatable(&mut self, crdt: Crdt, root: &Root) -> bool {
        let what = match root.kind {
            Kind::Foreign(what) => what,
            _ if root.name == KEYS => CLASH,
            _ => return true,
        };
        self.report.note(crdt, &[Step::Key(root.name.clone())], what);
        false
    }

    /// Reports that a side has something under a name which is shared as something else.
    pub(super) fn note_clash(&mut self, crdt: Crdt, name: String) {
        self.report.note(crdt, &[Step::Key(name.clone())], CLASH);
        self.clashes.insert(name);
    }
}
