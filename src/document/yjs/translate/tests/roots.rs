//! How the kind of a root is found.

use yrs::{
    Array, Map, MapPrelim, Text as _, WriteTxn, XmlElementPrelim, XmlFragment, XmlTextPrelim,
};

use super::*;
use crate::document::yjs::translate::read::{MIXTURE, XML};

fn kinds(gateway: &mut Followed) -> Vec<Kind> {
    gateway.replica.roots(&|_| None).into_iter().map(|root| root.kind).collect()
}

fn push(client: &Author, item: i32) -> Bytes {
    client.edit(|txn| _ = txn.get_or_insert_array("t").push_back(txn, item))
}

fn pushed(index: usize, item: i64) -> Op {
    Op::Insert(index, vec![Value::Int(item)])
}

#[test]
fn the_keys_of_a_root_are_a_map_beside_its_sequence() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    let set = |value| client.edit(|txn| _ = txn.get_or_insert_map("t").insert(txn, "k", value));
    assert_eq!(gateway.ops(set(1)), [Op::Set(key("k"), Value::Int(1))]);
    assert_eq!(gateway.ops(push(&client, 5)), [pushed(0, 5)]);
    assert_eq!(gateway.ops(push(&client, 6)), [pushed(1, 6)]);
    assert_eq!(gateway.ops(set(2)), [Op::Set(key("k"), Value::Int(2))]);
    assert_eq!(kinds(&mut gateway), [Kind::List, Kind::Map]);
}

#[test]
fn a_root_can_be_emptied_and_refilled_as_another_kind() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    gateway.ops(client.insert(0, "😀"));
    let expected = [edit("t", Kind::Text, splice(0..2, "")), edit("t", Kind::List, pushed(0, 5))];
    assert_eq!(gateway.import(&[client.remove(0, 2), push(&client, 5)]), expected);
    assert_eq!(gateway.ops(push(&client, 6)), [pushed(1, 6)]);

    let clear = client.edit(|txn| txn.get_or_insert_array("t").remove_range(txn, 0, 2));
    assert_eq!(gateway.ops(clear), [Op::Delete(0..2)]);
    assert_eq!(kinds(&mut gateway), []);
    client.apply(&gateway.apply(&[edit("t", Kind::Text, splice(0..0, "😀"))]).unwrap());
    assert_eq!(gateway.ops(client.insert(2, "a")), [splice(2..2, "a")]);
}

#[test]
fn a_root_that_was_empty_when_loaded_takes_any_kind() {
    let client = Author::new(1);
    let mut gateway = Followed::open(&[client.insert(0, "a"), client.remove(0, 1)]);
    assert_eq!(kinds(&mut gateway), []);
    assert_eq!(gateway.ops(push(&client, 5)), [pushed(0, 5)]);
}

#[test]
fn containers_alone_are_a_list_unless_a_text_is_expected() {
    let client = Author::new(1);
    let update =
        client.edit(|txn| _ = txn.get_or_insert_array("t").push_back(txn, MapPrelim::default()));
    for (expected, kind) in
        [(None, Kind::List), (Some(Kind::MovableList), Kind::List), (Some(Kind::Text), Kind::Text)]
    {
        let mut live = Followed::open_as(7, &[], expected);
        assert_eq!(live.import(slice::from_ref(&update))[0].root.kind, kind);
        assert!(same(&Followed::open_as(7, slice::from_ref(&update), expected).copy, &live.copy));
    }
}

#[test]
fn xml_is_foreign_whatever_is_expected_and_is_only_said_to_be_touched() {
    let (client, mut gateway) = (Author::new(1), Followed::open_as(7, &[], Some(Kind::Text)));
    let (xml, mut element) = (client.0.get_or_insert_xml_fragment("t"), None);
    let touched = [edit("t", Kind::Foreign(XML), Op::Is(Value::Foreign(XML)))];
    let made = client.edit(|txn| element = Some(xml.push_back(txn, XmlElementPrelim::empty("p"))));
    assert_eq!(gateway.import(&[made]), touched);
    let typed = client.edit(|txn| _ = element.unwrap().push_back(txn, XmlTextPrelim::new("x")));
    assert_eq!(gateway.import(&[typed]), touched);
    assert_eq!(gateway.replica.root_for("t", Kind::Text), None);
    assert_eq!(gateway.replica.root_for("t", Kind::List), None);
}

#[test]
fn a_mixture_is_foreign_until_it_is_undone() {
    let (typist, other, mut gateway) = (Author::new(1), Author::new(2), Followed::open(&[]));
    gateway.import(&[typist.insert(0, "😀"), push(&other, 5)]);
    assert_eq!(kinds(&mut gateway), [Kind::Foreign(MIXTURE)]);
    assert_eq!(gateway.read("t", Kind::List), Value::List(Vec::new()));

    gateway.ops(other.edit(|txn| txn.get_or_insert_array("t").remove(txn, 0)));
    assert_eq!(gateway.read("t", Kind::Text), string("😀"));
    assert_eq!(gateway.ops(typist.insert(0, "a")), [splice(0..0, "a")]);
}

#[test]
fn a_root_is_not_offered_for_a_kind_that_does_not_fit() {
    let client = Author::new(1);
    let mut gateway =
        Followed::open(&[client.edit(|txn| txn.get_or_insert_text("t").push(txn, "😀"))]);
    let mut held_by = |name, kind| gateway.replica.root_for(name, kind).map(|root| root.kind);
    assert_eq!(held_by("t", Kind::Text), Some(Kind::Text));
    assert_eq!(held_by("t", Kind::Map), Some(Kind::Map));
    assert_eq!(held_by("t", Kind::List), None);
    assert_eq!(held_by("new", Kind::MovableList), Some(Kind::List));
    assert_eq!(held_by("new", Kind::Counter), None);
    // yrs would never finish reading the emoji as a list.
    assert_eq!(gateway.read("t", Kind::List), Value::List(Vec::new()));
    let within = Edit { path: vec![Step::Index(1)], ..edit("t", Kind::List, Op::Delete(0..0)) };
    assert!(gateway.replica.apply(&[within]).unwrap().is_astray);
}
