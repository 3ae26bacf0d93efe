use bytes::Bytes;
use proptest::{prelude::*, test_runner::RngSeed};
use syncmux_bus::Cause;

use super::{
    awareness::State,
    ephemeral_codec::{self as codec, Write},
    table::LIFETIME,
    *,
};

const ANN: MemberId = MemberId(1);
const BOB: MemberId = MemberId(2);

fn open(kind: PresenceKind) -> Box<dyn Board> {
    board(kind, &Limits { presence_size: 1000, nesting: 4, ..Limits::default() }).unwrap()
}

fn later(now: Now) -> Now {
    Now { instant: now.instant + LIFETIME, ..now }
}

fn aware(client: u64, clock: i64, json: &str) -> Presence {
    awareness::encode(&[State { client, clock, json: Some(json.as_bytes()) }])
}

fn key(name: &str, value: Option<&[u8]>, unix_millis: i64) -> Presence {
    Presence::new(codec::encode(&[Write { key: name.as_bytes(), value, unix_millis }]))
}

fn presences(notices: impl IntoIterator<Item = Notice>) -> Vec<Presence> {
    let presence = |notice| match notice {
        Notice::Presence(presence) => Presence::clone(&presence),
        other => panic!("{other:?}"),
    };
    notices.into_iter().map(presence).collect()
}

fn heard(changes: Vec<Change>, audience: Audience) -> Vec<Presence> {
    assert!(changes.iter().all(|change| change.audience == audience), "{changes:?}");
    presences(changes.into_iter().map(|change| change.notice))
}

fn relayed(board: &mut dyn Board, from: MemberId, presence: &Presence, now: Now) -> Vec<Presence> {
    heard(board.post(from, presence, now).unwrap(), Audience::Besides(from))
}

#[test]
fn awareness_relays_only_what_clients_would_accept() {
    let (mut board, now) = (open(PresenceKind::Awareness), Now::read());
    for (clock, json, is_news) in [
        (0, "{}", false),
        (2, "{}", true),
        (2, "{}", false),
        (1, "null", false),
        (2, "null", true),
        (2, "null", false),
        (3, "[1]", true),
    ] {
        let sent = aware(7, clock, json);
        let expected = Vec::from_iter(is_news.then(|| sent.clone()));
        assert_eq!(relayed(&mut *board, ANN, &sent, now), expected, "{clock} {json}");
    }
    assert_eq!(presences(board.current(BOB, now)), [aware(7, 3, "[1]")]);
    assert_eq!(presences(board.current(BOB, later(now))), []);
}

#[test]
fn a_leaver_takes_its_own_awareness_along_and_is_told_so_when_it_returns() {
    let (mut board, now) = (open(PresenceKind::Awareness), Now::read());
    relayed(&mut *board, ANN, &aware(7, 5, "{}"), now);
    relayed(&mut *board, BOB, &aware(7, 5, "{}"), now);
    assert_eq!(heard(board.leave(BOB, Departure::Lost, now), Audience::All), []);
    assert_eq!(heard(board.leave(ANN, Departure::Lost, now), Audience::All), [aware(7, 5, "null")]);

    let returning = board.post(MemberId(3), &aware(7, 5, "{}"), now).unwrap();
    assert_eq!(heard(returning, Audience::Only(MemberId(3))), [aware(7, 5, "null")]);
}

#[test]
fn awareness_that_would_make_a_client_throw_is_not_relayed() {
    let mut board = open(PresenceKind::Awareness);
    for bad in [aware(1, 1, "{"), aware(1, 1, "")] {
        assert_eq!(board.post(ANN, &bad, Now::read()).unwrap_err().cause, Cause::Invalid);
    }
    for unsafe_integer in [aware(1 << 53, 1, "1"), aware(1, 1 << 53, "1")] {
        assert_eq!(relayed(&mut *board, ANN, &unsafe_integer, Now::read()), []);
    }
}

#[test]
fn only_a_strictly_later_ephemeral_write_wins() {
    let (mut board, now) = (open(PresenceKind::Ephemeral), Now::read());
    let observed = hex::decode("010161010302a2d8b290d268").unwrap();
    let [Write { key: b"a", value: Some([3, 2]), unix_millis }] =
        codec::decode(&observed, 0).unwrap()[..]
    else {
        panic!("not a = 1");
    };
    let set = Presence::new(observed.clone().into());
    assert_eq!(relayed(&mut *board, ANN, &set, now), [set]);
    assert_eq!(relayed(&mut *board, BOB, &key("a", None, unix_millis), now), []);
    let delete = key("a", None, unix_millis + 1);
    assert_eq!(relayed(&mut *board, BOB, &delete, now), std::slice::from_ref(&delete));

    assert_eq!(presences(board.current(BOB, later(now))), [delete]);
    board.leave(BOB, Departure::Lost, now);
    assert_eq!(presences(board.current(BOB, later(now))), []);
}

#[test]
fn ephemeral_values_nest_up_to_the_limit() {
    let mut board = open(PresenceKind::Ephemeral);
    let nested = |depth| key("k", Some(&[[5, 1].repeat(depth), vec![0]].concat()), 1);
    assert!(board.post(ANN, &nested(4), Now::read()).is_ok());
    let refusal = board.post(ANN, &nested(5), Now::read()).unwrap_err();
    assert!(refusal.detail.contains("limits.nesting"), "{refusal}");
}

#[test]
fn a_full_board_refuses_growth_until_entries_go_stale() {
    let (mut board, now) = (open(PresenceKind::Awareness), Now::read());
    let big = format!("{:?}", "x".repeat(600));
    relayed(&mut *board, ANN, &aware(1, 1, &big), now);
    assert_eq!(relayed(&mut *board, ANN, &aware(1, 2, &big), now).len(), 1);
    let refusal = board.post(BOB, &aware(2, 1, &big), now).unwrap_err();
    assert!(refusal.detail.contains("limits.presence_size"), "{refusal}");
    assert_eq!(relayed(&mut *board, BOB, &aware(2, 1, &big), later(now)).len(), 1);
}

#[test]
fn the_time_of_heads_always_rises() {
    let (mut board, now) = (open(PresenceKind::Heads), Now { unix_millis: 100, ..Now::read() });
    let mut post = |clock| {
        let heads = Presence::keyed("disk".into(), clock, Bytes::new());
        relayed(&mut *board, ANN, &heads, now).pop().and_then(|heads| heads.clock)
    };
    let clocks = [None, None, Some(101), Some(200), None].map(&mut post);
    assert_eq!(clocks, [Some(100), Some(101), None, Some(200), Some(201)]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

    #[test]
    fn awareness_round_trips(client in 0..1u64 << 53, clock in 0..1i64 << 53, text: Option<String>) {
        let json = text.map(|text| serde_json::to_vec(&text).unwrap());
        let state = State { client, clock, json: json.as_deref() };
        let update = awareness::encode(&[state, state]).data;
        prop_assert_eq!(awareness::decode(&update), Ok(vec![state, state]));
    }

    #[test]
    fn ephemeral_writes_round_trip(key: String, set: bool, unix_millis: i64) {
        let write = Write { key: key.as_bytes(), value: set.then_some(&[6, 1, 0, 1, 1]), unix_millis };
        let update = codec::encode(&[write, write]);
        prop_assert_eq!(codec::decode(&update, 1), Ok(vec![write, write]));
    }

    #[test]
    fn loro_reads_every_ephemeral_value_that_we_pass_on(value in prop::collection::vec(0..10u8, 0..7)) {
        let update = key("k", Some(&value), 1).data;
        if codec::decode(&update, 4).is_ok() {
            prop_assert_eq!(loro::awareness::EphemeralStore::new(1).apply(&update), Ok(()));
        }
    }

    #[test]
    fn any_bytes_are_taken_or_leave_a_board_empty(bytes in prop::collection::vec(0..9u8, 0..12)) {
        for kind in [PresenceKind::Awareness, PresenceKind::Ephemeral] {
            let (mut board, now) = (open(kind), Now::read());
            if board.post(ANN, &Presence::new(bytes.clone().into()), now).is_err() {
                prop_assert_eq!(presences(board.current(BOB, now)), []);
            }
        }
    }
}
