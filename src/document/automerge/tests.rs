use automerge::AutoCommit;

use super::{fixtures::*, history::SAVE_UPLOAD_AFTER, *};

fn reopened(stored: &[Bytes]) -> Box<dyn Replica> {
    // What is stored opens under any limits.
    open(stored, Limits { nesting: 0, update_size: 0, waiting_size: 0 }).unwrap()
}

#[test]
fn only_what_is_new_is_stored() {
    let (mut doc, mut replica) = (seed(), blank());
    let first = raw(&doc.get_changes(&[])[0]);
    assert_eq!(replica.import(&[doc.save().into()]), Ok(vec![Some(first.clone())]));
    let second = type_in(&mut doc, "d");
    let news = replica.import(&[first, doc.save().into(), second.clone(), Bytes::new()]);
    assert_eq!(news, Ok(vec![None, Some(second), None, None]));
    assert_eq!(replica.version(), version(&mut doc));
}

#[test]
fn compressed_changes_and_bundles_are_imported() {
    let (mut doc, mut replica) = (seed(), blank());
    let heads = doc.get_heads();
    let bundle = doc.bundle(heads).unwrap().bytes().to_vec();
    let long = type_in(&mut doc, &"long ".repeat(200));
    let compressed = doc.get_last_local_change().unwrap().bytes().to_vec();
    assert!(compressed.len() < long.len());
    assert_eq!(replica.import(&[bundle.into(), compressed.into()]).unwrap()[1], Some(long));
    assert_eq!(replica.version(), version(&mut doc));
}

#[test]
fn a_long_first_upload_is_stored_as_a_document() {
    let (mut doc, mut replica) = (seed(), blank());
    for _ in 0..SAVE_UPLOAD_AFTER {
        type_in(&mut doc, "x");
    }
    let stored = replica.import(&[doc.save_after(&[]).into()]).unwrap().remove(0).unwrap();
    assert!(chunk::is_document(&stored));
    let log = [stored, type_in(&mut doc, "y")];
    assert_eq!(reopened(&log).version(), version(&mut doc));
}

#[test]
fn since_gives_what_a_version_lacks() {
    let (mut doc, mut replica) = (seed(), blank());
    assert_eq!(replica.since(&[]), Ok(vec![]));
    let before = version(&mut doc);
    let typed = type_in(&mut doc, "😀");
    replica.import(&[doc.save().into()]).unwrap();

    assert_eq!(replica.since(&before), Ok(vec![typed]));
    assert_eq!(replica.since(&version(&mut doc)), Ok(vec![]));
    for unknown in [&[][..], &[7; 32]] {
        let all = replica.since(unknown).unwrap().concat();
        assert_eq!(text(&AutoCommit::load(&all).unwrap()), "abc😀");
    }
    assert_eq!(replica.since(&[7]).unwrap_err().cause, Cause::UnknownVersion(version(&mut doc)));
}

#[test]
fn a_waiting_change_survives_the_log_and_a_snapshot() {
    let (mut doc, mut replica) = (seed(), blank());
    let (base, before) = (Bytes::from(doc.save()), version(&mut doc));
    let (late, early) = (type_in(&mut doc, "d"), type_in(&mut doc, "e"));
    let news = replica.import(&[base, early.clone(), early.clone()]).unwrap();
    assert_eq!(news[1..], [Some(early.clone()), None]);
    assert_eq!(replica.since(&before), Ok(vec![early]));

    let log: Vec<_> = news.into_iter().flatten().collect();
    for mut stored in [log, replica.snapshot().unwrap()] {
        let mut replica = open(&stored, Limits::default()).unwrap();
        assert_eq!(replica.version(), before);
        stored.extend(replica.import(std::slice::from_ref(&late)).unwrap().remove(0));
        assert_eq!(replica.version(), version(&mut doc));
        assert_eq!(reopened(&stored).snapshot(), Ok(vec![doc.save().into()]));
    }
}

#[test]
fn waiting_changes_are_bounded() {
    let mut replica = open(&[], Limits { waiting_size: 2000, ..Limits::default() }).unwrap();
    let mut doc = seed();
    replica.import(&[type_in(&mut doc, "short")]).unwrap();
    let refusal = refusal(&mut *replica, type_in(&mut doc, &"long".repeat(250)));
    assert_eq!(refusal.cause, Cause::TooLarge);
    assert!(refusal.detail.contains("waiting_size"));
}

#[test]
fn a_refused_batch_leaves_no_trace() {
    let (mut doc, mut replica) = (seed(), blank());
    let base = Bytes::from(doc.save());
    let (second, third) = (type_in(&mut doc, "d"), type_in(&mut doc, "e"));
    replica.import(std::slice::from_ref(&second)).unwrap();
    let before = replica.snapshot();

    let batch = [third, base, "junk".into()];
    assert!(matches!(replica.import(&batch), Err(ImportError::Refused(_))));
    assert_eq!(replica.snapshot(), before);
    replica.import(&batch[..2]).unwrap();
    assert_eq!(replica.version(), version(&mut doc));
}

#[test]
fn damaged_storage_does_not_open() {
    let saved = seed().save();
    assert!(open(&[saved[..saved.len() - 1].to_vec().into()], Limits::default()).is_err());
    assert!(open(&[saved.into(), "junk".into()], Limits::default()).is_err());
}

#[test]
fn whatever_the_library_writes_is_accepted_in_any_order() {
    for seed in 0..200 {
        let dice = &mut Dice::new(seed);
        let mut doc = random_history(dice, 40, false);
        let mut changes: Vec<_> = doc.get_changes(&[]).iter().map(raw).collect();
        let (mut replica, mut log) = (blank(), Vec::new());
        while !changes.is_empty() {
            let change = changes.remove(dice.below(changes.len().min(4)));
            let news = replica.import(&[change]);
            log.extend(news.unwrap_or_else(|fault| panic!("seed {seed}: {fault:?}")).remove(0));
        }
        assert_eq!(replica.version(), version(&mut doc), "seed {seed}");
        assert_eq!(reopened(&log).version(), version(&mut doc), "seed {seed}");
        assert_eq!(reopened(&replica.snapshot().unwrap()).version(), version(&mut doc));
    }
}

#[test]
fn edits_of_the_past_are_accepted() {
    for seed in 0..200 {
        let mut doc = random_history(&mut Dice::new(seed), 40, true);
        for update in [doc.save(), doc.save_after(&[])] {
            let mut replica = blank();
            let news = replica.import(&[update.into()]);
            let log = news.unwrap_or_else(|fault| panic!("seed {seed}: {fault:?}")).remove(0);
            for stored in [Vec::from_iter(log), replica.snapshot().unwrap()] {
                assert_eq!(reopened(&stored).version(), version(&mut doc), "seed {seed}");
            }
        }
    }
}
