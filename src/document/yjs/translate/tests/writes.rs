//! The gateway's own edits.

use yrs::{MapPrelim, Text as _, WriteTxn};

use super::*;
use crate::{
    content::PLACEHOLDER,
    document::yjs::{
        decode,
        fixtures::{after, bytes, deletion, id, root as in_root, text, update},
    },
};

fn in_text(ops: impl IntoIterator<Item = Op>) -> Vec<Edit> {
    ops.into_iter().map(|op| edit("t", Kind::Text, op)).collect()
}

fn author_of(update: &[u8]) -> u64 {
    decode::update(update).unwrap().blocks[0].id.client
}

#[test]
fn an_own_update_is_held_as_if_it_had_been_imported() {
    let client = Author::new(1);
    let first = client.insert(0, "abc");
    let mut gateway = Followed::open(slice::from_ref(&first));
    let own = gateway.apply(&in_text([splice(1..2, "xy")])).unwrap();
    let mut relay = replica(&[first, own.clone()]);
    assert_eq!(gateway.replica.version(), relay.version());
    assert_eq!(gateway.replica.snapshot(), relay.snapshot());
    assert_eq!(gateway.replica.take(&own), None);

    client.apply(&own);
    assert_eq!(gateway.ops(client.insert(2, "!")), [splice(2..2, "!")]);
    assert_eq!(gateway.replica.text(), "ax!yc");
    assert_eq!(gateway.apply(&in_text([splice(1..1, "")])), None);
}

/// The update is what yjs 13.6.33 writes for the same values as client 77.
#[test]
fn values_are_written_as_javascript_writes_them() {
    let values = vec![
        Value::Int(-7),
        Value::Int(1 << 40),
        Value::Int((1 << 53) - 1),
        plain(json!([1i64 << 53])),
        Value::Float(0.1),
        string("\r\té").plain(),
        plain(json!({"a": [300, null], "b": true})),
    ];
    let mut gateway = Followed::open(&[]);
    let expected = "01014d0008010161077d477c538000007b433fffffffffffff75017a00200000000000\
                    007b3fb999999999999a77040d09c3a97602016175027dac047e01627800";
    let update = gateway.apply(&[edit("a", Kind::List, Op::Insert(0, values.clone()))]);
    assert_eq!(update, Some(bytes(expected)));
    assert_eq!(gateway.read("a", Kind::List), Value::List(values));
}

#[test]
fn items_that_are_pushed_one_by_one_are_written_as_one_block() {
    let push = |index| edit("a", Kind::List, Op::Insert(index, vec![Value::Int(index as i64)]));
    let update = Followed::open(&[]).apply(&Vec::from_iter((0..100).map(push))).unwrap();
    let blocks = crate::document::yjs::decode::update(&update).unwrap().blocks;
    assert_eq!(Vec::from_iter(blocks.iter().map(|block| block.len)), [100]);
}

#[test]
fn new_characters_have_their_own_marks_and_inherit_none() {
    let mut gateway = Followed::open(&[]);
    gateway.apply(&in_text([Op::Splice(0..0, styled(&["ABC"]))]));
    gateway.apply(&in_text([
        splice(1..1, "x"),
        splice(4..4, "y"),
        Op::Splice(5..5, styled(&["Z"])),
    ]));
    let expected = styled(&["A", "x", "BC", "y", "Z"]);
    assert_eq!(gateway.read("t", Kind::Text), Value::Text(expected));
}

#[test]
fn an_edit_right_after_a_deletion_has_the_right_marks() {
    let mut gateway = Followed::open(&[]);
    gateway.apply(&in_text([Op::Splice(0..0, styled(&["AB", "cd"]))]));
    gateway.apply(&in_text([splice(1..2, ""), splice(1..1, "x")]));
    assert_eq!(gateway.read("t", Kind::Text), Value::Text(styled(&["A", "xcd"])));
}

#[test]
fn a_deletion_leaves_the_marks_of_an_embedded_container() {
    let client = Author::new(1);
    let mut gateway = Followed::open(&[client.edit(|txn| {
        let text = txn.get_or_insert_text("t");
        text.push(txn, "ab");
        let bold = [("bold".into(), true.into())].into();
        text.insert_embed_with_attributes(txn, 1, MapPrelim::default(), bold);
    })]);
    gateway.apply(&in_text([splice(0..1, "")]));
    let Value::Text(text) = gateway.read("t", Kind::Text) else { panic!("not a text") };
    let runs: Vec<_> = text.runs().map(|(text, marks)| (text, marks.len())).collect();
    assert_eq!(runs, [(PLACEHOLDER.to_owned(), 1), ("b".to_owned(), 0)]);
}

#[test]
fn it_stops_at_an_edit_that_does_not_fit() {
    let within = |path: &[Step], op| Edit { path: path.to_vec(), ..edit("m", Kind::Map, op) };
    let (list, backwards) = ([key("list")], std::ops::Range { start: 1, end: 0 });
    let misfits = [
        edit("t", Kind::Text, splice(5..5, "x")),
        edit("t", Kind::Text, splice(0..usize::MAX, "")),
        edit("t", Kind::Text, splice(backwards.clone(), "")),
        edit("t", Kind::Text, splice(2..2, "x")),
        edit("t", Kind::Text, splice(0..2, "")),
        edit("t", Kind::Text, Op::Mark(2..3, "bold".into(), None)),
        edit("t", Kind::Text, Op::Delete(0..1)),
        edit("t", Kind::List, Op::Insert(0, vec![Value::Null])),
        edit("n", Kind::Counter, Op::Is(Value::Int(1))),
        within(&list, Op::Insert(2, vec![Value::Null])),
        within(&list, Op::Delete(0..2)),
        within(&list, Op::Delete(backwards)),
        within(&list, Op::Set(Step::Index(usize::MAX), Value::Null)),
        within(&[key("list"), Step::Index(1 << 32)], Op::Remove("k".into())),
        within(&[key("list"), Step::Index(0)], splice(0..0, "x")),
        within(&[key("none")], Op::Remove("k".into())),
    ];
    let before = [
        edit("m", Kind::Map, Op::Set(key("list"), Value::List(vec![string("s").plain()]))),
        edit("t", Kind::Text, splice(0..0, "a😀")),
    ];
    let (fit, late) = (in_text([splice(3..3, "b")]), in_text([splice(0..0, "late")]));
    // The pair is written in the same batch, or in an earlier one.
    for (misfit, earlier) in misfits.iter().flat_map(|it| [(it, 0), (it, before.len())]) {
        let mut gateway = Followed::open(&[]);
        let mut log = Vec::from_iter(gateway.apply(&before[..earlier]));
        let fitting = [&before[earlier..], &fit].concat();
        let applied =
            gateway.replica.apply(&[&fitting, slice::from_ref(misfit), &late].concat()).unwrap();
        assert!(applied.is_astray, "{misfit:?}");
        gateway.record(&fitting);
        log.extend(applied.updates);
        assert_eq!(Followed::open(&log).copy, gateway.content(), "{misfit:?}");
    }
}

#[test]
fn the_gateway_takes_a_32_bit_id_that_nothing_mentions() {
    let write =
        |mut gateway: Followed| author_of(&gateway.apply(&in_text([splice(0..0, "x")])).unwrap());
    assert!(write(Followed::open_as(u64::MAX << 20, &[], None)) <= u32::MAX.into());
    let stored = [
        update([text(id(77, 0), in_root("t"), "a")]),
        update([text(id(78, 5), after(id(79, 0)), "waiting")]),
        deletion(80, 0..9),
    ];
    assert_eq!(write(Followed::open(&stored)), 81);
}

#[test]
fn the_gateway_gives_up_an_id_that_a_peer_has_claimed() {
    let claims = [
        update([text(id(77, 1), after(id(77, 0)), "theirs")]),
        update([text(id(5, 0), after(id(77, 1)), "waiting")]),
        deletion(77, 1..9),
    ];
    for claim in claims {
        let mut gateway = Followed::open(&[]);
        let write = |gateway: &mut Followed| gateway.apply(&in_text([splice(0..0, "x")])).unwrap();
        assert_eq!(author_of(&write(&mut gateway)), 77);
        gateway.ops(claim);
        assert_eq!(author_of(&write(&mut gateway)), 78);
        // To build on what the gateway has written claims nothing.
        gateway.ops(update([text(id(6, 0), after(id(78, 0)), "y")]));
        assert_eq!(author_of(&write(&mut gateway)), 78);
        gateway.replica.snapshot().unwrap();
    }
}
