//! What becomes of an edit on the other sides.

use super::*;
use crate::content::{Map, PLACEHOLDER};

#[test]
fn a_keystroke_stays_a_keystroke() {
    for (first, second) in ALL.into_iter().flat_map(|a| ALL.map(|b| (a, b + OTHER))) {
        let mut world = World::bridged("", &[0, 1, 2, 3, 4, 5]);
        world.edit(LORO, typing("t", 0, "😀aaaa"));
        // By the texts alone, the new letter could be any of the five.
        world.draft(first, typing("t", 3, "a"));
        world.draft(second, typing("t", 4, "X"));
        world.settle();
        world.assert_all(json!({"t": "😀aaaXaa"}));
    }
}

#[test]
fn a_mark_arrives_on_the_same_characters() {
    for author in ALL {
        let mut world = World::bridged("", &ALL);
        world.edit(YJS, typing("t", 0, "😀ab😀c"));
        let mark = Op::Mark(3..6, "link".into(), Some(value("url").plain()));
        world.edit(author, at("t", Kind::Text, mark.clone()));

        let mut expected = value("😀ab😀c");
        expected.apply(&[], &mark).unwrap();
        ALL.into_iter().for_each(|peer| assert_eq!(world.value(peer, "t"), expected));
    }
}

#[test]
fn an_edit_inside_a_plain_value_replaces_it_whole_and_plain() {
    let mut world = World::bridged("", &ALL);
    let before = value(json!({"tags": ["a"], "title": "x"})).plain();
    world.draft(YJS, put("m", "k", before.clone()));
    world.edit(YJS, put(KEYS, "top", before));
    for path in ["m/k", "top"] {
        let tags = Op::Insert(1, vec![value("b")]);
        world.draft(AUTOMERGE, at(&format!("{path}/tags"), Kind::Map, tags));
        world.draft(AUTOMERGE, typing(&format!("{path}/title"), 1, "y"));
    }
    world.settle();

    let after = json!({"tags": ["a", "b"], "title": "xy"});
    world.assert_all(json!({"m": {"k": after}, "_root": {"top": after}}));
    for peer in [LORO, YJS] {
        assert_eq!(world.value(peer, "m").at(&[key("k")]), Ok(&value(after.clone()).plain()));
        assert_eq!(world.value(peer, "top"), value(after.clone()).plain());
    }
    world.assert_stable();
}

#[test]
fn a_plain_string_stays_plain_when_automerge_assigns_it() {
    let mut world = World::bridged("", &ALL);
    world.draft(LORO, put("m", "old", value("a").plain()));
    world.edit(LORO, put(KEYS, "title", value("a").plain()));
    world.crash();
    world.gather(&ALL);
    for (map, name) in [("m", "old"), ("m", "new"), (KEYS, "title")] {
        world.edit(AUTOMERGE, put(map, name, value("b")));
    }

    let expected = Map::from([("old".into(), value("b").plain()), ("new".into(), value("b"))]);
    for peer in [LORO, YJS] {
        assert_eq!(world.value(peer, "m"), Value::Map(expected.clone()));
        assert_eq!(world.value(peer, "title"), value("b").plain());
    }
    world.assert_all(json!({"m": {"old": "b", "new": "b"}, "_root": {"title": "b"}}));
}

#[test]
fn a_late_edit_to_an_item_of_a_replaced_root_does_not_land_on_another() {
    let mut world = World::bridged("", &ALL);
    world.edit(AUTOMERGE, put(KEYS, "l", value(json!(["one", "two"]))));
    world.leave(YJS);
    world.draft(YJS, at("l/0", Kind::List, Op::Splice(3..3, "!".into())));
    world.edit(AUTOMERGE, put(KEYS, "l", value(json!(["two"]))));
    world.gather(&[YJS]);
    world.assert_all(json!({"l": ["two"]}));
}

#[test]
fn two_automerge_clients_that_make_one_key_leave_the_winner_everywhere() {
    for order in [[AUTOMERGE, AUTOMERGE + OTHER], [AUTOMERGE + OTHER, AUTOMERGE]] {
        let mut world = World::bridged("", &[LORO, YJS]);
        world.draft(AUTOMERGE, put(KEYS, "t", value("loser")));
        world.draft(AUTOMERGE + OTHER, put(KEYS, "t", value("winner")));
        order.into_iter().for_each(|peer| world.gather(&[peer]));
        world.edit(YJS, typing("t", 6, "!"));
        world.assert_all(json!({"t": "winner!"}));
    }
}

#[test]
fn what_has_no_counterpart_is_reported_and_its_neighbours_are_unharmed() {
    for (author, document, what) in [(LORO, "loro", "Loro tree"), (YJS, "yjs", "XML")] {
        let mut world = World::bridged("", &[LORO, YJS, AUTOMERGE, author + OTHER]);
        let foreign = Value::Foreign("");
        world.draft(author, at("own", Kind::Foreign(""), Op::Insert(0, Vec::new())));
        world.draft(author, put("m", "f", foreign.clone()));
        world.draft(author, put("m", "k", value(1)));
        world.edit(author, at("l", Kind::List, Op::Insert(0, vec![value(1), foreign, value(2)])));
        world.draft(AUTOMERGE, at("l", Kind::List, Op::Set(Step::Index(2), value(3))));
        world.draft(AUTOMERGE, at("l", Kind::List, Op::Delete(0..1)));
        world.edit(AUTOMERGE, put("m", "k", value(2)));

        assert_eq!(world.json(AUTOMERGE), json!({"m": {"k": 2}, "l": [null, 3]}));
        let twin = author + OTHER;
        assert!(matches!(world.value(twin, "m").at(&[key("f")]), Ok(Value::Foreign(_))));
        assert!(matches!(world.value(twin, "l").at(&[Step::Index(0)]), Ok(Value::Foreign(_))));
        let notes = |paths: [&str; 3]| paths.map(|path| format!("{document} {path} {what}"));
        assert_eq!(world.notes(), notes(["/l/1", "/m/f", "/own"]));
        world.compact();
        assert_eq!(world.notes(), notes(["/l/0", "/m/f", "/own"]));
        assert_eq!(world.status()["repairs"], 0);
        world.assert_stable();
    }
}

#[test]
fn a_block_marker_is_reported_and_keeps_its_place() {
    let mut world = World::bridged("", &ALL);
    world.edit(YJS, typing("t", 0, "ab"));
    world.edit(AUTOMERGE, typing("t", 1, PLACEHOLDER));
    world.edit(LORO, typing("t", 2, "x"));
    world.assert_all(json!({"t": "a\u{fffc}xb"}));
    assert!(matches!(&world.notes()[..], [note] if note.starts_with("automerge /t ")));
    world.assert_stable();
}

#[test]
fn a_mark_that_json_cannot_hold_is_no_split() {
    let mut world = World::bridged("", &ALL);
    world.edit(LORO, typing("t", 0, "ab"));
    for (name, mark) in [("x", Value::Float(f64::NAN)), ("y", Value::Bytes(vec![7].into()))] {
        world.edit(LORO, at("t", Kind::Text, Op::Mark(0..1, name.into(), Some(mark))));
    }
    world.edit(AUTOMERGE, typing("t", 1, "c"));
    world.assert_all(json!({"t": "acb"}));
    assert_eq!(world.notes(), ["loro /t a mark that is not a finite number"]);
    world.assert_stable();
}
