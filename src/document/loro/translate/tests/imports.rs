//! What clients' updates are reported as.

use std::thread;

use loro::{LoroCounter, LoroMap, LoroMovableList, LoroText, LoroTree};

use super::{read::TREE, *};

#[test]
fn a_keystroke_keeps_its_place_among_equal_characters() {
    let (author, mut mirror) = (client(1), Mirror::new());
    mirror.import(&append(&author, "😀aaaa"));
    let update = edit(&author, |doc| doc.get_text("text").insert(3, "a").unwrap());
    assert_eq!(mirror.import(&update), [at(Kind::Text, &[], Op::Splice(3..3, "a".into()))]);
    let update = edit(&author, |doc| _ = doc.get_text("text").splice(1, 2, "é").unwrap());
    assert_eq!(mirror.import(&update), [at(Kind::Text, &[], Op::Splice(1..3, "é".into()))]);
}

#[test]
fn a_new_container_arrives_once_and_then_by_its_edits() {
    let (author, mut mirror) = (client(1), Mirror::new());
    let list = author.get_map("map").insert_container("a", LoroMovableList::new());
    let text = list.unwrap().push_container(LoroText::new()).unwrap();
    text.insert(0, "hi").unwrap();
    author.commit();
    let edits = mirror.import(&export(&author, ExportMode::all_updates()).unwrap());
    assert_eq!(edits, [at(Kind::Map, &[], Op::Set(key("a"), value(json!(["hi"]))))]);
    let edits = mirror.import(&edit(&author, |_| text.insert(1, "o").unwrap()));
    assert_eq!(edits, [at(Kind::Map, &[key("a"), Step::Index(0)], Op::Splice(1..1, "o".into()))]);
}

#[test]
fn an_update_that_waits_is_reported_when_it_applies() {
    let (author, mut mirror) = (client(1), Mirror::new());
    let (first, second) = (append(&author, "a"), append(&author, "b"));
    assert_eq!(mirror.import(&second), []);
    assert_eq!(mirror.replica.roots(&|_| None), []);
    assert_eq!(mirror.import(&first), [at(Kind::Text, &[], Op::Splice(0..0, "ab".into()))]);
}

#[test]
fn an_unmark_reads_as_no_mark() {
    let (author, mut mirror) = (client(1), Mirror::new());
    let text = author.get_text("text");
    mirror.import(&append(&author, "abc"));
    mirror.import(&edit(&author, |_| text.mark(0..3, "bold", true).unwrap()));
    let edits = mirror.import(&edit(&author, |_| text.unmark(0..3, "bold").unwrap()));
    assert_eq!(edits, [at(Kind::Text, &[], Op::Mark(0..3, "bold".into(), None))]);
    let edits = mirror.import(&edit(&author, |_| text.insert(1, "x").unwrap()));
    assert_eq!(edits, [at(Kind::Text, &[], Op::Splice(1..1, "x".into()))]);
    assert_eq!(mirror.replica.read(&edits[0].root), value(json!("axbc")));
}

#[test]
fn a_moved_container_arrives_with_the_edits_made_beside_the_move() {
    let (author, mut mirror) = (client(1), Mirror::new());
    let (list, mut text) = (author.get_movable_list("movable"), LoroText::new());
    mirror.import(&edit(&author, |_| {
        text = list.push_container(LoroText::new()).unwrap();
        text.insert(0, "a").unwrap();
        list.push(1).unwrap();
    }));
    let edits = mirror.import(&edit(&author, |_| {
        list.mov(0, 1).unwrap();
        text.insert(1, "b").unwrap();
    }));
    let ops = [Op::Delete(0..1), Op::Insert(1, vec![value(json!("ab"))])];
    assert_eq!(edits, ops.map(|op| at(Kind::MovableList, &[], op)));
    let edits = mirror.import(&edit(&author, |_| list.set(1, 2).unwrap()));
    assert_eq!(edits, [at(Kind::MovableList, &[], Op::Set(Step::Index(1), Value::Int(2)))]);
}

#[test]
fn a_container_is_silent_while_it_is_dead_and_whole_when_a_move_revives_it() {
    let (author, other, mut mirror) = (client(1), client(2), Mirror::new());
    let (list, mut text) = (author.get_movable_list("movable"), LoroText::new());
    let base = edit(&author, |_| {
        text = list.push_container(LoroText::new()).unwrap();
        text.insert(0, "a").unwrap();
        list.push(1).unwrap();
    });
    other.import(&base).unwrap();
    mirror.import(&base);
    mirror.import(&edit(&other, |doc| doc.get_movable_list("movable").delete(0, 1).unwrap()));
    assert_eq!(mirror.import(&edit(&author, |_| text.insert(1, "b").unwrap())), []);
    let edits = mirror.import(&edit(&author, |_| list.mov(0, 1).unwrap()));
    assert_eq!(edits, [at(Kind::MovableList, &[], Op::Insert(1, vec![value(json!("ab"))]))]);
}

#[test]
fn of_two_containers_under_one_key_only_the_winner_shows() {
    let make = |peer, string| {
        edit(&client(peer), |doc| {
            let text = doc.get_map("map").insert_container("k", LoroText::new()).unwrap();
            text.insert(0, string).unwrap();
        })
    };
    let mut mirror = Mirror::new();
    mirror.import(&make(2, "first"));
    assert_eq!(mirror.import(&make(1, "loser")), []);
    let set = Op::Set(key("k"), value(json!("winner")));
    assert_eq!(mirror.import(&make(3, "winner")), [at(Kind::Map, &[], set)]);
}

#[test]
fn a_mergeable_container_that_is_ensured_twice_is_not_replaced() {
    let ensure = |doc: &LoroDoc, string| {
        edit(doc, |doc| {
            doc.get_map("map").ensure_mergeable_text("k").unwrap().push_str(string).unwrap();
        })
    };
    let (other, mut mirror) = (client(2), Mirror::new());
    mirror.import(&ensure(&client(1), "a"));
    mirror.restart();
    assert_eq!(mirror.replica.roots(&|_| None), [root("map", Kind::Map)]);
    let edits = mirror.import(&ensure(&other, "b"));
    assert_eq!(edits, [at(Kind::Map, &[key("k")], Op::Splice(1..1, "b".into()))]);

    catch_up(&other, &mut mirror.replica);
    let again = [edit(&other, |doc| doc.get_map("map").delete("k").unwrap()), ensure(&other, "!")];
    let edits = mirror.try_import(&again).unwrap();
    assert_eq!(edits, [at(Kind::Map, &[key("k")], Op::Is(value(json!("ab!"))))]);

    // It keeps its content while its key is gone.
    mirror.write(&[at(Kind::Map, &[], Op::Remove("k".into()))]);
    catch_up(&other, &mut mirror.replica);
    let edits = mirror.import(&ensure(&other, "c"));
    assert_eq!(edits, [at(Kind::Map, &[], Op::Set(key("k"), value(json!("ab!c"))))]);
}

#[test]
fn a_counter_reports_its_new_value() {
    let (author, mut mirror) = (client(1), Mirror::new());
    let mut counters = vec![author.get_counter("counter")];
    mirror.import(&edit(&author, |doc| {
        counters.push(doc.get_list("list").push_container(LoroCounter::new()).unwrap());
    }));
    for (step, count) in [(2.0, Value::Int(2)), (0.5, Value::Float(2.5))] {
        let mut add = |counter: &LoroCounter| {
            mirror.import(&edit(&author, |_| counter.increment(step).unwrap()))
        };
        assert_eq!(add(&counters[0]), [at(Kind::Counter, &[], Op::Is(count.clone()))]);
        assert_eq!(add(&counters[1]), [at(Kind::List, &[], Op::Set(Step::Index(0), count))]);
    }
}

#[test]
fn a_tree_is_foreign_however_deep_it_hangs() {
    let on_a_small_stack = thread::Builder::new().stack_size(1 << 20).spawn(|| {
        let (author, mut mirror) = (client(1), Mirror::new());
        let mut trees = vec![author.get_tree("tree")];
        let edits = mirror.import(&edit(&author, |doc| {
            trees.push(doc.get_list("list").push_container(LoroTree::new()).unwrap());
        }));
        assert_eq!(edits, [at(Kind::List, &[], Op::Insert(0, vec![Value::Foreign(TREE)]))]);
        let edits = mirror.import(&edit(&author, |_| {
            for tree in &trees {
                let leaf = (0..10_000).fold(None, |parent, _| Some(tree.create(parent).unwrap()));
                let data = tree.get_meta(leaf.unwrap()).unwrap();
                data.insert_container("k", LoroMap::new()).unwrap().insert("k", 1).unwrap();
            }
        }));
        assert_eq!(edits, [at(Kind::Foreign(TREE), &[], Op::Is(Value::Foreign(TREE)))]);
        assert_eq!(Mirror::of(reloaded(&mut mirror.replica)).copy.len(), 2);
    });
    on_a_small_stack.unwrap().join().unwrap();
}

#[test]
fn every_kind_of_root_that_shares_a_name_is_found() {
    let mut replica = empty();
    import(
        &mut replica,
        &edit(&client(1), |doc| {
            doc.get_text("x").insert(0, "a").unwrap();
            doc.get_map("x").insert("k", 1).unwrap();
            doc.get_counter("x").increment(1.0).unwrap();
            doc.get_list("x").push(1).unwrap();
            doc.get_list("x").clear().unwrap();
        }),
    );
    for replica in [reloaded(&mut replica), replica] {
        let found =
            [(Kind::Map, json!({"k": 1})), (Kind::Text, json!("a")), (Kind::Counter, json!(1))];
        assert_eq!(Mirror::of(replica).copy, found.map(|(kind, it)| (root("x", kind), value(it))));
    }
}

#[test]
fn translation_goes_on_after_a_shallow_snapshot_founds_the_document() {
    let (author, mut mirror) = (client(1), Mirror::new());
    edit(&author, use_everything);
    assert_eq!(mirror.try_import(&[shallow_snapshot(&author)]), None);
    assert_eq!(mirror.copy.len(), 6);
    assert_eq!(mirror.import(&append(&author, "!")).len(), 1);
    let splice = Op::Splice(0..0, marked("x", &["unheard-of"]));
    author.import(&mirror.write(&[at(Kind::Text, &[], splice)]).unwrap()).unwrap();
    assert_eq!(text(&author), "xa😀bcf!");
    assert!(author.oplog_vv().contains_key(&AUTHOR));
}
