use syncmux_bus::{
    Command, Context, Event, FrontEnd, Joined, Opening, Permission, Presence, ReceiptId, RoomName,
    Session, Shared,
};

use super::*;
use crate::{
    Loro,
    codec::{BatchId, RoomErrorCode},
    outgoing::PAYLOAD_BYTES,
};

const SEAT: Seat = Seat(7);
const LORO: Channel = Channel::Document(DocumentKind::Loro);
const JOINED: &str = "254c4f52 0172 01 057772697465 0100 00";
const UPDATE_SIZE: usize = 1 << 20;
const BATCH: BatchId = BatchId([9; 8]);

struct Rig {
    client: Box<dyn Client>,
    cx: ClientContext,
}

impl Rig {
    fn open(channel: Channel, token: &'static str) -> Self {
        let mut dial = Dial::new("edge".into(), "http://origin".into());
        (dial.token, dial.limits.update_size) = (token.into(), UPDATE_SIZE);
        let mut cx = ClientContext::new(Instant::now());
        let mut client = Loro.client_side().unwrap().open(&dial, &mut cx);
        client.handle_join(SEAT, Join::on(RoomName::new("r").unwrap(), channel), &mut cx);
        Self { client, cx }
    }

    fn asking() -> Self {
        let mut rig = Self::open(LORO, "");
        rig.act(Action::Sync(Bytes::new()));
        assert_eq!(rig.sent(), [bytes("254c4f52 0172 00 00 0100")]);
        rig
    }

    fn live() -> Self {
        let mut rig = Self::asking();
        rig.hear(bytes(JOINED));
        rig.hear(PONG.into());
        rig.sent();
        rig
    }

    fn act(&mut self, action: Action) {
        self.client.handle_action(SEAT, action, &mut self.cx);
    }

    /// As on a stream, where text is unmarked.
    fn hear(&mut self, frame: Bytes) -> Vec<Notice> {
        self.client.handle_frame(Frame::Binary(frame), &mut self.cx);
        self.notices()
    }

    fn receive(&mut self, message: Message) -> Vec<Notice> {
        let address = Address { magic: Magic::LORO, room: "r".into() };
        self.hear(message.encode(&address).payload().clone())
    }

    fn notices(&mut self) -> Vec<Notice> {
        self.cx.notices.drain(..).map(|(_, notice)| notice).collect()
    }

    fn sent(&mut self) -> Vec<Bytes> {
        self.cx.frames.drain(..).map(|frame| frame.payload().clone()).collect()
    }

    fn batches(&mut self) -> Vec<BatchId> {
        let batch = |frame| match Message::decode(&frame) {
            Ok((_, Message::DocUpdate { batch, .. })) => Some(batch),
            _ => None,
        };
        self.sent().into_iter().filter_map(batch).collect()
    }

    fn wait(&mut self, seconds: u64) {
        let end = self.cx.now + Duration::from_secs(seconds);
        while let Some(due) = self.client.deadline().filter(|&due| due <= end)
            && self.cx.failure.is_none()
        {
            assert!(due > self.cx.now, "the deadline did not move");
            self.cx.now = due;
            self.client.handle_timeout(&mut self.cx);
        }
        self.cx.now = end;
    }

    fn failure(&self) -> Option<Cause> {
        self.cx.failure.clone().map(|why| why.cause)
    }

    /// Hands our frames to `server` and its room's `notices` after them, then takes its frames.
    fn exchange(&mut self, server: &mut dyn Session, notices: Vec<Notice>) -> Vec<Command> {
        let mut cx = Context::new(self.cx.now);
        self.cx.frames.drain(..).for_each(|frame| server.handle_frame(frame, &mut cx));
        notices.into_iter().for_each(|it| server.handle_event(Event::Notice(Seat(0), it), &mut cx));
        cx.frames.into_iter().for_each(|frame| self.client.handle_frame(frame, &mut self.cx));
        cx.commands.into()
    }
}

fn bytes(text: &str) -> Bytes {
    hex::decode(text.replace(' ', "")).unwrap().into()
}

fn server() -> Box<dyn Session> {
    Loro.open(&Opening::new("disk".into()), &mut Context::new(Instant::now()))
}

fn joined(version: &str) -> Notice {
    Notice::Joined(Joined::new(Permission::Write, bytes(version)))
}

fn synced(version: &str, updates: Vec<Bytes>) -> Notice {
    Notice::Synced(Synced::new(bytes(version), updates))
}

fn edit(receipt: u64) -> Action {
    Action::Update(vec!["edit".into()], Some(ReceiptId(receipt)))
}

fn doc_update(update: Bytes) -> Message {
    Message::DocUpdate { updates: vec![update], batch: BATCH }
}

#[test]
fn a_backfill_lies_between_joined_and_synced_even_if_it_comes_early() {
    let mut rig = Rig::asking();
    let update = |text: &'static str| Notice::Update(Shared::new(text.into()));
    assert_eq!(rig.receive(doc_update("early".into())), []);
    assert_eq!(rig.hear(bytes(JOINED)), [joined("00"), update("early")]);
    assert_eq!(rig.cx.frames, [Frame::Text(PING.into())]);
    assert_eq!(rig.receive(doc_update("late".into())), [update("late")]);
    assert_eq!(
        rig.receive(doc_update(bytes("6c6f726f 000000000000000000000000 587c7be2 0004"))),
        []
    );
    assert_eq!(rig.hear(PONG.into()), [synced("00", vec![])]);
    assert_eq!([rig.hear(PONG.into()), rig.hear(bytes(JOINED))], [[], []], "nobody asked");

    rig.act(Action::Sync(bytes("010104")));
    assert_eq!(rig.hear(bytes(JOINED)), []);
    assert_eq!(rig.hear(PONG.into()), [synced("00", vec![])]);
}

#[test]
fn the_pong_of_a_keepalive_ends_no_backfill() {
    let mut rig = Rig::asking();
    rig.wait(25);
    rig.hear(bytes(JOINED));
    assert_eq!(rig.sent(), [PING, PING]);
    assert_eq!(rig.hear(PONG.into()), []);
    assert_eq!(rig.hear(PONG.into()), [synced("00", vec![])]);
}

#[test]
fn pings_are_answered_and_a_silent_server_is_given_up() {
    let mut rig = Rig::live();
    rig.hear(PING.into());
    rig.wait(74);
    assert_eq!((rig.sent(), rig.failure()), (vec![PONG.into(), PING.into()], None));
    rig.wait(1);
    assert_eq!(rig.failure(), Some(Cause::Unavailable));
}

#[test]
fn actions_wait_for_the_join_and_are_answered_in_order() {
    let mut rig = Rig::asking();
    let half = Bytes::from(vec![1; PAYLOAD_BYTES / 2]);
    rig.act(Action::Update(vec![half.clone(), half], Some(ReceiptId(1))));
    rig.act(edit(2));
    assert!(rig.sent().is_empty());
    rig.hear(bytes(JOINED));
    let [first, second, third] = rig.batches()[..] else { panic!("three batches") };
    assert_eq!(rig.receive(Message::Ack { batch: first, status: AckStatus::Ok }), []);
    assert_eq!(rig.receive(Message::Ack { batch: third, status: AckStatus::RateLimited }), []);
    let busy = Refusal::new(Cause::Busy, "the server refused an update: rate_limited");
    assert_eq!(
        rig.receive(Message::Ack { batch: second, status: AckStatus::Ok }),
        [Notice::Receipt(ReceiptId(1)), Notice::Rejected(Some(ReceiptId(2)), busy)]
    );
}

#[test]
fn an_unknown_version_is_retried_once_without_one() {
    let mut rig = Rig::asking();
    let error =
        Message::JoinError { code: JoinErrorCode::VersionUnknown(None), message: "?".into() };
    assert_eq!(rig.receive(error.clone()), []);
    assert_eq!(rig.sent(), [bytes("254c4f52 0172 00 00 00")]);
    let why = Refusal::new(Cause::UnknownVersion(Bytes::new()), "?");
    assert_eq!(rig.receive(error), [Notice::Refused(why)]);
}

#[test]
fn an_eviction_rejects_what_is_pending_and_ends_no_backfill() {
    let message = || "why".to_owned();
    for (error, cause) in [
        (
            Message::RoomError { code: RoomErrorCode::Rejoin, message: message() },
            Cause::Unavailable,
        ),
        (Message::RoomError { code: RoomErrorCode::Evicted, message: message() }, Cause::Forbidden),
        (Message::JoinError { code: JoinErrorCode::Unknown, message: message() }, Cause::Invalid),
    ] {
        let (mut rig, why) = (Rig::asking(), Refusal::new(cause, "why"));
        rig.hear(bytes(JOINED));
        rig.act(edit(1));
        let rejected = Notice::Rejected(Some(ReceiptId(1)), why.clone());
        assert_eq!(rig.receive(error), [Notice::Evicted(why), rejected]);
        assert_eq!(rig.hear(PONG.into()), []);
    }
}

#[test]
fn leaving_is_said_and_late_frames_are_passed_over() {
    let mut rig = Rig::live();
    rig.receive(Message::FragmentHeader { batch: BATCH, count: 2, total: 2 });
    rig.act(Action::Leave);
    assert_eq!(rig.sent(), [bytes("254c4f52 0172 07")]);
    assert_eq!(rig.receive(doc_update("late".into())), []);
    rig.wait(10);
    assert_eq!(rig.failure(), None);
}

#[test]
fn bad_input_fails_the_connection_with_its_cause() {
    let header = |total| Message::FragmentHeader { batch: BATCH, count: 2, total };
    for (message, cause) in [
        (header(UPDATE_SIZE as u64 + 1), Cause::TooLarge),
        (header(2), Cause::Unavailable),
        (Message::Fragment { batch: BATCH, index: 0, data: "x".into() }, Cause::Invalid),
        (doc_update(vec![1; MAX_MESSAGE_BYTES].into()), Cause::TooLarge),
        (Message::Leave, Cause::Invalid),
    ] {
        let mut rig = Rig::live();
        assert_eq!(rig.receive(message), []);
        rig.wait(10);
        assert_eq!(rig.failure(), Some(cause));
    }
    let mut rig = Rig::live();
    rig.hear(bytes("254c4f52 01"));
    assert_eq!(rig.failure(), Some(Cause::Invalid));
}

#[test]
fn what_waits_for_the_server_is_bounded() {
    let (mut early, mut held, mut unconfirmed) = (Rig::asking(), Rig::asking(), Rig::live());
    let part = Bytes::from(vec![1; UPDATE_SIZE / 8]);
    for _ in 0..9 {
        assert_eq!([early.failure(), held.failure()], [None, None]);
        early.receive(doc_update(part.clone()));
        held.act(Action::Update(vec![part.clone()], None));
    }
    assert_eq!([early.failure(), held.failure()], [Some(Cause::TooLarge), Some(Cause::Busy)]);
    (0..=uploads::MAX_UPLOADS as u64).for_each(|id| unconfirmed.act(edit(id)));
    assert_eq!(unconfirmed.failure(), Some(Cause::Busy));
}

#[test]
fn every_channel_reaches_our_own_server_with_the_token() {
    for &channel in Side.channels().iter().chain(Side.further_channels()) {
        let mut rig = Rig::open(channel, "secret");
        rig.act(Action::Sync(Bytes::new()));
        let mut join = Join::on(RoomName::new("r").unwrap(), channel);
        join.credentials = "secret".into();
        assert_eq!(rig.exchange(&mut *server(), vec![])[0], Command::Join(Seat(0), join));
    }
}

#[test]
fn our_own_servers_refusals_keep_their_cause_and_words() {
    for cause in
        [Cause::Forbidden, Cause::Busy, Cause::Unavailable, Cause::TooLarge, Cause::Damaged]
    {
        let (mut rig, refused) = (Rig::open(LORO, ""), Notice::Refused(Refusal::new(cause, "why")));
        rig.act(Action::Sync(Bytes::new()));
        rig.exchange(&mut *server(), vec![refused.clone()]);
        assert_eq!(rig.notices(), [refused]);
    }
}

#[test]
fn large_updates_cross_to_and_from_our_own_server() {
    let (mut rig, mut server) = (Rig::open(LORO, ""), server());
    let large: Bytes = (0..600_000).map(|n| (n % 251) as u8).collect();
    rig.act(Action::Sync(Bytes::new()));
    rig.act(Action::Update(vec![large.clone()], Some(ReceiptId(5))));
    rig.exchange(&mut *server, vec![joined("010104"), synced("010104", vec![large.clone()])]);
    assert!(rig.notices() == [joined("010104"), Notice::Update(Shared::new(large.clone()))]);
    let commands = rig.exchange(&mut *server, vec![Notice::Receipt(ReceiptId(0))]);
    assert!(commands == [Command::Act(Seat(0), Action::Update(vec![large], Some(ReceiptId(0))))]);
    assert_eq!(rig.notices(), [synced("010104", vec![]), Notice::Receipt(ReceiptId(5))]);
}

#[test]
fn presence_crosses_to_and_from_our_own_server() {
    let (mut rig, mut server) =
        (Rig::open(Channel::Presence(PresenceKind::Ephemeral), ""), server());
    assert_eq!(rig.cx.frames, [Frame::Binary(bytes("25455048 0172 00 00 00"))]);
    let state = Presence::new(bytes("01 0161 01 0302 a2d8b290d268"));
    let heard = Notice::Presence(Shared::new(state.clone()));
    rig.act(Action::Presence(state.clone(), None));
    let blank = Notice::Presence(Shared::new(Presence::new(bytes("00"))));
    rig.exchange(&mut *server, vec![joined(""), blank, heard.clone()]);
    assert_eq!(rig.notices(), [joined(""), heard]);
    let commands = rig.exchange(&mut *server, vec![Notice::Receipt(ReceiptId(0))]);
    assert_eq!(commands, [Command::Act(Seat(0), Action::Presence(state, Some(ReceiptId(0))))]);
    assert_eq!(rig.notices(), []);
}
