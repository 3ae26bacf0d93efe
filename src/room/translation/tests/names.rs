//! Where top-level names live, and who gets one that several want.

use super::*;

const DECLARED: &str = "roots = { body = 'text', items = 'list' }";

fn clash(document: &str, name: &str) -> String {
    format!("{document} /{name} a second root of this name")
}

fn count(amount: i64) -> Edit {
    at("n", Kind::Counter, Op::Is(Value::Int(amount)))
}

#[test]
fn top_level_scalars_are_keys_of_the_root_map() {
    let mut world = World::bridged("", &ALL);
    world.draft(LORO, put(KEYS, "a", value(1)));
    world.draft(YJS, put(KEYS, "b", Value::Bytes(vec![7].into())));
    world.edit(AUTOMERGE, put(KEYS, "c", value(i64::MAX)));
    world.assert_all(json!({"_root": {"a": 1, "b": [7], "c": i64::MAX}}));

    world.draft(YJS, remove(KEYS, "a"));
    world.draft(AUTOMERGE, remove(KEYS, "b"));
    world.edit(LORO, put(KEYS, "c", value(false)));
    world.assert_all(json!({"_root": {"c": false}}));
    world.assert_stable();
}

#[test]
fn a_name_moves_with_its_kind_and_leaves_nothing_behind() {
    let mut world = World::bridged("", &ALL);
    for new in [json!("text"), json!([1]), json!(5), json!({"k": 1}), json!("again")] {
        world.edit(AUTOMERGE, put(KEYS, "x", value(new.clone())));
        world.assert_all(if new.is_number() {
            json!({KEYS: {"x": new}})
        } else {
            json!({"x": new})
        });
    }
    world.edit(AUTOMERGE, put(KEYS, "x", value(5)));
    world.draft(AUTOMERGE, remove(KEYS, "x"));
    world.edit(AUTOMERGE, put(KEYS, "x", value("in one batch")));
    world.assert_all(json!({"x": "in one batch"}));
    world.edit(AUTOMERGE, remove(KEYS, "x"));
    world.assert_all(json!({}));
    world.assert_stable();
}

#[test]
fn a_key_called_root_is_a_key_of_the_root_map() {
    let mut world = World::bridged("", &ALL);
    world.edit(AUTOMERGE, put(KEYS, KEYS, value(json!({"k": 1}))));
    world.edit(YJS, put("_root/_root", "j", value(2)));
    world.assert_all(json!({"_root": {"_root": {"k": 1, "j": 2}}}));
    world.assert_stable();
}

#[test]
fn a_second_kind_on_one_side_stays_there_until_the_name_is_free() {
    for (author, document) in [(LORO, "loro"), (YJS, "yjs")] {
        let mut world = World::bridged("", &[LORO, YJS, AUTOMERGE, author + OTHER]);
        world.edit(author, typing("x", 0, "a"));
        world.edit(author, put("x", "k", value(1)));
        world.edit(AUTOMERGE, typing("x", 1, "b"));
        assert_eq!(world.json(author + OTHER), json!({"x Text": "ab", "x Map": {"k": 1}}));
        assert_eq!(world.json(AUTOMERGE), json!({"x": "ab"}));
        assert_eq!(world.notes(), [clash(document, "x")]);
        world.assert_stable();

        // To clear a text is not to give up its name.
        world.edit(author, at("x", Kind::Text, Op::Splice(0..2, "".into())));
        world.assert_stable();
        world.edit(author, typing("x", 0, "c"));
        assert_eq!(world.json(AUTOMERGE), json!({"x": "c"}));

        world.edit(AUTOMERGE, remove(KEYS, "x"));
        world.assert_all(json!({"x": {"k": 1}}));
        assert_eq!(world.notes(), [""; 0]);
    }
}

#[test]
fn of_two_kinds_on_two_sides_the_first_is_shared_and_neither_is_lost() {
    let mut world = World::bridged("", &ALL);
    world.draft(LORO, put("x", "k", value(1)));
    world.draft(YJS, typing("x", 0, "a"));
    world.edit(YJS, typing("beside", 0, "b"));
    assert_eq!(world.json(YJS), json!({"x Map": {"k": 1}, "x Text": "a", "beside": "b"}));
    for peer in [LORO, AUTOMERGE] {
        assert_eq!(world.json(peer), json!({"x": {"k": 1}, "beside": "b"}));
    }
    assert_eq!(world.notes(), [clash("yjs", "x")]);
    world.assert_stable();
}

#[test]
fn of_two_roots_that_wait_for_a_name_neither_overwrites_the_other() {
    let mut world = World::bridged("", &ALL);
    world.edit(AUTOMERGE, put(KEYS, "x", value(1)));
    world.draft(LORO, typing("x", 0, "loro"));
    world.edit(YJS, typing("x", 0, "yjs"));
    world.edit(AUTOMERGE, remove(KEYS, "x"));
    assert_eq!(world.json(AUTOMERGE), json!({"x": "loro"}));
    assert_eq!(world.json(YJS), json!({"x": "yjs", "_root": {"x": "loro"}}));
    assert_eq!(world.notes(), [clash("yjs", "x")]);
    world.assert_stable();
}

#[test]
fn an_empty_root_gives_its_name_to_an_edit_of_another_kind() {
    let mut world = World::bridged("", &ALL);
    world.edit(YJS, typing("x", 0, "a"));
    world.draft(YJS, at("x", Kind::Text, Op::Splice(0..1, "".into())));
    world.edit(YJS, at("x", Kind::List, Op::Insert(0, vec![value(1)])));
    world.assert_all(json!({"x": [1]}));
    world.assert_stable();
}

#[test]
fn loro_clients_may_use_a_movable_list_for_one_that_is_still_empty() {
    let mut world = World::bridged(DECLARED, &ALL);
    world.edit(LORO, at("items", Kind::MovableList, Op::Insert(0, vec![value(1)])));
    world.edit(YJS, at("items", Kind::List, Op::Insert(1, vec![value(2)])));
    world[LORO].client.shift(&root("items", Kind::MovableList), &[], 0, 1);
    world.edit(LORO, typing("body", 0, "a"));
    world.assert_all(json!({"body": "a", "items": [2, 1]}));
    world.assert_stable();
}

#[test]
fn a_text_outlives_a_yjs_client_that_puts_list_items_in_it() {
    let mut world = World::bridged("", &ALL);
    world.draft(YJS + OTHER, at("x", Kind::List, Op::Insert(0, vec![value(1)])));
    world.edit(LORO, typing("x", 0, "a"));
    world.gather(&[YJS + OTHER]);
    world.edit(AUTOMERGE, typing("x", 1, "b"));
    assert_eq!(world.json(LORO), json!({"x": "ab"}));
    assert_eq!(world.json(YJS)[KEYS], json!({"x": "ab"}));
    assert!(matches!(&world.notes()[..], [note] if note.starts_with("yjs /x a mixture")));
    world.assert_stable();
}

#[test]
fn a_declared_text_is_a_key_where_a_yjs_client_has_made_it_a_list() {
    let mut world = World::bridged("roots = { body = 'text' }", &ALL);
    world.edit(YJS, at("body", Kind::List, Op::Insert(0, vec![value(1)])));
    world.edit(AUTOMERGE, typing("body", 0, "a"));
    assert_eq!(world.json(LORO), json!({"body": "a"}));
    assert_eq!(world.json(YJS), json!({"body": [1], "_root": {"body": "a"}}));
    assert_eq!(
        (world.notes(), &world.status()["repairs"]),
        (vec![clash("yjs", "body")], &json!(0))
    );
    world.assert_stable();
}

#[test]
fn a_name_that_loro_forbids_is_a_key_there() {
    for name in ["a/b", "", "nul\0", "🤝:x"] {
        let mut world = World::bridged("", &ALL);
        let typing = |index, text: &str| Op::Splice(index..index, text.into());
        let in_root = |op| Edit { root: root(name, Kind::Text), path: Path::new(), op };
        let in_key = |op| Edit { root: root(KEYS, Kind::Map), path: vec![key(name)], op };
        world.edit(YJS, in_root(typing(0, "y")));
        world.edit(LORO, in_key(typing(1, "l")));
        world.assert_stable();

        // Without the bridge's memory of it, each side's place is found again.
        world.reconfigure("", &ALL);
        world.draft(YJS, put(KEYS, "k", value(1)));
        world.draft(LORO, put(KEYS, "k", value(1)));
        world.edit(AUTOMERGE, put(KEYS, "k", value(1)));
        world.reconfigure(BRIDGE, &ALL);
        world.edit(AUTOMERGE, in_key(typing(2, "a")));
        assert_eq!(world.json(LORO), json!({"_root": {name: "yla", "k": 1}}));
        assert_eq!(world.json(YJS), json!({name: "yla", "_root": {"k": 1}}));
    }
}

#[test]
fn a_root_counter_is_a_number_to_the_others() {
    let mut world = World::bridged("", &ALL);
    let assert_count = |world: &mut World, count: Json| {
        assert_eq!(world.json(LORO).get("n").unwrap_or(&json!(0)), &count);
        assert_eq!(world.json(YJS), json!({"_root": {"n": count}}));
        assert_eq!(world.json(AUTOMERGE), json!({"n": count}));
        assert_eq!(world.status()["repairs"], 0);
        world.assert_stable();
    };
    world.edit(LORO, count(2));
    assert_count(&mut world, json!(2));
    world.edit(LORO, count(-2));
    assert_count(&mut world, json!(0));
    world.edit(YJS, put(KEYS, "n", value(2.5)));
    assert_count(&mut world, json!(2.5));

    // An increment is added to a number that it had not heard of.
    world.leave(LORO);
    world.draft(LORO, count(1));
    world.edit(AUTOMERGE, put(KEYS, "n", value(10)));
    world.gather(&[LORO]);
    assert_count(&mut world, json!(11));
}

#[test]
fn a_root_counter_counts_on_from_a_number_of_its_name() {
    let mut world = World::bridged("", &ALL);
    let add = at(KEYS, Kind::Map, Op::Add(key("n"), 10));
    world.edit(AUTOMERGE, add.clone());
    world.edit(LORO, count(1));
    world.edit(AUTOMERGE, add);
    let all = [json!({"n": 21}), json!({"_root": {"n": 21}}), json!({"n": 21})];
    assert_eq!(ALL.map(|peer| world.json(peer)), all);
    world.assert_stable();
}

#[test]
fn a_number_that_no_counter_can_hold_becomes_a_key() {
    let mut world = World::bridged("", &ALL);
    world.edit(LORO, count(1));
    world.edit(AUTOMERGE, put(KEYS, "n", value(i64::MAX)));
    assert_eq!(world.json(LORO), json!({"_root": {"n": i64::MAX}}));
    world.assert_stable();
}

#[test]
fn declared_roots_are_there_for_the_first_automerge_client() {
    let mut world = World::bridged(DECLARED, &[AUTOMERGE]);
    assert_eq!(world.json(AUTOMERGE), json!({"body": "", "items": []}));
    world.draft(YJS, typing("body", 0, "y"));
    world.edit(AUTOMERGE, typing("body", 0, "a"));
    world.gather(&[LORO, YJS]);
    let body = world.json(AUTOMERGE)["body"].clone();
    assert!(body == "ay" || body == "ya", "{body}");
    assert_eq!([world.json(LORO), world.json(YJS)], [(); 2].map(|()| json!({"body": body})));
    world.assert_stable();
}

#[test]
fn a_declared_root_loses_to_one_that_a_client_made_at_the_same_time() {
    let mut world = World::bridged(DECLARED, &ALL);
    world.draft(AUTOMERGE + OTHER, put(KEYS, "body", value("mine")));
    world.gather(&[AUTOMERGE + OTHER]);
    world.edit(LORO, at("items", Kind::List, Op::Insert(0, vec![value(1)])));
    world.assert_all(json!({"body": "mine", "items": [1]}));
    world.assert_stable();
}

#[test]
fn a_declared_root_that_is_deleted_comes_back_empty_and_hides_nothing() {
    let mut world = World::bridged("roots = { body = 'text' }", &ALL);
    world.edit(YJS, typing("body", 0, "old"));
    world.edit(AUTOMERGE, remove(KEYS, "body"));
    assert_eq!(ALL.map(|peer| world.json(peer)), [json!({}), json!({}), json!({"body": ""})]);
    world.edit(LORO, typing("body", 0, "new"));
    world.assert_all(json!({"body": "new"}));

    let author = AUTOMERGE + OTHER;
    world.gather(&[author]);
    world.draft(author, remove(KEYS, "body"));
    world.draft(author, put(KEYS, "body", value("mine")));
    let creation = world[author].up.pop();
    world.settle();
    world[author].up.extend(creation);
    world.settle();
    world.assert_all(json!({"body": "mine"}));
    world.assert_stable();
}

#[test]
fn a_declared_root_keeps_its_place_from_a_client_that_uses_another_kind() {
    let mut world = World::bridged("roots = { body = 'text' }", &ALL);
    world.edit(LORO, put("body", "k", value(1)));
    world.edit(YJS, typing("body", 0, "a"));
    world.edit(LORO, typing("body", 1, "b"));
    assert_eq!(world.json(LORO), json!({"body Text": "ab", "body Map": {"k": 1}}));
    assert_eq!(world.json(AUTOMERGE), json!({"body": "ab"}));
    assert_eq!(world.notes(), [clash("loro", "body")]);
    world.assert_stable();
}
