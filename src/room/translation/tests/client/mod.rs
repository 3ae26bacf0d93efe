//! Remote replicas. They use their libraries as an application would, and none of the gateway's
//! code for them.

mod automerge;
mod loro;
mod yjs;

use bytes::Bytes;

use crate::{
    config::Crdt,
    content::{Op, Step, Value},
    document::translatable::{Kind, Root},
};

pub(super) const KEYS: &str = "_root";

/// Something under a top-level name: a root of this kind, or else a key.
pub(super) type Holding = (String, Option<Kind>, Value);

pub(super) trait Client {
    /// Makes an edit. Besides its usual meaning, `Add` makes a counter where there is none, and at
    /// a root counter `Is` adds. A foreign value is the library's own kind of one.
    fn edit(&mut self, root: &Root, path: &[Step], op: &Op);

    /// Moves an item of a list, if this list can.
    fn shift(&mut self, _root: &Root, _path: &[Step], _from: usize, _to: usize) {}

    /// The edits since the last call, as one update.
    fn commit(&mut self) -> Bytes;

    fn import(&mut self, update: &[u8]);

    fn version(&mut self) -> Bytes;

    fn since(&mut self, version: &[u8]) -> Bytes;

    /// Its keys, and its roots that are not empty.
    fn holdings(&self) -> Vec<Holding>;

    /// The sync dialogue, for a client that uses it in place of plain updates.
    fn dialogue(&mut self) -> Option<&mut dyn Dialogue> {
        None
    }
}

pub(super) trait Dialogue {
    fn restart(&mut self);

    fn say(&mut self) -> Option<Bytes>;

    fn hear(&mut self, message: &[u8]);
}

/// Automerge clients with even ids use the dialogue.
pub(super) fn new(crdt: Crdt, id: u64) -> Box<dyn Client> {
    match crdt {
        Crdt::Loro => Box::new(loro::LoroClient::new(id)),
        Crdt::Yjs => Box::new(yjs::YjsClient::new(id)),
        Crdt::Automerge => Box::new(automerge::AutomergeClient::new(id, id.is_multiple_of(2))),
    }
}

/// Spreads `_root` into its keys, and leaves out the roots that are empty.
fn holdings(roots: impl IntoIterator<Item = (String, Kind, Value)>) -> Vec<Holding> {
    let spread = |(name, kind, value): (String, Kind, Value)| match value {
        Value::Map(keys) if name == KEYS => {
            keys.into_iter().map(|(name, value)| (name, None, value)).collect()
        }
        _ if value.is_empty() || value == Value::Float(0.0) => Vec::new(),
        _ => vec![(name, Some(kind), value)],
    };
    let mut all: Vec<_> = roots.into_iter().flat_map(spread).collect();
    all.sort_by(|a, b| a.0.cmp(&b.0));
    all
}

/// The edits that fill a new container.
fn filling(value: &Value) -> Vec<Op> {
    match value {
        Value::Text(text) => vec![Op::Splice(0..0, text.clone())],
        Value::List(items) => vec![Op::Insert(0, items.clone())],
        Value::Map(entries) => {
            entries.iter().map(|(key, it)| Op::Set(Step::Key(key.clone()), it.clone())).collect()
        }
        _ => Vec::new(),
    }
}

/// The edits that give a splice's new characters their marks, on top of those that they inherit.
fn marking(op: &Op) -> Vec<Op> {
    let Op::Splice(range, text) = op else { return Vec::new() };
    let (mut ops, mut end) = (Vec::new(), range.start);
    for (run, marks) in text.runs() {
        let range = end..end + run.encode_utf16().count();
        end = range.end;
        let mark = |(name, value): (&String, &Value)| {
            Op::Mark(range.clone(), name.clone(), Some(value.clone()))
        };
        ops.extend(marks.iter().map(mark));
    }
    ops
}
