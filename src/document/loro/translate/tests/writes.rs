//! The gateway's own edits.

use loro::{LoroCounter, LoroValue, ToJson, loro_value};

use super::{write::MAX_VALUE_DEPTH, *};
use crate::content::random::Dice;

fn splice(range: std::ops::Range<usize>, text: Text) -> Edit {
    at(Kind::Text, &[], Op::Splice(range, text))
}

fn set(name: &str, value: Value) -> Edit {
    at(Kind::Map, &[], Op::Set(key(name), value))
}

fn nested(depth: usize) -> Value {
    (0..depth).fold(Value::Null, |inner, _| Value::List(vec![inner]))
}

#[test]
fn a_client_can_edit_a_container_that_the_gateway_made() {
    let (doc, mut mirror) = (client(1), Mirror::new());
    doc.import(&mirror.write(&[set("a", value(json!({"b": ["hi"]})))]).unwrap()).unwrap();
    let text = doc.get_by_str_path("map/a/b/0").unwrap().into_container().unwrap();
    let update = edit(&doc, |_| text.as_text().unwrap().insert(2, "!").unwrap());
    let path = [key("a"), key("b"), Step::Index(0)];
    assert_eq!(mirror.import(&update), [at(Kind::Map, &path, Op::Splice(2..2, "!".into()))]);
    assert_eq!(joiner(&mut mirror.replica).get_deep_value(), doc.get_deep_value());
}

#[test]
fn its_own_update_is_nothing_new_when_a_client_sends_it_back() {
    let mut mirror = Mirror::new();
    let update = mirror.write(&[splice(0..0, "a".into())]).unwrap();
    assert_eq!(import(&mut mirror.replica, &update), None);
    assert_eq!(text(&Loro::load(&[update], Limits::default()).unwrap().doc), "a");
}

#[test]
fn values_read_back_as_they_were_written() {
    let (dice, mut mirror) = (&mut Dice(1), Mirror::new());
    let items: Vec<_> = (0..300).map(|_| dice.value(3)).collect();
    let edit = at(Kind::List, &[], Op::Insert(0, items.clone()));
    mirror.write(std::slice::from_ref(&edit));
    assert_eq!(Mirror::of(reloaded(&mut mirror.replica)).copy, [(edit.root, Value::List(items))]);
}

#[test]
fn new_characters_have_exactly_their_own_marks() {
    let mut mirror = Mirror::new();
    mirror.write(&[splice(0..0, marked("a😀", &["bold", "link", "", "a:b:c"]))]);
    // The mirror checks each: inside the marks, at their end, and in place of all that has them.
    mirror.write(&[splice(1..1, marked("x", &["italic"]))]);
    mirror.write(&[splice(4..4, "y".into())]);
    mirror.write(&[splice(0..5, marked("z", &["link"]))]);
    let delta = joiner(&mut mirror.replica).get_text("text").get_richtext_value();
    assert_eq!(delta.to_json_value(), json!([{"insert": "z", "attributes": {"link": true}}]));
}

#[test]
fn marks_grow_as_clients_expect() {
    let mut mirror = Mirror::new();
    let names = ["bold", "own", "link", "comment:1", "comment-2"];
    mirror.write(&[splice(0..0, marked("a", &names))]);
    let doc = joiner(&mut mirror.replica);
    let edits = mirror.import(&append(&doc, "b"));
    assert_eq!(edits, [splice(1..1, marked("b", &["bold", "own"]))]);
}

#[test]
fn a_keystroke_in_marked_text_is_one_operation() {
    let mut mirror = Mirror::new();
    mirror.write(&[splice(0..0, marked("a", &["bold"]))]);
    let before = mirror.replica.doc.len_ops();
    mirror.write(&[splice(1..1, marked("b", &["bold"]))]);
    assert_eq!(mirror.replica.doc.len_ops(), before + 1);
}

#[test]
fn it_stops_at_an_edit_that_does_not_fit_and_keeps_those_before() {
    let (text, list) = ([key("text")], [key("list")]);
    #[expect(clippy::reversed_empty_ranges)]
    let misfits = [
        (&text[..], Op::Splice(2..2, "x".into())),
        (&text, Op::Splice(0..2, "x".into())),
        (&text, Op::Splice(4..usize::MAX, "x".into())),
        (&text, Op::Splice(1..0, "x".into())),
        (&text, Op::Mark(2..4, "bold".into(), Some(Value::Bool(true)))),
        (&text, Op::Mark(0..5, "bold".into(), None)),
        (&text, Op::Insert(0, vec![Value::Null])),
        (&list, Op::Insert(usize::MAX, vec![Value::Null])),
        (&list, Op::Delete(1..2)),
        (&list, Op::Delete(1..0)),
        (&list, Op::Set(Step::Index(1), Value::Null)),
        (&list, Op::Set(Step::Index(usize::MAX), Value::Null)),
        (&list, Op::Set(key("k"), Value::Null)),
        (&list, Op::Remove("k".into())),
        (&[key("list"), Step::Index(0), Step::Index(0)], Op::Delete(0..0)),
        (&[key("list"), Step::Index(1)], Op::Delete(0..1)),
        (&[key("plain")], Op::Delete(0..1)),
        (&[key("absent")], Op::Delete(0..0)),
        (&[], Op::Is(Value::Null)),
    ];
    let mut edits = misfits.map(|(path, op)| at(Kind::Map, path, op)).to_vec();
    for op in [Op::Set(Step::Index(1), Value::Null), Op::Set(Step::Index(1), nested(1))] {
        edits.push(at(Kind::MovableList, &[], op));
    }
    edits.push(at(Kind::MovableList, &[Step::Index(1)], Op::Delete(0..1)));
    for misfit in edits {
        let mut mirror = Mirror::new();
        let fitting = [
            set("text", value(json!("a😀b"))),
            set("list", nested(2)),
            set("plain", nested(1).plain()),
            at(Kind::MovableList, &[], Op::Insert(0, vec![nested(1)])),
        ];
        let all = [&fitting[..], &[misfit.clone(), set("after", Value::Null)]].concat();
        let applied = mirror.replica.apply(&all).unwrap();
        assert!(applied.is_astray, "{misfit:?}");
        let mut expected = Mirror::new();
        assert_eq!(applied.updates, Vec::from_iter(expected.write(&fitting)), "{misfit:?}");
    }
}

#[test]
fn a_root_is_made_only_when_something_goes_into_it() {
    let mut mirror = Mirror::new();
    mirror.write(&[splice(0..0, "a".into())]);
    for kind in [Kind::Text, Kind::Map, Kind::List, Kind::MovableList, Kind::Counter] {
        let root = mirror.replica.root_for("looked at", kind).unwrap();
        assert_eq!(mirror.replica.read(&root), roots::empty(kind));
    }
    let idle =
        [at(Kind::Map, &[], Op::Remove("k".into())), at(Kind::Counter, &[], Op::Is(Value::Int(0)))];
    assert_eq!(mirror.write(&idle), None);
    for misfit in
        [at(Kind::List, &[], Op::Delete(0..1)), at(Kind::Counter, &[], Op::Is(Value::Null))]
    {
        assert!(mirror.replica.apply(&[misfit]).unwrap().is_astray);
    }
    assert_eq!(reloaded(&mut mirror.replica).doc.get_deep_value(), loro_value!({"text": "a"}));
}

#[test]
fn names_that_the_library_forbids_have_no_root() {
    let mut mirror = Mirror::new();
    for name in ["", "a/b", "a\0", "🤝:a"] {
        assert_eq!(mirror.replica.root_for(name, Kind::Text), None);
        let edit = Edit { root: root(name, Kind::Text), ..splice(0..0, "a".into()) };
        assert!(mirror.replica.apply(&[edit]).unwrap().is_astray);
    }
    mirror.write(&[splice(0..0, "a".into())]);
    for name in ["🤝", "a b", "text"] {
        assert_eq!(mirror.replica.root_for(name, Kind::Map), Some(root(name, Kind::Map)));
    }
}

#[test]
fn a_counter_stays_one_while_it_can_hold_the_number() {
    let (doc, mut mirror) = (client(1), Mirror::new());
    let mut counter = LoroCounter::new();
    mirror.import(&edit(&doc, |doc| {
        counter = doc.get_map("map").insert_container("k", LoroCounter::new()).unwrap();
    }));
    mirror.write(&[set("k", Value::Int(5))]);
    let edits = mirror.import(&edit(&doc, |_| counter.increment(1.0).unwrap()));
    assert_eq!(edits, [set("k", Value::Int(6))]);
    mirror.write(&[set("k", Value::Int(i64::MAX))]);
    assert_eq!(mirror.import(&edit(&doc, |_| counter.increment(1.0).unwrap())), []);
}

#[test]
fn a_root_counter_takes_only_numbers_that_it_can_leave_again() {
    let mut mirror = Mirror::new();
    let is = |value| [at(Kind::Counter, &[], Op::Is(value))];
    for count in [Value::Int(1 << 50), Value::Float(0.1), Value::Float(0.3), Value::Int(-7)] {
        mirror.write(&is(count));
    }
    for other in [Value::Float(f64::NAN), Value::Float(1e300), Value::Int(i64::MAX), Value::Null] {
        let applied = mirror.replica.apply(&is(other)).unwrap();
        assert!(applied.is_astray && applied.updates.is_empty());
    }
}

#[test]
fn a_plain_value_is_refused_if_it_is_too_deep_to_load() {
    let puts: [fn(Value) -> Op; 2] =
        [|it| Op::Insert(0, vec![it]), |it| Op::Set(Step::Index(0), it)];
    let places = |value: Value| {
        let lists = [Kind::List, Kind::MovableList].into_iter();
        let mut edits: Vec<_> =
            lists.flat_map(|kind| puts.map(|put| at(kind, &[], put(value.clone())))).collect();
        edits.push(at(Kind::Text, &[], Op::Mark(0..1, "bold".into(), Some(value.clone()))));
        edits.push(set("k", value));
        edits
    };
    for (nesting, deepest) in [(8, 8), (256, MAX_VALUE_DEPTH)] {
        let filled = || {
            let mut mirror = Mirror::of(with(Limits { nesting, ..Limits::default() }));
            mirror.write(&[splice(0..0, "a".into())]);
            mirror.write(&places(nested(deepest).plain()));
            mirror
        };
        let mut mirror = filled();
        mirror.restart();
        for edit in places(nested(deepest + 1).plain()) {
            let refusal = filled().replica.apply(&[edit]).unwrap_err();
            assert_eq!(refusal.cause, Cause::TooLarge);
            assert!(refusal.detail.contains(&format!("{deepest} levels")), "{refusal:?}");
        }
    }
}

#[test]
fn containers_nest_no_deeper_than_a_client_may_nest_them() {
    let limits = Limits { nesting: 8, ..Limits::default() };
    let update = Mirror::of(with(limits)).write(&[set("k", nested(8))]).unwrap();
    assert!(import(&mut with(limits), &update).is_some());
    let refusal = Mirror::of(with(limits)).replica.apply(&[set("k", nested(9))]).unwrap_err();
    assert!(refusal.detail.contains("containers are deeper than nesting"), "{refusal:?}");
}

#[test]
fn bytes_that_would_turn_into_a_container_are_refused() {
    let doc = client(1);
    doc.get_map("map").ensure_mergeable_text("k").unwrap();
    doc.commit();
    let changes = doc.export_json_updates(&Default::default(), &doc.oplog_vv()).unwrap().changes;
    let loro::JsonOpContent::Map(loro::JsonMapOp::Insert {
        value: LoroValue::Binary(marker), ..
    }) = &changes[0].ops[0].content
    else {
        panic!("{changes:?}")
    };
    let marker = Value::Bytes(marker.to_vec().into());
    Mirror::new().write(&[set("other", marker.clone())]);
    let refusal = Mirror::new().replica.apply(&[set("k", marker)]).unwrap_err();
    assert!(refusal.detail.contains("mergeable"), "{refusal:?}");
}

#[test]
fn a_large_batch_is_one_update_that_can_be_stored() {
    let mut mirror = Mirror::of(with(Limits { update_size: 1000, ..Limits::default() }));
    let mut edits = vec![at(Kind::List, &[], Op::Insert(0, vec![Value::Null; 20_000]))];
    edits.extend((0..10_000).map(|index| at(Kind::List, &[], Op::Delete(index..index + 1))));
    let applied = mirror.replica.apply(&edits).unwrap();
    assert_eq!(applied.updates.len(), 1);
    let loaded = Loro::load(&applied.updates, Limits::default()).unwrap();
    assert_eq!(loaded.doc.get_list("list").len(), 10_000);
}

#[test]
fn it_never_writes_under_an_id_that_a_client_has_used() {
    let mut mirror = Mirror::new();
    let first = mirror.write(&[splice(0..0, "a".into())]).unwrap();
    // One client goes on under the gateway's id, and an update under the next id waits.
    let (twin, neighbour) = (client(AUTHOR), client(AUTHOR + 1));
    twin.import(&first).unwrap();
    mirror.import(&append(&twin, "b"));
    let (late, early) = (append(&neighbour, "c"), append(&neighbour, "d"));
    mirror.import(&early);
    mirror.write(&[splice(0..0, "e".into())]);
    mirror.import(&late);
    assert_eq!(text(&joiner(&mut mirror.replica)), "eabcd");

    let mut replica = empty();
    replica.start(PeerID::MAX);
    assert_eq!(replica.apply(&[splice(0..0, "a".into())]).unwrap().updates.len(), 1);
}
