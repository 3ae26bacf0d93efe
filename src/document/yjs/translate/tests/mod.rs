//! A translated replica, with a copy of its content that is kept by edits alone.

mod imports;
mod random;
mod roots;
mod writes;

use std::slice;

use bytes::Bytes;
use serde_json::json;

use crate::{
    content::{Marks, Op, Path, Step, Text, Value},
    document::{
        Replica,
        translatable::{Edit, Kind, Root, Translatable},
        yjs::{
            YjsReplica,
            fixtures::{Author, replica},
        },
    },
};

struct Followed {
    replica: YjsReplica,
    copy: Vec<(Root, Value)>,
    expected: Option<Kind>,
}

impl Followed {
    fn open(stored: &[Bytes]) -> Self {
        Self::open_as(77, stored, None)
    }

    fn open_as(author: u64, stored: &[Bytes], expected: Option<Kind>) -> Self {
        let mut followed = Self { replica: replica(stored), copy: Vec::new(), expected };
        followed.replica.start(author);
        followed.copy = followed.content();
        followed
    }

    /// All that can be translated.
    fn content(&mut self) -> Vec<(Root, Value)> {
        let mut roots = self.replica.roots(&|_| self.expected);
        roots.retain(|root| !matches!(root.kind, Kind::Foreign(_)));
        roots.into_iter().map(|root| (root.clone(), self.replica.read(&root))).collect()
    }

    fn read(&mut self, name: &str, kind: Kind) -> Value {
        self.replica.read(&root(name, kind))
    }

    /// Returns the edits that the updates make, once it has checked that they tell all.
    fn import(&mut self, updates: &[Bytes]) -> Vec<Edit> {
        self.replica.import(updates).unwrap();
        self.take_edits()
    }

    fn take_edits(&mut self) -> Vec<Edit> {
        let edits = self.replica.take_edits(&|_| self.expected).expect("it has lost track");
        self.record(&edits);
        edits
    }

    fn ops(&mut self, update: Bytes) -> Vec<Op> {
        self.import(slice::from_ref(&update)).into_iter().map(|edit| edit.op).collect()
    }

    /// Makes edits that fit, and returns their update.
    fn apply(&mut self, edits: &[Edit]) -> Option<Bytes> {
        let mut applied = self.replica.apply(edits).unwrap();
        assert!(!applied.is_astray && applied.updates.len() <= 1, "{edits:?} gave {applied:?}");
        self.record(edits);
        assert_eq!(self.take_edits(), []);
        applied.updates.pop()
    }

    fn record(&mut self, edits: &[Edit]) {
        for edit in edits.iter().filter(|edit| !matches!(edit.root.kind, Kind::Foreign(_))) {
            let value = held(&mut self.copy, &edit.root);
            assert!(value.apply(&edit.path, &edit.op).is_ok(), "{edit:?} does not fit {value:?}");
        }
        self.copy.retain(|(_, value)| !value.is_empty());
        let content = self.content();
        assert!(same(&self.copy, &content), "{edits:#?}\ngave {:?}\nnot {content:?}", self.copy);
    }
}

fn held<'a>(content: &'a mut Vec<(Root, Value)>, root: &Root) -> &'a mut Value {
    let index = content.iter().position(|(it, _)| it == root).unwrap_or_else(|| {
        let empty = match root.kind {
            Kind::Text => Value::Text(Text::default()),
            Kind::List => Value::List(Vec::new()),
            _ => Value::Map(Default::default()),
        };
        content.push((root.clone(), empty));
        content.len() - 1
    });
    &mut content[index].1
}

fn same(a: &[(Root, Value)], b: &[(Root, Value)]) -> bool {
    let is_in_b = |a: &(Root, Value)| b.iter().any(|b| a.0 == b.0 && a.1.same(&b.1));
    a.len() == b.len() && a.iter().all(is_in_b)
}

fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.to_owned(), kind }
}

fn edit(name: &str, kind: Kind, op: Op) -> Edit {
    Edit { root: root(name, kind), path: Path::new(), op }
}

fn splice(range: std::ops::Range<usize>, text: &str) -> Op {
    Op::Splice(range, text.into())
}

fn key(name: &str) -> Step {
    Step::Key(name.to_owned())
}

fn string(text: &str) -> Value {
    Value::Text(text.into())
}

fn plain(json: serde_json::Value) -> Value {
    Value::from_json(&json).plain()
}

/// A text in which the pieces in capitals are bold.
fn styled(pieces: &[&str]) -> Text {
    let mut text = Text::default();
    for piece in pieces {
        let bold = piece.contains(char::is_uppercase).then(|| ("bold".into(), plain(json!(true))));
        text.push(piece, &Marks::from_iter(bold));
    }
    text
}
