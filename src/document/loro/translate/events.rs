//! Turns the library's events into edits.
//!
//! A container that appears is read whole, and the events in it are left out. They would give all
//! of a new one, but only the changes to one that has moved.

use std::{
    collections::HashSet,
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use loro::{
    ContainerID, ContainerTrait, ContainerType, Index, LoroDoc, LoroValue, TextDelta,
    ValueOrContainer,
    event::{ContainerDiff, Diff, DiffEvent, ListDiffItem},
};

use super::{
    read::{self, Reader},
    roots::root_of,
};
use crate::{
    content::{Op, Path, Step, Text, Value},
    document::translatable::{Edit, Kind},
};

/// Collects a document's events, but only while an import runs.
#[derive(Clone, Default)]
pub(super) struct Events(Arc<Mutex<Option<Vec<Batch>>>>);

/// The events of one step of the document, parents first. Their paths are those after the step.
pub(super) type Batch = Vec<Event>;

/// It names containers by id, because a handle would keep the document alive beyond its `Doc`.
pub(super) struct Event {
    /// Each container from the root to the changed one, with its place in the one before.
    trail: Vec<(ContainerID, Index)>,
    change: Change,
}

enum Change {
    Text(Vec<TextDelta>),
    List(Vec<Hunk>),
    Map(Vec<(String, Option<LoroValue>)>),
    Counter,
    Foreign,
}

/// Items of a list that give way to others.
#[derive(Default)]
struct Hunk {
    at: usize,
    deleted: usize,
    inserted: Vec<LoroValue>,
    has_move: bool,
}

impl Events {
    /// The subscription ends with the document.
    pub(super) fn subscribe(doc: &LoroDoc) -> Self {
        let events = Self::default();
        let sink = events.clone();
        let note = move |event: DiffEvent| {
            if let Some(batches) = &mut *sink.lock() {
                batches.push(event.events.into_iter().map(Event::new).collect());
            }
        };
        doc.subscribe_root(Arc::new(note)).detach();
        events
    }

    pub(super) fn during<T>(&self, import: impl FnOnce() -> T) -> (T, Vec<Batch>) {
        *self.lock() = Some(Vec::new());
        let result = import();
        (result, self.lock().take().unwrap_or_default())
    }

    fn lock(&self) -> MutexGuard<'_, Option<Vec<Batch>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Event {
    fn new(event: ContainerDiff) -> Self {
        let change = match event.diff {
            Diff::Text(delta) => Change::Text(delta),
            Diff::List(delta) => Change::List(hunks(delta)),
            Diff::Map(delta) => {
                let entries = delta.updated.into_iter();
                Change::Map(entries.map(|(key, value)| (key.into(), value.map(by_id))).collect())
            }
            Diff::Counter(_) => Change::Counter,
            Diff::Tree(_) | Diff::Unknown => Change::Foreign,
        };
        Self { trail: event.path.to_vec(), change }
    }

    pub(super) fn root(&self) -> &ContainerID {
        &self.trail.first().expect("a path starts at a root").0
    }

    /// `None` for the data of a tree's node.
    fn path(&self) -> Option<Path> {
        let step = |(_, index): &(_, Index)| match index {
            Index::Key(key) => Some(Step::Key(key.to_string())),
            Index::Seq(index) => Some(Step::Index(*index)),
            Index::Node(_) => None,
        };
        self.trail[1..].iter().map(step).collect()
    }
}

/// The edits of a batch, which must be the last that the document has had.
pub(super) fn to_edits(batch: Batch, reader: &mut Reader) -> Vec<Edit> {
    let mut edits = Vec::new();
    // The containers of which there is no more to say.
    let mut told = HashSet::new();
    for event in batch {
        if event.trail.iter().any(|(id, _)| told.contains(id)) {
            continue;
        }
        let root = root_of(event.root());
        if let Kind::Foreign(what) = root.kind {
            told.insert(event.root().clone());
            edits.push(Edit { root, path: Path::new(), op: Op::Is(Value::Foreign(what)) });
            continue;
        }
        let (Some(path), Some((target, _))) = (event.path(), event.trail.last()) else { continue };
        let mut emit = |path: &[Step], op| {
            edits.push(Edit { root: root.clone(), path: path.to_vec(), op });
        };
        let mut whole = |reader: &mut Reader, value: &LoroValue| {
            told.extend(value.as_container().cloned());
            reader.slot(value)
        };
        match event.change {
            Change::Text(delta) => text_ops(delta).into_iter().for_each(|op| emit(&path, op)),
            Change::List(hunks) => {
                for hunk in hunks {
                    let items = hunk.inserted.iter().map(|item| whole(reader, item)).collect();
                    hunk.ops(target, items).into_iter().for_each(|op| emit(&path, op));
                }
            }
            Change::Map(entries) => {
                for (key, value) in entries {
                    let child = value.as_ref().and_then(LoroValue::as_container);
                    let is_kept = reader.mergeables.set(target, &key, child);
                    match value.map(|value| whole(reader, &value)) {
                        None => emit(&path, Op::Remove(key)),
                        Some(Value::Foreign(_)) if is_kept => {}
                        // The library reports all of it, in place of what has changed.
                        Some(value) if is_kept && value.is_container() => {
                            emit(&[&path[..], &[Step::Key(key)]].concat(), Op::Is(value));
                        }
                        Some(value) => emit(&path, Op::Set(Step::Key(key), value)),
                    }
                }
            }
            Change::Counter => {
                let count = reader.slot(&LoroValue::Container(target.clone()));
                match path.split_last() {
                    Some((step, parent)) => emit(parent, Op::Set(step.clone(), count)),
                    None => emit(&path, Op::Is(count)),
                }
            }
            Change::Foreign => {}
        }
    }
    edits
}

impl Hunk {
    /// `items` are the inserted ones, as content.
    fn ops(&self, list: &ContainerID, mut items: Vec<Value>) -> Vec<Op> {
        // Only a movable list can set an item.
        let is_set = list.container_type() == ContainerType::MovableList
            && !self.has_move
            && (self.deleted, items.len()) == (1, 1);
        if is_set {
            return vec![Op::Set(Step::Index(self.at), items.remove(0))];
        }
        let delete = (self.deleted > 0).then_some(Op::Delete(self.at..self.at + self.deleted));
        let insert = (!items.is_empty()).then_some(Op::Insert(self.at, items));
        delete.into_iter().chain(insert).collect()
    }
}

fn hunks(delta: Vec<ListDiffItem>) -> Vec<Hunk> {
    let (mut hunks, mut hunk) = (Vec::new(), Hunk::default());
    for item in delta {
        match item {
            ListDiffItem::Retain { retain } => {
                let at = hunk.at + hunk.inserted.len() + retain;
                hunks.push(mem::replace(&mut hunk, Hunk { at, ..Hunk::default() }));
            }
            ListDiffItem::Delete { delete } => hunk.deleted += delete,
            ListDiffItem::Insert { insert, is_move } => {
                hunk.inserted.extend(insert.into_iter().map(by_id));
                hunk.has_move |= is_move;
            }
        }
    }
    hunks.push(hunk);
    hunks
}

/// They count code points, as the library does.
fn text_ops(delta: Vec<TextDelta>) -> Vec<Op> {
    let (mut ops, mut at) = (Vec::new(), 0);
    let mut delta = delta.into_iter().peekable();
    let is_retain = |piece: &TextDelta| matches!(piece, TextDelta::Retain { .. });
    while delta.peek().is_some() {
        if let Some(TextDelta::Retain { retain, attributes }) = delta.next_if(is_retain) {
            let changed = attributes.into_iter().flatten();
            ops.extend(changed.map(|(name, it)| Op::Mark(at..at + retain, name, read::mark(&it))));
            at += retain;
            continue;
        }
        let (mut gone, mut text) = (at..at, Text::default());
        while let Some(piece) = delta.next_if(|piece| !is_retain(piece)) {
            if let TextDelta::Insert { insert, attributes } = piece {
                text.push(&insert, &read::marks(attributes));
                at += insert.chars().count();
            } else if let TextDelta::Delete { delete } = piece {
                gone.end += delete;
            }
        }
        ops.push(Op::Splice(gone, text));
    }
    ops
}

fn by_id(value: ValueOrContainer) -> LoroValue {
    match value {
        ValueOrContainer::Value(value) => value,
        ValueOrContainer::Container(container) => LoroValue::Container(container.id()),
    }
}
