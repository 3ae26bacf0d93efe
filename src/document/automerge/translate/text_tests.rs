//! Texts: positions, marks, and elements that are not one character.

use std::ops::Range;

use automerge::{
    AutoCommit, ObjId, ReadDoc, ScalarValue,
    marks::{ExpandMark, Mark},
    transaction::Transactable,
};
use serde_json::json;
use syncmux_bus::Cause;

use super::{fixtures::*, sequence::MAX_LOOKUPS};
use crate::{
    content::{Op, PLACEHOLDER, Path, Text, Value},
    document::automerge::fixtures::{child, seed},
};

/// A client with the text "abc".
fn typist() -> (AutoCommit, ObjId) {
    (seed(), child(&seed(), "text"))
}

fn splice(range: Range<usize>, insert: impl Into<Text>) -> (Path, Op) {
    at("text", Op::Splice(range, insert.into()))
}

fn mark(range: Range<usize>, name: &str) -> (Path, Op) {
    at("text", Op::Mark(range, name.into(), Some(Value::Bool(true))))
}

fn text_of(gateway: &mut Gateway) -> Text {
    match gateway.read().at(&[key("text")]) {
        Ok(Value::Text(text)) => text.clone(),
        other => panic!("not a text: {other:?}"),
    }
}

#[test]
fn a_keystroke_keeps_its_place_among_equal_characters() {
    let (mut client, text) = typist();
    client.splice_text(&text, 0, 3, "😀aaaa").unwrap();
    let mut gateway = Gateway::of(&mut client);
    client.splice_text(&text, 4, 0, "a").unwrap();
    assert_eq!(gateway.hear([&mut client]), [splice(4..4, "a")]);
    client.splice_text(&text, 3, 1, "").unwrap();
    assert_eq!(gateway.hear([&mut client]), [splice(3..4, "")]);
}

#[test]
fn a_batch_reports_the_same_whether_it_is_looked_up_or_walked() {
    for paste in ["x".to_owned(), "x".repeat(MAX_LOOKUPS)] {
        let ((mut client, text), mut gateway) = (typist(), Gateway::of(&mut seed()));
        client.splice_text(&text, 3, 0, "dé").unwrap();
        client.splice_text(&text, 3, 1, "").unwrap();
        client.splice_text(&text, 0, 1, &paste).unwrap();
        let end = paste.len() + 2;
        assert_eq!(gateway.hear([&mut client]), [splice(0..1, &*paste), splice(end..end, "é")]);
    }
}

#[test]
fn a_mark_and_what_it_grows_over_are_reported() {
    let ((mut client, text), mut gateway) = (typist(), Gateway::of(&mut seed()));
    client.mark(&text, Mark::new("bold".into(), true, 1, 3), ExpandMark::After).unwrap();
    assert_eq!(gateway.hear([&mut client]), [mark(1..3, "bold")]);
    client.splice_text(&text, 3, 0, "d").unwrap();
    assert_eq!(gateway.hear([&mut client]), [splice(3..3, marked(&[("d", &["bold"])]))]);
    client.unmark(&text, "bold", 0, 2, ExpandMark::After).unwrap();
    assert_eq!(gateway.hear([&mut client]), [at("text", Op::Mark(1..2, "bold".into(), None))]);
}

#[test]
fn new_characters_have_only_their_own_marks() {
    let mut gateway = Gateway::of(&mut seed());
    gateway.apply([mark(0..3, "bold"), splice(3..3, "d"), splice(1..1, marked(&[("x", &["em"])]))]);
    let expected = [("a", &["bold"][..]), ("x", &["em"]), ("bc", &["bold"]), ("d", &[])];
    assert_eq!(text_of(&mut gateway), marked(&expected));
}

#[test]
fn typing_on_in_a_mark_adds_no_marks() {
    let mut gateway = Gateway::of(&mut seed());
    gateway.apply([mark(0..3, "bold")]);
    let update = gateway.apply([splice(3..3, marked(&[("d", &["bold"])]))]).updates.remove(0);
    assert_eq!(automerge::Change::from_bytes(update.into()).unwrap().len(), 1);
}

#[test]
fn bold_grows_at_its_end_and_links_and_comments_do_not() {
    let mut gateway = Gateway::of(&mut seed());
    gateway.apply(["bold", "link", "comment:1"].map(|name| mark(0..3, name)));
    let (mut client, text) = (gateway.client(2), typist().1);
    client.splice_text(&text, 3, 0, ">").unwrap();
    client.splice_text(&text, 0, 0, "<").unwrap();
    let typed = [splice(0..0, "<"), splice(4..4, marked(&[(">", &["bold"])]))];
    assert_eq!(gateway.hear([&mut client]), typed);
}

#[test]
fn an_object_in_a_mark_is_its_json() {
    let object = Value::from_json(&json!({"href": "é"})).plain();
    let lookalike = Value::Text("[1, 2]".into()).plain();
    let mut gateway = Gateway::of(&mut seed());
    let marks = [("link", object), ("note", lookalike)];
    gateway
        .apply(marks.clone().map(|(name, it)| at("text", Op::Mark(0..3, name.into(), Some(it)))));

    let held = gateway.client(2).marks(typist().1).unwrap();
    assert_eq!(held[0].value, ScalarValue::from(r#"{"href":"é"}"#));
    let expected = marks.map(|(name, value)| (name.to_owned(), value)).into();
    assert_eq!(text_of(&mut gateway).runs().next().unwrap().1, &expected);
}

#[test]
fn an_edit_inside_an_element_of_several_characters_is_widened() {
    let cases = [
        (splice(2..2, "!"), [("a", &[][..]), ("x", &["link"]), ("!", &[]), ("😀z", &["link"])]),
        (splice(0..2, "!?"), [("!", &[]), ("?", &[]), ("😀", &["link"]), ("z", &["link"])]),
        (
            mark(2..4, "em"),
            [("a", &[]), ("x", &["link"]), ("😀", &["em", "link"]), ("z", &["link"])],
        ),
    ];
    for (edit, expected) in cases {
        let (mut client, text) = typist();
        client.splice_text(&text, 1, 2, "").unwrap();
        client.insert(&text, 1, "x😀z").unwrap();
        client.mark(&text, Mark::new("link".into(), true, 1, 5), ExpandMark::None).unwrap();
        let mut gateway = Gateway::of(&mut client);
        assert_eq!(gateway.apply([splice(5..5, "."), splice(5..6, "")]).repairs, 0);
        assert_eq!(gateway.apply([edit]).repairs, 1);
        assert_eq!(text_of(&mut gateway), marked(&expected));
    }
}

#[test]
fn an_edit_inside_a_surrogate_pair_does_not_fit() {
    let (mut client, text) = typist();
    client.splice_text(&text, 0, 3, "😀").unwrap();
    client.insert(&text, 2, "xy😀").unwrap();
    let mut gateway = Gateway::of(&mut client);
    for misfit in [splice(1..1, "!"), splice(3..5, ""), mark(0..1, "bold")] {
        let applied = gateway.translatable().apply(&[edit(misfit)]).unwrap();
        assert!(applied.is_astray && applied.updates.is_empty());
    }
}

#[test]
fn a_block_marker_is_a_placeholder_that_edits_beside_it_leave_alone() {
    let ((mut client, text), mut gateway) = (typist(), Gateway::of(&mut seed()));
    let block = client.split_block(&text, 1).unwrap();
    let mut placeholder = Text::from(PLACEHOLDER);
    placeholder.embedded = Some("block marker");
    assert_eq!(gateway.hear([&mut client]), [splice(1..1, placeholder)]);
    client.put(&block, "type", "heading").unwrap();
    assert_eq!(gateway.hear([&mut client]), []);

    gateway.apply([splice(2..3, "y"), splice(0..1, "x")]);
    assert_eq!(text_of(&mut gateway).embedded, Some("block marker"));
    assert_eq!(gateway.client(2).get(&text, 1).unwrap().unwrap().1, block);
    gateway.apply([splice(1..2, PLACEHOLDER)]);
    assert_eq!(text_of(&mut gateway).embedded, None);
}

#[test]
fn an_incremented_counter_in_a_text_is_deleted_without_its_neighbour() {
    let (mut client, text) = typist();
    client.insert(&text, 1, ScalarValue::counter(1)).unwrap();
    client.increment(&text, 1, 1).unwrap();
    let mut gateway = Gateway::of(&mut seed());
    gateway.hear([&mut client]);
    assert_eq!(text_of(&mut gateway).embedded, Some("value in a text"));
    gateway.apply([splice(1..2, "")]);
    assert_eq!(gateway.client(2).text(&text).unwrap(), "abc");
}

#[test]
fn the_work_to_edit_around_such_a_counter_is_bounded() {
    let (mut client, text) = typist();
    client.splice_text(&text, 0, 0, &"x".repeat(1 << 14)).unwrap();
    client.insert(&text, 0, ScalarValue::counter(1)).unwrap();
    client.increment(&text, 0, 1).unwrap();
    let outcome = Gateway::of(&mut client).translatable().apply(&[edit(splice(0..1 << 14, ""))]);
    assert_eq!(outcome.unwrap_err().cause, Cause::TooLarge);
}

#[test]
fn either_of_two_values_for_one_element_of_a_text_can_be_deleted() {
    for (deleter, edits, left) in [(0, vec![], "awinsc"), (1, vec![splice(1..5, "lose")], "alosec")]
    {
        let text = typist().1;
        let mut rivals = [(2, "lose"), (3, "wins")].map(|(actor, value)| {
            let mut client = seed().with_actor([actor].into());
            client.put(&text, 1, value).unwrap();
            client
        });
        let mut gateway = Gateway::of(&mut seed());
        assert_eq!(gateway.hear(rivals.each_mut()), [splice(1..2, "wins")]);
        gateway.log = gateway.replica.snapshot().unwrap();

        rivals[deleter].delete(&text, 1).unwrap();
        assert_eq!(gateway.hear([&mut rivals[deleter]]), edits);
        gateway.reopen(2);
        assert_eq!(text_of(&mut gateway).to_string(), left);
    }
}
