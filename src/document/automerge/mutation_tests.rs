//! Damages real changes under a correct checksum, and checks that whatever passes the screens
//! leaves a document that can be read, translated, edited, saved and loaded.

use std::panic::{AssertUnwindSafe, catch_unwind};

use automerge::{
    AutoCommit, ROOT, ReadDoc,
    legacy::{ElementId, Key, ObjectId, OpId},
    transaction::Transactable,
};

use super::{fixtures::*, translate::fixtures::Gateway, *};

/// How many of the damaged changes went which way.
#[derive(Debug, Default)]
struct Tally {
    accepted: usize,
    /// Known already, or waiting for a dependency that does not exist.
    not_applied: usize,
    /// Refused by the library too, or for its size.
    malformed: usize,
    would_panic: usize,
    would_spoil: usize,
    /// Refused, though this document would have survived.
    harmless: usize,
}

#[test]
fn no_damaged_change_that_is_accepted_spoils_the_document() {
    let seeds = std::env::var("MUTATION_SEEDS").map_or(60, |seeds| seeds.parse().unwrap());
    let mut tally = Tally::default();
    for seed in 0..seeds {
        let dice = &mut Dice::new(seed);
        // What is accepted into a plain history is stored before the library has seen it.
        let mut doc = match seed % 3 {
            2 => plain_history(dice, 20),
            _ => random_history(dice, 25, true),
        };
        let changes = chunk::in_order(doc.get_changes(&[]));
        for round in 0..100 {
            let (earlier, rest) = changes.split_at(1 + dice.below(changes.len() - 1));
            let damaged = match round % 2 {
                0 => damage_bytes(chunk::CHANGE, chunk::body_of(&rest[0]).unwrap(), dice),
                _ => damage_meaning(&rest[0], &changes, dice),
            };
            judge(earlier, damaged, &mut tally);
        }
    }
    println!("{tally:?}");
    assert!(tally.accepted > 0 && tally.would_panic > 0 && tally.would_spoil > 0, "{tally:?}");
}

#[test]
fn no_damaged_document_or_bundle_spoils_the_replica() {
    let seeds = std::env::var("MUTATION_SEEDS").map_or(10, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let dice = &mut Dice::new(seed);
        let mut doc = random_history(dice, 8, true);
        let hashes: Vec<_> = doc.get_changes(&[]).iter().map(Change::hash).collect();
        let chunks = [doc.save_nocompress(), doc.bundle(hashes).unwrap().bytes().to_vec()];
        for whole in chunks.iter().cycle().take(100) {
            let body = syncmux_bus::wire::Reader::new(&whole[9..]).var_bytes().unwrap();
            let mut replica = blank();
            let outcome = replica.import(&[damage_bytes(whole[8], body, dice)]);
            assert!(!matches!(outcome, Err(ImportError::Tainted(_))), "seed {seed}: {outcome:?}");
            open(&replica.snapshot().unwrap(), Limits::default()).unwrap();
        }
    }
}

fn judge(earlier: &[Change], damaged: Bytes, tally: &mut Tally) {
    let mut log: Vec<_> = earlier.iter().map(raw).collect();
    let mut replica = open(&log, Limits::default()).unwrap();
    let before = replica.version();
    let outcome = replica.import(std::slice::from_ref(&damaged));
    // The library is given nothing that would exhaust the memory of the test.
    if matches!(&outcome, Err(ImportError::Refused(it)) if it.cause == Cause::TooLarge) {
        tally.malformed += 1;
        return;
    }
    let unscreened = catch_unwind(AssertUnwindSafe(|| {
        let mut doc = writer(200);
        doc.apply_changes(earlier.to_vec()).unwrap();
        doc.apply_changes([Change::from_bytes(damaged.to_vec()).ok()?]).ok()?;
        Some(catch_unwind(AssertUnwindSafe(|| is_usable(doc))).unwrap_or(false))
    }));
    let count = match (outcome, unscreened) {
        (Ok(_), _) if replica.version() == before => &mut tally.not_applied,
        (Ok(_), Ok(Some(true))) => {
            Gateway::open(log.clone(), 1, Limits::default()).import(std::slice::from_ref(&damaged));
            log.push(damaged);
            let replayed = open(&log, Limits::default()).unwrap().snapshot().unwrap();
            for stored in [replayed, replica.snapshot().unwrap()] {
                assert_eq!(open(&stored, Limits::default()).unwrap().version(), replica.version());
            }
            &mut tally.accepted
        }
        (Err(ImportError::Refused(_)), Ok(None)) => &mut tally.malformed,
        (Err(ImportError::Refused(_)), Err(_)) => &mut tally.would_panic,
        (Err(ImportError::Refused(_)), Ok(Some(false))) => &mut tally.would_spoil,
        (Err(ImportError::Refused(_)), Ok(Some(true))) => &mut tally.harmless,
        other => panic!("{other:?} for {:?}", Change::from_bytes(damaged.into()).unwrap().decode()),
    };
    *count += 1;
}

fn is_usable(mut doc: AutoCommit) -> bool {
    let content = doc.hydrate(ROOT, None).unwrap();
    let options = automerge::LoadOptions::new().text_encoding(TEXT_ENCODING);
    let loaded = AutoCommit::load_with_options(&doc.save(), options);
    let is_same = loaded.is_ok_and(|loaded| loaded.hydrate(ROOT, None).unwrap() == content);
    doc.put(ROOT, "after", true).unwrap();
    is_same && AutoCommit::load(&doc.save()).is_ok()
}

fn damage_bytes(kind: u8, body: &[u8], dice: &mut Dice) -> Bytes {
    let mut body = body.to_vec();
    for _ in 0..=dice.below(2) {
        let at = dice.below(body.len());
        match dice.below(8) {
            0 => body[at] = body[at].wrapping_add(1),
            1 => body[at] = body[at].wrapping_sub(1),
            2 => body[at] = dice.below(10) as u8,
            _ => body[at] ^= 1 << dice.below(8),
        }
    }
    chunk::seal(kind, &body).into()
}

/// A well-written change in which a part has been swapped for one from elsewhere in the history.
fn damage_meaning(change: &Change, history: &[Change], dice: &mut Dice) -> Bytes {
    let mut change = change.decode();
    for _ in 0..=dice.below(2) {
        let donor = history[dice.below(history.len())].decode();
        if change.operations.is_empty() || donor.operations.is_empty() {
            change.deps = donor.deps;
            continue;
        }
        let (from, to) = (dice.below(donor.operations.len()), dice.below(change.operations.len()));
        let id = OpId(donor.start_op.get() + from as u64, donor.actor_id);
        let (given, operation) = (donor.operations[from].clone(), &mut change.operations[to]);
        match dice.below(12) {
            0 => operation.obj = ObjectId::Id(id),
            1..4 => operation.key = Key::Seq(ElementId::Id(id)),
            4 => operation.pred = vec![id].into(),
            5 => operation.pred = operation.pred.iter().cloned().chain([id]).collect(),
            6 => operation.action = given.action,
            7 => operation.insert ^= true,
            8 => change.operations.insert(to, given),
            9 => change.start_op = change.start_op.saturating_add(dice.below(40) as u64),
            10 => change.deps = donor.deps,
            _ => {
                (operation.obj, operation.insert) = (given.obj, false);
                operation.key =
                    if given.insert { Key::Seq(ElementId::Id(id.clone())) } else { given.key };
                operation.pred = vec![id; dice.below(2)].into();
            }
        }
    }
    raw(&change.into())
}
