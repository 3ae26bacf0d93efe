//! Maps, lists, conflicts, seeds and the replica's own bookkeeping.

use automerge::{
    AutoCommit, Change, ObjType, ROOT, ReadDoc, ScalarValue,
    sync::{Message, State, SyncDoc},
    transaction::Transactable,
};
use bytes::Bytes;
use serde_json::json;
use syncmux_bus::Permission;

use super::fixtures::*;
use crate::{
    content::{Op, Path, Step, Value},
    document::{
        Limits, MemberId, Reply,
        automerge::fixtures::{child, seed, type_in, writer},
        translatable::Kind,
    },
};

fn text(characters: &str) -> Value {
    Value::Text(characters.into())
}

/// A client that has made a text of its own under "body", as its first operation.
fn founder(actor: u8, characters: &str) -> AutoCommit {
    let mut client = writer(actor);
    let body = client.put_object(ROOT, "body", ObjType::Text).unwrap();
    client.splice_text(body, 0, 0, characters).unwrap();
    client
}

fn forks(base: &mut AutoCommit) -> [AutoCommit; 2] {
    [2, 3].map(|actor| base.fork().with_actor([actor].into()))
}

#[test]
fn scalars_read_as_their_nearest_value() {
    let mut client = writer(1);
    let list = client.put_object(ROOT, "list", ObjType::List).unwrap();
    let cases = [
        (ScalarValue::Int(i64::MIN), Value::Int(i64::MIN)),
        (ScalarValue::Uint(7), Value::Int(7)),
        (ScalarValue::Uint(u64::MAX), Value::Float(u64::MAX as f64)),
        (ScalarValue::Timestamp(1 << 40), Value::Int(1 << 40)),
        (ScalarValue::counter(3), Value::Int(3)),
        (ScalarValue::Bytes(vec![0, 255]), Value::Bytes(vec![0, 255].into())),
        ("fixed".into(), text("fixed").plain()),
    ];
    for (index, (held, _)) in cases.iter().enumerate() {
        client.insert(&list, index, held.clone()).unwrap();
    }
    let expected = Value::List(cases.map(|case| case.1).into());
    assert_eq!(Gateway::blank().hear([&mut client]), [set("list", expected)]);
}

#[test]
fn plain_values_are_written_as_objects() {
    let mut gateway = Gateway::blank();
    let value = Value::from_json(&json!({"tags": ["a", {"b": 1}]}));
    gateway.apply([set("json", value.clone().plain())]);
    assert_eq!(gateway.read().at(&[key("json")]), Ok(&value));
}

#[test]
fn a_loser_is_silent_until_it_shows_again() {
    let (mut loser, mut winner) = (founder(1, "first"), founder(2, "second"));
    let mut gateway = Gateway::blank();
    assert_eq!(gateway.hear([&mut loser]), [set("body", text("first"))]);
    assert_eq!(gateway.hear([&mut winner]), [set("body", text("second"))]);
    loser.splice_text(child(&loser, "body"), 5, 0, "!").unwrap();
    assert_eq!(gateway.hear([&mut loser]), []);

    winner.delete(ROOT, "body").unwrap();
    loser.splice_text(child(&loser, "body"), 6, 0, "?").unwrap();
    assert_eq!(gateway.hear([&mut winner, &mut loser]), [set("body", text("first!?"))]);
}

#[test]
fn a_loser_shows_that_arrives_with_the_deletion_of_the_winner() {
    let (mut loser, mut winner) = (founder(1, "first"), founder(2, "second"));
    let mut gateway = Gateway::of(&mut winner);
    winner.delete(ROOT, "body").unwrap();
    assert_eq!(gateway.hear([&mut winner, &mut loser]), [set("body", text("first"))]);
}

#[test]
fn removing_a_key_removes_its_losers_too() {
    let mut gateway = Gateway::blank();
    gateway.hear([&mut founder(1, "first"), &mut founder(2, "second")]);
    gateway.apply([(Path::new(), Op::Remove("body".into()))]);
    assert_eq!(gateway.json(), json!({}));
}

#[test]
fn edits_in_a_replaced_object_are_left_out() {
    let mut gateway = Gateway::of(&mut seed());
    let [mut typist, mut other] = forks(&mut seed());
    type_in(&mut typist, "d");
    other.put(ROOT, "text", 1).unwrap();
    assert_eq!(gateway.hear([&mut typist, &mut other]), [set("text", Value::Int(1))]);
    type_in(&mut typist, "e");
    assert_eq!(gateway.hear([&mut typist]), []);
}

#[test]
fn an_edit_follows_its_container_to_a_new_index() {
    let (mut client, list) = (seed(), child(&seed(), "list"));
    let item = client.insert_object(&list, 0, ObjType::Map).unwrap();
    let mut gateway = Gateway::of(&mut client);
    client.put(item, "done", true).unwrap();
    client.insert(&list, 0, 5).unwrap();
    let inner = (vec![key("list"), Step::Index(1)], Op::Set(key("done"), Value::Bool(true)));
    assert_eq!(
        gateway.hear([&mut client]),
        [at("list", Op::Insert(0, vec![Value::Int(5)])), inner]
    );
}

#[test]
fn only_the_increments_of_a_winning_counter_count() {
    let [mut loser, mut winner] = forks(&mut writer(1));
    loser.put(ROOT, "n", ScalarValue::counter(10)).unwrap();
    winner.put(ROOT, "n", ScalarValue::counter(20)).unwrap();
    winner.increment(ROOT, "n", 1).unwrap();
    let mut gateway = Gateway::blank();
    assert_eq!(gateway.hear([&mut loser, &mut winner]), [set("n", Value::Int(21))]);
    loser.increment(ROOT, "n", 2).unwrap();
    winner.increment(ROOT, "n", 4).unwrap();
    assert_eq!(gateway.hear([&mut loser, &mut winner]), [(Path::new(), Op::Add(key("n"), 4))]);
    winner.delete(ROOT, "n").unwrap();
    assert_eq!(gateway.hear([&mut winner]), [set("n", Value::Int(12))]);
}

#[test]
fn a_counter_that_is_set_stays_a_counter() {
    let mut client = writer(1);
    client.put(ROOT, "n", ScalarValue::counter(10)).unwrap();
    let mut gateway = Gateway::of(&mut client);
    gateway.apply([set("n", Value::Int(0))]);
    client.increment(ROOT, "n", 1).unwrap();
    gateway.hear([&mut client]);
    assert_eq!(gateway.json(), json!({"n": 1}));
}

#[test]
fn an_incremented_counter_in_a_conflict_does_not_double_its_item() {
    let (mut base, list) = (seed(), child(&seed(), "list"));
    base.splice(&list, 0, 0, [1, 2]).unwrap();
    let [mut one, mut other] = forks(&mut base);
    one.put(&list, 0, ScalarValue::counter(5)).unwrap();
    one.increment(&list, 0, 1).unwrap();
    other.put(&list, 0, 9).unwrap();

    let mut live = Gateway::of(&mut seed());
    live.hear([&mut one, &mut other]);
    let replayed = Gateway::open(live.log.clone(), 2, Limits::default());
    for mut gateway in [live, replayed] {
        gateway.apply([at("list", Op::Delete(1..2))]);
        assert_eq!(gateway.json()["list"], json!([9]));
    }
}

#[test]
fn a_refused_import_leaves_no_edits() {
    let (mut client, mut gateway) = (seed(), Gateway::of(&mut seed()));
    let typed = type_in(&mut client, "d");
    assert!(gateway.replica.import(&[typed.clone(), "junk".into()]).is_err());
    assert_eq!(gateway.import(&[]), []);
    assert_eq!(gateway.import(&[typed]), [at("text", Op::Splice(3..3, "d".into()))]);
}

#[test]
fn it_stops_at_an_edit_that_does_not_fit() {
    let (start, end) = (2, 1);
    let misfits = [
        at("text", Op::Splice(4..4, "x".into())),
        at("text", Op::Splice(2..usize::MAX, "x".into())),
        at("text", Op::Splice(start..end, "x".into())),
        at("text", Op::Mark(1..4, "bold".into(), Some(Value::Bool(true)))),
        at("text", Op::Insert(0, vec![Value::Null])),
        at("list", Op::Insert(1, vec![Value::Null])),
        at("list", Op::Delete(0..1)),
        at("list", Op::Set(Step::Index(usize::MAX), Value::Null)),
        at("list", Op::Remove("a".into())),
        at("map", Op::Set(Step::Index(0), Value::Null)),
        at("before", Op::Remove("a".into())),
        at("missing", Op::Remove("a".into())),
        (vec![key("text"), Step::Index(0)], Op::Remove("a".into())),
        (Path::new(), Op::Is(Value::Null)),
    ];
    for misfit in misfits {
        let mut gateway = Gateway::of(&mut seed());
        let edits = [set("before", Value::Null), misfit, set("after", Value::Null)].map(edit);
        let applied = gateway.translatable().apply(&edits).unwrap();
        assert!(applied.is_astray, "{edits:?}");
        gateway.log.extend(applied.updates);
        gateway.reopen(2);
        assert_eq!(gateway.json(), json!({"before": null, "text": "abc", "list": [], "map": {}}));
    }
}

#[test]
fn a_batch_is_one_change_that_members_get_as_a_push() {
    let (mut client, mut state, mut gateway) = (seed(), State::new(), Gateway::of(&mut seed()));
    let reconciler = gateway.replica.reconciler().unwrap();
    let hello = client.sync().generate_sync_message(&mut state).unwrap().encode();
    reconciler.hear(MemberId(1), Permission::Write, &hello.into()).unwrap();
    reconciler.poll();

    let typing = (3..103).map(|index| at("text", Op::Splice(index..index, "x".into())));
    let update = gateway.apply(typing).updates.remove(0);
    let change = Change::from_bytes(update.to_vec()).unwrap();
    assert_eq!(change.len(), 100);
    assert!(change.actor_id().to_bytes().starts_with(b"syncmux:"));
    let replies = gateway.replica.reconciler().unwrap().poll();
    let [(MemberId(1), Reply::Message(push))] = &replies[..] else { panic!("{replies:?}") };
    client.sync().receive_sync_message(&mut state, Message::decode(push).unwrap()).unwrap();
    assert_eq!(client.get_heads(), [change.hash()]);
    assert_eq!(gateway.replica.import(&[update]), Ok(vec![None]));
}

#[test]
fn edits_that_do_nothing_make_no_change() {
    let mut gateway = Gateway::of(&mut seed());
    let nothing = [at("map", Op::Remove("a".into())), at("text", Op::Splice(1..1, "".into()))];
    assert_eq!(gateway.apply(nothing).updates, [] as [Bytes; 0]);
}

#[test]
fn the_limits_for_peers_do_not_bind_the_gateway() {
    let limits = Limits { nesting: 1, update_size: 1000, waiting_size: 0 };
    let mut gateway = Gateway::open(Vec::new(), 1, limits);
    let deep = (0..256).fold(text(&"long".repeat(1000)), |inner, _| Value::List(vec![inner]));
    gateway.apply([set("deep", deep.clone())]);
    for stored in [gateway.log.clone(), gateway.replica.snapshot().unwrap()] {
        assert_eq!(Gateway::open(stored, 2, limits).read().at(&[key("deep")]), Ok(&deep));
    }
}

#[test]
fn every_seed_loses_to_the_first_operation_of_a_client() {
    let mut gateway = Gateway::of(&mut seed());
    gateway.seed(&[("a", Kind::Map), ("body", Kind::Text), ("n", Kind::Counter)]);
    let seeded = json!({"a": {}, "body": "", "n": 0, "text": "abc", "list": [], "map": {}});
    assert_eq!(gateway.json(), seeded);
    assert_eq!(gateway.hear([&mut founder(2, "mine")]), [set("body", text("mine"))]);
}

#[test]
fn only_a_key_that_is_missing_is_seeded() {
    let (mut gateway, roots) = (Gateway::blank(), [("body", Kind::Text), ("body", Kind::Text)]);
    for round in 0..3 {
        assert_eq!(gateway.seed(&roots).len(), 1);
        assert_eq!(gateway.json(), json!({"body": ""}));
        gateway.reopen(round);
        assert_eq!(gateway.seed(&roots).len(), 0);
        gateway.apply([at("body", Op::Splice(0..0, "gone".into()))]);

        let mut client = gateway.client(1 + round as u8);
        client.delete(ROOT, "body").unwrap();
        gateway.hear([&mut client]);
    }
    gateway.hear([&mut founder(9, "mine")]);
    assert_eq!(gateway.seed(&roots).len(), 0);
}

#[test]
fn a_blank_document_gets_one_first_change() {
    let mut gateway = Gateway::blank();
    assert_eq!([gateway.seed(&[]).len(), gateway.seed(&[]).len()], [1, 0]);
    gateway.reopen(2);
    let mut client = gateway.client(1);
    assert_eq!((client.get_heads().len(), client.length(ROOT)), (1, 0));
}

#[test]
fn a_seed_that_releases_a_waiting_change_has_the_content_read_again() {
    let roots = [("text", Kind::Text)];
    let (mut lost, mut gateway) = (Gateway::blank(), Gateway::blank());
    lost.seed(&roots);
    gateway.import(&[type_in(&mut lost.client(1), "kept")]);
    gateway.seed(&roots);
    assert_eq!(gateway.translatable().take_edits(&|_| None), None);
    gateway.reopen(2);
    assert_eq!(gateway.json(), json!({"text": "kept"}));
}
