//! Random edits, as people make them in a client.

use std::collections::BTreeSet;

use super::{
    client::{Holding, KEYS},
    root,
    world::Peer,
};
use crate::{
    config::Crdt,
    content::{Map, Op, Path, Step, Text, Value, random::Dice},
    document::translatable::{Kind, Root},
};

/// Nobody replaces these, or anything in them. The list holds maps with a text each.
pub(super) const KEPT: [(&str, Kind); 2] = [("kept", Kind::Text), ("cards", Kind::List)];

const ROOTS: [(&str, Kind); 3] = [("text", Kind::Text), ("map", Kind::Map), ("list", Kind::List)];
const SCALARS: [&str; 2] = ["s", "t"];

/// A counter at the root, and the key of those in maps.
const COUNTER: &str = "n";

/// Names that hold anything at all in a contested run. Loro has no root with a slash.
const CONTESTED: [&str; 3] = ["x", "y", "x/y"];

pub(super) struct Author {
    /// Whether clients disagree on what kind of thing a name is.
    is_contested: bool,
    /// The kind of list that Loro clients use for `list`.
    loro_list: Kind,
    /// Each character in the texts that are kept is typed once. These are the ones that remain.
    pub(super) tags: BTreeSet<char>,
    typed: u32,
}

/// One client about to make one edit.
struct Turn<'a> {
    dice: &'a mut Dice,
    peer: &'a mut Peer,
    holdings: Vec<Holding>,
}

impl Author {
    pub(super) fn new(loro_list: Kind, is_contested: bool) -> Self {
        Self { is_contested, loro_list, tags: BTreeSet::new(), typed: 0 }
    }

    pub(super) fn edit(&mut self, dice: &mut Dice, peer: &mut Peer) {
        let mut turn = Turn { holdings: peer.client.holdings(), dice, peer };
        let (name, kind) = turn.dice.pick(&ROOTS);
        match turn.dice.below(12) {
            0..4 => self.edit_kept(&mut turn),
            4..10 if self.is_contested => turn.contest(),
            4 => turn.edit_scalar(),
            5 => turn.count(),
            _ => {
                let root = self.root(&turn, name, kind);
                turn.edit_root(&root);
            }
        }
    }

    fn root(&self, turn: &Turn, name: &str, kind: Kind) -> Root {
        let is_own_list = kind == Kind::List && turn.peer.crdt == Crdt::Loro;
        root(name, if is_own_list { self.loro_list } else { kind })
    }

    fn edit_kept(&mut self, turn: &mut Turn) {
        let (name, kind) = turn.dice.pick(&KEPT);
        let root = root(name, kind);
        // For an Automerge client to make the key would be to replace it.
        let Some(value) = turn.find(&root) else { return };
        let path = match &value {
            Value::List(cards) if cards.is_empty() || turn.dice.below(4) == 0 => {
                let card = Map::from([("t".to_owned(), Value::Text(self.fresh(turn.dice)))]);
                let op = Op::Insert(turn.dice.below(cards.len() + 1), vec![Value::Map(card)]);
                return turn.peer.client.edit(&root, &[], &op);
            }
            Value::List(cards) => {
                vec![Step::Index(turn.dice.below(cards.len())), Step::Key("t".to_owned())]
            }
            _ => Path::new(),
        };
        let text = value.at(&path).unwrap();
        let op = match (turn.dice.edit(text).1, text) {
            (Op::Splice(range, _), Value::Text(text)) => {
                let units: Vec<_> = text.to_string().encode_utf16().collect();
                let gone = String::from_utf16(&units[range.clone()]).unwrap();
                self.tags.retain(|&tag| !gone.contains(tag));
                Op::Splice(range, self.fresh(turn.dice))
            }
            (mark, _) => mark,
        };
        turn.peer.client.edit(&root, &path, &op);
    }

    /// Characters that have not been used yet, of one UTF-16 unit and of two.
    fn fresh(&mut self, dice: &mut Dice) -> Text {
        let mut string = String::new();
        for _ in 0..=dice.below(2) {
            self.typed += 1;
            string.extend(char::from_u32(dice.pick(&[0x4e00, 0x1f400]) + self.typed));
        }
        self.tags.extend(string.chars());
        string.as_str().into()
    }
}

impl Turn<'_> {
    fn is_automerge(&self) -> bool {
        self.peer.crdt == Crdt::Automerge
    }

    fn held(&self, name: &str, kind: Option<Kind>) -> Option<Value> {
        let found = self.holdings.iter().find(|it| it.0 == name && it.1 == kind);
        found.map(|(_, _, value)| value.clone())
    }

    /// A root's content, unless this is Automerge and has no such key.
    fn find(&self, root: &Root) -> Option<Value> {
        match self.is_automerge() {
            true => self.held(&root.name, None),
            false => self.held(&root.name, Some(root.kind)).or(Some(empty(root.kind))),
        }
    }

    fn set(&mut self, name: &str, value: Option<Value>) {
        let op = match value {
            Some(value) => Op::Set(Step::Key(name.to_owned()), value),
            None => Op::Remove(name.to_owned()),
        };
        self.peer.client.edit(&root(KEYS, Kind::Map), &[], &op);
    }

    /// Edits a root. An Automerge client may also make, replace or remove it.
    fn edit_root(&mut self, root: &Root) {
        match self.find(root) {
            Some(value) if !self.is_automerge() || self.dice.below(8) > 0 => {
                self.edit_inside(root, Path::new(), &value);
            }
            Some(_) if self.dice.below(2) == 0 => self.set(&root.name, None),
            _ => {
                let mut value = empty(root.kind);
                for _ in 0..self.dice.below(3) {
                    let (path, op) = self.dice.edit(&value);
                    value.apply(&path, &op).unwrap();
                }
                self.set(&root.name, Some(value));
            }
        }
    }

    /// Edits `container`, which is at `above` in `root`, or any container in it.
    fn edit_inside(&mut self, root: &Root, above: Path, container: &Value) {
        let (below, op) = self.dice.edit(container);
        let (target, path) = (container.at(&below).unwrap(), [above, below].concat());
        match (target, self.dice.below(5)) {
            (Value::List(items), 0) if items.len() > 1 && self.peer.crdt == Crdt::Loro => {
                let [from, to] = [(); 2].map(|()| self.dice.below(items.len()));
                self.peer.client.shift(root, &path, from, to);
            }
            (Value::Map(_), 0) => {
                let op = Op::Add(Step::Key(COUNTER.to_owned()), self.dice.pick(&[1, -1, 5]));
                self.peer.client.edit(root, &path, &op);
            }
            _ => self.peer.client.edit(root, &path, &op),
        }
    }

    /// A container that Automerge assigned would be a root, and so another kind of thing.
    fn edit_scalar(&mut self) {
        let (name, value) = (self.dice.pick(&SCALARS), self.dice.value(2));
        let is_container = matches!(value.bare(), Value::List(_) | Value::Map(_));
        let is_root = self.is_automerge() && (is_container || value.is_container());
        self.edit_key(name, Some(value).filter(|_| !is_root));
    }

    fn edit_key(&mut self, name: &str, value: Option<Value>) {
        match (self.held(name, None), self.dice.below(4)) {
            (Some(held), 0 | 1) if held.is_container() => {
                self.edit_inside(&root(KEYS, Kind::Map), vec![Step::Key(name.to_owned())], &held);
            }
            (Some(_), 2) => self.set(name, None),
            _ if value.is_some() => self.set(name, value),
            _ => {}
        }
    }

    /// Loro clients start the counter, and the others go on with it.
    fn count(&mut self) {
        let amount = self.dice.pick(&[1, -1, 5]);
        if self.peer.crdt == Crdt::Loro {
            self.peer.client.edit(&root(COUNTER, Kind::Counter), &[], &Op::Is(Value::Int(amount)));
        } else if self.held(COUNTER, None).is_some() {
            let op = Op::Add(Step::Key(COUNTER.to_owned()), amount);
            self.peer.client.edit(&root(KEYS, Kind::Map), &[], &op);
        }
    }

    fn contest(&mut self) {
        let name = self.dice.pick(&CONTESTED);
        let kinds: Vec<_> =
            self.holdings.iter().filter(|it| it.0 == name).filter_map(|it| it.1).collect();
        let kind = match self.dice.below(3) {
            1.. if !kinds.is_empty() => self.dice.pick(&kinds),
            _ => self.dice.pick(&[Kind::Text, Kind::Map, Kind::List, Kind::MovableList]),
        };
        let can_be_root = match (self.peer.crdt, kind) {
            (Crdt::Automerge, _) | (_, Kind::Foreign(_)) | (Crdt::Yjs, Kind::MovableList) => false,
            (Crdt::Loro, _) => !name.contains('/'),
            // A Yjs root has one sequence, and no client would knowingly mix two kinds in it.
            (Crdt::Yjs, _) => {
                kind == Kind::Map || kinds.iter().all(|&it| it == kind || it == Kind::Map)
            }
        };
        if can_be_root && self.dice.below(5) > 0 {
            self.edit_root(&root(name, kind));
        } else {
            let value = self.dice.value(2);
            self.edit_key(name, Some(value));
        }
    }
}

fn empty(kind: Kind) -> Value {
    match kind {
        Kind::Text => Value::Text(Text::default()),
        Kind::Map => Value::Map(Map::new()),
        _ => Value::List(Vec::new()),
    }
}
