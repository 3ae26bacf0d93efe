use syncmux_bus::{Presence, Shared};

use super::*;
use crate::outgoing::PAYLOAD_BYTES;

fn header(count: u64, total: u64) -> Message {
    Message::FragmentHeader { batch: BATCH, count, total }
}

fn part(index: u64, data: impl Into<Bytes>) -> Message {
    Message::Fragment { batch: BATCH, index, data: data.into() }
}

#[test]
fn fragments_in_any_order_and_twice_make_one_update() {
    let (mut bench, seat) = Bench::member(Magic::LORO);
    for message in [header(3, 5), part(2, "e"), part(0, "ab"), part(2, "e"), part(1, "cd")] {
        bench.send(message);
    }
    bench.send(part(1, "cd"));
    let update = Action::Update(chunks(&["abcde"]), Some(ReceiptId(0)));
    assert_eq!(bench.commands(), [Command::Act(seat, update)]);
    assert_eq!((bench.heard(), bench.session.deadline()), (vec![], None));
}

#[test]
fn a_faulty_batch_gets_exactly_one_ack() {
    let (invalid, too_large) = (AckStatus::InvalidUpdate, AckStatus::PayloadTooLarge);
    let limit = Limits::default().update_size as u64;
    for (messages, status) in [
        (vec![], invalid),
        (vec![header(0, 0)], invalid),
        (vec![header(u64::MAX, 9)], invalid),
        (vec![header(2, 2), part(2, "a")], invalid),
        (vec![header(2, 2), part(0, "abc")], invalid),
        (vec![header(2, 3), part(0, "a"), part(1, "b")], invalid),
        (vec![header(2, 2), part(0, "a"), part(0, "b")], invalid),
        (vec![header(300, limit + 1)], too_large),
        (vec![header(u64::MAX, u64::MAX)], too_large),
        (vec![header(limit, limit)], too_large),
        (vec![header(2, 1 << 20), part(0, vec![0; MAX_MESSAGE_BYTES])], too_large),
    ] {
        let (mut bench, _) = Bench::member(Magic::LORO);
        messages.into_iter().chain([part(0, "a"), part(1, "b")]).for_each(|it| bench.send(it));
        bench.wait(60_000);
        assert_eq!((bench.heard(), bench.commands()), (vec![ack(status)], vec![]));
    }
}

#[test]
fn a_batch_outside_a_room_is_denied_once() {
    let mut bench = Bench::new(Magic::LORO);
    [header(2, 2), part(0, "a"), part(1, "b")].into_iter().for_each(|it| bench.send(it));
    assert_eq!(bench.heard(), [ack(AckStatus::PermissionDenied)]);

    bench.enter();
    [header(1, 1), Message::Leave, part(0, "a")].into_iter().for_each(|it| bench.send(it));
    assert_eq!(bench.heard(), [ack(AckStatus::PermissionDenied)]);
}

#[test]
fn unfinished_batches_are_bounded_in_number_and_in_bytes() {
    let limits = Limits::default();
    for (allowed, total) in [(limits.fragmented_updates, 2), (2, limits.update_size as u64 / 2)] {
        let (mut bench, _) = Bench::member(Magic::LORO);
        for number in 0..allowed as u64 {
            let batch = BatchId(number.to_be_bytes());
            bench.send(Message::FragmentHeader { batch, count: 2, total });
        }
        bench.send(header(2, 2));
        assert_eq!(bench.heard(), [ack(AckStatus::RateLimited)]);
    }
}

#[test]
fn a_trickle_times_out_after_ten_seconds_and_a_rejoin_makes_up_for_it() {
    let (mut bench, _) = Bench::member(Magic::LORO);
    bench.send(header(2, 2));
    bench.wait(9_999);
    bench.send(part(0, "a"));
    assert_eq!(bench.heard(), []);
    bench.wait(1);
    bench.send(part(1, "b"));
    assert_eq!((bench.heard(), bench.commands()), (vec![ack(AckStatus::FragmentTimeout)], vec![]));
    bench.wait(1_000);
    bench.assert_asked_to_rejoin();
}

#[test]
fn a_slow_upload_that_makes_progress_does_not_time_out() {
    let (mut bench, _) = Bench::member(Magic::LORO);
    bench.send(header(3, 3 * PAYLOAD_BYTES as u64));
    for index in 0..3 {
        bench.wait(9_000);
        bench.send(part(index, vec![0; PAYLOAD_BYTES]));
    }
    assert_eq!((bench.heard(), bench.commands().len()), (vec![], 1));
}

#[test]
fn large_updates_and_presence_go_out_in_fragments() {
    let data = Bytes::from(vec![7; PAYLOAD_BYTES + 1]);
    for (magic, notice) in [
        (Magic::LORO, Notice::Update(Shared::new(data.clone()))),
        (Magic::EPHEMERAL, Notice::Presence(Shared::new(Presence::new(data.clone())))),
    ] {
        let (mut bench, seat) = Bench::member(magic);
        bench.notify(seat, notice);
        let expected = [header(2, data.len() as u64), part(0, data.slice(1..)), part(1, "\x07")];
        assert!(bench.heard() == expected);
    }
}

#[test]
fn a_client_that_gave_up_on_our_fragments_is_asked_to_rejoin() {
    let (mut bench, seat) = Bench::member(Magic::LORO);
    bench.notify(seat, Notice::Update(Shared::new(vec![7; PAYLOAD_BYTES + 1].into())));
    assert_eq!(bench.heard().len(), 3);
    bench.send(ack(AckStatus::FragmentTimeout));
    bench.wait(1_000);
    bench.assert_asked_to_rejoin();
}
