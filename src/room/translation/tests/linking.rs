//! When a translator starts, and what it makes of the documents that it finds.

use super::*;
use crate::store::Part;

/// A room without a bridge, in which each of these clients has a text of its own.
fn apart(texts: &[(usize, &str)]) -> World {
    let mut world = World::new("", 0);
    for &(peer, text) in texts {
        world.gather(&[peer]);
        let edit = if peer % OTHER == AUTOMERGE {
            put(KEYS, "t", value(text))
        } else {
            typing("t", 0, text)
        };
        world.edit(peer, edit);
    }
    world
}

fn updates(world: &World) -> usize {
    world.disk.0.lock().stored.iter().filter(|entry| entry.part != Part::Link).count()
}

#[test]
fn a_room_with_one_crdt_never_starts_a_translator() {
    for peer in ALL {
        let mut world = World::bridged("", &[peer, peer + OTHER]);
        world.edit(peer + OTHER, put(KEYS, "k", value(1)));
        world.compact();
        world.reconfigure(BRIDGE, &[peer, peer + OTHER]);

        // So its members do not wait for the disk.
        world.draft(peer, put(KEYS, "k", value(2)));
        world.flush(peer);
        world.turn();
        assert!(world.listen(peer + OTHER) && !world.disk.0.lock().waiting.is_empty());
        world.settle();
        world.assert_all(json!({"_root": {"k": 2}}));
        assert_eq!(world.status()["state"], "off");
        assert!(world.disk.0.lock().stored.iter().all(|entry| entry.part != Part::Link));
    }
}

#[test]
fn joins_alone_store_nothing() {
    let mut world = World::bridged("", &ALL);
    assert_eq!(world.status()["state"], "on");
    assert_eq!(world.disk.0.lock().stored, []);
}

#[test]
fn one_document_is_given_to_the_others_once() {
    for author in ALL {
        let mut world = apart(&[(author, "a😀")]);
        world.edit(author, put(KEYS, "k", value(1)));
        world.reconfigure(BRIDGE, &ALL);
        world.assert_all(json!({"t": "a😀", "_root": {"k": 1}}));
        let before = updates(&world);
        world.reconfigure(BRIDGE, &ALL);
        assert_eq!(updates(&world), before);
    }
}

#[test]
fn equal_documents_are_linked_as_they_are() {
    let mut world = apart(&ALL.map(|peer| (peer, "same")));
    let before = updates(&world);
    world.reconfigure(BRIDGE, &ALL);
    assert_eq!(updates(&world), before);
    world.edit(YJS, typing("t", 4, "!"));
    world.assert_all(json!({"t": "same!"}));
}

#[test]
fn different_documents_are_refused_and_stay_apart_untouched() {
    let mut world = apart(&[(LORO, "loro"), (YJS, "yjs")]);
    let before = world.disk.0.lock().stored.clone();
    // There is no such document to keep.
    for prefer in ["", "prefer = 'automerge'"] {
        world.reconfigure(&format!("{BRIDGE}{prefer}"), &[LORO, YJS, YJS + OTHER]);
        assert_eq!(world.disk.0.lock().stored, before);
        assert_eq!(world.status()["state"], "refused");
        let reason = "its Loro and Yjs documents differ, first at \"t\"; \
                      set `prefer` in its bridge rule to the one to keep";
        assert_eq!(world.status()["reason"], reason);
    }
    world.edit(YJS, typing("t", 3, "!"));
    assert_eq!(world.json(YJS + OTHER), json!({"t": "yjs!"}));
    assert_eq!(world.json(LORO), json!({"t": "loro"}));
}

#[test]
fn the_preferred_document_replaces_the_others() {
    let documents = [
        ("loro", json!({"t": "loro", "x": {"k": 1}, "_root": {"a": 1}})),
        ("yjs", json!({"t": "yjs", "x": "text", "a": [1]})),
        ("automerge", json!({"t": "automerge", "_root": {"x": 1, "b": 2}})),
    ];
    for (prefer, expected) in documents {
        let mut world = apart(&[(LORO, "loro"), (YJS, "yjs"), (AUTOMERGE, "automerge")]);
        world.draft(LORO, put("x", "k", value(1)));
        world.draft(LORO, put(KEYS, "a", value(1)));
        world.draft(YJS, typing("x", 0, "text"));
        world.draft(YJS, at("a", Kind::List, Op::Insert(0, vec![value(1)])));
        world.draft(AUTOMERGE, put(KEYS, "x", value(1)));
        world.edit(AUTOMERGE, put(KEYS, "b", value(2)));
        world.reconfigure(&format!("{BRIDGE}prefer = '{prefer}'"), &ALL);
        world.assert_all(expected);
        world.config = BRIDGE.to_owned();
        world.assert_stable();
    }
}

#[test]
fn an_empty_root_that_a_client_may_be_typing_in_outlives_any_link() {
    for (own, prefer) in [("", ""), ("other", "prefer = 'yjs'")] {
        let author = AUTOMERGE + OTHER;
        let mut world = apart(&[(YJS, "yjs"), (author, own)]);
        world.edit(author, put(KEYS, "u", value("")));
        world.reconfigure(&format!("{BRIDGE}{prefer}"), &ALL);
        world.compact();
        world.draft(author, typing("u", 0, "late"));
        world.gather(&[author]);
        world.assert_all(json!({"t": "yjs", "u": "late"}));
    }
}

#[test]
fn a_bridge_can_be_taken_away_and_put_back() {
    let mut world = World::bridged("", &ALL);
    world.edit(YJS, typing("t", 0, "a"));
    world.reconfigure("", &ALL);
    world.reconfigure(BRIDGE, &ALL);
    world.edit(AUTOMERGE, typing("t", 1, "b"));
    world.assert_all(json!({"t": "ab"}));

    // An edit without the bridge makes two documents, and is no fault to be repaired away.
    world.reconfigure("", &ALL);
    world.edit(YJS, typing("t", 2, "c"));
    world.compact();
    world.reconfigure(BRIDGE, &ALL);
    assert_eq!(world.status()["state"], "refused");
    assert_eq!(ALL.map(|peer| world.json(peer)["t"].clone()), ["ab", "abc", "ab"]);

    world.reconfigure(&format!("{BRIDGE}prefer = 'yjs'"), &ALL);
    world.edit(LORO, typing("t", 3, "d"));
    world.assert_all(json!({"t": "abcd"}));
}

#[test]
fn a_damaged_document_stops_the_translation_and_spares_the_others() {
    let mut world = apart(&[(LORO, "loro")]);
    world.disk.0.lock().stored.push(crate::store::Entry::update(Crdt::Yjs.kind(), "?".into()));
    world.reconfigure(BRIDGE, &[LORO, LORO + OTHER, YJS]);
    assert_eq!(world.refusal(YJS).cause, syncmux_bus::Cause::Damaged);
    world.edit(LORO, typing("t", 4, "!"));
    world.assert_all(json!({"t": "loro!"}));
    assert_eq!(world.status()["state"], "refused");
}
