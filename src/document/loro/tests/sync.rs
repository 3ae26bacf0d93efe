//! Honest clients.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;

#[test]
fn an_update_spreads_once() {
    let (mut replica, author) = (empty(), client(1));
    assert_eq!(replica.version(), [0][..]);
    let update = append(&author, "a😀b");
    assert_eq!(import(&mut replica, &update), Some(update.clone()));
    assert_eq!(import(&mut replica, &update), None);
    assert_eq!(import(&mut replica, &edit(&author, |_| {})), None);
    assert_eq!(replica.version(), [1, 1, 6][..]);
}

#[test]
fn every_kind_of_content_passes_as_an_update_a_snapshot_or_a_shallow_snapshot() {
    let author = client(1);
    let update = edit(&author, use_everything);
    let snapshot = export(&author, ExportMode::Snapshot).unwrap();
    for upload in [update, snapshot, shallow_snapshot(&author)] {
        let (mut replica, member) = (empty(), client(2));
        member.import(&import(&mut replica, &upload).unwrap()).unwrap();
        assert_eq!(member.get_deep_value(), author.get_deep_value());
        assert_eq!(import(&mut replica, &upload), None);
        import(&mut replica, &edit(&member, use_everything));
        assert_eq!(joiner(&mut reloaded(&mut replica)).get_deep_value(), member.get_deep_value());
    }
}

#[test]
fn a_joiner_gets_only_what_it_lacks() {
    let (mut replica, author) = (empty(), client(1));
    import(&mut replica, &append(&author, "known"));
    let version = author.oplog_vv().encode();
    assert!(replica.since(&version).unwrap().is_empty());
    let news = append(&author, "news");
    import(&mut replica, &news);
    assert_eq!(replica.since(&version).unwrap(), [news]);
}

#[test]
fn an_unreadable_version_is_answered_with_ours() {
    let mut replica = empty();
    import(&mut replica, &append(&client(1), "a"));
    for version in [&[0xff, 0xff, 0xff, 0xff, 0x0f][..], &[2, 1], &[1, 1, 1]] {
        assert_eq!(
            replica.since(version).unwrap_err().cause,
            Cause::UnknownVersion(replica.version())
        );
    }
}

#[test]
fn a_large_backfill_comes_in_pieces_that_apply_as_they_come() {
    let (mut replica, authors) = (empty(), [client(2), client(1)]);
    for turn in 0..4 {
        let update = append(&authors[turn % 2], &"é😀".repeat(80_000));
        authors[1 - turn % 2].import(&update).unwrap();
        import(&mut replica, &update);
    }
    let (pieces, doc) = (replica.since(&[]).unwrap(), client(3));
    assert_eq!(pieces.len(), 4);
    for piece in pieces {
        assert!(piece.len() < 520 << 10);
        assert_eq!(doc.import(&piece).unwrap().pending, None);
    }
    assert!(text(&doc) == text(&authors[0]));
}

#[test]
fn one_large_change_is_cut_as_far_as_its_operations_allow() {
    let changes: [(fn(&LoroDoc), _); 4] = [
        (|doc| doc.get_text("text").push_str(&"x".repeat(2 << 20)).unwrap(), 0),
        (|doc| (0..40).for_each(|_| doc.get_list("list").push(vec![0u8; 50_000]).unwrap()), 0),
        (
            |doc| {
                (0..40).for_each(|n| doc.get_map("map").insert("k", vec![n as u8; 50_000]).unwrap())
            },
            0,
        ),
        (|doc| doc.get_map("map").insert("k", vec![0u8; 2 << 20]).unwrap(), 1),
    ];
    for (change, oversized) in changes {
        let (mut replica, author) = (empty(), client(1));
        import(&mut replica, &edit(&author, change));
        let pieces = replica.since(&[]).unwrap();
        assert_eq!(pieces.iter().filter(|piece| piece.len() > 520 << 10).count(), oversized);
        assert!(same_content(&joiner(&mut replica), &author));
    }
}

#[test]
fn many_operations_that_take_almost_no_bytes_are_not_taken_for_a_bomb() {
    let (mut replica, author) = (empty(), client(1));
    import(&mut replica, &append(&author, &"ab".repeat(20_000)));
    let every_other = |doc: &LoroDoc| {
        (0..20_000).for_each(|place| doc.get_text("text").delete(place, 1).unwrap());
    };
    let update = edit(&author, every_other);
    assert!(update.len() < 10_000);
    import(&mut replica, &update);
    assert!(text(&joiner(&mut reloaded(&mut replica))) == "b".repeat(20_000));
}

#[test]
fn a_waiting_update_is_kept_and_reaches_those_who_join_meanwhile() {
    let (mut replica, author) = (empty(), client(1));
    let (first, second) = (append(&author, "a"), append(&author, "b"));
    assert_eq!(import(&mut replica, &second), Some(second.clone()));
    let mut replica = reloaded(&mut replica);
    assert_eq!(import(&mut replica, &second), None);
    assert_eq!(replica.version(), [0][..]);

    let early = joiner(&mut replica);
    early.import(&import(&mut replica, &first).unwrap()).unwrap();
    assert_eq!((text(&early), text(&replica.doc)), ("ab".into(), "ab".into()));
    assert_eq!(replica.snapshot().unwrap().len(), 1);
}

#[test]
fn waiting_updates_are_bounded_and_never_keep_out_one_that_applies() {
    let author = client(1);
    let [first, second, third] = ["a", "b", "c"].map(|text| append(&author, text));
    let mut replica = with(Limits { waiting_size: second.len(), ..Limits::default() });
    import(&mut replica, &second);
    assert_eq!(refusal(&mut replica, &third).cause, Cause::TooLarge);
    import(&mut replica, &first);
    import(&mut replica, &third);
    assert_eq!(text(&replica.doc), "abc");

    let mut replica = empty();
    let many: Vec<_> = (0..waiting::MAX_UPDATES).map(|_| append(&author, "x")).collect();
    replica.import(&many).unwrap();
    assert_eq!(refusal(&mut replica, &append(&author, "x")).cause, Cause::TooLarge);
}

#[test]
fn a_shallow_snapshot_founds_a_room_in_which_an_update_was_waiting() {
    let (mut replica, author) = (empty(), client(1));
    append(&author, "old ");
    let (snapshot, version) = (shallow_snapshot(&author), author.oplog_vv().encode());
    let later = append(&author, "new");
    let log = [&later, &snapshot].map(|update| import(&mut replica, update).unwrap());
    for mut replica in [Loro::load(&log, replica.limits).unwrap(), reloaded(&mut replica), replica]
    {
        assert_eq!(text(&joiner(&mut replica)), "old new");
        assert_eq!(replica.since(&version).unwrap(), std::slice::from_ref(&later));
        assert_eq!(refusal(&mut replica, &append(&client(2), "from before")).cause, Cause::Invalid);
    }
}

#[test]
fn a_shallow_snapshot_must_join_the_history_of_a_room_that_has_one() {
    let (mut replica, author) = (empty(), client(1));
    import(&mut replica, &append(&author, "a"));
    let missed = append(&author, "b");
    append(&author, "c");
    let refused = replica.import(&[shallow_snapshot(&author)]);
    assert!(matches!(refused, Err(ImportError::Refused(_))));
    import(&mut replica, &missed);
    import(&mut replica, &shallow_snapshot(&author));
    assert_eq!(text(&joiner(&mut replica)), "abc");
}

#[test]
fn what_is_stored_opens_under_lower_limits() {
    let author = client(1);
    let stored = [edit(&author, use_everything)];
    let mut replica =
        Loro::load(&stored, Limits { nesting: 0, update_size: 1, waiting_size: 0 }).unwrap();
    assert_eq!(joiner(&mut reloaded(&mut replica)).get_deep_value(), author.get_deep_value());
}

#[test]
fn roots_of_two_types_may_share_a_name() {
    let mut replica = empty();
    import(&mut replica, &append(&client(1), "a"));
    import(&mut replica, &edit(&client(2), |doc| doc.get_list("text").push(1).unwrap()));
    let doc = joiner(&mut reloaded(&mut replica));
    assert_eq!((text(&doc), doc.get_list("text").len()), ("a".into(), 1));
}

#[test]
fn documents_that_differ_anywhere_are_told_apart() {
    let doc = client(1);
    edit(&doc, use_everything);
    doc.get_map("map").insert("not a number", f64::NAN).unwrap();
    let changes: [fn(&LoroDoc); 4] = [
        |doc| doc.get_text("text").push_str("!").unwrap(),
        |doc| doc.get_list("list").push(1).unwrap(),
        |doc| doc.get_map("map").insert("value", 0).unwrap(),
        |doc| doc.get_map("another").insert("k", 0).unwrap(),
    ];
    for change in changes {
        let other = doc.fork();
        other.get_text("empty");
        assert!(same_content(&doc, &other));
        edit(&other, change);
        assert!(!same_content(&doc, &other) && !same_content(&other, &doc));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn concurrent_edits_converge_in_any_order_of_arrival(
        steps in vec((0..3usize, 0..3usize, any::<u32>(), any::<bool>()), 1..20),
        batch in 1..4usize,
    ) {
        let (authors, everything) = ([1, 300, u64::MAX - 1].map(client), client(9));
        let mut updates = Vec::new();
        for (author, source, order, rich) in steps {
            let update = edit(&authors[author], |doc| {
                doc.import(&export(&authors[source], ExportMode::all_updates()).unwrap()).unwrap();
                doc.get_text("text").insert(0, "😀").unwrap();
                if rich {
                    use_everything(doc);
                }
                doc.set_next_commit_timestamp(i64::from(order) >> (order % 32));
                doc.set_next_commit_message(&order.to_string());
            });
            everything.import(&update).unwrap();
            updates.push((order, update));
        }
        updates.sort();
        let (mut replica, mut log, member) = (empty(), Vec::new(), client(8));
        for (turn, batch) in updates.chunks(batch).enumerate() {
            let batch: Vec<_> = batch.iter().map(|(_, update)| update.clone()).collect();
            for update in replica.import(&batch).unwrap().into_iter().flatten() {
                member.import(&update).unwrap();
                log.push(update);
            }
            if turn % 4 == 1 {
                log = replica.snapshot().unwrap();
            }
        }
        let mut loaded = Loro::load(&log, Limits::default()).unwrap();
        for doc in [member, joiner(&mut replica), joiner(&mut loaded)] {
            prop_assert_eq!(doc.get_deep_value(), everything.get_deep_value());
        }
        prop_assert_eq!(replica.waiting.updates().len(), 0);
    }
}
