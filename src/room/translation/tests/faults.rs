//! Splits, limits, failures and the disk.

use syncmux_bus::{Action, Cause};

use super::*;
use crate::{
    room::Request,
    store::{Entry, Part, StoreError},
};

/// All six clients, with a text.
fn busy(more: &str) -> World {
    let mut world = World::bridged(more, &[0, 1, 2, 3, 4, 5]);
    world.edit(LORO, typing("t", 0, "ab"));
    world
}

/// Gets an edit into the gateway's replica and its log, and hides it from the translator.
fn plant(world: &mut World, peer: usize, edit: Edit) {
    world.draft(peer, edit);
    let (kind, update) = (world[peer].crdt.kind(), world[peer].up.remove(0));
    let replica = world.room.document(kind).unwrap().replica().unwrap();
    replica.import(std::slice::from_ref(&update)).unwrap();
    replica.translatable().unwrap().take_edits(&|_| None);
    world.room.documents.as_mut().unwrap().append(&[Entry::update(kind, update)], None, Vec::new());
    world.gather(&[peer % OTHER, peer % OTHER + OTHER]);
}

fn texts(world: &World) -> [Json; 6] {
    std::array::from_fn(|peer| world.json(peer)["t"].clone())
}

#[test]
fn a_check_passes_on_an_edit_that_went_unnoticed_and_counts_it() {
    for peer in ALL.map(|peer| peer + OTHER) {
        let mut world = busy("");
        world.edit(peer, put(KEYS, "k", value(1)));
        plant(&mut world, peer, typing("t", 1, "x"));
        assert_eq!(world.json((peer + 1) % 3)["t"], "ab");
        world.compact();
        world.settle();
        assert_eq!(texts(&world), ["axb"; 6]);
        assert_eq!(world.status()["repairs"], 1);
        world.assert_stable();
    }
}

#[test]
fn a_check_puts_right_a_replica_that_nobody_has_edited() {
    let mut world = busy("");
    plant(&mut world, YJS, typing("t", 1, "x"));
    world.compact();
    world.settle();
    assert_eq!(texts(&world), ["ab"; 6]);
    assert_eq!(world.status()["repairs"], 1);
}

#[test]
fn a_check_keeps_what_went_unnoticed_on_two_sides_under_two_names() {
    let mut world = busy("");
    world.edit(YJS, typing("u", 0, "cd"));
    plant(&mut world, LORO, typing("t", 1, "x"));
    plant(&mut world, YJS, typing("u", 1, "y"));
    plant(&mut world, YJS, typing("new", 0, "z"));
    world.compact();
    world.settle();
    (0..6)
        .for_each(|peer| assert_eq!(world.json(peer), json!({"t": "axb", "u": "cyd", "new": "z"})));
    assert_eq!(world.status()["repairs"], 2);
}

#[test]
fn a_split_found_at_a_start_is_repaired_and_not_taken_for_two_documents() {
    let mut world = busy("");
    plant(&mut world, LORO, typing("t", 1, "x"));
    plant(&mut world, AUTOMERGE + OTHER, put(KEYS, "new", value("z")));
    world.reconfigure(BRIDGE, &ALL);
    ALL.into_iter().for_each(|peer| assert_eq!(world.json(peer), json!({"t": "axb", "new": "z"})));
    assert_eq!(world.status()["repairs"], 1);
    world.assert_stable();
}

#[test]
fn an_edit_that_does_not_fit_after_a_split_is_repaired_at_once() {
    // On the side that it comes from, and on one that it goes to.
    let cases = [
        (typing("t", 2, "xy"), YJS, typing("t", 4, "!"), "abxy!"),
        (at("t", Kind::Text, Op::Splice(0..2, "x".into())), LORO, typing("t", 2, "!"), "ab!"),
    ];
    for (hidden, author, edit, expected) in cases {
        let mut world = busy("");
        plant(&mut world, YJS, hidden);
        world.edit(author, edit);
        assert_eq!(texts(&world), [expected; 6]);
        assert_eq!(world.status()["repairs"], 1);
    }
}

#[test]
fn the_size_of_a_translation_is_admitted_at_its_limit_and_named_past_it() {
    let mut world = busy("[limits]\ntranslation_size = 8");
    world.edit(YJS, typing("t", 2, "12345678"));
    assert_eq!(texts(&world), ["ab12345678"; 6]);

    world.edit(YJS, typing("t", 0, "123456789"));
    let refusal = world.refusal(YJS);
    assert_eq!(refusal.cause, Cause::TooLarge);
    assert!(refusal.detail.contains("limits.translation_size"), "{refusal}");
    world.leave(YJS);
    world.edit(AUTOMERGE, typing("t", 10, "!"));
    world.assert_all(json!({"t": "ab12345678!"}));
}

#[test]
fn a_document_too_large_to_translate_turns_away_only_the_new_crdt() {
    for present in [&[LORO, LORO + OTHER][..], &[LORO, YJS]] {
        let mut world = World::bridged("[limits]\ntranslation_size = 8", present);
        world.edit(LORO, typing("t", 0, "12345"));
        world.edit(LORO, typing("t", 5, "6789"));
        world.gather(&[AUTOMERGE]);
        assert_eq!(world.refusal(AUTOMERGE).cause, Cause::TooLarge);
        world.edit(LORO, typing("t", 0, "0"));
        world.assert_all(json!({"t": "0123456789"}));

        world.edit(LORO, at("t", Kind::Text, Op::Splice(2..10, "".into())));
        world.gather(&[AUTOMERGE]);
        assert!(world[AUTOMERGE].is_connected());
        world.assert_all(json!({"t": "01"}));
    }
}

#[test]
fn an_update_that_fails_to_translate_costs_only_itself() {
    let mut world = busy("[limits]\ntranslation_size = 8");
    // In one batch, and behind an update of another kind that the disk does not have yet.
    world.draft(LORO, typing("t", 0, "l"));
    world.draft(YJS, typing("t", 1, "123456789"));
    world.edit(YJS + OTHER, typing("t", 2, "y"));
    assert_eq!(world.refusal(YJS).cause, Cause::TooLarge);
    world.leave(YJS);
    world.assert_all(json!({"t": "laby"}));
    world.assert_stable();
}

#[test]
fn an_update_whose_translation_panics_is_refused_and_leaves_no_trace() {
    let mut world = busy("");
    // A Yjs replica that has not been started panics at an edit, and by then Loro's has had it.
    let stored = world.disk.0.lock().stored.clone();
    world.room.documents.as_mut().unwrap().reopen(Crdt::Yjs.kind(), &[], &stored);
    let author = AUTOMERGE + OTHER;
    world.edit(author, typing("t", 2, "!"));
    assert_eq!(world.refusal(author).detail, "the CRDT library failed on it");
    assert_eq!(world.disk.0.lock().stored, stored);
    world.gather(&[LORO]);
    assert_eq!(texts(&world), ["ab", "ab", "ab", "ab", "ab", "ab!"]);

    world.gather(&[author]);
    world.assert_all(json!({"t": "ab!"}));
}

#[test]
fn a_replica_that_awaits_rebuilding_is_shown_to_nobody() {
    let mut world = busy("");
    world.draft(YJS, typing("t", 2, "never stored"));
    let (kind, update) = (Crdt::Yjs.kind(), world[YJS].up.remove(0));
    world.room.document(kind).unwrap().replica().unwrap().import(&[update]).unwrap();
    world.room.documents.as_mut().unwrap().suspect_all();
    let version = world[YJS + OTHER].client.version();
    world.post(YJS + OTHER, Request::Act(Action::Sync(version)));
    world.leave(YJS);
    world.settle();
    world.assert_all(json!({"t": "ab"}));
}

#[test]
fn a_lost_write_takes_its_translation_with_it() {
    let mut world = busy("");
    world.draft(YJS, typing("t", 2, "!"));
    world.flush(YJS);
    world.turn();
    world.disk.finish(Err(StoreError::Failing("no space".into())));
    world.settle();
    (0..6).for_each(|peer| assert_eq!(world.refusal(peer).cause, Cause::Unavailable));
    world.gather(&[LORO, AUTOMERGE]);
    world.assert_all(json!({"t": "ab"}));

    world.gather(&[0, 1, 2, 3, 4, 5]);
    world.assert_all(json!({"t": "ab!"}));
}

#[test]
fn nothing_derived_is_sent_before_it_is_committed_with_its_source() {
    for author in ALL.map(|peer| peer + OTHER) {
        let mut world = busy("");
        world.draft(author, typing("t", 2, "!"));
        world.flush(author);
        world.turn();
        let is_one_record = |world: &World| match &world.disk.0.lock().waiting[..] {
            [(entries, _)] => Crdt::ALL
                .iter()
                .all(|crdt| entries.iter().any(|it| it.part == Part::Document(crdt.kind()))),
            _ => false,
        };
        assert!(is_one_record(&world));

        // Nor to a client that joins and asks in the meantime.
        let others = (0..9).filter(|&peer| peer != author);
        (6..9).for_each(|peer| world.join(peer));
        for _ in 0..4 {
            others.clone().for_each(|peer| _ = (world.listen(peer), world.flush(peer)));
            world.turn();
        }
        others.for_each(|peer| assert_ne!(world.json(peer)["t"], "ab!", "client {peer}"));
        world.settle();
        world.assert_all(json!({"t": "ab!"}));
    }
}

#[test]
fn a_new_replica_is_not_shown_before_it_is_stored() {
    let mut world = World::bridged("", &[LORO]);
    world.edit(LORO, typing("t", 0, "ab"));
    for _ in 0..3 {
        ALL.into_iter().for_each(|peer| world.join(peer));
        for _ in 0..4 {
            world.turn();
            ALL.into_iter().for_each(|peer| _ = (world.listen(peer), world.flush(peer)));
        }
        world.crash();
    }
    world.gather(&ALL);
    world.assert_all(json!({"t": "ab"}));
}
