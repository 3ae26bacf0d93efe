//! A change that is put off or replayed must leave the document that the library's import would.

use automerge::{
    AutoCommit, Automerge, ObjType, ROOT, ReadDoc,
    legacy::{ElementId, Key},
    marks::{ExpandMark, Mark},
    transaction::{CommitOptions, Transactable},
};
use syncmux_bus::wire::Reader;

use super::{
    backlog::MAX_BACKLOG_ROWS,
    columns::Layout,
    fixtures::*,
    history::Urgency,
    replay::{Replayed, replay},
    *,
};

fn history_of(doc: &mut AutoCommit) -> History {
    History::open(&[doc.save().into()]).unwrap()
}

fn import(history: &mut History, change: &Change, urgency: Urgency) {
    history.import(&[raw(change)], Limits::default(), urgency, |_, _| {}).unwrap();
}

fn is_behind(history: &History) -> bool {
    history.document.get_heads() != history.ledger.heads()
}

fn try_replay(history: &mut History, change: &Change) -> Replayed {
    history.ledger.readmit(change).unwrap();
    replay(&mut history.document, &history.ledger, change)
}

/// The columns of operations in a saved document. Its changes may be in any causal order.
fn operations(document: &Automerge) -> Vec<Vec<u8>> {
    let saved = document.save_nocompress();
    let body = &mut Reader::new(Reader::new(&saved[9..]).var_bytes().unwrap());
    chunk::read_actors(body).and_then(|_| chunk::read_hashes(body)).unwrap();
    let layouts = [(); 2].map(|()| Layout::read(body).unwrap());
    let [_, operations] = layouts.map(|layout| layout.columns(body).unwrap());
    operations.into_iter().map(|(_, data)| data.to_vec()).collect()
}

/// Reading by index compares the indexes too.
#[track_caller]
fn assert_equal(ours: &Automerge, theirs: &Automerge, seed: u64) {
    assert_eq!(ours.get_heads(), theirs.get_heads(), "seed {seed}");
    assert_eq!(operations(ours), operations(theirs), "seed {seed}");
    assert_eq!(ours.hydrate(None), theirs.hydrate(None), "seed {seed}");
    for name in ["text", "list"] {
        let id = theirs.get(ROOT, name).unwrap().unwrap().1;
        for index in 0..=theirs.length(&id) {
            assert_eq!(ours.get_all(&id, index), theirs.get_all(&id, index), "seed {seed}");
        }
    }
}

#[test]
fn every_way_in_gives_the_same_document() {
    let mut put_off = 0;
    let seeds = std::env::var("MUTATION_SEEDS").map_or(100, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let dice = &mut Dice::new(seed);
        let mut doc = match seed % 2 {
            0 => plain_history(dice, 60),
            _ => random_history(dice, 40, false),
        };
        let mut histories = [(); 3].map(|()| History::open(&[]).unwrap());
        for change in doc.get_changes(&[]) {
            let [prompt, lazy, mixed] = &mut histories;
            import(prompt, &change, Urgency::Now);
            import(lazy, &change, Urgency::WhenNeeded);
            import(mixed, &change, [Urgency::Now, Urgency::WhenNeeded][dice.below(2)]);
            assert!(!is_behind(prompt) && prompt.may_replay, "seed {seed}");
            put_off += usize::from(is_behind(lazy));
        }
        let expected = chunk::load(&doc.save()).unwrap();
        for history in &mut histories {
            assert_eq!(history.ledger.heads(), doc.get_heads(), "seed {seed}");
            let saved = history.save().unwrap();
            assert_equal(&chunk::load(&saved).unwrap(), &expected, seed);
            if seed % 2 == 0 {
                assert_equal(&history.document, &expected, seed);
            }
        }
    }
    assert!(put_off > 2000, "{put_off}");
}

#[test]
fn a_replay_is_exact_or_leaves_no_trace() {
    let (mut exact, mut declined) = (0, 0);
    for seed in 0..100 {
        let changes = plain_history(&mut Dice::new(seed), 60).get_changes(&[]);
        let mut history = History::open(&[]).unwrap();
        let mut expected = history.document.clone();
        for change in changes {
            match try_replay(&mut history, &change) {
                Replayed::Exactly => exact += 1,
                Replayed::Not => {
                    assert_eq!(history.document.save(), expected.save(), "seed {seed}");
                    history.document.apply_changes([change.clone()]).unwrap();
                    declined += 1;
                }
                other => panic!("seed {seed}: {other:?}"),
            }
            expected.apply_changes([change]).unwrap();
        }
        assert_equal(&history.document, &expected, seed);
    }
    assert!(exact > 500 && declined > 500, "{exact} and {declined}");
}

#[test]
fn a_keystroke_is_replayed_with_its_time_and_message() {
    let mut doc = seed();
    let mut history = history_of(&mut doc);
    let own = history.document.get_actor().clone();
    for (actor, at, deleted, typed) in [(1, 3, 0, "😀"), (2, 5, 0, "de"), (1, 0, 5, "f")] {
        doc.set_actor([actor].into());
        doc.splice_text(child(&doc, "text"), at, deleted, typed).unwrap();
        doc.commit_with(CommitOptions::default().with_time(77).with_message("typed"));
        let change = doc.get_last_local_change().unwrap();
        assert_eq!(try_replay(&mut history, &change), Replayed::Exactly);
    }
    assert_eq!(history.document.get_actor(), &own);
    assert_equal(&history.document, &chunk::load(&doc.save()).unwrap(), 0);
}

#[test]
fn a_replay_that_is_given_up_halfway_is_undone() {
    for seed in 0..100 {
        let dice = &mut Dice::new(seed);
        let mut doc = plain_history(dice, 20);
        doc.put(ROOT, "key", 1).unwrap();
        let mut history = history_of(&mut doc);
        let before = history.document.clone();
        doc.set_actor([[3, 9][dice.below(2)]].into());
        (0..3).for_each(|_| plain_edit(&mut doc, dice));
        doc.put(ROOT, "key", 2).unwrap();
        let mut change = doc.get_last_local_change().unwrap().decode();
        change.operations.last_mut().unwrap().pred = Vec::new().into();
        assert_eq!(try_replay(&mut history, &change.into()), Replayed::Not, "seed {seed}");
        assert_equal(&history.document, &before, seed);
    }
}

#[test]
fn a_replay_with_another_hash_is_taken_back_and_is_the_last() {
    let mut doc = seed();
    doc.mark(child(&doc, "text"), Mark::new("bold".into(), true, 0, 3), ExpandMark::Both).unwrap();
    let (mut history, mut expected) = (history_of(&mut doc), chunk::load(&doc.save()).unwrap());
    let own = history.document.get_actor().clone();
    // The library would put it inside the mark.
    doc.splice_text(child(&doc, "text"), 0, 0, "x").unwrap();
    let mut change = doc.get_last_local_change().unwrap().decode();
    change.operations[0].key = Key::Seq(ElementId::Head);
    let change = Change::from(change);

    import(&mut history, &change, Urgency::Now);
    expected.apply_changes([change]).unwrap();
    assert!(!history.may_replay);
    assert_eq!(history.document.get_actor(), &own);
    assert_equal(&history.document, &expected, 0);
}

#[test]
fn only_plain_changes_are_put_off() {
    type Edit = fn(&mut AutoCommit) -> Result<(), automerge::AutomergeError>;
    let others: [Edit; 4] = [
        |doc| doc.increment(ROOT, "counter", 1),
        |doc| doc.put(child(doc, "text"), 0, "z"),
        |doc| doc.put_object(ROOT, "table", ObjType::Table).map(drop),
        |doc| doc.mark(child(doc, "text"), Mark::new("b".into(), true, 0, 1), ExpandMark::None),
    ];
    for edit in others {
        let mut doc = seed();
        let mut history = history_of(&mut doc);
        doc.put(ROOT, "counter", automerge::ScalarValue::counter(0)).unwrap();
        import(&mut history, &doc.get_last_local_change().unwrap(), Urgency::WhenNeeded);
        assert!(is_behind(&history));
        edit(&mut doc).unwrap();
        import(&mut history, &doc.get_last_local_change().unwrap(), Urgency::WhenNeeded);
        assert!(!is_behind(&history));
    }
}

#[test]
fn the_backlog_is_bounded() {
    let mut doc = seed();
    let mut history = history_of(&mut doc);
    for is_put_off in [true, false, true] {
        type_in(&mut doc, &"x".repeat(MAX_BACKLOG_ROWS as usize / 2));
        import(&mut history, &doc.get_last_local_change().unwrap(), Urgency::WhenNeeded);
        assert_eq!(is_behind(&history), is_put_off);
        assert_eq!(history.backlog.is_empty(), !is_put_off);
    }
}

#[test]
fn a_document_that_lacks_a_change_is_never_saved() {
    let mut doc = seed();
    let mut history = history_of(&mut doc);
    type_in(&mut doc, "d");
    import(&mut history, &doc.get_last_local_change().unwrap(), Urgency::WhenNeeded);
    history.backlog.take();
    assert!(history.save().unwrap_err().detail.contains("other heads"));
}
