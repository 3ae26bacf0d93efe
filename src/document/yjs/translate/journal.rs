//! Gathers the edits of imports, from the events that can be believed and by reading for the rest.

use std::sync::mpsc::Receiver;

use yrs::{Out, ReadTxn};

use super::{
    census::{Arrival, Census, sequence_of},
    read,
    roots::{Roots, root},
    watch::Note,
};
use crate::{
    content::{Op, Path, Step, Value},
    document::{
        translatable::{Edit, Kind, Root},
        yjs::outline::Outline,
    },
};

pub(super) struct Journal {
    notes: Receiver<Note>,
    /// `None` once it has lost track.
    edits: Option<Vec<Edit>>,
}

impl Journal {
    pub(super) fn new(notes: Receiver<Note>) -> Self {
        Self { notes, edits: Some(Vec::new()) }
    }

    pub(super) fn take(&mut self) -> Option<Vec<Edit>> {
        self.edits.replace(Vec::new())
    }

    pub(super) fn add(&mut self, root: &Root, path: &[Step], ops: impl IntoIterator<Item = Op>) {
        let edit = |op| Edit { root: root.clone(), path: path.to_vec(), op };
        if let Some(edits) = &mut self.edits {
            edits.extend(ops.into_iter().map(edit));
        }
    }

    /// Takes in the notes of the import that has just been applied.
    pub(super) fn follow(
        &mut self,
        txn: &impl ReadTxn,
        roots: &mut Roots,
        arrival: &Arrival,
        census: &Census,
        outline: &Outline,
    ) {
        self.edits.take_if(|_| !arrival.can_be_watched());
        let mut reread = Vec::<(String, Path)>::new();
        while let Ok(Note { root: name, path, container, keys, sequence }) = self.notes.try_recv() {
            let place = sequence_of(&container, outline);
            let is_told = |kind| match kind {
                Kind::Text => !census.sorts(place).values && !arrival.cut.contains(&place),
                Kind::List => !census.sorts(place).text,
                _ => false,
            };
            let kind = match path.first() {
                None => {
                    self.add(&root(&name, Kind::Map), &[], keys);
                    if let Some(kind) = roots.hear(txn, &name, deleted(&sequence), is_told) {
                        self.add(&root(&name, kind), &[], sequence);
                    }
                    continue;
                }
                _ if reread.iter().any(|it| it.0 == name && path.starts_with(&it.1)) => None,
                Some(Step::Key(_)) => Some(Kind::Map),
                Some(Step::Index(_)) => roots.settled_kind(&name),
            };
            let Some(root) = kind.map(|kind| root(&name, kind)) else { continue };
            match (root.kind, read::at(txn, &root, &path)) {
                (Kind::Foreign(what), _) => self.add(&root, &[], [Op::Is(Value::Foreign(what))]),
                (_, Some(Out::YMap(_))) => self.add(&root, &path, keys),
                (_, Some(Out::YText(_))) if is_told(Kind::Text) => self.add(&root, &path, sequence),
                (_, Some(Out::YArray(_))) if is_told(Kind::List) => {
                    self.add(&root, &path, sequence)
                }
                (_, Some(found @ (Out::YText(_) | Out::YArray(_)))) => {
                    self.add_whole(&root, &path, read::value(txn, &found));
                    reread.push((name, path));
                }
                // It is XML, or inside something foreign.
                _ => {}
            }
        }
    }

    fn add_whole(&mut self, root: &Root, path: &[Step], value: Value) {
        match (&value, path) {
            (Value::Foreign(_), [parent @ .., step]) => {
                self.add(root, parent, [Op::Set(step.clone(), value)]);
            }
            _ => self.add(root, path, [Op::Is(value)]),
        }
    }
}

fn deleted(ops: &[Op]) -> usize {
    let count = |op: &Op| match op {
        Op::Splice(range, _) | Op::Delete(range) => range.len(),
        _ => 0,
    };
    ops.iter().map(count).sum()
}
