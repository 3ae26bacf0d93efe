//! Seeded runs of two clients of each CRDT, on a bad network and a gateway that crashes.
//!
//! `SYNCMUX_TEST_SEEDS` is the number of runs of each test, or a range such as `17..18`.

use std::{env, ops::Range, panic::catch_unwind};

use serde_json::json;
use syncmux_bus::Cause;

use super::{
    AUTOMERGE, BRIDGE,
    author::{Author, KEPT},
    client::Holding,
    world::World,
};
use crate::{
    content::{PLACEHOLDER, Value, random::Dice},
    document::translatable::Kind,
    store::StoreError,
};

const QUICK_SEEDS: u64 = 50;

/// The other three only read the end result, from the store.
const EDITORS: usize = 6;

#[test]
fn ordinary_edits_end_as_equal_content_with_nothing_lost_doubled_or_repaired() {
    for_each_seed(|seed| {
        let mut world = simulate(seed, false);
        assert_eq!(world.status()["untranslated"], json!([]));
        assert_eq!(world.status()["repairs"], 0);
    });
}

/// It may count repairs: a Yjs root that has held two kinds can be followed only by diff.
#[test]
fn contested_names_end_as_equal_content_and_all_else_is_reported() {
    for_each_seed(|seed| _ = simulate(seed, true));
}

fn for_each_seed(run: fn(u64)) {
    let fails = |&seed: &u64| catch_unwind(|| run(seed)).is_err();
    let failed: Vec<_> = seeds().filter(fails).take(10).collect();
    assert!(failed.is_empty(), "seeds {failed:?} of {:?} fail", seeds());
}

fn seeds() -> Range<u64> {
    let Ok(seeds) = env::var("SYNCMUX_TEST_SEEDS") else { return 0..QUICK_SEEDS };
    let (start, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    start.parse().unwrap()..end.parse().unwrap()
}

fn simulate(seed: u64, is_contested: bool) -> World {
    let dice = &mut Dice(seed);
    // The gateway cannot guess that Loro clients want a movable list.
    let (roots, loro_list) = dice.pick(&[
        ("", Kind::List),
        ("", Kind::List),
        ("roots = { kept = 'text', text = 'text', map = 'map', x = 'text' }", Kind::List),
        ("roots = { list = 'movable-list', cards = 'list' }", Kind::MovableList),
    ]);
    let mut world = World::new(&format!("{BRIDGE}{roots}"), seed);
    let mut author = Author::new(loro_list, is_contested);
    // Most runs are short, since most that can go wrong does so while a room comes together.
    let steps = if dice.below(16) == 0 { 600 } else { 40 + dice.below(140) };
    let arrivals = [(); EDITORS].map(|()| dice.below(steps) * dice.below(2));
    for step in 0..steps {
        let peer = dice.below(EDITORS);
        if step >= arrivals[peer] && !world[peer].is_connected() && dice.below(2) == 0 {
            world.join(peer);
        }
        take_step(dice, &mut world, &mut author, peer);
    }

    // Those that are connected stay so: joining again would make up for a relay that went missing.
    world.settle();
    for peer in 0..EDITORS {
        if !world[peer].is_connected() {
            world.join(peer);
        }
    }
    world.settle();
    check(&mut world, 0..EDITORS, &author);

    if dice.below(2) == 0 {
        world.compact();
    }
    world.crash();
    (0..world.peers.len()).for_each(|peer| world.join(peer));
    world.settle();
    world.compact();
    world.settle();
    check(&mut world, 0..EDITORS + 3, &author);
    world
}

fn take_step(dice: &mut Dice, world: &mut World, author: &mut Author, peer: usize) {
    match dice.below(100) {
        0..25 => {
            (0..=dice.below(2)).for_each(|_| author.edit(dice, &mut world[peer]));
            world[peer].commit();
        }
        25..45 if world[peer].is_connected() => {
            for update in some_of(dice, &mut world[peer].up) {
                world.send(peer, update);
            }
            world.talk(peer);
        }
        45..65 => {
            world.listen(peer);
            for update in some_of(dice, &mut world[peer].down) {
                world[peer].client.import(&update);
            }
            world.talk(peer);
        }
        65..82 => world.turn(),
        82..92 => {
            world.disk.finish_first(1 + dice.below(4), Ok(()));
            world.turn();
        }
        92..94 => world.settle(),
        94 => world.compact(),
        95 => world.leave(peer),
        96 if dice.below(2) == 0 => {
            world.disk.finish(Err(StoreError::Failing("no space".into())));
            world.turn();
        }
        97 | 98 => {
            world.disk.finish_first(dice.below(3), Ok(()));
            world.crash();
        }
        _ => {}
    }
}

/// Takes updates out of a queue: not all, not always the oldest, and now and then only a copy.
fn some_of<T: Clone>(dice: &mut Dice, queue: &mut Vec<T>) -> Vec<T> {
    let count = queue.len().min(1 + dice.below(6));
    let take = |_| {
        let index = if dice.below(3) == 0 { dice.below(queue.len()) } else { 0 };
        if dice.below(10) == 0 { queue[index].clone() } else { queue.remove(index) }
    };
    (0..count).map(take).collect()
}

#[track_caller]
fn check(world: &mut World, peers: Range<usize>, author: &Author) {
    let (status, shared) = (world.status(), world[AUTOMERGE].client.holdings());
    assert_eq!(status["state"], "on", "{status}");
    for peer in peers {
        let (crdt, holdings) = (world[peer].crdt, world[peer].client.holdings());
        let only_lost_writes = world[peer].refusals.iter().all(|it| it.cause == Cause::Unavailable);
        assert!(only_lost_writes, "{crdt} {peer}: {:?}", world[peer].refusals);
        for (name, _, value) in unmatched(&holdings, &shared) {
            let is_it = |note: &serde_json::Value| {
                note["document"] == json!(crdt)
                    && note["path"] == format!("/{}", name.replace('/', "~1"))
            };
            let is_reported = status["untranslated"].as_array().unwrap().iter().any(is_it);
            assert!(is_reported, "only {crdt} {peer} has {name}: {value:?}\nin {shared:?}");
        }
        // Only Automerge can tell an empty root, or a counter at zero, from none.
        for (name, _, value) in unmatched(&shared, &holdings) {
            let is_nothing = value.is_empty() || name == "n" && value.same(&Value::Int(0));
            assert!(is_nothing, "{crdt} {peer} lacks {name}: {value:?}\nin {holdings:?}");
        }
        let twin = world[peer % 3].client.holdings();
        assert!(unmatched(&holdings, &twin).chain(unmatched(&twin, &holdings)).next().is_none());
    }

    let kept = shared.iter().filter(|(name, ..)| KEPT.iter().any(|(kept, _)| kept == name));
    let kept: String = kept.map(|(_, _, value)| value.to_json().to_string()).collect();
    let mut tags: Vec<_> = kept.chars().filter(|character| !character.is_ascii()).collect();
    tags.sort_unstable();
    assert_eq!(tags, Vec::from_iter(author.tags.clone()), "lost, doubled or brought back");
}

/// The holdings for which `others` have none with the same name, JSON and marks.
fn unmatched<'a>(own: &'a [Holding], others: &'a [Holding]) -> impl Iterator<Item = &'a Holding> {
    // A Yjs root with only containers in it is as much a text that embeds them as it is a list.
    let embeds = |text: &Value, list: &Value| {
        matches!(list, Value::List(items) if !items.is_empty() && items.iter().all(Value::is_container)
            && matches!(text, Value::Text(text) if text.to_string() == PLACEHOLDER.repeat(items.len())))
    };
    let is_match = move |(name, _, a): &Holding, (other, _, b): &Holding| {
        name == other && (a.to_json() == b.to_json() && a.same(b) || embeds(a, b) || embeds(b, a))
    };
    own.iter().filter(move |holding| !others.iter().any(|other| is_match(holding, other)))
}
