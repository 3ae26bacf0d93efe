use syncmux_bus::{Command, Context, Event, FrontEnd, Limits, Opening, RoomName, Session};

use super::*;
use crate::Automerge;

const DOC: &str = "pEbmSWqJdBuPadRGm8tDZXgWR6";
const OTHER_DOC: &str = "11111111111111114Ki9Gx";
const SYNC_SEAT: Seat = Seat(3);
const EVENT_SEAT: Seat = Seat(4);
const UPDATE_SIZE: usize = 1024;
const HEADLESS: Bytes = Bytes::from_static(&[0x42, 0, 0, 1, 0, 0, 0, 2, 2, 0x84]);

/// The least that a stock client accepts, from "g" to "c".
const PEER: &str = "a4 6474797065 6470656572 6873656e6465724964 6167 687461726765744964 6163 \
                    7773656c656374656450726f746f636f6c56657273696f6e 6131";

struct Rig {
    client: Box<dyn Client>,
    cx: ClientContext,
}

impl Rig {
    fn with(room: &str, seats: &[(Seat, Channel)]) -> Self {
        let mut dial = Dial::new("c".into(), "http://origin".into());
        dial.limits.update_size = UPDATE_SIZE;
        let mut cx = ClientContext::new(Instant::now());
        let mut client = Automerge.client_side().unwrap().open(&dial, &mut cx);
        for &(seat, channel) in seats {
            client.handle_join(seat, Join::on(RoomName::new(room).unwrap(), channel), &mut cx);
        }
        Self { client, cx }
    }

    fn open() -> Self {
        Self::with(DOC, &[(SYNC_SEAT, DOCUMENT), (EVENT_SEAT, EVENTS)])
    }

    fn greeted() -> Self {
        let mut rig = Self::open();
        rig.greet();
        rig.sent();
        rig
    }

    fn greet(&mut self) -> Vec<(Seat, Notice)> {
        self.hear(hex::decode(PEER.replace(' ', "")).unwrap().into())
    }

    fn act(&mut self, seat: Seat, action: Action) {
        self.client.handle_action(seat, action, &mut self.cx);
    }

    fn hear(&mut self, frame: Bytes) -> Vec<(Seat, Notice)> {
        self.client.handle_frame(Frame::Binary(frame), &mut self.cx);
        self.cx.notices.drain(..).collect()
    }

    fn receive(&mut self, sender: &str, body: Body) -> Vec<(Seat, Notice)> {
        self.hear(Message { sender: Some(sender.into()), target: Some("c".into()), body }.encode())
    }

    fn sent(&mut self) -> Vec<Message> {
        self.cx.frames.drain(..).map(|frame| Message::decode(frame.payload()).unwrap()).collect()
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

fn to_server(body: Body) -> Message {
    Message { sender: Some("c".into()), target: Some("g".into()), body }
}

fn joined(seat: Seat) -> (Seat, Notice) {
    (seat, Notice::Joined(Joined::new(Permission::Write, Bytes::new())))
}

fn request(document: &str) -> Body {
    Body::Request { document: document.into(), data: HEADLESS }
}

fn sync(document: &str) -> Body {
    Body::Sync { document: document.into(), data: HEADLESS }
}

fn unavailable(document: &str) -> Body {
    Body::Unavailable { document: document.into() }
}

fn event(sender: &str, stream: &str) -> Broadcast {
    Broadcast::new(sender.into(), stream.into(), 7, Bytes::from_static(&[1]))
}

fn ephemeral(document: &str, data: &'static [u8]) -> Body {
    Body::Ephemeral { document: document.into(), session: "s".into(), count: 7, data: data.into() }
}

#[test]
fn actions_wait_for_the_handshake_and_only_the_first_may_be_a_request() {
    let mut rig = Rig::open();
    rig.act(SYNC_SEAT, Action::Sync(Bytes::new()));
    (0..2).for_each(|_| rig.act(SYNC_SEAT, Action::Reconcile(HEADLESS)));
    let metadata = Metadata { storage: None, is_ephemeral: true };
    let body = Body::Join { versions: vec!["1".into()], metadata };
    assert_eq!(rig.sent(), [Message { sender: Some("c".into()), target: None, body }]);
    assert_eq!(rig.greet(), [joined(SYNC_SEAT), joined(EVENT_SEAT)]);
    assert_eq!(rig.sent(), [request(DOC), sync(DOC)].map(to_server));
    assert_eq!(rig.client.deadline(), None);
}

#[test]
fn a_first_message_with_heads_is_a_sync() {
    let (mut rig, data) = (Rig::greeted(), Bytes::from([&[0x42, 1][..], &[0; 35]].concat()));
    rig.act(SYNC_SEAT, Action::Reconcile(data.clone()));
    assert_eq!(rig.sent(), [to_server(Body::Sync { document: DOC.into(), data })]);
}

#[test]
fn only_our_document_is_heard_and_a_request_for_another_is_turned_down() {
    let mut rig = Rig::greeted();
    for body in [sync(DOC), request(DOC)] {
        assert_eq!(rig.receive("g", body), [(SYNC_SEAT, Notice::Reconcile(HEADLESS))]);
    }
    assert_eq!(rig.receive("g", unavailable(DOC)), [(SYNC_SEAT, Notice::Missing)]);
    for body in [sync, request, unavailable, |it: &str| ephemeral(it, &[1])] {
        assert_eq!(rig.receive("g", body(OTHER_DOC)), []);
    }
    assert_eq!(rig.sent(), [to_server(unavailable(OTHER_DOC))]);
}

#[test]
fn a_seat_for_events_alone_subscribes_without_asking_for_changes() {
    let mut rig = Rig::with(DOC, &[(EVENT_SEAT, EVENTS)]);
    rig.sent();
    assert_eq!(rig.greet(), [joined(EVENT_SEAT)]);
    assert_eq!(rig.sent(), [to_server(Body::Request { document: DOC.into(), data: NO_INTEREST })]);
    assert_eq!(rig.receive("g", sync(DOC)), []);
}

#[test]
fn another_server_gets_events_under_our_id_with_a_session_for_each_stream() {
    let mut rig = Rig::greeted();
    let mut session_of = |sender, stream: &str| {
        rig.act(EVENT_SEAT, Action::Publish(event(sender, stream)));
        let message = rig.sent().remove(0);
        assert_eq!(message.sender.as_deref(), Some("c"));
        let Body::Ephemeral { session, count: 7, .. } = message.body else { panic!("no event") };
        session
    };
    let first = session_of("ann", "s");
    assert_eq!(session_of("ann", "s"), first);
    assert_eq!(session_of("other-edge", &first), first, "it has come round a ring");
    for (sender, stream) in [("bob", "s"), ("ann", "t"), ("an", "ns")] {
        assert_ne!(session_of(sender, stream), first);
    }
}

#[test]
fn echoes_and_unreadable_events_are_dropped() {
    let mut rig = Rig::greeted();
    assert_eq!(rig.receive("c", ephemeral(DOC, &[1])), []);
    assert_eq!(rig.receive("bob", ephemeral(DOC, &[0xff])), []);
    let heard = Notice::Broadcast(Shared::new(event("bob", "s")));
    assert_eq!(rig.receive("bob", ephemeral(DOC, &[1])), [(EVENT_SEAT, heard)]);
    assert_eq!(rig.cx.failure, None);
}

#[test]
fn a_room_that_is_no_document_id_is_refused() {
    let notices = Vec::from(Rig::with("lobby", &[(SYNC_SEAT, DOCUMENT)]).cx.notices);
    let why = Refusal::invalid(r#""lobby" is not an Automerge document id"#);
    assert_eq!(notices, [(SYNC_SEAT, Notice::Refused(why))]);
}

#[test]
fn each_failure_has_its_cause() {
    let fails = |cause: Cause, words: &str, scenario: fn(&mut Rig)| {
        let mut rig = Rig::open();
        scenario(&mut rig);
        let why = rig.cx.failure.expect(words);
        assert!(why.cause == cause && why.detail.contains(words), "{why:?}");
    };
    fails(Cause::Invalid, "not CBOR", |rig| drop(rig.hear("pong".into())));
    fails(Cause::TooLarge, "update_size", |rig| drop(rig.hear(vec![0; UPDATE_SIZE + 1].into())));
    fails(Cause::Invalid, "expected peer", |rig| drop(rig.receive("g", sync(DOC))));
    fails(Cause::Invalid, "version", |rig| {
        rig.receive("g", Body::Peer { version: "2".into(), metadata: Metadata::default() });
    });
    fails(Cause::Invalid, "go away", |rig| {
        rig.receive("g", Body::Error { message: "go away".into(), is_passing: false });
    });
    fails(Cause::Busy, "update_size", |rig| {
        (0..2).for_each(|_| rig.act(SYNC_SEAT, Action::Reconcile(vec![0; UPDATE_SIZE].into())));
    });
    fails(Cause::Unavailable, "handshake_time", |rig| {
        rig.cx.now += Limits::default().handshake_time;
        rig.client.handle_timeout(&mut rig.cx);
    });
}

#[test]
fn our_own_server_syncs_keeps_authors_and_says_what_is_passing() {
    let mut rig = Rig::open();
    let mut server = Automerge.open(&Opening::new("disk".into()), &mut Context::new(rig.cx.now));
    let actions = [Action::Reconcile(HEADLESS), Action::Publish(event("ann", "s"))];
    rig.act(SYNC_SEAT, actions[0].clone());
    rig.act(EVENT_SEAT, actions[1].clone());
    assert_eq!(rig.exchange(&mut *server, vec![]), [Command::Identify("c".into())]);

    let (reply, heard) =
        (Notice::Reconcile(HEADLESS), Notice::Broadcast(Shared::new(event("bob", "t"))));
    let commands = rig.exchange(&mut *server, vec![reply.clone(), heard.clone()]);
    assert_eq!(commands[1..], actions.map(|action| Command::Act(Seat(0), action)));
    let notices = [joined(SYNC_SEAT), joined(EVENT_SEAT), (SYNC_SEAT, reply), (EVENT_SEAT, heard)];
    assert_eq!(rig.cx.notices, notices);

    rig.exchange(
        &mut *server,
        vec![Notice::Rejected(None, Refusal::new(Cause::Busy, "slow down"))],
    );
    let why = Refusal::new(Cause::Unavailable, format!("document {DOC}: slow down"));
    assert_eq!(rig.cx.failure, Some(why));
}
