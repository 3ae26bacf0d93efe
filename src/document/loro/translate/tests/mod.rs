mod imports;
mod random;
mod writes;

use bytes::Bytes;
use serde_json::json;

use super::*;
use crate::{
    content::{Marks, Misfit, Op, Step, Text},
    document::{Limits, Replica, loro::tests::*},
};

const AUTHOR: PeerID = 1000;

/// A started replica, and the copy of its content that a translator would keep.
struct Mirror {
    replica: Loro,
    copy: Vec<(Root, Value)>,
}

impl Mirror {
    fn new() -> Self {
        Self::of(empty())
    }

    fn of(mut replica: Loro) -> Self {
        replica.start(AUTHOR);
        let mut mirror = Self { replica, copy: Vec::new() };
        mirror.read_again();
        mirror
    }

    /// Goes on from a snapshot, which must hold the same.
    #[track_caller]
    fn restart(&mut self) {
        self.replica = reloaded(&mut self.replica);
        self.replica.start(AUTHOR);
        self.check(&"a restart");
    }

    fn read_again(&mut self) {
        let roots = self.replica.roots(&|_| None).into_iter();
        self.copy = roots.map(|root| (root.clone(), self.replica.read(&root))).collect();
    }

    /// Imports a batch, and returns the edits, which it has checked, unless track was lost.
    #[track_caller]
    fn try_import(&mut self, updates: &[Bytes]) -> Option<Vec<Edit>> {
        self.replica.import(updates).unwrap();
        let edits = self.replica.take_edits(&|_| None);
        match &edits {
            Some(edits) => edits.iter().for_each(|edit| {
                self.replay(edit).unwrap_or_else(|_| panic!("{edit:?} does not fit: {edits:#?}"));
            }),
            None => self.read_again(),
        }
        self.check(&edits);
        edits
    }

    #[track_caller]
    fn import(&mut self, update: &Bytes) -> Vec<Edit> {
        self.try_import(std::slice::from_ref(update)).expect("it has lost track")
    }

    /// Applies edits that fit, and returns the update if there is one.
    #[track_caller]
    fn write(&mut self, edits: &[Edit]) -> Option<Bytes> {
        let mut applied = self.replica.apply(edits).unwrap();
        assert!(!applied.is_astray && applied.updates.len() <= 1, "{edits:?}");
        assert_eq!(self.replica.take_edits(&|_| None), Some(Vec::new()));
        for edit in edits {
            self.content(&edit.root).apply(&edit.path, &edit.op).unwrap();
        }
        self.check(&edits);
        applied.updates.pop()
    }

    fn content(&mut self, root: &Root) -> &mut Value {
        if self.copy.iter().all(|(known, _)| known != root) {
            self.copy.push((root.clone(), roots::empty(root.kind)));
        }
        &mut self.copy.iter_mut().find(|(known, _)| known == root).unwrap().1
    }

    /// Applies an edit that counts code points to the copy.
    fn replay(&mut self, Edit { root, path, op }: &Edit) -> Result<(), Misfit> {
        let (content, mut op) = (self.content(root), op.clone());
        if let (Value::Text(text), Op::Splice(range, _) | Op::Mark(range, ..)) =
            (content.at(path)?, &mut op)
        {
            *range = text.advance(0, range.start)?..text.advance(0, range.end)?;
        }
        content.apply(path, &op)
    }

    #[track_caller]
    fn check(&mut self, after: &impl std::fmt::Debug) {
        for root in self.replica.roots(&|_| None) {
            self.content(&root);
        }
        for (root, copy) in &self.copy {
            let read = self.replica.read(root);
            assert!(read.same(copy), "{root:?} after {after:?}\nread {read:?}\ncopy {copy:?}");
        }
        assert_eq!(self.replica.version, self.replica.doc.oplog_vv());
    }
}

fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.into(), kind }
}

fn key(key: &str) -> Step {
    Step::Key(key.into())
}

/// An edit in the root of a kind that the tests name after it.
fn at(kind: Kind, path: &[Step], op: Op) -> Edit {
    let name = match kind {
        Kind::Text => "text",
        Kind::Map => "map",
        Kind::List => "list",
        Kind::MovableList => "movable",
        Kind::Counter => "counter",
        Kind::Foreign(_) => "tree",
    };
    Edit { root: root(name, kind), path: path.to_vec(), op }
}

fn value(json: serde_json::Value) -> Value {
    Value::from_json(&json)
}

fn marked(string: &str, names: &[&str]) -> Text {
    let marks: Marks = names.iter().map(|&name| (name.into(), Value::Bool(true))).collect();
    let mut text = Text::default();
    text.push(string, &marks);
    text
}

fn catch_up(doc: &LoroDoc, replica: &mut Loro) {
    for update in replica.since(&doc.oplog_vv().encode()).unwrap() {
        doc.import(&update).unwrap();
    }
}
