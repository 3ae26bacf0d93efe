//! Clients and the gateway edit at random, and updates arrive late, twice and out of order.

use std::{env, panic};

use yrs::{
    Any, Array, ArrayPrelim, ArrayRef, Map, MapPrelim, Out, Text as _, TextPrelim, TextRef,
    TransactionMut, WriteTxn, XmlElementPrelim, XmlFragment, XmlTextPrelim, any, branch::Branch,
    types::Attrs,
};

use super::*;
use crate::{content::random::Dice, document::ImportError};

const ROOTS: [(&str, Kind); 7] = [
    ("t", Kind::Text),
    ("t", Kind::Map),
    ("a", Kind::List),
    ("a", Kind::Map),
    ("m", Kind::Map),
    ("either", Kind::Text),
    ("either", Kind::List),
];

#[test]
fn edits_alone_keep_a_copy_of_the_content_and_all_converge() {
    for_each_seed(run);
}

#[test]
fn edits_tell_all_that_a_damaged_update_does() {
    for_each_seed(|dice| {
        let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
        for _ in 0..40 {
            let sound = client.edit(|txn| edit_doc(txn, dice));
            let mut damaged = sound.to_vec();
            let at = dice.below(damaged.len());
            damaged[at] = [dice.below(12) as u8, damaged[at] ^ 1 << dice.below(8)][dice.below(2)];
            for update in [damaged.into(), sound].into_iter().skip(dice.below(4).min(1)) {
                let outcome = gateway.replica.import(&[update]);
                assert!(!matches!(outcome, Err(ImportError::Tainted(_))), "{outcome:?}");
                match gateway.replica.take_edits(&|_| None) {
                    Some(edits) => gateway.record(&edits),
                    None => gateway.copy = gateway.content(),
                }
            }
            let edits = own_edits(&mut gateway, dice);
            gateway.apply(&edits);
        }
        gateway.replica.snapshot().unwrap();
    });
}

fn for_each_seed(test: fn(&mut Dice)) {
    for seed in 0..env::var("SYNCMUX_TEST_SEEDS").map_or(12, |count| count.parse().unwrap()) {
        assert!(panic::catch_unwind(|| test(&mut Dice(seed))).is_ok(), "seed {seed}");
    }
}

fn run(dice: &mut Dice) {
    let clients = [1, 2, u32::MAX.into()].map(Author::new);
    let (mut history, mut log) = (Vec::<Bytes>::new(), Vec::new());
    let mut gateway = Followed::open(&[]);
    let mut unsent = Vec::new();
    for _ in 0..80 {
        match dice.below(20) {
            0..9 => {
                let client = &clients[dice.below(clients.len())];
                if dice.below(2) == 0 {
                    history.iter().for_each(|update| client.apply(update));
                }
                history
                    .push(client.edit(|txn| (0..=dice.below(3)).for_each(|_| edit_doc(txn, dice))));
                unsent.extend(history.last().cloned());
            }
            9..15 => {
                for _ in 0..=dice.below(2) {
                    let count = dice.below(4).min(unsent.len());
                    let mut batch: Vec<_> = (0..count)
                        .map(|_| unsent.remove(dice.below(unsent.len().min(3))))
                        .collect();
                    batch.extend(history.get(dice.below(4 * history.len() + 1)).cloned());
                    log.extend(gateway.replica.import(&batch).unwrap().into_iter().flatten());
                }
                gateway.take_edits();
            }
            15..19 => {
                let edits = own_edits(&mut gateway, dice);
                let update = gateway.apply(&edits);
                log.extend(update.clone());
                history.extend(update);
            }
            _ => {
                if dice.below(2) == 0 {
                    log = gateway.replica.snapshot().unwrap();
                }
                gateway = Followed::open(&log);
            }
        }
    }
    gateway.import(&unsent);

    let content = Followed::open(&gateway.replica.snapshot().unwrap()).content();
    let is_settled = |(root, _): &&(Root, Value)| root.name != "either";
    let settled = |content: &[_]| Vec::from_iter(content.iter().filter(is_settled).cloned());
    // What `either` is read as can depend on what it has been.
    assert!(same(&settled(&content), &settled(&gateway.copy)), "{content:?}\n{:?}", gateway.copy);
    let content = rounded(content);
    for client in clients {
        history.iter().for_each(|update| client.apply(update));
        let theirs = rounded(Followed::open(&[client.everything()]).content());
        assert!(same(&theirs, &content), "{theirs:?}\n{content:?}");
        assert_eq!(gateway.replica.take(&client.everything()), None);
    }
}

/// A client built on yrs turns some `BigInt`s into numbers.
fn rounded(mut content: Vec<(Root, Value)>) -> Vec<(Root, Value)> {
    fn round(value: &mut Value) {
        match value {
            Value::Int(integer) => *value = Value::Float(*integer as f64),
            Value::List(items) => items.iter_mut().for_each(round),
            Value::Map(entries) => entries.values_mut().for_each(round),
            _ => {}
        }
    }
    content.iter_mut().for_each(|(_, value)| round(value));
    content
}

fn own_edits(gateway: &mut Followed, dice: &mut Dice) -> Vec<Edit> {
    let (name, kind) = dice.pick(&ROOTS);
    let Some(root) = gateway.replica.root_for(name, kind) else { return Vec::new() };
    let mut value = gateway.replica.read(&root);
    let mut next = || {
        let (path, op) = dice.edit(&value);
        value.apply(&path, &op).unwrap();
        Edit { root: root.clone(), path, op }
    };
    let mut edits: Vec<_> = (0..8).map(|_| next()).collect();
    edits.truncate(1 + dice.below(8));
    edits
}

fn edit_doc(txn: &mut TransactionMut, dice: &mut Dice) {
    match dice.below(12) {
        0..4 => edit_text(&txn.get_or_insert_text("t"), txn, dice),
        4..6 => edit_list(&txn.get_or_insert_array("a"), txn, dice),
        6..9 => edit_map(&txn.get_or_insert_map(dice.pick(&["m", "m", "m", "t", "a"])), txn, dice),
        9 => {
            let xml = txn.get_or_insert_xml_fragment("x");
            match xml.first_child().and_then(|child| child.into_xml_element()) {
                Some(element) => _ = element.insert(txn, 0, XmlTextPrelim::new("y")),
                None => _ = xml.insert(txn, 0, XmlElementPrelim::empty("p")),
            }
        }
        _ => {
            let (text, list) =
                (txn.get_or_insert_text("either"), txn.get_or_insert_array("either"));
            if dice.below(4) > 0 {
                list.remove_range(txn, 0, list.len(txn));
            }
            match dice.below(4) {
                0 => text.insert(txn, 0, "a😀"),
                1 => _ = list.insert(txn, 0, "b"),
                2 => _ = list.insert(txn, 0, MapPrelim::default()),
                _ => {}
            }
        }
    }
}

fn edit_inner(inner: Option<Out>, txn: &mut TransactionMut, dice: &mut Dice) -> bool {
    match inner.filter(|_| dice.below(4) > 0) {
        Some(Out::YMap(map)) => edit_map(&map, txn, dice),
        Some(Out::YArray(list)) => edit_list(&list, txn, dice),
        Some(Out::YText(text)) => edit_text(&text, txn, dice),
        Some(Out::YXmlText(text)) => text.insert(txn, 0, "z"),
        _ => return false,
    }
    true
}

/// Its positions may fall inside a surrogate pair.
fn edit_text(text: &TextRef, txn: &mut TransactionMut, dice: &mut Dice) {
    let len = text.len(txn) as usize;
    let at = dice.below(len + 1);
    let (at, count) = (at as u32, dice.below((len - at).min(5) + 1) as u32);
    let name = dice.pick(&["bold", "link"]);
    // A new value each time: a format that changes nothing can still cut a pair, unannounced.
    let formats = Attrs::from([(name.into(), any!({"n": (dice.below(1 << 30) as i32)}))]);
    match dice.below(12) {
        0..3 if count > 0 && at % 2 == 0 => text.remove_range(txn, at, count),
        // This leaves the formats around it, as a concurrent edit can.
        0..3 if count > 0 => {
            let branch: &Branch = text.as_ref();
            ArrayRef::from(yrs::branch::BranchPtr::from(branch)).remove_range(txn, at, count);
        }
        3 | 4 if count > 0 => text.format(txn, at, count, formats),
        5 => text.format(txn, 0, len as u32, [(name.into(), Any::Null)].into()),
        6 => text.insert_with_attributes(txn, at, "d😀", formats),
        7 => {
            _ = text.insert_embed(txn, at, dice.pick(&[any!("x"), any!({"image": 1}), any!(true)]))
        }
        8 => {
            let embedded = text.diff(txn, |_| ()).into_iter().map(|piece| piece.insert);
            if !edit_inner(embedded.rev().find(|it| matches!(it, Out::YMap(_))), txn, dice) {
                text.insert_embed(txn, at, MapPrelim::default());
            }
        }
        _ => text.insert(txn, at, dice.pick(&["abc", "é", "😀"])),
    }
}

fn edit_map(map: &impl Map, txn: &mut TransactionMut, dice: &mut Dice) {
    let key = dice.pick(&["a", "b"]);
    if edit_inner(map.get(txn, key), txn, dice) {
        return;
    }
    match dice.below(8) {
        0 | 1 => _ = map.insert(txn, key, MapPrelim::from([("a", 1)])),
        2 => _ = map.insert(txn, key, TextPrelim::new("é😀")),
        3 => _ = map.insert(txn, key, ArrayPrelim::from([1, 2])),
        4 => _ = map.insert(txn, key, XmlTextPrelim::new("x")),
        5 => _ = map.remove(txn, key),
        _ => _ = map.insert(txn, key, scalar(dice)),
    }
}

fn edit_list(list: &ArrayRef, txn: &mut TransactionMut, dice: &mut Dice) {
    let len = list.len(txn) as usize;
    let at = dice.below(len + 1) as u32;
    if edit_inner(list.get(txn, at), txn, dice) {
        return;
    }
    match dice.below(7) {
        0 | 1 => list.remove_range(txn, at, dice.below(len - at as usize + 1).min(2) as u32),
        2 => _ = list.insert(txn, at, MapPrelim::default()),
        3 => _ = list.insert(txn, at, TextPrelim::new("t")),
        4 => _ = list.insert(txn, at, ArrayPrelim::from([MapPrelim::default()])),
        _ => list.insert_range(txn, at, [scalar(dice), scalar(dice)]),
    }
}

fn scalar(dice: &mut Dice) -> Any {
    let bytes = Any::from(vec![1u8, 2]);
    dice.pick(&[
        any!("😀"),
        any!("\r\t1"),
        any!(0.5),
        any!([1, {"k": null}]),
        Any::Undefined,
        bytes,
    ])
}
