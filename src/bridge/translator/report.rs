//! What an operator should know about a room's translation.

use std::{collections::BTreeSet, fmt::Write, mem};

use serde::Serialize;

use crate::{config::Crdt, content::Step};

/// The most places that are listed. A document with more has the same few kinds in all of them.
const MAX_NOTES: usize = 100;

/// A path is cut to this, so that a huge key cannot fill the log.
const PATH_BYTES: usize = 256;

pub(crate) struct Report {
    /// How often a replica has had to be put right, in all the room's life.
    pub(crate) repairs: u64,
    notes: BTreeSet<Note>,
    /// Those that have been logged, and the new ones among them.
    logged: BTreeSet<Note>,
    fresh: Vec<Note>,
}

/// Something in one document that the others do not get.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Note {
    pub(crate) document: Crdt,
    /// A JSON Pointer to where it was last seen.
    pub(crate) path: String,
    pub(crate) what: &'static str,
}

impl Report {
    pub(super) fn new(repairs: u64) -> Self {
        let (notes, logged, fresh) = Default::default();
        Self { repairs, notes, logged, fresh }
    }

    pub(crate) fn notes(&self) -> impl Iterator<Item = &Note> {
        self.notes.iter()
    }

    /// The notes that have not been logged yet.
    pub(crate) fn take_fresh(&mut self) -> Vec<Note> {
        mem::take(&mut self.fresh)
    }

    pub(super) fn note(&mut self, document: Crdt, steps: &[Step], what: &'static str) {
        if self.notes.len() >= MAX_NOTES {
            return;
        }
        let mut path = String::new();
        for step in steps {
            let _infallible = match step {
                Step::Key(key) => write!(path, "/{}", key.replace('~', "~0").replace('/', "~1")),
                Step::Index(index) => write!(path, "/{index}"),
            };
        }
        path.truncate(path.floor_char_boundary(PATH_BYTES));
        let note = Note { document, path, what };
        if self.logged.len() < MAX_NOTES && self.logged.insert(note.clone()) {
            self.fresh.push(note.clone());
        }
        self.notes.insert(note);
    }

    /// Before all replicas are read again, which finds what is still there.
    pub(super) fn start_over(&mut self) {
        self.notes.clear();
    }
}
