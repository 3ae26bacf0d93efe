//! What the tests share.

use automerge::{
    AutoCommit, Change, ObjId, ObjType, ROOT, ReadDoc, ScalarValue,
    marks::{ExpandMark, Mark},
    transaction::Transactable,
};
use bytes::Bytes;
use proptest::{
    prelude::Rng,
    test_runner::{RngAlgorithm, TestRng},
};
use syncmux_bus::Refusal;

use super::{TEXT_ENCODING, open};
use crate::document::{ImportError, Limits, Replica};

pub(super) struct Dice(TestRng);

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        Self(TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4)))
    }

    pub(super) fn below(&mut self, limit: usize) -> usize {
        self.0.next_u32() as usize % limit
    }
}

pub(super) fn blank() -> Box<dyn Replica> {
    open(&[], Limits::default()).unwrap()
}

pub(super) fn writer(actor: u8) -> AutoCommit {
    AutoCommit::new_with_encoding(TEXT_ENCODING).with_actor([actor].into())
}

/// A document of one change, by actor 1: a text, a list and a map are operations 1 to 3, and the
/// text's "abc" 4 to 6.
pub(super) fn seed() -> AutoCommit {
    let mut doc = writer(1);
    let text = doc.put_object(ROOT, "text", ObjType::Text).unwrap();
    doc.put_object(ROOT, "list", ObjType::List).unwrap();
    doc.put_object(ROOT, "map", ObjType::Map).unwrap();
    doc.splice_text(text, 0, 0, "abc").unwrap();
    doc.commit();
    doc
}

pub(super) fn child(doc: &AutoCommit, name: &str) -> ObjId {
    doc.get(ROOT, name).unwrap().unwrap().1
}

pub(super) fn text(doc: &AutoCommit) -> String {
    doc.text(child(doc, "text")).unwrap()
}

/// Appends to the text, as one change.
pub(super) fn type_in(doc: &mut AutoCommit, typed: &str) -> Bytes {
    let text = child(doc, "text");
    doc.splice_text(&text, doc.length(&text), 0, typed).unwrap();
    raw(&doc.get_last_local_change().unwrap())
}

pub(super) fn raw(change: &Change) -> Bytes {
    change.raw_bytes().to_vec().into()
}

pub(super) fn version(doc: &mut AutoCommit) -> Bytes {
    doc.get_heads().iter().flat_map(|head| head.0).collect()
}

/// The refusal of an update, which has left the replica as it was.
#[track_caller]
pub(super) fn refusal(replica: &mut dyn Replica, update: impl Into<Bytes>) -> Refusal {
    let before = replica.snapshot();
    let outcome = replica.import(&[update.into()]);
    let Err(ImportError::Refused(refusal)) = outcome else { panic!("not refused: {outcome:?}") };
    assert_eq!(replica.snapshot(), before);
    refusal
}

/// Makes one to three edits, of every kind that the library offers, to a copy of [`seed`].
pub(super) fn edit(doc: &mut AutoCommit, dice: &mut Dice) {
    let (text, list, map) = (child(doc, "text"), child(doc, "list"), child(doc, "map"));
    for _ in 0..=dice.below(3) {
        let (letters, items) = (doc.length(&text), doc.length(&list));
        let (at, index) = (dice.below(letters + 1), dice.below(items + 1));
        let key = ["", "a", "b"][dice.below(3)];
        let value = [
            ScalarValue::Null,
            true.into(),
            (-300).into(),
            u64::MAX.into(),
            0.5.into(),
            "é".into(),
            vec![0_u8, 1].into(),
            ScalarValue::Timestamp(1 << 40),
            ScalarValue::counter(1),
            ScalarValue::counter(2),
        ][dice.below(10)]
        .clone();
        let expand = [ExpandMark::None, ExpandMark::After, ExpandMark::Both][dice.below(3)];
        // An edit that does not suit what is there is refused by the library, and changes nothing.
        let _ = match dice.below(13) {
            0..3 => doc.splice_text(&text, at, 0, ["x", "yz😀", "word"][dice.below(3)]),
            3 => doc.splice_text(&text, at, dice.below(letters - at + 1).min(3) as isize, ""),
            4 | 5 => {
                let end = at + dice.below(letters - at + 1);
                doc.mark(&text, Mark::new("bold".into(), value, at, end), expand)
            }
            6 => doc.split_block(&text, at).and_then(|block| doc.put(block, key, value)),
            7 => doc.insert(&list, index, value),
            8 => doc.put(&list, index, value),
            9 => doc.increment(&list, index, 2).or_else(|_| doc.delete(&list, index)),
            10 => doc.put(&map, key, value),
            11 => doc.increment(&map, key, -1).or_else(|_| doc.delete(&map, key)),
            _ => doc.put_object(&map, key, ObjType::List).and_then(|it| doc.insert(it, 0, value)),
        };
    }
    doc.commit();
}

/// Makes one edit, of a kind that needs no trial, to a copy of [`seed`]. It is not committed.
pub(super) fn plain_edit(doc: &mut AutoCommit, dice: &mut Dice) {
    let (text, list, map) = (child(doc, "text"), child(doc, "list"), child(doc, "map"));
    let (letters, items) = (doc.length(&text), doc.length(&list));
    let (at, index) = (dice.below(letters + 1), dice.below(items + 1));
    let (key, number) = (["a", "b"][dice.below(2)], dice.below(3) as i64);
    let edited = match dice.below(10) {
        0..3 => doc.splice_text(&text, at, 0, ["x", "y😀", "word"][dice.below(3)]),
        3 | 4 => doc.splice_text(&text, at, (letters - at).min(2) as isize, ""),
        5 if index < items => doc.delete(&list, index),
        5 => doc.insert(&list, index, "string"),
        6 => doc.insert_object(&list, index, ObjType::Map).and_then(|it| doc.put(it, key, number)),
        7 => doc.put(&map, key, number),
        8 => doc.delete(&map, key),
        _ => doc.put_object(&map, key, ObjType::Text).and_then(|it| doc.splice_text(it, 0, 0, "s")),
    };
    edited.unwrap();
}

/// A history of three writers who make plain edits, now in turn and now at once.
pub(super) fn plain_history(dice: &mut Dice, steps: usize) -> AutoCommit {
    let mut docs = [9, 0, 5].map(|actor| seed().with_actor([actor].into()));
    let mut all = seed();
    for _ in 0..steps {
        let doc = &mut docs[dice.below(3)];
        if dice.below(3) > 0 {
            doc.merge(&mut all).unwrap();
        }
        (0..=dice.below(2)).for_each(|_| plain_edit(doc, dice));
        all.merge(doc).unwrap();
    }
    all
}

/// A history of three writers who edit at once, merge and commit nothing.
pub(super) fn random_history(dice: &mut Dice, steps: usize, edits_past: bool) -> AutoCommit {
    let mut docs = [9, 0, 5].map(|actor| seed().with_actor([actor].into()));
    let past = docs[0].get_heads();
    for _ in 0..steps {
        let (one, other) = (dice.below(3), dice.below(3));
        match dice.below(12) {
            0..3 => drop(docs[one].merge(&mut docs[other].clone()).unwrap()),
            3 => drop(docs[one].empty_change(Default::default())),
            4 if edits_past => {
                docs[one].isolate(&past);
                edit(&mut docs[one], dice);
                docs[one].integrate();
            }
            _ => edit(&mut docs[one], dice),
        }
    }
    let [mut all, mut second, mut third] = docs;
    all.merge(&mut second).unwrap();
    all.merge(&mut third).unwrap();
    all
}
