//! The session between a scripted peer and a scripted gateway, on virtual time.

mod fragments;
mod membership;
mod updates;

use std::time::Duration;

use syncmux_bus::{Action, Command, FrontEnd, Joined, Opening, Permission, Seat, Synced};

use super::*;
use crate::{
    Loro,
    codec::{BatchId, JoinErrorCode, Magic, RoomErrorCode},
    lane::Lane,
};

const BATCH: BatchId = BatchId(*b"batch-id");

/// A session whose peer talks about one room at a time.
struct Bench {
    session: Box<dyn Session>,
    cx: Context,
    address: Address,
}

impl Bench {
    fn new(magic: Magic) -> Self {
        let mut cx = Context::new(Instant::now());
        let session = Loro.open(&Opening::new("storage".into()), &mut cx);
        Self { session, cx, address: Address { magic, room: "r".into() } }
    }

    /// A member of an empty room, with nothing left to read.
    fn member(magic: Magic) -> (Self, Seat) {
        let mut bench = Self::new(magic);
        let seat = bench.enter();
        (bench, seat)
    }

    fn enter(&mut self) -> Seat {
        let seat = self.ask_to_join();
        self.notify(seat, joined());
        if matches!(Lane::of(self.address.magic), Some(Lane::Document(_))) {
            self.notify(seat, synced("", &[]));
        }
        assert!(matches!(self.heard()[..], [Message::JoinResponseOk { .. }]));
        seat
    }

    fn ask_to_join(&mut self) -> Seat {
        self.send(join_request("", "mine"));
        let Command::Join(seat, _) = self.commands()[0] else { panic!("no join") };
        seat
    }

    fn send(&mut self, message: Message) {
        self.session.handle_frame(message.encode(&self.address), &mut self.cx);
    }

    /// Sends an update, and returns the receipt that the gateway is asked for.
    fn submit(&mut self) -> ReceiptId {
        self.send(doc_update(&["update"]));
        let [Command::Act(_, action)] = &self.commands()[..] else { panic!("no action") };
        action.receipt().unwrap()
    }

    fn notify(&mut self, seat: Seat, notice: Notice) {
        self.session.handle_event(Event::Notice(seat, notice), &mut self.cx);
    }

    fn wait(&mut self, milliseconds: u64) {
        let end = self.cx.now + Duration::from_millis(milliseconds);
        while let Some(deadline) = self.session.deadline().filter(|&deadline| deadline <= end) {
            self.cx.now = deadline;
            self.session.handle_timeout(&mut self.cx);
            assert!(self.session.deadline().is_none_or(|next| next > deadline));
        }
        self.cx.now = end;
    }

    /// What the peer has been sent since the last call, with our batch ids set to [`BATCH`].
    fn heard(&mut self) -> Vec<Message> {
        assert_eq!(self.cx.close, None);
        let decode = |frame: Frame| {
            assert!(frame.payload().len() <= MAX_MESSAGE_BYTES);
            let (address, mut message) = Message::decode(frame.payload()).unwrap();
            assert_eq!(address, self.address);
            if let Message::DocUpdate { batch, .. }
            | Message::FragmentHeader { batch, .. }
            | Message::Fragment { batch, .. } = &mut message
            {
                *batch = BATCH;
            }
            message
        };
        self.cx.frames.drain(..).map(decode).collect()
    }

    fn commands(&mut self) -> Vec<Command> {
        self.cx.commands.drain(..).collect()
    }

    fn assert_asked_to_rejoin(&mut self) {
        let heard = self.heard();
        let asked = matches!(heard[..], [Message::RoomError { code: RoomErrorCode::Rejoin, .. }]);
        assert!(asked, "{heard:?}");
    }
}

fn chunks(updates: &[&'static str]) -> Vec<Bytes> {
    updates.iter().copied().map(Bytes::from).collect()
}

fn join_request(credentials: &'static str, version: &'static str) -> Message {
    Message::JoinRequest { credentials: credentials.into(), version: version.into() }
}

fn welcome(version: &'static str) -> Message {
    let (permission, extra) = (Permission::Write, Bytes::new());
    Message::JoinResponseOk { permission, version: version.into(), extra }
}

fn doc_update(updates: &[&'static str]) -> Message {
    Message::DocUpdate { updates: chunks(updates), batch: BATCH }
}

fn ack(status: AckStatus) -> Message {
    Message::Ack { batch: BATCH, status }
}

fn joined() -> Notice {
    Notice::Joined(Joined::new(Permission::Write, "before the sync".into()))
}

fn synced(version: &'static str, updates: &[&'static str]) -> Notice {
    Notice::Synced(Synced::new(version.into(), chunks(updates)))
}

fn because(cause: Cause) -> Refusal {
    Refusal::new(cause, "why")
}

#[test]
fn a_ping_in_either_kind_of_frame_gets_a_text_pong() {
    let Bench { mut session, mut cx, .. } = Bench::new(Magic::LORO);
    session.handle_frame(Frame::Text("ping".into()), &mut cx);
    session.handle_frame(Frame::Text("pong".into()), &mut cx);
    session.handle_frame(Frame::Binary("ping".into()), &mut cx);
    assert_eq!(cx.frames, [Frame::Text("pong".into()), Frame::Text("pong".into())]);
    assert_eq!((cx.close, session.deadline()), (None, None));
}

#[test]
fn a_malformed_frame_closes_the_connection_with_its_fault() {
    let Bench { mut session, mut cx, .. } = Bench::new(Magic::LORO);
    session.handle_frame(Frame::Binary("%LOR\x01r\x09".into()), &mut cx);
    assert_eq!(cx.close, Some(Close::new(1002, "bad Loro frame: message type 0x09 is unknown")));
}

#[test]
fn a_clients_own_reports_get_no_answer() {
    let (mut bench, _) = Bench::member(Magic::LORO);
    bench.send(ack(AckStatus::InvalidUpdate));
    bench.send(ack(AckStatus::FragmentTimeout));
    bench.send(Message::JoinError { code: JoinErrorCode::AppError(None), message: "no".into() });
    bench.wait(60_000);
    assert_eq!((bench.heard(), bench.commands()), (vec![], vec![]));
}

#[test]
fn the_first_frame_tells_the_protocol() {
    assert!(Loro.recognises(&Frame::Binary("%EPH\x01r\0\0\0".into())));
    assert!(Loro.recognises(&Frame::Text("ping".into())));
    assert!(!Loro.recognises(&Frame::Binary(Bytes::from_static(b"\xa1\x64type\x64join"))));
    assert!(!Loro.recognises(&Frame::Binary(Bytes::new())));
}
