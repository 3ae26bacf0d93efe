//! Turns the events of yrs into edits.
//!
//! A root fires no events until it has a type. It gets one of the two XML types, whose events tell
//! of both its keys and its sequence.

use std::{
    collections::HashMap,
    sync::{Arc, mpsc::Sender},
};

use yrs::{
    BranchID, RootRef, SharedRef, TransactionMut, WriteTxn,
    branch::{Branch, BranchPtr},
    types::{Change, Delta, EntryChange, Event, PathSegment, TypeRef},
};

use super::{plain, read};
use crate::{
    content::{Op, Path, Step, Text},
    document::translatable::Kind,
};

const OBSERVER: &str = "translation";

/// What one import did to one container. The notes of a root come parents first.
pub(super) struct Note {
    pub(super) root: String,
    /// As it is after the import.
    pub(super) path: Path,
    pub(super) container: BranchID,
    pub(super) keys: Vec<Op>,
    pub(super) sequence: Vec<Op>,
}

/// Makes a root if need be, and gives it the type for `kind` unless it has one.
pub(super) fn give_type(txn: &mut impl WriteTxn, root: &str, kind: Kind) -> BranchPtr {
    match type_for(kind) {
        TypeRef::XmlText => TextRoot::root(root).get_or_create(txn).0,
        _ => AsRef::<Branch>::as_ref(&txn.get_or_insert_xml_fragment(root)).into(),
    }
}

pub(super) fn type_for(kind: Kind) -> TypeRef {
    if matches!(kind, Kind::Text | Kind::Map) { TypeRef::XmlText } else { TypeRef::XmlFragment }
}

pub(super) fn start(mut branch: BranchPtr, root: &str, notes: &Sender<Note>) {
    let (root, notes) = (root.to_owned(), notes.clone());
    branch.observe_deep(OBSERVER.into(), move |txn, events| {
        for note in events.iter().filter_map(|event| note(txn, &root, event)) {
            _ = notes.send(note);
        }
    });
}

pub(super) fn stop(mut branch: BranchPtr) {
    branch.unobserve_deep(&OBSERVER.into());
}

/// yrs has no root of the type XML text.
struct TextRoot(BranchPtr);

impl RootRef for TextRoot {
    fn type_ref() -> TypeRef {
        TypeRef::XmlText
    }
}

impl SharedRef for TextRoot {}

impl From<BranchPtr> for TextRoot {
    fn from(branch: BranchPtr) -> Self {
        Self(branch)
    }
}

impl AsRef<Branch> for TextRoot {
    fn as_ref(&self) -> &Branch {
        &self.0
    }
}

fn note(txn: &TransactionMut, root: &str, event: &Event) -> Option<Note> {
    let container = event.target().try_branch()?.id();
    let is_root = matches!(container, BranchID::Root(_));
    let (keys, sequence) = match event {
        Event::Text(event) => (Vec::new(), text_ops(event.delta(txn))),
        Event::Array(event) => (Vec::new(), list_ops(txn, event.delta(txn))),
        Event::Map(event) => (key_ops(txn, event.keys(txn)), Vec::new()),
        Event::XmlText(event) if is_root => {
            (key_ops(txn, event.keys(txn)), text_ops(event.delta(txn)))
        }
        Event::XmlFragment(event) if is_root => {
            (key_ops(txn, event.keys(txn)), list_ops(txn, event.delta(txn)))
        }
        _ => Default::default(),
    };
    let step = |segment| match segment {
        PathSegment::Key(key) => Step::Key(String::from(&*key)),
        PathSegment::Index(index) => Step::Index(index as usize),
    };
    let path = event.path().into_iter().map(step).collect();
    Some(Note { root: root.to_owned(), path, container, keys, sequence })
}

fn key_ops(txn: &TransactionMut, changes: &HashMap<Arc<str>, EntryChange>) -> Vec<Op> {
    let mut changes = Vec::from_iter(changes);
    changes.sort_unstable_by_key(|&(key, _)| key);
    let op = |(key, change): (&Arc<str>, &EntryChange)| match change {
        EntryChange::Inserted(new) | EntryChange::Updated(_, new) => {
            Op::Set(Step::Key(key.to_string()), read::value(txn, new))
        }
        EntryChange::Removed(_) => Op::Remove(key.to_string()),
    };
    changes.into_iter().map(op).collect()
}

fn list_ops(txn: &TransactionMut, changes: &[Change]) -> Vec<Op> {
    let (mut ops, mut at) = (Vec::new(), 0);
    for change in changes {
        match change {
            Change::Retain(count) => at += *count as usize,
            Change::Removed(count) => ops.push(Op::Delete(at..at + *count as usize)),
            Change::Added(items) => {
                ops.push(Op::Insert(at, items.iter().map(|it| read::value(txn, it)).collect()));
                at += items.len();
            }
        }
    }
    ops
}

fn text_ops(delta: &[Delta]) -> Vec<Op> {
    let (mut ops, mut at) = (Vec::new(), 0);
    for part in delta {
        // What is deleted and inserted at one place makes one splice.
        let open = match ops.last_mut() {
            Some(Op::Splice(range, text)) if range.start + text.len() == at => Some((range, text)),
            _ => None,
        };
        match (part, open) {
            (Delta::Deleted(count), Some((range, _))) => range.end += *count as usize,
            (Delta::Deleted(count), None) => {
                ops.push(Op::Splice(at..at + *count as usize, Text::default()));
            }
            (Delta::Inserted(piece, formats), Some((range, text))) => {
                read::push_piece(text, piece, formats.as_deref());
                at = range.start + text.len();
            }
            (Delta::Inserted(piece, formats), None) => {
                let (start, mut text) = (at, Text::default());
                read::push_piece(&mut text, piece, formats.as_deref());
                at += text.len();
                ops.push(Op::Splice(start..start, text));
            }
            (Delta::Retain(count, formats), _) => {
                let range = at..at + *count as usize;
                let mut formats = Vec::from_iter(formats.as_deref().into_iter().flatten());
                formats.sort_unstable_by_key(|&(name, _)| name);
                for (name, sealed) in formats {
                    ops.push(Op::Mark(range.clone(), name.to_string(), plain::read_mark(sealed)));
                }
                at = range.end;
            }
        }
    }
    ops
}
