use std::slice;

use yrs::{Map, Text, UndoManager, WriteTxn};

use super::{
    fixtures::{Author, FROM_JAVASCRIPT, after, bytes, deletion, id, replica, root, text, update},
    queue::ENTRY_SIZE,
    *,
};

#[test]
fn an_empty_document_has_nothing_to_send_or_store() {
    let mut empty = replica(&[]);
    assert_eq!(empty.version(), bytes("00"));
    assert_eq!(empty.take(&bytes("0000")), None);
    assert_eq!(empty.since(&[]), Ok(vec![]));
    assert_eq!(empty.snapshot(), Ok(vec![]));
}

#[test]
fn known_deletions_alone_are_seen_to_repeat() {
    let author = Author::new(1);
    let replica = replica(&[author.insert(0, "hello"), author.remove(1, 2)]);
    assert!(replica.repeats(&deletion(1, 1..3)));
    assert!(!replica.repeats(&deletion(1, 1..4)));
    assert!(!replica.repeats(&author.insert(0, "new")));
}

#[test]
fn keystrokes_are_relayed_as_they_came_and_only_once() {
    let mut replica = replica(&[]);
    for keystroke in ["010101000401017402686900", "000101010001"].map(bytes) {
        assert_eq!(replica.take(&keystroke).as_ref(), Some(&keystroke));
        assert_eq!(replica.take(&keystroke), None);
        assert_eq!(replica.version(), bytes("010102"));
    }
    assert_eq!(replica.text(), "i");
}

#[test]
fn of_a_whole_document_only_the_new_part_is_relayed() {
    let author = Author::new(1);
    let mut replica = replica(&[author.insert(0, "hello"), author.remove(1, 2)]);
    assert_eq!(replica.take(&author.everything()), None);

    let typed = author.insert(3, "😀");
    assert_eq!(replica.take(&author.everything()), Some(typed));
    author.remove(0, 1);
    assert_eq!(replica.take(&author.everything()), Some(deletion(1, 0..1)));
    assert_eq!(replica.text(), "lo😀");
}

#[test]
fn the_loser_under_a_key_is_not_news_when_a_client_lists_it() {
    let [first, second] = [1, 2].map(Author::new);
    let set =
        |author: &Author| author.edit(|txn| _ = txn.get_or_insert_map("m").insert(txn, "k", 1));
    let updates = [set(&first), set(&second)];
    first.apply(&updates[1]);
    assert_eq!(replica(&updates).take(&first.everything()), None);
}

#[test]
fn each_update_of_a_batch_is_judged_after_those_before_it() {
    let author = Author::new(1);
    let [one, two, three] = [author.insert(0, "a"), author.insert(1, "b"), author.remove(0, 1)];
    let mut replica = replica(&[]);
    let news = replica.import(&[two.clone(), one.clone(), two.clone(), three.clone()]);
    assert_eq!(news, Ok(vec![Some(two), Some(one), None, Some(three)]));
    assert_eq!(replica.text(), "b");
}

#[test]
fn a_member_gets_what_it_lacks_and_every_deletion() {
    let author = Author::new(1);
    let mut replica = replica(&[author.insert(0, "ab")]);
    let version = replica.version();
    assert_eq!(replica.since(&version), Ok(vec![]));

    let typed = author.insert(2, "c");
    replica.take(&typed);
    assert_eq!(replica.since(&version), Ok(vec![typed]));
    replica.take(&author.remove(0, 1));
    assert_eq!(replica.since(&replica.version()), Ok(vec![deletion(1, 0..1)]));
    assert_eq!(replica.since(&bytes("02 0909 0163")), Ok(vec![deletion(1, 0..1)]));
}

#[test]
fn content_comes_back_byte_for_byte() {
    for (name, update) in FROM_JAVASCRIPT {
        let update = bytes(update);
        let mut live = replica(&[]);
        assert_eq!(live.take(&update).as_ref(), Some(&update), "{name}");
        assert_eq!(replica(&live.snapshot().unwrap()).since(&[]), Ok(vec![update]), "{name}");
    }
}

#[test]
fn a_block_that_is_partly_known_is_cut_as_yjs_cuts_it() {
    let values = "0101 0000 08010161 03 7d01 75017e 7d03 00";
    let json = "0101 0000 02010161 03 0131 025b5d 0133 00";
    for (whole, known, rest) in [
        (
            bytes(values),
            "0101 0000 08010161 02 7d01 75017e 00",
            bytes("0101 0002 880001 01 7d03 00"),
        ),
        (bytes(json), "0101 0000 02010161 01 0131 00", bytes("0101 0001 820000 02 025b5d 0133 00")),
        (
            update([text(id(0, 0), root("t"), "é😀b")]),
            "0101 0000 04010174 05 c3a9efbfbd 00",
            update([text(id(0, 2), after(id(0, 1)), "\u{fffd}b")]),
        ),
    ] {
        let mut partial = replica(&[bytes(known)]);
        assert_eq!(
            replica(slice::from_ref(&whole)).since(&partial.version()),
            Ok(vec![rest.clone()])
        );
        assert_eq!(partial.take(&whole), Some(rest));
    }
}

#[test]
fn deleted_content_is_dropped_and_an_undo_brings_it_back() {
    let author = Author::new(1);
    let mut replica = replica(&[author.insert(0, "a secret")]);
    let mut undo = UndoManager::new();
    undo.expand_scope(&author.0, &author.0.get_or_insert_text("t"));
    replica.take(&author.remove(1, 7));
    let snapshot = replica.snapshot().unwrap();
    assert!(!snapshot[0].windows(6).any(|it| it == b"secret"));

    assert!(undo.undo_blocking());
    let mut reloaded = fixtures::replica(&snapshot);
    reloaded.take(&author.everything());
    assert_eq!(reloaded.text(), "a secret");
}

#[test]
fn formats_that_cancel_out_are_not_tidied_away() {
    let [first, second] = [1, 2].map(Author::new);
    let typed = first.insert(0, "ab");
    second.apply(&typed);
    let bold = |author: &Author| {
        let bold = [("bold".into(), true.into())].into();
        author.edit(|txn| txn.get_or_insert_text("t").format(txn, 0, 2, bold))
    };
    let mut replica = replica(&[typed, bold(&first)]);
    replica.take(&bold(&second));
    assert_eq!(replica.since(&replica.version()), Ok(vec![]));
}

#[test]
fn early_blocks_and_deletions_survive_a_snapshot_and_reach_a_late_joiner() {
    let [first, second] = [1, 2].map(Author::new);
    let missing = first.insert(0, "abc");
    second.apply(&missing);
    let (one, skipped) = (second.insert(3, "1"), second.insert(4, "2"));
    let early = [first.insert(3, "d"), one, second.insert(5, "3"), second.remove(0, 1)];

    let mut live = replica(&[]);
    for update in &early {
        assert_eq!(live.take(update).as_ref(), Some(update));
        assert_eq!(live.take(update), None);
    }
    assert_eq!((live.text(), live.version()), (String::new(), bytes("00")));

    let mut reloaded = replica(&live.snapshot().unwrap());
    let [backfill] = <[_; 1]>::try_from(reloaded.since(&[0]).unwrap()).unwrap();
    assert_eq!(reloaded.take(&backfill), None);
    for mut replica in [live, reloaded, replica(&[backfill])] {
        assert_eq!(replica.take(&missing).as_ref(), Some(&missing));
        assert_eq!(replica.text(), "bcd1");
        replica.take(&skipped);
        assert_eq!(replica.text(), "bcd123");
    }
}

#[test]
fn a_member_is_not_sent_early_blocks_that_it_has() {
    let mut replica = replica(&[update([text(id(1, 5), after(id(1, 4)), "xyz")])]);
    assert_eq!(replica.since(&bytes("010108")), Ok(vec![]));
    let rest = update([text(id(1, 7), after(id(1, 6)), "z")]);
    assert_eq!(replica.since(&bytes("010107")), Ok(vec![rest]));
}

#[test]
fn of_an_early_block_only_what_is_not_yet_waiting_is_new() {
    let early = |clock, content| text(id(1, clock), after(id(1, clock - 1)), content);
    let mut replica = replica(&[update([early(3, "\u{fffd}"), early(6, "\u{fffd}")])]);
    let new = update([early(1, "a\u{fffd}"), early(4, "b\u{fffd}"), early(7, "😀")]);
    assert_eq!(replica.take(&update([early(1, "a😀b😀😀")])), Some(new));
}

#[test]
fn what_waits_is_bounded_and_frees_its_room() {
    let limits = Limits { waiting_size: 2 * ENTRY_SIZE + 1, ..Limits::default() };
    let mut replica = YjsReplica::load(&[], limits).unwrap();
    let early = |clock| update([text(id(1, clock), after(id(1, clock - 1)), "x")]);
    replica.take(&early(1));
    replica.take(&deletion(1, 0..1));
    for more in [early(3), deletion(2, 0..1)] {
        let Err(ImportError::Refused(refusal)) = replica.import(&[more]) else { panic!("taken") };
        assert_eq!(refusal.cause, Cause::TooLarge);
        assert!(refusal.detail.ends_with("waiting_size is 129"), "{refusal}");
    }
    assert_eq!(replica.take(&early(1)), None);

    replica.take(&update([text(id(1, 0), root("t"), "a")]));
    assert_eq!(replica.text(), "x");
    assert!(replica.take(&early(3)).is_some() && replica.take(&deletion(2, 0..1)).is_some());
}

#[test]
fn what_is_stored_opens_under_lower_limits() {
    let lowest = Limits { nesting: 0, update_size: 0, waiting_size: 0 };
    for (name, stored) in FROM_JAVASCRIPT {
        let stored = [bytes(stored), deletion(9, 0..1)];
        let snapshot = open(&stored, lowest).unwrap().snapshot();
        assert_eq!(snapshot, replica(&stored).snapshot(), "{name}");
    }
}

#[test]
fn a_damaged_store_does_not_open() {
    let refusal = open(&[bytes("0101010004010174026869")], Limits::default()).err().unwrap();
    assert_eq!(refusal.cause, Cause::Damaged);
}

#[test]
fn a_snapshot_that_loads_as_another_document_is_withheld() {
    let author = Author::new(1);
    let mut replica = replica(&[author.insert(0, "a")]);
    replica
        .engine
        .doc
        .get_or_insert_text("t")
        .push(&mut yrs::Transact::transact_mut(&replica.engine.doc), "b");
    assert_eq!(replica.snapshot().unwrap_err().cause, Cause::Damaged);
}

#[test]
fn a_fingerprint_tells_content_and_not_cuts() {
    let print = |update: Bytes| decode::update(&update).unwrap().fingerprint();
    let start = || text(id(1, 0), root("t"), "a");
    let whole = print(update([text(id(1, 0), root("t"), "ab")]));
    assert_eq!(whole, print(update([start(), text(id(1, 1), after(id(1, 0)), "b")])));
    assert_ne!(whole, print(update([start(), text(id(1, 1), after(id(1, 0)), "c")])));
    assert_ne!(whole, print(update([start(), text(id(1, 1), root("t"), "b")])));
    assert_ne!(print(deletion(1, 0..1)), print(deletion(1, 0..2)));
}
