//! The session between a scripted peer and a scripted gateway, on virtual time.

mod live;
mod resources;
mod subscriptions;
mod sync;

use std::time::Duration;

use bytes::Bytes;
use syncmux_bus::{Cause, Command, FrontEnd, Notice, Request, RequestId};

use super::*;
use crate::{
    Atomic,
    fixtures::{ALICE, BOB, NOW, ORIGIN, Person, name, opening},
};

struct Bench {
    session: Box<dyn Session>,
    cx: Context,
    revision: Revision,
}

impl Bench {
    fn baseline() -> Self {
        let mut cx = Context::new(Instant::now());
        cx.unix_millis = NOW;
        Self {
            session: Atomic::default().open(&opening(), &mut cx),
            cx,
            revision: Revision::Baseline,
        }
    }

    fn later(capabilities: &[&str]) -> Self {
        let mut bench = Self { revision: Revision::Later, ..Self::baseline() };
        let capabilities = capabilities.iter().map(|&it| it.to_owned()).collect();
        bench.send(Message::Hello { name: "test".into(), capabilities });
        assert_eq!(bench.heard(), [Message::Challenge("ab".repeat(32))]);
        bench
    }

    fn signed_in(mut self, person: Person) -> Self {
        self.prove(person);
        assert!(matches!(self.heard()[..], [Message::AuthOk(_)]));
        self
    }

    fn prove(&mut self, person: Person) {
        self.wait(1);
        self.send(Message::Auth(person.proof(ORIGIN, self.cx.unix_millis).to_string().into()));
    }

    fn send(&mut self, message: Message) {
        self.session.handle_frame(message.encode(), &mut self.cx);
    }

    /// Takes the oldest command, which must be a request.
    fn asked(&mut self) -> (RequestId, Option<Agent>, Request) {
        match self.cx.commands.pop_front() {
            Some(Command::Request(id, agent, request)) => (id, agent, request),
            other => panic!("no request: {other:?}"),
        }
    }

    /// Answers the oldest request, and returns it.
    fn respond(
        &mut self,
        response: Result<Response, Refusal>,
    ) -> (RequestId, Option<Agent>, Request) {
        let asked = self.asked();
        self.session.handle_event(Event::Response(asked.0, response), &mut self.cx);
        asked
    }

    /// Takes the oldest command, which must be a join.
    fn joined(&mut self) -> (Seat, syncmux_bus::Join) {
        match self.cx.commands.pop_front() {
            Some(Command::Join(seat, join)) => (seat, join),
            other => panic!("no join: {other:?}"),
        }
    }

    fn notify(&mut self, seat: Seat, notice: Notice) {
        self.session.handle_event(Event::Notice(seat, notice), &mut self.cx);
    }

    fn wait(&mut self, milliseconds: u16) {
        self.cx.now += Duration::from_millis(milliseconds.into());
        self.cx.unix_millis += i64::from(milliseconds);
        if self.session.deadline().is_some_and(|deadline| deadline <= self.cx.now) {
            self.session.handle_timeout(&mut self.cx);
        }
    }

    fn heard(&mut self) -> Vec<Message> {
        assert_eq!(self.cx.close, None);
        self.cx
            .frames
            .drain(..)
            .map(|frame| Message::decode(&frame, self.revision).unwrap())
            .collect()
    }

    fn commands(&mut self) -> Vec<Command> {
        self.cx.commands.drain(..).collect()
    }

    /// The peer has heard one ERROR and nothing else.
    #[track_caller]
    fn assert_error(&mut self, expected: (u16, Code), words: &str) {
        let heard = self.heard();
        let [Message::Error { id, code, message }] = &heard[..] else { panic!("{heard:?}") };
        assert_eq!((*id, *code), (expected.0, Some(expected.1)), "{message}");
        assert!(message.contains(words), "{message}");
    }
}

fn because(cause: Cause) -> Refusal {
    Refusal::new(cause, "why")
}

fn get(id: u16) -> Message {
    Message::Get { id, subject: "did:ad:x".into() }
}

fn found(documents: &[&'static str]) -> Result<Response, Refusal> {
    Ok(Response::Documents(documents.iter().map(|&it| Ok(Bytes::from(it))).collect()))
}

#[test]
fn hello_turns_on_capabilities_and_error_codes() {
    let mut baseline = Bench::baseline();
    baseline.prove(ALICE);
    baseline.send(get(7));
    baseline.respond(Err(because(Cause::NotFound)));
    let message = "Resource not found. why".to_owned();
    assert_eq!(
        baseline.heard(),
        [Message::AuthOk(vec![]), Message::Error { id: 7, code: None, message }]
    );

    let mut later = Bench::later(&[]);
    later.prove(ALICE);
    assert_eq!(later.heard(), [Message::AuthOk(CAPABILITIES.map(String::from).into())]);
}

#[test]
fn a_failed_auth_leaves_the_peer_who_it_was() {
    let mut bench = Bench::later(&[]).signed_in(ALICE);
    let proof = BOB.proof(ORIGIN, bench.cx.unix_millis);
    (0..6).for_each(|_| bench.wait(60_000));
    bench.send(Message::Auth(proof.to_string().into()));
    bench.assert_error((NO_ID, Code::AUTH_FAILED), "old");
    bench.send(get(1));
    assert_eq!(bench.asked().1, Some(ALICE.agent()));
}

#[test]
fn the_sessions_own_answers_wait_their_turn() {
    let mut bench = Bench::later(&[]);
    bench.send(get(1));
    bench.send(Message::Keepalive);
    assert_eq!(bench.heard(), []);
    bench.respond(found(&["doc"]));
    assert!(matches!(bench.heard()[..], [Message::Update(_), Message::Keepalive]));
}

#[test]
fn a_peer_that_only_asks_is_closed() {
    let mut bench = Bench::later(&[]).signed_in(ALICE);
    let frame =
        Message::BlobResponse(syncmux_bus::BlobId([0; 32]), vec![0; 1 << 20].into()).encode();
    let send = |bench: &mut Bench| bench.session.handle_frame(frame.clone(), &mut bench.cx);
    for _ in 0..200 {
        send(&mut bench);
        bench.respond(Ok(Response::Done));
    }
    (0..159).for_each(|_| send(&mut bench));
    assert_eq!(bench.cx.close, None);
    send(&mut bench);
    assert_eq!(bench.cx.close.unwrap().code, Close::TRY_AGAIN);
}

#[test]
fn a_malformed_frame_is_refused_under_its_id_and_the_connection_stays() {
    let mut bench = Bench::later(&[]);
    for (frame, id, words) in [(&b"\x10\x00\x09\xff"[..], 9, "UTF-8"), (b"SYNC_VV {", 0, "JSON")] {
        bench.session.handle_frame(Frame::Binary(frame.into()), &mut bench.cx);
        bench.assert_error((id, Code::OTHER), words);
    }
}

#[test]
fn the_frames_of_revisions_to_come_are_ignored() {
    let mut bench = Bench::later(&[]);
    for frame in ["\x7f", "SOMETHING_NEW {}", "\x40\x09"] {
        bench.session.handle_frame(Frame::Binary(frame.into()), &mut bench.cx);
    }
    assert_eq!((bench.heard(), bench.commands()), (vec![], vec![]));
}

#[test]
fn the_legacy_protocol_is_refused_in_text() {
    let atomic = Atomic::default();
    assert_eq!(atomic.subprotocol(&[LEGACY_SUBPROTOCOL, SUBPROTOCOL]), Some(SUBPROTOCOL));
    let (mut legacy, mut by_name) = (opening(), Context::new(Instant::now()));
    legacy.subprotocol = atomic.subprotocol(&["other", LEGACY_SUBPROTOCOL]).map(String::from);
    atomic.open(&legacy, &mut by_name);

    let Bench { mut session, cx: mut by_frame, .. } = Bench::baseline();
    session.handle_frame(Frame::Binary("AUTHENTICATE {}".into()), &mut by_frame);
    for cx in [by_name, by_frame] {
        let why = "the legacy protocol atomicdata-ws.v0.1 is not served; use atomicdata-ws.v2";
        assert_eq!(cx.frames, [Frame::Text(format!("ERROR {why}").into())]);
        assert_eq!(cx.close, Some(Close::new(Close::PROTOCOL_ERROR, why)));
    }
}
