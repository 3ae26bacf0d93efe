//! A replica under translation, and the copy of its content that a translator would keep.

use automerge::AutoCommit;
use bytes::Bytes;

use crate::{
    content::{Marks, Op, Path, Step, Text, Value},
    document::{
        Limits, Replica,
        automerge::{fixtures::writer, open},
        translatable::{Applied, Edit, Kind, Root, Translatable},
    },
};

pub(in crate::document::automerge) struct Gateway {
    pub(super) replica: Box<dyn Replica>,
    /// It is read once, and then kept only by the edits that are reported and applied.
    pub(super) copy: Value,
    pub(super) log: Vec<Bytes>,
}

impl Gateway {
    pub(in crate::document::automerge) fn open(
        log: Vec<Bytes>,
        author: u64,
        limits: Limits,
    ) -> Self {
        let mut this = Self { replica: open(&log, limits).unwrap(), copy: Value::Null, log };
        this.translatable().start(author);
        this.copy = this.read();
        this
    }

    pub(super) fn blank() -> Self {
        Self::open(Vec::new(), 1, Limits::default())
    }

    pub(super) fn of(client: &mut AutoCommit) -> Self {
        Self::open(vec![client.save().into()], 1, Limits::default())
    }

    pub(super) fn reopen(&mut self, author: u64) {
        let read = self.read();
        *self = Self::open(self.log.clone(), author, Limits::default());
        assert_same(&self.copy, &read);
    }

    pub(super) fn translatable(&mut self) -> &mut dyn Translatable {
        self.replica.translatable().unwrap()
    }

    pub(super) fn read(&mut self) -> Value {
        self.translatable().read(&Root::whole())
    }

    pub(super) fn json(&mut self) -> serde_json::Value {
        self.read().to_json()
    }

    #[track_caller]
    pub(in crate::document::automerge) fn import(&mut self, updates: &[Bytes]) -> Vec<(Path, Op)> {
        self.log.extend(self.replica.import(updates).unwrap().into_iter().flatten());
        let edits = self.translatable().take_edits(&|_| None).unwrap();
        self.follow(&edits);
        edits.into_iter().map(|edit| (edit.path, edit.op)).collect()
    }

    /// Imports all that these clients have, as one batch.
    #[track_caller]
    pub(super) fn hear<const N: usize>(
        &mut self,
        clients: [&mut AutoCommit; N],
    ) -> Vec<(Path, Op)> {
        self.import(&clients.map(|client| client.save_after(&[]).into()))
    }

    /// Applies edits that fit.
    #[track_caller]
    pub(super) fn apply(&mut self, edits: impl IntoIterator<Item = (Path, Op)>) -> Applied {
        let edits: Vec<_> = edits.into_iter().map(edit).collect();
        let applied = self.translatable().apply(&edits).unwrap();
        assert!(!applied.is_astray && applied.updates.len() <= 1, "{applied:?} of {edits:?}");
        assert_eq!(self.translatable().take_edits(&|_| None), Some(Vec::new()));
        self.log.extend_from_slice(&applied.updates);
        self.follow(&edits);
        applied
    }

    pub(super) fn seed(&mut self, roots: &[(&str, Kind)]) -> Vec<Bytes> {
        let updates = self.translatable().seed(roots).unwrap();
        self.log.extend_from_slice(&updates);
        self.copy = self.read();
        updates
    }

    /// A client that has all of the document.
    pub(super) fn client(&mut self, actor: u8) -> AutoCommit {
        let mut client = writer(actor);
        client.load_incremental(&self.replica.since(&[]).unwrap().concat()).unwrap();
        client
    }

    #[track_caller]
    fn follow(&mut self, edits: &[Edit]) {
        for Edit { path, op, .. } in edits {
            let fit = self.copy.apply(path, op);
            assert!(fit.is_ok(), "{op:?} at {path:?} does not fit {:?}", self.copy);
        }
        // What was applied as plain is made of containers from now on.
        let read = self.read();
        assert!(self.copy.same(&read), "{edits:?}\ngive {:?}\nand not {read:?}", self.copy);
        self.copy = read;
    }
}

#[track_caller]
pub(super) fn assert_same(a: &Value, b: &Value) {
    assert!(a.same(b), "{a:?}\nis not\n{b:?}");
}

pub(super) fn edit((path, op): (Path, Op)) -> Edit {
    Edit { root: Root::whole(), path, op }
}

pub(super) fn key(name: &str) -> Step {
    Step::Key(name.to_owned())
}

/// An edit of the container under a top-level name.
pub(super) fn at(name: &str, op: Op) -> (Path, Op) {
    (vec![key(name)], op)
}

pub(super) fn set(name: &str, value: Value) -> (Path, Op) {
    (Path::new(), Op::Set(key(name), value))
}

/// Runs, each with the names of its marks, which are all true.
pub(super) fn marked(runs: &[(&str, &[&str])]) -> Text {
    let mut text = Text::default();
    for (characters, names) in runs {
        let marks: Marks = names.iter().map(|&name| (name.into(), Value::Bool(true))).collect();
        text.push(characters, &marks);
    }
    text
}
