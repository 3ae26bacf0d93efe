//! What is read, and what imports are reported to do.

use yrs::{Array, Map, MapPrelim, Text as _, TextPrelim, WriteTxn, XmlTextPrelim};

use super::*;
use crate::{
    content::PLACEHOLDER,
    document::{
        ImportError,
        yjs::{
            block::{Kind as Content, Link, container},
            fixtures::{FROM_JAVASCRIPT, after, block, bytes, id, inside, text, update},
            translate::census::MAX_EVENTS,
        },
    },
};

fn from_javascript(name: &str) -> Followed {
    let (_, update) = FROM_JAVASCRIPT.iter().find(|(it, _)| *it == name).unwrap();
    let mut followed = Followed::open(&[]);
    followed.import(&[bytes(update)]);
    followed
}

fn entry(name: &'static str, key: &'static str) -> Link<'static> {
    let parent = crate::document::yjs::block::Parent::Root(name.into());
    Link::Inside { parent, key: Some(key.into()) }
}

#[test]
fn a_keystroke_is_reported_at_its_true_position() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    assert_eq!(gateway.ops(client.insert(0, "😀aaa")), [splice(0..0, "😀aaa")]);
    assert_eq!(gateway.ops(client.insert(3, "a")), [splice(3..3, "a")]);
    assert_eq!(gateway.ops(client.remove(2, 1)), [splice(2..3, "")]);
    assert_eq!(gateway.ops(client.everything()), []);
}

#[test]
fn an_early_update_is_reported_when_it_can_be_applied() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    let (first, second) = (client.insert(0, "a"), client.insert(1, "b"));
    assert_eq!(gateway.ops(second), []);
    assert_eq!(gateway.ops(first), [splice(0..0, "ab")]);
}

#[test]
fn a_refused_import_leaves_no_edits() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    let sound = client.insert(0, "a");
    let unsound = update([text(id(2, 0), inside(id(1, 0), None), "x")]);
    let refused = gateway.replica.import(&[sound.clone(), unsound]);
    assert!(matches!(refused, Err(ImportError::Refused(_))));
    assert_eq!(gateway.take_edits(), []);
    assert_eq!(gateway.ops(sound), [splice(0..0, "a")]);
}

#[test]
fn a_nested_edit_has_the_path_that_the_edits_before_it_leave() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    let (list, mut title) = (client.0.get_or_insert_array("a"), None);
    gateway.ops(client.edit(|txn| {
        title =
            Some(list.push_back(txn, MapPrelim::default()).insert(txn, "k", TextPrelim::new("x")));
    }));
    let edits = gateway.import(&[client.edit(|txn| {
        title.unwrap().push(txn, "y");
        list.insert(txn, 0, 7);
    })]);
    let typed =
        Edit { path: vec![Step::Index(1), key("k")], ..edit("a", Kind::List, splice(1..1, "y")) };
    assert_eq!(edits, [edit("a", Kind::List, Op::Insert(0, vec![Value::Int(7)])), typed]);
}

#[test]
fn sealed_values_read_as_javascript_wrote_them() {
    let numbers = from_javascript("numbers").read("a", Kind::List);
    let Value::List(numbers) = numbers else { panic!("{numbers:?}") };
    assert!(matches!(numbers[0], Value::Float(zero) if zero.is_sign_negative()));
    let rest = [Value::Float(1.5), Value::Float(0.1), Value::Int(1 << 40), Value::Int(-7)];
    assert_eq!(numbers[1..], rest);

    let big = from_javascript("big integers").read("m", Kind::Map);
    assert_eq!(big, Value::from_json(&json!({"s": 1, "l": 1i64 << 62})));
    let binary = from_javascript("binary").read("a", Kind::List);
    assert_eq!(binary, Value::List(vec![Value::Bytes(bytes("00ff"))]));
    let old = from_javascript("legacy JSON").read("a", Kind::List);
    assert_eq!(old, Value::List(vec![plain(json!({"a": 2, "b": 1})), Value::Null, Value::Int(3)]));
    let objects = from_javascript("objects").read("a", Kind::List).to_json();
    assert_eq!(objects, json!([{"z": 1, "y": [2], "x": null, "w": [1], "v": null}, "s", true]));
}

#[test]
fn a_string_is_not_taken_for_a_value_in_the_old_json_form() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    let update = client.edit(|txn| _ = txn.get_or_insert_map("m").insert(txn, "k", "\r\t1"));
    assert_eq!(gateway.ops(update.clone()), [Op::Set(key("k"), string("\r\t1").plain())]);
    assert_eq!(gateway.replica.since(&[]), Ok(vec![update]));
}

#[test]
fn formats_read_as_marks_and_an_embed_as_one_character() {
    let marks = [("b".into(), Value::Bool(true)), ("l".into(), plain(json!({"z": 1, "a": 2})))];
    let mut expected = Text::default();
    expected.push("a😀", &marks.into());
    expected.push(PLACEHOLDER, &Marks::new());
    expected.embedded = Some("an embed");
    assert_eq!(from_javascript("formats and embeds").read("t", Kind::Text), Value::Text(expected));
}

#[test]
fn an_embedded_string_is_not_taken_for_characters() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    gateway.ops(client.insert(0, "ab"));
    gateway.ops(client.edit(|txn| _ = txn.get_or_insert_text("t").insert_embed(txn, 1, "long")));
    assert_eq!(gateway.read("t", Kind::Text).to_json(), json!(format!("a{PLACEHOLDER}b")));
}

#[test]
fn what_is_foreign_is_named_and_edits_inside_it_are_left_out() {
    let subdocument = from_javascript("subdocument").read("m", Kind::Map);
    assert_eq!(subdocument.at(&[key("d")]), Ok(&Value::Foreign("a subdocument")));

    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    let (mut xml, mut embedded) = (None, None);
    gateway.ops(client.insert(0, "a"));
    let made = gateway.ops(client.edit(|txn| {
        xml = Some(txn.get_or_insert_map("m").insert(txn, "k", XmlTextPrelim::new("x")));
        embedded = Some(txn.get_or_insert_text("t").insert_embed(txn, 0, MapPrelim::default()));
    }));
    assert!(made.contains(&Op::Set(key("k"), Value::Foreign("XML"))), "{made:?}");
    let within = client.edit(|txn| {
        xml.unwrap().push(txn, "y");
        embedded.unwrap().insert(txn, "k", 1);
    });
    assert_eq!(gateway.ops(within), []);
}

/// From yjs 13.6.33: `a😀b` by client 1, then edits by client 2 with the text that they leave.
#[test]
fn an_edit_inside_a_surrogate_pair_reads_as_in_javascript() {
    let cuts = [
        ("insert", "01010200c401010102017800", "a\u{fffd}x\u{fffd}b"),
        ("delete the first half", "000101010002", "\u{fffd}b"),
        ("delete the second half", "000101010201", "a\u{fffd}b"),
        ("format", "0102020046010001620474727565c6010101020162046e756c6c00", "a\u{fffd}\u{fffd}b"),
        ("insert and delete", "01010200c101010102010102010001", "a\u{fffd}\u{fffd}b"),
        ("format and unformat", "01020200c10101010201810103010102010002", "a\u{fffd}\u{fffd}b"),
    ];
    for (what, cut, left) in cuts {
        let mut gateway = Followed::open(&[bytes("01010100040101740661f09f98806200")]);
        let ops = gateway.ops(bytes(cut));
        assert!(matches!(&ops[..], [Op::Is(text)] if text.to_json() == left), "{what}: {ops:?}");
    }
}

#[test]
fn a_cut_pair_in_a_nested_text_is_reported_once() {
    let (client, mut gateway, mut inner) = (Author::new(1), Followed::open(&[]), None);
    gateway.ops(client.edit(|txn| {
        inner = Some(txn.get_or_insert_map("m").insert(txn, "k", TextPrelim::new("😀")));
    }));
    let type_at = |at| client.edit(|txn| inner.as_ref().unwrap().insert(txn, at, "x"));
    assert_eq!(gateway.ops(type_at(1)), [Op::Is(string("\u{fffd}x\u{fffd}"))]);
    assert_eq!(gateway.ops(type_at(1)), [splice(1..1, "x")]);
}

#[test]
fn a_format_in_a_list_shifts_no_edit() {
    let mut gateway = Followed::open(&[update([
        block(id(1, 0), entry("m", "k"), Content::Container, &[container::ARRAY]),
        block(id(1, 1), inside(id(1, 0), None), Content::Format, b"\x01b\x04true"),
    ])]);
    gateway.ops(update([block(id(1, 2), after(id(1, 1)), Content::Values, &[125, 7])]));
    assert_eq!(gateway.read("m", Kind::Map).to_json(), json!({"k": [7]}));
}

#[test]
fn a_text_with_a_value_in_it_is_foreign() {
    let mut gateway = Followed::open(&[update([
        block(id(1, 0), entry("m", "k"), Content::Container, &[container::TEXT]),
        text(id(1, 1), inside(id(1, 0), None), "a"),
    ])]);
    let ops = gateway.ops(update([block(id(1, 2), after(id(1, 1)), Content::Values, &[125, 7])]));
    assert!(matches!(&ops[..], [Op::Set(_, Value::Foreign(_))]), "{ops:?}");
    let inside = Edit { path: vec![key("k")], ..edit("m", Kind::Map, splice(0..2, "")) };
    assert!(gateway.replica.apply(&[inside]).unwrap().is_astray);
}

#[test]
fn a_format_under_a_key_loses_track_for_one_import() {
    let (client, mut gateway) = (Author::new(1), Followed::open(&[]));
    gateway.ops(client.insert(0, "a"));
    let odd = update([block(id(2, 0), entry("m", "k"), Content::Format, b"\x01b\x04true")]);
    gateway.replica.import(&[odd, client.insert(1, "b")]).unwrap();
    assert_eq!(gateway.replica.take_edits(&|_| None), None);
    gateway.copy = gateway.content();
    assert_eq!(gateway.copy, [(root("t", Kind::Text), string("ab"))]);
    assert_eq!(gateway.ops(client.insert(2, "c")), [splice(2..2, "c")]);
}

#[test]
fn it_loses_track_when_too_many_containers_change_and_not_when_they_are_new() {
    let (client, mut gateway, mut maps) = (Author::new(1), Followed::open(&[]), Vec::new());
    let top = client.0.get_or_insert_map("m");
    gateway.ops(client.edit(|txn| {
        let row = |index: usize| top.insert(txn, index.to_string(), MapPrelim::from([("k", 1)]));
        maps.extend((0..=MAX_EVENTS).map(row));
    }));
    let mut change = |maps: &[yrs::MapRef]| {
        let update = client.edit(|txn| maps.iter().for_each(|map| _ = map.insert(txn, "k", 2)));
        gateway.replica.import(&[update]).unwrap();
        gateway.replica.take_edits(&|_| None).map(|edits| edits.len())
    };
    assert_eq!(change(&maps), None);
    assert_eq!(change(&maps[1..]), Some(MAX_EVENTS));
}
