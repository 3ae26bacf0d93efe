use std::time::Duration;

use bytes::Bytes;
use syncmux_bus::{Broadcast, Departure, FrontEnd};

use super::*;
use crate::Silt;

const DATAGRAM_SIZE: usize = 100;

/// What a datagram from peer "b" holds besides the state.
const STAMP: usize = "\x01{\"id\":\"b\",\"state\":}".len();

/// A session and its driver.
struct Link {
    session: Box<dyn Session>,
    cx: Context,
}

impl Link {
    fn open(room: &str, datagram_size: Option<usize>) -> Self {
        let mut opening = Opening::new("storage".into());
        opening.room = RoomName::new(room);
        opening.datagram_size = datagram_size;
        let mut cx = Context::new(Instant::now());
        Self { session: Silt.open(&opening, &mut cx), cx }
    }

    fn member(datagram_size: Option<usize>) -> Self {
        let mut link = Self::open("room", datagram_size);
        link.receive(ToServer::Hello("a".into()).encode());
        link.cx.commands.clear();
        link
    }

    fn receive(&mut self, frame: Frame) {
        self.session.handle_frame(frame, &mut self.cx);
    }

    fn notice(&mut self, notice: Notice) {
        self.session.handle_event(Event::Notice(SEAT, notice), &mut self.cx);
    }

    fn sent(&mut self) -> Vec<ToClient> {
        self.cx.frames.drain(..).map(|frame| ToClient::decode(&frame).unwrap().unwrap()).collect()
    }

    /// The lanes on which a state of this length from `id` goes out.
    fn lanes(&mut self, id: &str, length: usize) -> Vec<&'static str> {
        let state = Bytes::from("1".repeat(length));
        self.notice(Notice::Presence(Shared::new(Presence::keyed(id.into(), None, state.clone()))));
        let lane = |frame: &Frame| if message::is_datagram(frame) { "datagram" } else { "stream" };
        let lanes = self.cx.frames.iter().map(lane).collect();
        for message in self.sent() {
            assert_eq!(message, ToClient::Presence(id.into(), state.clone()));
        }
        lanes
    }

    /// The close code, once the error frame has been seen to agree with the close.
    fn close_code(&mut self) -> u16 {
        let Close { code, reason, .. } = self.cx.close.take().expect("a close");
        assert_eq!(self.sent(), [ToClient::Error { message: reason, code: Some(code) }]);
        assert_eq!(self.cx.commands, []);
        code
    }
}

#[test]
fn hello_joins_the_room_and_the_roster_is_the_snapshot() {
    let mut link = Link::open("room", None);
    link.receive(ToServer::Hello("a".into()).encode());
    let Some(Command::Join(SEAT, join)) = link.cx.commands.pop_front() else { panic!("no join") };
    assert_eq!((join.room.as_str(), join.identity.as_deref()), ("room", Some("a")));
    assert_eq!((join.presence, join.events), (Some(PresenceKind::Json), Some(EventKind::Json)));
    assert_eq!((join.document, link.session.deadline()), (None, None));

    let peers = vec![("b".into(), Some("1".into())), ("c".into(), None)];
    link.notice(Notice::Roster(peers.clone()));
    assert_eq!(link.sent(), [ToClient::Snapshot { own_id: "a".into(), peers }]);
}

#[test]
fn nothing_before_hello_is_kept_or_puts_off_the_deadline() {
    let mut link = Link::open("room", Some(DATAGRAM_SIZE));
    let deadline = link.cx.now + Duration::from_secs(10);
    link.cx.now += Duration::from_secs(9);
    link.receive(ToServer::datagram(b"1"));
    link.receive(Frame::Datagram("\x01broken".into()));
    link.receive(ToServer::Presence("1".into()).encode());
    link.receive(Frame::Text(r#"{"t":"later"}"#.into()));
    assert_eq!(link.session.deadline(), Some(deadline));

    link.session.handle_timeout(&mut link.cx);
    assert_eq!(link.close_code(), Close::GOING_AWAY);
    assert_eq!(link.session.deadline(), None);
}

#[test]
fn states_events_and_bye_reach_the_room_in_order() {
    let mut link = Link::member(Some(DATAGRAM_SIZE));
    link.receive(Frame::Datagram("\x01{\"id\":\"someone else\",\"state\":1}".into()));
    link.receive(ToServer::Event("2".into()).encode());
    link.receive(ToServer::Presence("3".into()).encode());
    link.receive(ToServer::Bye.encode());
    let state = |json: &'static str| Action::Presence(Presence::new(json.into()), Some(STATE));
    let actions = [state("1"), Action::Emit("2".into()), state("3"), Action::Leave];
    assert_eq!(link.cx.commands, actions.map(|action| Command::Act(SEAT, action)));
    assert_eq!(link.sent(), []);
    assert_eq!(link.cx.close.unwrap().code, Close::NORMAL);
}

#[test]
fn receivers_share_one_encoding() {
    let presence = Shared::new(Presence::keyed("b".into(), None, "1".into()));
    for notice in [
        Notice::Arrived(Shared::new("b".into())),
        Notice::Departed(Shared::new(("b".into(), Departure::Left))),
        Notice::Presence(presence),
        Notice::Broadcast(Shared::new(Broadcast::new("b".into(), "s".into(), 1, "1".into()))),
    ] {
        for datagram_size in [None, Some(DATAGRAM_SIZE)] {
            let [first, second] = [(); 2].map(|()| {
                let mut link = Link::member(datagram_size);
                link.notice(notice.clone());
                link.cx.frames.pop_front().unwrap()
            });
            assert_eq!(first.payload().as_ptr(), second.payload().as_ptr());
        }
    }
}

#[test]
fn a_peer_with_an_oversized_state_stays_on_the_stream_until_it_leaves() {
    let mut link = Link::member(Some(DATAGRAM_SIZE));
    assert_eq!(link.lanes("b", DATAGRAM_SIZE - STAMP), ["datagram"]);
    assert_eq!(link.lanes("b", DATAGRAM_SIZE - STAMP + 1), ["stream"]);
    assert_eq!(link.lanes("b", 1), ["datagram", "stream"]);
    assert_eq!(link.lanes("b", 2), ["datagram", "stream"]);
    assert_eq!(link.lanes("c", 1), ["datagram"]);

    link.notice(Notice::Departed(Shared::new(("b".into(), Departure::Lost))));
    assert_eq!(link.sent(), [ToClient::Leave("b".into(), Departure::Lost)]);
    assert_eq!(link.lanes("b", 1), ["datagram"]);
}

#[test]
fn without_datagrams_every_state_goes_on_the_stream() {
    assert_eq!(Link::member(None).lanes("b", 1), ["stream"]);
}

#[test]
fn a_run_of_dropped_states_gets_one_error_and_no_close() {
    let mut link = Link::member(Some(DATAGRAM_SIZE));
    let error =
        |cause| ToClient::Error { message: format!("presence was dropped: {cause}"), code: None };
    let full = Notice::Rejected(Some(STATE), Refusal::new(Cause::TooLarge, "full"));
    link.receive(Frame::Datagram(Bytes::new()));
    link.notice(full.clone());
    assert_eq!(link.sent(), [error("the datagram is empty")]);

    link.notice(Notice::Receipt(STATE));
    link.notice(full);
    assert_eq!(link.sent(), [error("full")]);
    assert_eq!(link.cx.close, None);
}

#[test]
fn frames_out_of_turn_are_refused() {
    let mut link = Link::open("room", None);
    link.receive(ToServer::Event("1".into()).encode());
    assert_eq!(link.close_code(), 4400);

    let mut link = Link::member(None);
    link.receive(ToServer::Hello("b".into()).encode());
    assert_eq!(link.close_code(), 4400);
    assert_eq!(Link::open("", None).close_code(), 4400);
}

#[test]
fn the_close_code_says_whether_to_come_back() {
    let refusal = |cause| Refusal::new(cause, "why");
    for (notice, code) in [
        (Notice::Evicted(refusal(Cause::Superseded)), 4409),
        (Notice::Evicted(refusal(Cause::Unavailable)), Close::TRY_AGAIN),
        (Notice::Refused(refusal(Cause::Forbidden)), 4403),
        (Notice::Refused(refusal(Cause::TooLarge)), 4413),
        (Notice::Rejected(None, refusal(Cause::TooLarge)), Close::TOO_LARGE),
    ] {
        let mut link = Link::member(None);
        link.notice(notice);
        assert_eq!(link.close_code(), code);
    }
}
