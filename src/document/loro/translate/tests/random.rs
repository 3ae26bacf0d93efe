//! Seeded runs of clients and the gateway that edit at once.

use std::{env, panic::catch_unwind};

use loro::{
    Container, ContainerType, ExpandType, LoroValue, StyleConfig, TreeParentId, loro_value,
};

use super::*;
use crate::content::random::Dice;

const STEPS: usize = 120;
const KEYS: [&str; 3] = ["a", "b", ""];
const TYPES: [ContainerType; 9] = {
    use ContainerType::{Counter, List, Map, MovableList, Text, Tree};
    [Text, Text, Map, Map, List, MovableList, MovableList, Counter, Tree]
};

/// `SYNCMUX_TEST_SEEDS` sets a longer run.
#[test]
fn reported_and_applied_edits_add_up_to_the_document() {
    let seeds = env::var("SYNCMUX_TEST_SEEDS").map_or(20, |count| count.parse().unwrap());
    let failed: Vec<u64> =
        (0..seeds).filter(|&seed| catch_unwind(|| run(seed)).is_err()).take(3).collect();
    assert!(failed.is_empty(), "seeds {failed:?}");
}

fn run(seed: u64) {
    let dice = &mut Dice(seed);
    let clients = [1, 2, 2000].map(client);
    for doc in &clients {
        let expand =
            dice.pick(&[ExpandType::Before, ExpandType::After, ExpandType::Both, ExpandType::None]);
        doc.config_default_text_style(Some(StyleConfig { expand }));
    }
    // Few roots make more conflicts. They all have one name.
    let types: Vec<_> = (0..=dice.below(3)).map(|_| dice.pick(&TYPES)).collect();
    let mut mirror = Mirror::new();
    if dice.below(5) == 0 {
        (0..20).for_each(|_| _ = native_edits(dice, &clients[0], &types));
        let base = shallow_snapshot(&clients[0]);
        clients[1..].iter().for_each(|doc| _ = doc.import(&base).unwrap());
        mirror.try_import(&[base]);
    }

    let (mut log, mut late) = (Vec::new(), Vec::new());
    for _ in 0..STEPS {
        let doc = &clients[dice.below(clients.len())];
        match dice.below(20) {
            0..=6 => {
                log.push(native_edits(dice, doc, &types));
                late.extend(log.last().cloned());
            }
            7..=11 if !late.is_empty() => {
                let mut batch = Vec::new();
                for _ in 0..=dice.below(late.len().min(5)) {
                    let index = if dice.below(3) == 0 { dice.below(late.len()) } else { 0 };
                    batch.push(late.remove(index));
                }
                match dice.below(8) {
                    0 => batch.push(dice.pick(&log)),
                    1 => batch.push(export(doc, ExportMode::all_updates()).unwrap()),
                    _ => {}
                }
                mirror.try_import(&batch).expect("it has lost track");
            }
            12..=14 => log.extend(gateway_edits(dice, &mut mirror)),
            15 => log.iter().for_each(|update| _ = doc.import(update).unwrap()),
            16 if dice.below(4) == 0 => mirror.restart(),
            17 => _ = mirror.replica.snapshot().unwrap(),
            _ => catch_up(doc, &mut mirror.replica),
        }
    }

    mirror.try_import(&late).expect("it has lost track");
    for doc in &clients {
        // The updates as they were relayed, and not as the replica would export them now.
        log.iter().for_each(|update| _ = doc.import(update).unwrap());
        assert_eq!(doc.oplog_vv(), mirror.replica.version);
        let (roots, mergeables) = (Roots::of(doc), &mut Mergeables::default());
        for (root, copy) in &mirror.copy {
            let read = |container| Reader { doc, mergeables }.container(&container);
            let theirs = roots.get(doc, root).map_or(roots::empty(root.kind), read);
            assert!(theirs.same(copy), "{root:?}\nclient {theirs:?}\ncopy {copy:?}");
        }
    }
    mirror.restart();
}

fn gateway_edits(dice: &mut Dice, mirror: &mut Mirror) -> Option<Bytes> {
    let (root, mut content) = dice.pick(Some(&mirror.copy).filter(|roots| !roots.is_empty())?);
    let mut edits = Vec::new();
    for _ in 0..=dice.below(3) {
        let (path, op) = match root.kind {
            Kind::Foreign(_) => return None,
            Kind::Counter => (Vec::new(), Op::Is(Value::Int(dice.below(9) as i64))),
            _ => dice.edit(&content),
        };
        content.apply(&path, &op).unwrap();
        edits.push(Edit { root: root.clone(), path, op });
    }
    mirror.write(&edits)
}

fn native_edits(dice: &mut Dice, doc: &LoroDoc, types: &[ContainerType]) -> Bytes {
    edit(doc, |doc| {
        for _ in 0..=dice.below(4) {
            let id = loro::ContainerID::new_root("root", dice.pick(types));
            let mut container = doc.get_container(id).unwrap();
            while let children @ [_, ..] = &children(&container)[..]
                && dice.below(4) > 0
            {
                container = dice.pick(children);
            }
            native_edit(dice, &container).unwrap();
        }
    })
}

fn children(container: &Container) -> Vec<Container> {
    let mut all = Vec::new();
    match container {
        Container::Map(map) => all.extend(map.values()),
        Container::List(list) => list.for_each(|item| all.push(item)),
        Container::MovableList(list) => list.for_each(|item| all.push(item)),
        Container::Tree(tree) => {
            let data = |node| Container::Map(tree.get_meta(node).unwrap());
            return tree.roots().into_iter().map(data).collect();
        }
        _ => {}
    }
    all.into_iter().filter_map(|child| child.into_container().ok()).collect()
}

fn native_edit(dice: &mut Dice, container: &Container) -> loro::LoroResult<()> {
    let value: LoroValue =
        dice.pick(&[true.into(), 7.into(), "é😀".into(), loro_value!({"k": [1.5, null]})]);
    let (child, choice) = (Container::new(dice.pick(&TYPES)), dice.below(8));
    match container {
        Container::Text(text) => {
            let start = dice.below(text.len_unicode() + 1);
            let range = start..start + dice.below(text.len_unicode() - start + 1);
            let name = dice.pick(&["bold", "link", "comment:1", "own"]);
            match choice {
                0 | 1 if !range.is_empty() => text.mark(range, name, value),
                2 if !range.is_empty() => text.unmark(range, name),
                3 | 4 => text.delete(start, range.len().min(3)),
                _ => text.insert(start, dice.pick(&["x", "😀", "y👩\u{200d}💻z"])),
            }
        }
        Container::Map(map) => {
            let key = dice.pick(&KEYS);
            // The library refuses a mergeable container where the key holds something else.
            match choice {
                0 => return map.delete(key),
                1 => return map.insert(key, value),
                2 => _ = map.ensure_mergeable_text(key),
                3 => _ = map.ensure_mergeable_map(key),
                4 => _ = map.ensure_mergeable_movable_list(key),
                5 => _ = map.ensure_mergeable_counter(key),
                _ => _ = map.insert_container(key, child)?,
            }
            Ok(())
        }
        Container::List(list) => match (choice, dice.below(list.len() + 1)) {
            (0 | 1, index) if index < list.len() => list.delete(index, 1),
            (2 | 3, index) => list.insert(index, value),
            (_, index) => list.insert_container(index, child).map(drop),
        },
        Container::MovableList(list) => match (choice, dice.below(list.len() + 1)) {
            (0, index) if index < list.len() => list.delete(index, 1),
            (1, index) if index < list.len() => list.set(index, value),
            (2, index) if index < list.len() => list.set_container(index, child).map(drop),
            (3..=5, index) if index < list.len() => list.mov(index, dice.below(list.len())),
            (6, index) => list.insert(index, value),
            (_, index) => list.insert_container(index, child).map(drop),
        },
        Container::Counter(counter) => counter.increment(dice.pick(&[1.0, -1.0, 0.5])),
        Container::Tree(tree) => match (choice, &tree.roots()[..]) {
            (0, [node, ..]) => tree.delete(*node),
            (1, [node, other, ..]) => tree.mov(*node, *other),
            _ => tree.create(TreeParentId::Root).map(drop),
        },
        Container::Unknown(_) => unreachable!(),
    }
}
