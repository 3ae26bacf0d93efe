use syncmux_bus::{DocumentKind, Join, PresenceKind, RoomName, Shared};

use super::*;

fn join_error(code: JoinErrorCode) -> Message {
    Message::JoinError { code, message: "why".into() }
}

fn app_error(code: &str) -> JoinErrorCode {
    JoinErrorCode::AppError(Some(code.into()))
}

#[test]
fn each_magic_takes_its_own_seat_on_its_own_lane() {
    let mut bench = Bench::new(Magic::LORO);
    let lanes = [
        (Magic::LORO, Some((DocumentKind::Loro, "mine")), None, "\0"),
        (Magic::YJS, Some((DocumentKind::Yjs, "mine")), None, "\0"),
        (Magic::ENCRYPTED, Some((DocumentKind::Encrypted, "mine")), None, "\0"),
        (Magic::FLOCK, Some((DocumentKind::Opaque, "")), None, "VEVE"),
        (Magic::PERSISTED, Some((DocumentKind::KeyValue, "")), None, ""),
        (Magic::EPHEMERAL, None, Some(PresenceKind::Ephemeral), ""),
        (Magic::AWARENESS, None, Some(PresenceKind::Awareness), ""),
    ];
    for (seat, (magic, document, presence, advertised)) in (0..).map(Seat).zip(lanes) {
        bench.address.magic = magic;
        bench.send(join_request("token", "mine"));
        let mut join = Join::new(RoomName::new("r").unwrap());
        (join.credentials, join.presence) = ("token".into(), presence);
        join.document = document.map(|(kind, _)| kind);
        let mut expected = vec![Command::Join(seat, join)];
        expected.extend(document.map(|(_, from)| Command::Act(seat, Action::Sync(from.into()))));
        assert_eq!(bench.commands(), expected);

        bench.notify(seat, joined());
        if document.is_some() {
            bench.notify(seat, synced("", &[]));
        }
        assert_eq!(bench.heard(), [welcome(advertised)]);
    }
}

#[test]
fn the_answer_names_the_version_that_the_backfill_behind_it_reaches() {
    let mut bench = Bench::new(Magic::LORO);
    let seat = bench.ask_to_join();
    bench.notify(seat, joined());
    bench.notify(seat, Notice::Update(Shared::new("covered".into())));
    assert_eq!(bench.heard(), []);
    bench.notify(seat, synced("ours", &["a", "b"]));
    bench.notify(seat, Notice::Update(Shared::new("c".into())));
    assert_eq!(bench.heard(), [welcome("ours"), doc_update(&["a", "b"]), doc_update(&["c"])]);
}

#[test]
fn a_version_too_large_for_a_message_is_advertised_as_empty() {
    let mut bench = Bench::new(Magic::LORO);
    let seat = bench.ask_to_join();
    bench.notify(seat, joined());
    bench.notify(seat, Notice::Synced(Synced::new(vec![1; MAX_MESSAGE_BYTES].into(), vec![])));
    assert_eq!(bench.heard(), [welcome("\0")]);
}

#[test]
fn a_repeated_join_keeps_the_seat_and_is_answered_afresh() {
    let (mut bench, seat) = Bench::member(Magic::LORO);
    bench.send(join_request("", "newer"));
    assert_eq!(bench.commands(), [Command::Act(seat, Action::Sync("newer".into()))]);
    bench.notify(seat, synced("ours", &[]));
    assert_eq!(bench.heard(), [welcome("ours")]);

    let mut bench = Bench::new(Magic::EPHEMERAL);
    let seat = bench.ask_to_join();
    bench.send(join_request("", ""));
    bench.notify(seat, joined());
    bench.send(join_request("", ""));
    assert_eq!(bench.heard(), [welcome(""), welcome(""), welcome("")]);
    assert_eq!(bench.commands(), [Command::Act(seat, Action::QueryPresence)]);
}

#[test]
fn a_join_with_other_credentials_is_judged_again() {
    let (mut bench, old) = Bench::member(Magic::EPHEMERAL);
    bench.send(join_request("other", ""));
    let [Command::Act(left, Action::Leave), Command::Join(new, _)] = bench.commands()[..] else {
        panic!("the seat was kept")
    };
    assert!(left == old && new != old);
    bench.notify(new, Notice::Refused(because(Cause::Forbidden)));
    assert_eq!(bench.heard(), [join_error(JoinErrorCode::AuthFailed)]);
}

#[test]
fn a_first_join_that_fails_gets_one_join_error_with_the_code_of_its_cause() {
    for (cause, code) in [
        (Cause::Invalid, JoinErrorCode::Unknown),
        (Cause::UnknownVersion("ours".into()), JoinErrorCode::VersionUnknown(Some("ours".into()))),
        (Cause::Forbidden, JoinErrorCode::AuthFailed),
        (Cause::TooLarge, app_error("too_large")),
        (Cause::Busy, app_error("busy")),
        (Cause::Unavailable, app_error("unavailable")),
        (Cause::Damaged, app_error("damaged")),
    ] {
        let why = || because(cause.clone());
        for notices in [
            [Notice::Refused(why()), Notice::Rejected(None, because(Cause::Forbidden))],
            [joined(), Notice::Rejected(None, why())],
            [joined(), Notice::Evicted(why())],
        ] {
            let mut bench = Bench::new(Magic::LORO);
            let seat = bench.ask_to_join();
            notices.into_iter().for_each(|notice| bench.notify(seat, notice));
            bench.wait(60_000);
            assert_eq!(bench.heard(), [join_error(code.clone())]);
        }
    }
}

#[test]
fn an_unknown_version_gives_up_the_seat_and_the_retry_takes_another() {
    let mut bench = Bench::new(Magic::LORO);
    let seat = bench.ask_to_join();
    bench.notify(seat, joined());
    bench.notify(seat, Notice::Rejected(None, because(Cause::UnknownVersion("ours".into()))));
    assert_eq!(bench.commands(), [Command::Act(seat, Action::Leave)]);
    assert_eq!(bench.heard().len(), 1);
    assert_ne!(bench.enter(), seat);
}

#[test]
fn an_address_that_cannot_be_served_is_refused_by_name() {
    let too_long = "the room id has 129 bytes; the limit is 128";
    for (magic, room, code, message) in [
        (Magic(*b"%NEW"), vec![b'r'], JoinErrorCode::Unknown, "%NEW is not served"),
        (Magic::LORO, vec![], JoinErrorCode::Unknown, "the room name is empty"),
        (Magic::LORO, vec![0xff], JoinErrorCode::Unknown, "the room id is not UTF-8"),
        (Magic::LORO, vec![b'r'; 129], app_error("too_large"), too_long),
    ] {
        let mut bench = Bench::new(magic);
        bench.address.room = room.into();
        bench.send(join_request("", ""));
        assert_eq!(bench.heard(), [Message::JoinError { code, message: message.into() }]);
        assert_eq!(bench.commands(), []);
    }
    let mut bench = Bench::new(Magic::LORO);
    bench.address.room = vec![b'r'; 128].into();
    bench.enter();
}

#[test]
fn an_eviction_for_good_is_told_at_once() {
    for (cause, code) in
        [(Cause::Forbidden, RoomErrorCode::Evicted), (Cause::Damaged, RoomErrorCode::Unknown)]
    {
        let (mut bench, seat) = Bench::member(Magic::LORO);
        bench.notify(seat, Notice::Evicted(because(cause)));
        assert_eq!(bench.heard(), [Message::RoomError { code, message: "why".into() }]);
        bench.send(doc_update(&["late"]));
        assert_eq!(bench.heard(), [ack(AckStatus::PermissionDenied)]);
    }
}

#[test]
fn a_member_is_asked_back_once_a_second_for_as_long_as_the_trouble_lasts() {
    let (mut bench, seat) = Bench::member(Magic::LORO);
    bench.notify(seat, Notice::Evicted(because(Cause::Unavailable)));
    for _ in 0..3 {
        bench.wait(999);
        assert_eq!(bench.heard(), []);
        bench.wait(1);
        bench.assert_asked_to_rejoin();
        let seat = bench.ask_to_join();
        bench.notify(seat, Notice::Refused(because(Cause::Unavailable)));
        bench.notify(seat, Notice::Rejected(None, because(Cause::Forbidden)));
    }
    bench.enter();
    assert_eq!(bench.session.deadline(), None);
}

#[test]
fn a_member_that_has_left_is_not_asked_back() {
    let (mut bench, seat) = Bench::member(Magic::LORO);
    bench.notify(seat, Notice::Evicted(because(Cause::Unavailable)));
    bench.send(Message::Leave);
    assert_eq!((bench.session.deadline(), bench.commands()), (None, vec![]));
}

#[test]
fn empty_containers_follow_an_encrypted_backfill() {
    let mut bench = Bench::new(Magic::ENCRYPTED);
    let seat = bench.ask_to_join();
    bench.notify(seat, joined());
    bench.notify(seat, synced("ours", &["records"]));
    assert_eq!(bench.heard(), [welcome("ours"), doc_update(&["records"])]);
    for pause in [50, 200, 750, 3_000, 12_000] {
        bench.wait(pause - 1);
        assert_eq!(bench.heard(), []);
        bench.wait(1);
        assert_eq!(bench.heard(), [doc_update(&["\0"])]);
    }
    assert_eq!(bench.session.deadline(), None);
    assert_eq!(Bench::member(Magic::ENCRYPTED).0.session.deadline(), None);
}
