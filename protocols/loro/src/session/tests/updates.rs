use syncmux_bus::{Presence, Shared};

use super::*;

#[test]
fn the_ack_waits_for_the_receipt_and_outlives_the_seat() {
    let (mut bench, seat) = Bench::member(Magic::LORO);
    bench.send(doc_update(&["a", "b"]));
    bench.send(Message::Leave);
    let update = Action::Update(chunks(&["a", "b"]), Some(ReceiptId(0)));
    assert_eq!(bench.commands(), [Command::Act(seat, update), Command::Act(seat, Action::Leave)]);
    bench.notify(seat, Notice::Update(Shared::new("late".into())));
    assert_eq!(bench.heard(), []);
    bench.notify(seat, Notice::Receipt(ReceiptId(0)));
    assert_eq!(bench.heard(), [ack(AckStatus::Ok)]);
}

#[test]
fn a_batch_outside_a_room_is_denied_and_an_empty_one_inside_is_fine() {
    let mut bench = Bench::new(Magic::LORO);
    bench.send(doc_update(&["early"]));
    assert_eq!(bench.heard(), [ack(AckStatus::PermissionDenied)]);
    bench.enter();
    bench.send(doc_update(&[]));
    assert_eq!((bench.heard(), bench.commands()), (vec![ack(AckStatus::Ok)], vec![]));
}

#[test]
fn each_cause_has_its_status_and_only_a_passing_one_brings_a_rejoin() {
    for (cause, status, rejoin) in [
        (Cause::Invalid, AckStatus::InvalidUpdate, false),
        (Cause::TooLarge, AckStatus::PayloadTooLarge, false),
        (Cause::Forbidden, AckStatus::PermissionDenied, false),
        (Cause::Damaged, AckStatus::AppError, false),
        (Cause::Busy, AckStatus::RateLimited, true),
        (Cause::Unavailable, AckStatus::Unknown, true),
    ] {
        let (mut bench, seat) = Bench::member(Magic::LORO);
        // The second refusal must not put off the rejoin.
        for _ in 0..2 {
            let receipt = bench.submit();
            bench.notify(seat, Notice::Rejected(Some(receipt), because(cause.clone())));
            assert_eq!(bench.heard(), [ack(status)]);
            bench.wait(500);
        }
        if rejoin {
            bench.assert_asked_to_rejoin();
            assert_eq!(bench.commands(), [Command::Act(seat, Action::Leave)]);
        }
        bench.wait(60_000);
        assert_eq!((bench.heard(), bench.session.deadline()), (vec![], None));
    }
}

#[test]
fn a_batch_of_presence_gets_one_ack_with_its_first_refusal() {
    let (mut bench, seat) = Bench::member(Magic::AWARENESS);
    bench.send(doc_update(&["a", "b", "c"]));
    let receipt = ReceiptId(0);
    let action = |data| Command::Act(seat, Action::Presence(Presence::new(data), Some(receipt)));
    assert_eq!(bench.commands(), ["a", "b", "c"].map(Bytes::from).map(action));
    bench.notify(seat, Notice::Rejected(Some(receipt), because(Cause::Busy)));
    bench.notify(seat, Notice::Rejected(Some(receipt), because(Cause::Invalid)));
    bench.notify(seat, Notice::Receipt(receipt));
    bench.wait(60_000);
    assert_eq!(bench.heard(), [ack(AckStatus::RateLimited)]);
}

#[test]
fn members_share_the_frames_of_an_update() {
    let update = Shared::new(Bytes::from("update"));
    let [first, second] = [(); 2].map(|()| {
        let (mut bench, seat) = Bench::member(Magic::LORO);
        bench.notify(seat, Notice::Update(update.clone()));
        bench.cx.frames.pop_front().unwrap()
    });
    assert_eq!(first.payload().as_ptr(), second.payload().as_ptr());
}

#[test]
fn a_message_may_fill_the_ceiling_but_not_pass_it() {
    let (mut bench, _) = Bench::member(Magic::LORO);
    let envelope = 19;
    let of_size =
        |size| Message::DocUpdate { updates: vec![vec![0; size - envelope].into()], batch: BATCH };
    bench.send(of_size(MAX_MESSAGE_BYTES));
    assert_eq!((bench.heard(), bench.commands().len()), (vec![], 1));
    bench.send(of_size(MAX_MESSAGE_BYTES + 1));
    assert_eq!((bench.heard(), bench.commands()), (vec![ack(AckStatus::PayloadTooLarge)], vec![]));

    let credentials = vec![0; MAX_MESSAGE_BYTES].into();
    bench.send(Message::JoinRequest { credentials, version: Bytes::new() });
    let code = JoinErrorCode::AppError(Some("too_large".into()));
    let message = "a message may have at most 262144 bytes".into();
    assert_eq!(bench.heard(), [Message::JoinError { code, message }]);
}
