//! One test for each way in which an update can harm yrs, or the Yjs of another member.

use std::{ops::Range, slice};

use syncmux_bus::wire::Writer;

use super::{
    block::{Block, Kind, Link, container},
    fixtures::*,
    *,
};

/// By client 1: `abc` in root `t` (clocks 0 to 2), and in root `a` an array (3), then a map (4)
/// whose key `k` is null (5).
fn document() -> YjsReplica {
    replica(&[update([
        text(id(1, 0), root("t"), "abc"),
        block(id(1, 3), root("a"), Kind::Container, &[container::ARRAY]),
        block(id(1, 4), after(id(1, 3)), Kind::Container, &[container::MAP]),
        block(id(1, 5), inside(id(1, 4), Some("k")), Kind::Values, &[126]),
    ])])
}

/// Maps by client 2 at these clocks, each inside the one before.
fn nested_maps(clocks: Range<u32>) -> Bytes {
    update(clocks.map(|clock| {
        let link = clock.checked_sub(1).map_or(root("a"), |it| inside(id(2, it), Some("k")));
        block(id(2, clock), link, Kind::Container, &[container::MAP])
    }))
}

fn one(kind: Kind, body: &[u8]) -> Bytes {
    update([block(id(2, 0), root("a"), kind, body)])
}

fn json(kind: Kind, json: &str) -> Bytes {
    let mut body = if kind == Kind::Format { vec![1, b'k'] } else { vec![] };
    body.put_var_bytes(json.as_bytes());
    one(kind, &body)
}

#[track_caller]
fn assert_refused_by(replica: &mut YjsReplica, updates: &[Bytes], cause: Cause, detail: &str) {
    let before = replica.fingerprint();
    let result = replica.import(updates);
    let Err(ImportError::Refused(refusal)) = result else { panic!("not refused: {result:?}") };
    assert!(refusal.cause == cause && refusal.detail.contains(detail), "{refusal:?}");
    assert_eq!(replica.fingerprint(), before);
}

#[track_caller]
fn assert_invalid(update: Bytes, detail: &str) {
    assert_refused_by(&mut document(), &[update], Cause::Invalid, detail);
}

#[track_caller]
fn assert_too_deep(replica: &mut YjsReplica, update: Bytes) {
    assert_refused_by(replica, &[update], Cause::TooLarge, "nesting is 128");
}

#[test]
fn claimed_counts_and_lengths() {
    for claim in [
        "",
        "ffffff7a",                             // clients
        "01 ffffff7a 0200",                     // blocks
        "0101 0200 08010161 ffffff7a 00",       // values
        "0101 0200 02010161 ffffff7a 00",       // JSON values
        "0101 0200 08010161 01 75 ffffff7a 00", // items of an array
        "0101 0200 08010161 01 76 ffffff7a 00", // entries of an object
        "0101 0200 04010174 ffffff7a 00",       // bytes of text
        "00 ffffff7a",                          // clients with deletions
        "00 0101 ffffff7a",                     // deletions
    ] {
        assert_invalid(bytes(claim), "ends too soon");
    }
}

#[test]
fn unreadable_state_vectors() {
    let mut replica = document();
    for version in ["ffffff7a", "0101", "01 01 ffffffff7f", "01 ffffffffffffffff7f 00", "0000"] {
        let refusal = replica.since(&bytes(version)).unwrap_err();
        assert_eq!(refusal.cause, Cause::UnknownVersion(bytes("010106")), "{version}");
    }
}

#[test]
fn numbers_that_wrap() {
    for (update, detail) in [
        ("0101 02ffffffff07 04010174 0161 00", "a clock passes"),
        ("0101 0200 00 8080808010 00", "a clock passes"),
        ("0102 0200 0a ffffffff07 0a 01 00", "a clock passes"),
        ("0101 0200 84 018080808010 0161 00", "a clock passes"),
        ("00 0101 01 01 ffffffffffffffffff01", "a clock passes"),
        ("0101 8180808080808010 00 04010174 0161 00", "53 bits"),
        ("0101 0200 08010161 01 7d ffffffffffffffff7f 00", "too large"),
    ] {
        assert_invalid(bytes(update), detail);
    }
}

#[test]
fn content_that_yjs_throws_on_or_reads_otherwise() {
    for (update, detail) in [
        (bytes("0101 0200 04010174 02c328 00"), "UTF-8"),
        (bytes("0101 0200 040101ff 0161 00"), "UTF-8"),
        (one(Kind::Values, &[119, 3, 0xed, 0xa0, 0xbd]), "UTF-8"),
        (json(Kind::Embed, "{"), "invalid JSON"),
        (json(Kind::Format, "undefined"), "invalid JSON"),
        (json(Kind::Json, "01"), "invalid JSON"),
        (one(Kind::Values, &[1]), "unknown value type"),
        (one(Kind::Container, &[15]), "unknown container type"),
        (one(Kind::Subdocument, &[1, b'g', 126]), "not an object"),
        (bytes("0101 0200 14010174 0161 00"), "unknown kind of content"),
        (bytes("0101 0200 04020174 0161 00"), "unknown kind of parent"),
        (bytes("0101 0200 04010174 00 00"), "empty"),
        (bytes("0101 0200 00 00 00"), "empty"),
        (bytes("00000000000001000000000000"), "after the end"), // format v2
    ] {
        assert_invalid(update, detail);
    }
}

#[test]
fn values_nested_past_the_limit() {
    let arrays = |depth| one(Kind::Values, &[[117, 1].repeat(depth), vec![126]].concat());
    let objects = |depth| one(Kind::Values, &[[118, 1, 0].repeat(depth), vec![126]].concat());
    let brackets = |depth| format!(r#"{}"\"[{{"{}"#, "[".repeat(depth), "]".repeat(depth));
    let embed = |depth| json(Kind::Embed, &brackets(depth));
    let format = |depth| json(Kind::Format, &brackets(depth));
    for nested in [&arrays as &dyn Fn(usize) -> Bytes, &objects, &embed, &format] {
        assert!(document().take(&nested(128)).is_some());
        assert_too_deep(&mut document(), nested(129));
        assert_too_deep(&mut document(), nested(1_000_000));
    }
}

#[test]
fn containers_nested_past_the_limit_in_one_update_or_in_many() {
    assert_too_deep(&mut document(), nested_maps(0..20_000));

    let mut live = replica(&[]);
    (0..128).for_each(|clock| assert!(live.take(&nested_maps(clock..clock + 1)).is_some()));
    for mut replica in [replica(&live.snapshot().unwrap()), live] {
        assert_too_deep(&mut replica, nested_maps(128..129));
        // One that names only a neighbour is as deep as that neighbour.
        let leaf = block(id(2, 128), inside(id(2, 127), Some("k")), Kind::Values, &[126]);
        let map = block(id(2, 129), after(id(2, 128)), Kind::Container, &[container::MAP]);
        assert_too_deep(&mut replica, update([leaf, map]));
    }
}

#[test]
fn containers_nested_past_the_limit_while_they_wait() {
    let (early, first) = (nested_maps(1..20_000), nested_maps(0..1));
    let mut live = replica(&[]);
    let log = [early, first].map(|update| live.take(&update).unwrap());
    let deleted = decode::update(&log[1]).unwrap().deletions;
    assert_eq!(Vec::from_iter(deleted.spans().map(|it| it.start..it.end)), vec![128..129; 1]);

    let sound = replica(&[nested_maps(0..128)]).content();
    for mut replica in [replica(&log), replica(&live.snapshot().unwrap()), live] {
        assert_eq!(replica.content(), sound);
        // A member that applied all of it is not refused for sending it back.
        assert_eq!(replica.take(&nested_maps(0..20_000)), None);
        replica.take(&deletion(2, 0..1));
        assert_eq!(replica.content(), fixtures::replica(&[]).content());
    }
}

#[test]
fn references_to_the_block_itself_or_a_later_one() {
    for other in [id(2, 0), id(2, 1), id(2, 9)] {
        for link in [after(other), between(id(1, 0), other), inside(other, None)] {
            assert_invalid(update([text(id(2, 0), link, "xy")]), "itself or to a later one");
        }
    }
}

#[test]
fn blocks_that_wait_for_each_other_mask_nothing() {
    let mut replica = document();
    replica.take(&update([
        text(id(2, 0), after(id(3, 0)), "x"),
        text(id(3, 0), after(id(2, 0)), "y"),
    ]));
    assert_eq!(replica.text(), "abc");
    replica.take(&update([text(id(2, 0), after(id(1, 2)), "d")]));
    assert_eq!(replica.text(), "abcdy");
}

#[test]
fn blocks_that_lie_about_their_place() {
    let before_entry = Link::Beside { left: None, right: Some(id(1, 5)), keyed: true };
    for (link, detail) in [
        (inside(id(1, 1), None), "not a container"),
        (between(id(1, 0), id(1, 4)), "different containers"),
        (between(id(1, 5), id(1, 4)), "different containers"),
        (before_entry, "before an older one"),
    ] {
        assert_invalid(update([block(id(2, 0), link, Kind::Values, &[126])]), detail);
    }
}

#[test]
fn neighbours_in_the_wrong_order_which_would_reload_as_other_text() {
    for right in [id(1, 1), id(1, 2)] {
        let mut live = document();
        let relayed = live.take(&update([text(id(2, 0), between(id(1, 2), right), "d")]));
        assert_eq!(relayed, Some(update([text(id(2, 0), after(id(1, 2)), "d")])));
        assert_eq!([live.text(), replica(&live.snapshot().unwrap()).text()], ["abcd"; 2]);
    }
}

#[test]
fn text_in_an_array_on_which_to_json_hangs() {
    assert_invalid(update([text(id(2, 0), inside(id(1, 3), None), "😀")]), "not a text");
}

#[test]
fn several_values_under_one_key_leave_no_block_without_its_container() {
    let values = Block { len: 3, ..block(id(2, 0), after(id(1, 5)), Kind::Values, &[126; 3]) };
    let mut replica = document();
    replica.take(&update([values]));
    replica.take(&deletion(2, 1..2));
    replica.take(&deletion(1, 4..5));
    let kinds =
        replica.diff(&[(1, 5)].into(), |it| Vec::from_iter(it.blocks.iter().map(|it| it.kind)));
    assert!(kinds.unwrap().iter().all(|&kind| kind == Kind::Deleted));
}

#[test]
fn a_client_listed_twice_is_relayed_as_one_update_that_all_read_alike() {
    let twice = bytes("02 01 0200 04010174 0178 01 0200 04010174 027a79 00");
    let once = update([text(id(2, 0), root("t"), "x"), text(id(2, 1), after(id(2, 0)), "y")]);
    assert_eq!(replica(&[]).take(&twice), Some(once));
}

#[test]
fn other_content_under_known_ids_is_not_relayed() {
    assert_eq!(document().take(&update([text(id(1, 0), root("t"), "xyz")])), None);
}

#[test]
fn a_fault_after_sound_blocks_or_updates_leaves_nothing_behind() {
    let sound = [text(id(1, 6), after(id(1, 2)), "d"), text(id(2, 0), after(id(1, 6)), "e")];
    let unsound = text(id(2, 1), inside(id(1, 0), None), "!");
    let mixed = update(sound.iter().cloned().chain([unsound]));
    let mut replica = document();
    let batch = [deletion(1, 0..1), mixed];
    assert_refused_by(&mut replica, &batch, Cause::Invalid, "not a container");

    let batch = [deletion(1, 0..1), update(sound)];
    assert_eq!(replica.import(&batch), Ok(batch.map(Some).into()));
    assert_eq!(replica.text(), "bcde");
}

#[test]
fn a_fault_after_an_update_that_waits_taints_the_replica() {
    let batch = [deletion(3, 0..1), update([text(id(2, 0), inside(id(1, 0), None), "!")])];
    assert!(matches!(document().import(&batch), Err(ImportError::Tainted(_))));
}

#[test]
fn small_updates_that_unpack_to_much_memory() {
    let limits = Limits { update_size: 4096, ..Limits::default() };
    let mut replica = YjsReplica::load(&[], limits).unwrap();
    let blocks = update((0..1000).map(|clock| Block {
        link: Link::Nowhere,
        ..block(id(2, clock), root("t"), Kind::Deleted, &[])
    }));
    let values =
        update([Block { len: 4000, ..block(id(2, 0), root("a"), Kind::Values, &[126; 4000]) }]);
    let long = update([text(id(2, 0), root("t"), &"x".repeat(4096))]);
    for update in [blocks, values, long] {
        assert_refused_by(
            &mut replica,
            slice::from_ref(&update),
            Cause::TooLarge,
            "update_size is 4096",
        );
    }
}

#[test]
fn an_update_that_takes_quadratic_time_is_given_up() {
    // Each of these is compared with all that stand at the head of the list with a lower client.
    let at_the_head =
        |clients: Range<u64>| update(clients.map(|it| text(id(it, 0), root("t"), "x")));
    let mut replica = replica(&[at_the_head(0..2000)]);
    replica.time_limit = Duration::from_millis(10);
    let result = replica.import(&[at_the_head(2000..50_000)]);
    let Err(ImportError::Tainted(refusal)) = result else { panic!("applied") };
    assert_eq!(refusal.detail, "the update takes more than 10ms to apply");
}
