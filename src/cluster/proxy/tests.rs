use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::{Event, Join, Joined, Permission, RoomName, Seat, Synced};

use super::*;
use crate::{
    config::Limits,
    connection::{Credit, Outbox},
    room::{Actor, Address, Errand, Routed, Task},
};

struct Sender(Address, Arc<Outbox>);

impl Sender {
    fn new() -> Self {
        let outbox = Arc::new(Outbox::new(&Limits::default()));
        Self(Address::new(Seat(0), Arc::clone(&outbox)), outbox)
    }

    /// One whose join the host has granted.
    fn seated(proxy: &mut Proxy) -> Self {
        let sender = Self::new();
        sender.join(proxy);
        finish(proxy);
        sender.is_told(proxy, Notice::Joined(Joined::new(Permission::Write, Bytes::new())));
        assert!(matches!(sender.heard()[..], [Notice::Joined(_)]));
        sender
    }

    fn post(&self, proxy: &mut Proxy, request: Request) {
        proxy.admit(vec![Letter { from: self.0.clone(), request, credit: Credit::free(&self.1) }]);
    }

    fn join(&self, proxy: &mut Proxy) {
        self.post(proxy, Request::Join(Box::new(Join::new(RoomName::new("room").unwrap()))));
    }

    fn write(&self, proxy: &mut Proxy, receipt: u64) {
        self.post(proxy, Request::Act(Action::Update(Vec::new(), Some(ReceiptId(receipt)))));
    }

    fn ask(&self, proxy: &mut Proxy) {
        self.post(proxy, Request::Errand(None, Box::new(Errand::Task(Actor::Admin, Task::Delete))));
    }

    fn is_told(&self, proxy: &mut Proxy, notice: Notice) {
        proxy.hear(Answer::Notice(vec![self.0.id()], notice, Delivery::Reply));
    }

    fn heard(&self) -> Vec<Notice> {
        let notice = |event| match event {
            Event::Notice(_, notice) => notice,
            event => panic!("{event:?}"),
        };
        self.1.take().map(notice).collect()
    }
}

fn send(proxy: &mut Proxy) -> Vec<(SeatId, u64, Request)> {
    let letter = |item| match item {
        Item::Letter { seat, number, request, .. } => (seat, number, request),
        _ => panic!("a proxy sends only letters"),
    };
    proxy.unsent(0).map(letter).collect()
}

/// Has the host be done with all that was unsent, and returns that.
fn finish(proxy: &mut Proxy) -> Vec<Request> {
    let sent = send(proxy);
    sent.iter().for_each(|&(_, number, _)| proxy.hear(Answer::Done(number)));
    sent.into_iter().map(|(.., request)| request).collect()
}

fn away() -> Refusal {
    Refusal::new(Cause::Unavailable, "away")
}

#[test]
fn the_next_host_gets_the_writes_that_have_no_receipt_and_no_others() {
    let proxy = &mut Proxy::default();
    let ann = Sender::seated(proxy);
    ann.write(proxy, 1);
    ann.write(proxy, 2);
    finish(proxy);
    ann.write(proxy, 3);
    ann.write(proxy, 4);
    send(proxy);
    [1, 3].into_iter().for_each(|id| ann.is_told(proxy, Notice::Receipt(ReceiptId(id))));

    proxy.lose_host(true);
    let again = finish(proxy);
    assert!(matches!(again[0], Request::Resume(_)));
    let receipts: Vec<_> = again[1..].iter().map(Request::receipt).collect();
    assert_eq!(receipts, [2, 4].map(|id| Some(ReceiptId(id))));
    assert_eq!(ann.heard(), [1, 3].map(|id| Notice::Receipt(ReceiptId(id))));
}

#[test]
fn a_question_is_asked_once_of_each_host_until_it_is_answered() {
    let proxy = &mut Proxy::default();
    let ann = Sender::seated(proxy);
    ann.post(proxy, Request::Act(Action::Sync("1".into())));
    send(proxy);
    // The first host is not done with it, and the second is.
    for _ in 0..2 {
        proxy.lose_host(true);
        let again = finish(proxy);
        assert!(
            matches!(&again[..], [Request::Resume(_), Request::Act(Action::Sync(it))] if it == "1")
        );
    }
    ann.is_told(proxy, Notice::Synced(Synced::new("2".into(), Vec::new())));
    proxy.lose_host(true);
    assert!(matches!(&finish(proxy)[..], [Request::Resume(it)] if it.version == "2"));
}

#[test]
fn an_errand_is_sent_again_only_if_it_cannot_have_been_run() {
    for has_failed in [false, true] {
        let proxy = &mut Proxy::default();
        let [answered, sent, unsent] = [(); 3].map(|()| Sender::new());
        answered.ask(proxy);
        sent.ask(proxy);
        send(proxy);
        answered.is_told(proxy, Notice::Receipt(ReceiptId(0)));
        unsent.ask(proxy);

        proxy.lose_host(has_failed);
        let again: Vec<_> = send(proxy).into_iter().map(|(seat, ..)| seat).collect();
        assert_eq!(again, [sent.0.id(), unsent.0.id()][usize::from(has_failed)..]);
        assert_eq!(matches!(sent.heard()[..], [Notice::Rejected(..)]), has_failed);
        assert_eq!(answered.heard(), [Notice::Receipt(ReceiptId(0))]);
    }
}

#[test]
fn seats_go_to_the_next_host_in_the_order_in_which_they_came() {
    let proxy = &mut Proxy::default();
    let seats: Vec<_> = (0..20).map(|_| Sender::seated(proxy).0.id()).collect();
    proxy.lose_host(false);
    assert_eq!(proxy.hand_over().iter().map(|it| it.from.id()).collect::<Vec<_>>(), seats);
    assert!(proxy.is_empty());
}

#[test]
fn a_seat_that_has_ended_leaves_nothing_behind() {
    let proxy = &mut Proxy::default();
    let (evicted, leaver) = (Sender::seated(proxy), Sender::seated(proxy));
    evicted.is_told(proxy, Notice::Evicted(away()));
    leaver.write(proxy, 1);
    leaver.post(proxy, Request::Act(Action::Leave));
    assert!(matches!(finish(proxy)[..], [Request::Lost, _, _]));
    assert!(!proxy.is_empty());

    leaver.is_told(proxy, Notice::Receipt(ReceiptId(1)));
    assert_eq!(leaver.heard(), [Notice::Receipt(ReceiptId(1))]);
    assert!(proxy.is_empty() && proxy.owed.is_empty());
}

#[test]
fn nothing_waits_for_an_answer_that_only_a_member_would_get() {
    let proxy = &mut Proxy::default();
    let pipe = Sender::new();
    pipe.post(proxy, Request::Routed(Routed::Converse));
    pipe.post(proxy, Request::Routed(Routed::Confirm(ReceiptId(1))));
    finish(proxy);
    assert!(proxy.is_empty());
}

#[test]
fn giving_up_answers_everyone() {
    let proxy = &mut Proxy::default();
    let (member, joiner, asker) = (Sender::seated(proxy), Sender::new(), Sender::new());
    member.write(proxy, 7);
    joiner.join(proxy);
    asker.ask(proxy);
    proxy.lose_host(true);
    proxy.give_up(&away());

    let rejected = |id| Notice::Rejected(Some(ReceiptId(id)), away());
    assert_eq!(member.heard(), [Notice::Evicted(away()), rejected(7)]);
    assert_eq!(joiner.heard(), [Notice::Refused(away())]);
    assert_eq!(asker.heard(), [rejected(0)]);
    assert!(proxy.is_empty());
}
