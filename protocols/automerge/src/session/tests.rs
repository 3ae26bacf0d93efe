use std::time::Duration;

use bytes::Bytes;
use syncmux_bus::{
    Action, Broadcast, DocumentKind, EventKind, FrontEnd, Join, Notice, Presence, PresenceKind,
    RoomName, Seat, Shared,
};

use super::{
    documents::MAX_SUBSCRIPTIONS,
    peer::{GOSSIP, MAX_GOSSIPED_HEADS},
    *,
};
use crate::{Automerge, message::RemoteHeads};

const DOC: &str = "pEbmSWqJdBuPadRGm8tDZXgWR6";
const OTHER_DOC: &str = "11111111111111114Ki9Gx";
const SERVER: &str = "syncmux-disk";
const UPDATE_SIZE: usize = 1 << 16;

/// A session, seen by the peer "ann" on one side and by the gateway on the other.
struct Rig {
    session: Box<dyn Session>,
    cx: Context,
}

impl Rig {
    fn open() -> Self {
        let mut opening = Opening::new("disk".into());
        opening.limits.update_size = UPDATE_SIZE;
        let mut cx = Context::new(Instant::now());
        Self { session: Automerge.open(&opening, &mut cx), cx }
    }

    /// After the handshake, with a seat 0 at [`DOC`].
    fn seated(storage: Option<&str>) -> Self {
        let mut rig = Self::open();
        rig.say("ann", join("1", storage));
        rig.say("ann", sync(DOC, &[]));
        rig.cx.frames.clear();
        rig
    }

    fn say(&mut self, sender: &str, body: Body) -> Vec<Command> {
        let frame = Message { sender: Some(sender.into()), target: None, body }.encode();
        self.session.handle_frame(Frame::Binary(frame), &mut self.cx);
        self.cx.commands.drain(..).collect()
    }

    fn notify(&mut self, notice: Notice) -> Vec<Message> {
        self.session.handle_event(Event::Notice(Seat(0), notice), &mut self.cx);
        self.heard()
    }

    fn heard(&mut self) -> Vec<Message> {
        self.cx.frames.drain(..).map(|frame| Message::decode(frame.payload()).unwrap()).collect()
    }

    #[track_caller]
    fn assert_failed(&mut self, code: u16, cause: &str) {
        let close = self.cx.close.clone().expect("the connection is closed");
        assert_eq!(close.code, code);
        assert!(close.reason.contains(cause), "{close:?}");
        let error = Message::decode(self.cx.frames.back().unwrap().payload()).unwrap();
        let is_passing = code == Close::TRY_AGAIN;
        assert_eq!(error.body, Body::Error { message: close.reason, is_passing });
    }
}

fn join(version: &str, storage: Option<&str>) -> Body {
    let metadata = Metadata { storage: storage.map(String::from), is_ephemeral: false };
    Body::Join { versions: vec![version.into()], metadata }
}

fn sync_data(heads: &[u8]) -> Bytes {
    [&[0x42, (heads.len() / 32) as u8], heads, &[0, 0, 0]].concat().into()
}

fn sync(document: &str, heads: &[u8]) -> Body {
    Body::Sync { document: document.into(), data: sync_data(heads) }
}

fn ephemeral(data: &[u8]) -> Body {
    let data = Bytes::copy_from_slice(data);
    Body::Ephemeral { document: DOC.into(), session: "s".into(), count: 7, data }
}

fn subscription(add: &[&str], remove: &[&str]) -> Body {
    let ids = |ids: &[&str]| ids.iter().map(|id| id.to_string()).collect();
    Body::Subscription { add: ids(add), remove: ids(remove) }
}

fn heads_changed(heads: usize) -> Body {
    let news = RemoteHeads { storage: "far".into(), heads: vec![[1; 32]; heads], timestamp: 9 };
    Body::HeadsChanged { document: DOC.into(), news: vec![news] }
}

fn to_ann(sender: &str, body: Body) -> [Message; 1] {
    [Message { sender: Some(sender.into()), target: Some("ann".into()), body }]
}

fn act(seat: u64, action: Action) -> Command {
    Command::Act(Seat(seat), action)
}

#[test]
fn only_a_cbor_map_is_recognised() {
    assert!(Automerge.recognises(&Frame::Binary(vec![0xb9, 0, 4].into())));
    for other in
        [Frame::Binary("%LOR".into()), Frame::Binary("".into()), Frame::Text("ping".into())]
    {
        assert!(!Automerge.recognises(&other));
    }
}

#[test]
fn a_join_claims_the_peer_id_and_is_answered_at_once() {
    let mut rig = Rig::open();
    assert_eq!(rig.say("ann", join("1", None)), [Command::Identify("ann".into())]);
    let metadata = Metadata { storage: Some("disk".into()), is_ephemeral: false };
    let peer = to_ann(SERVER, Body::Peer { version: "1".into(), metadata });
    assert_eq!(rig.heard(), peer);
    assert_eq!(rig.session.deadline(), None);

    assert_eq!(rig.say("ann", join("1", None)), []);
    assert_eq!(rig.heard(), peer);
}

#[test]
fn a_handshake_fails_on_another_version_or_another_message() {
    for (first, cause) in [(join("2", None), "protocol version"), (sync(DOC, &[]), "expected join")]
    {
        let mut rig = Rig::open();
        assert_eq!(rig.say("ann", first), []);
        rig.assert_failed(Close::PROTOCOL_ERROR, cause);
    }
}

#[test]
fn a_silent_peer_is_closed_at_the_deadline() {
    let mut rig = Rig::open();
    let deadline = rig.cx.now + Duration::from_secs(10);
    assert_eq!(rig.session.deadline(), Some(deadline));
    rig.cx.now = deadline;
    rig.session.handle_timeout(&mut rig.cx);
    rig.assert_failed(Close::PROTOCOL_ERROR, "handshake_time");
}

#[test]
fn a_superseded_connection_is_closed() {
    let mut rig = Rig::seated(None);
    rig.session.handle_event(Event::Superseded, &mut rig.cx);
    rig.assert_failed(Close::NORMAL, "newer connection");
}

#[test]
fn each_document_takes_one_seat() {
    let mut rig = Rig::seated(None);
    let mut join = Join::new(RoomName::new(OTHER_DOC).unwrap());
    join.identity = Some("ann".into());
    join.document = Some(DocumentKind::Automerge);
    join.presence = Some(PresenceKind::Heads);
    join.events = Some(EventKind::Cbor);
    let reconcile = |seat| act(seat, Action::Reconcile(sync_data(&[])));

    let request = Body::Request { document: OTHER_DOC.into(), data: sync_data(&[]) };
    assert_eq!(rig.say("ann", request), [Command::Join(Seat(1), join), reconcile(1)]);
    assert_eq!(rig.say("ann", sync(OTHER_DOC, &[])), [reconcile(1)]);
    assert_eq!(rig.say("ann", sync(DOC, &[])), [reconcile(0)]);
}

#[test]
fn a_missing_document_is_unavailable_until_it_is_pushed() {
    let mut rig = Rig::seated(None);
    let unavailable = Body::Unavailable { document: DOC.into() };
    assert_eq!(rig.notify(Notice::Missing), to_ann(SERVER, unavailable));
    let push = Notice::Reconcile(sync_data(&[1; 32]));
    assert_eq!(rig.notify(push), to_ann(SERVER, sync(DOC, &[1; 32])));
}

#[test]
fn a_refused_document_is_unavailable_and_can_be_asked_for_again() {
    let mut rig = Rig::seated(None);
    let refused = Notice::Refused(Refusal::new(Cause::Damaged, "no"));
    assert_eq!(rig.notify(refused), to_ann(SERVER, Body::Unavailable { document: DOC.into() }));
    assert_eq!(rig.notify(Notice::Rejected(None, Refusal::invalid("no seat"))), []);
    assert_eq!(rig.cx.close, None);
    assert!(matches!(rig.say("ann", sync(DOC, &[]))[0], Command::Join(Seat(1), _)));
}

#[test]
fn a_rooms_refusal_ends_the_connection_with_its_cause() {
    let because = |cause| Refusal::new(cause, "why");
    for (notice, code) in [
        (Notice::Refused(because(Cause::Unavailable)), Close::TRY_AGAIN),
        (Notice::Evicted(because(Cause::Damaged)), Close::TRY_AGAIN),
        (Notice::Rejected(None, because(Cause::Busy)), Close::TRY_AGAIN),
        (Notice::Rejected(None, because(Cause::TooLarge)), Close::TOO_LARGE),
        (Notice::Rejected(None, because(Cause::Invalid)), Close::PROTOCOL_ERROR),
    ] {
        let mut rig = Rig::seated(None);
        rig.session.handle_event(Event::Notice(Seat(0), notice), &mut rig.cx);
        rig.assert_failed(code, &format!("document {DOC}: why"));
    }
}

#[test]
fn a_readers_write_and_unwanted_gossip_leave_the_connection_open() {
    let mut rig = Rig::seated(None);
    assert_eq!(rig.notify(Notice::Rejected(None, Refusal::new(Cause::Forbidden, "no"))), []);
    let full = Refusal::new(Cause::TooLarge, "full");
    assert_eq!(rig.notify(Notice::Rejected(Some(GOSSIP), full)), []);
    assert_eq!(rig.cx.close, None);
}

#[test]
fn an_ephemeral_message_keeps_its_author_and_never_returns_to_it() {
    let mut rig = Rig::seated(None);
    let by = |author: &str| Broadcast::new(author.into(), "s".into(), 7, vec![1].into());
    assert_eq!(rig.say("bob", ephemeral(&[1])), [act(0, Action::Publish(by("bob")))]);
    let relayed = rig.notify(Notice::Broadcast(Shared::new(by("bob"))));
    assert_eq!(relayed, to_ann("bob", ephemeral(&[1])));
    assert_eq!(rig.notify(Notice::Broadcast(Shared::new(by("ann")))), []);
}

#[test]
fn subscriptions_are_watched_from_every_seat() {
    let mut rig = Rig::seated(None);
    let watch = |seat, ids: &[&str]| {
        act(seat, Action::Watch(ids.iter().map(|&id| Arc::from(id)).collect()))
    };
    assert_eq!(rig.say("ann", subscription(&["b", "a"], &[])), [watch(0, &["a", "b"])]);
    assert_eq!(rig.say("ann", subscription(&["a"], &["c"])), []);
    assert_eq!(rig.say("ann", sync(OTHER_DOC, &[]))[1], watch(1, &["a", "b"]));
    assert_eq!(rig.say("ann", subscription(&[], &["a", "b"])), [watch(0, &[]), watch(1, &[])]);
}

#[test]
fn subscriptions_are_bounded() {
    let mut rig = Rig::seated(None);
    let add = (0..MAX_SUBSCRIPTIONS).map(|id| id.to_string()).collect();
    assert_eq!(rig.say("ann", Body::Subscription { add, remove: vec![] }).len(), 1);
    rig.say("ann", subscription(&["one more"], &[]));
    rig.assert_failed(Close::TOO_LARGE, "1024 storage ids");
}

#[test]
fn a_peer_with_storage_has_its_heads_gossiped_when_they_change() {
    let mut rig = Rig::seated(Some("laptop"));
    let heads = Presence::keyed("laptop".into(), None, vec![1; 32].into());
    assert_eq!(
        rig.say("ann", sync(DOC, &[1; 32]))[1..],
        [act(0, Action::Presence(heads, Some(GOSSIP)))]
    );
    assert_eq!(rig.say("ann", sync(DOC, &[1; 32]))[1..], []);
    assert_eq!(Rig::seated(None).say("ann", sync(DOC, &[1; 32]))[1..], []);
}

#[test]
fn gossip_passes_in_both_directions() {
    let mut rig = Rig::seated(None);
    let heads = Presence::keyed("far".into(), Some(9), vec![1; 64].into());
    assert_eq!(
        rig.say("ann", heads_changed(2)),
        [act(0, Action::Presence(heads.clone(), Some(GOSSIP)))]
    );
    assert_eq!(rig.notify(Notice::Presence(Shared::new(heads))), to_ann(SERVER, heads_changed(2)));
    assert_eq!(rig.say("ann", heads_changed(MAX_GOSSIPED_HEADS)).len(), 1);
    assert_eq!(rig.say("ann", heads_changed(MAX_GOSSIPED_HEADS + 1)), []);
}

#[test]
fn leave_and_error_close_quietly_and_other_messages_are_passed_over() {
    for (body, code) in [
        (Body::Leave, Some(Close::NORMAL)),
        (Body::Error { message: "oh".into(), is_passing: false }, Some(Close::NORMAL)),
        (Body::Unknown { kind: "auth".into() }, None),
        (Body::Unavailable { document: OTHER_DOC.into() }, None),
    ] {
        let mut rig = Rig::seated(None);
        assert_eq!(rig.say("ann", body), []);
        assert_eq!(rig.heard(), []);
        assert_eq!(rig.cx.close.map(|close| close.code), code);
    }
}

#[test]
fn bad_input_gets_an_error_with_its_cause() {
    let peer = Body::Peer { version: "1".into(), metadata: Metadata::default() };
    let large = vec![0; UPDATE_SIZE];
    for (sender, body, code, cause) in [
        ("ann", sync("notes", &[]), Close::PROTOCOL_ERROR, "base58check"),
        ("bob", sync(DOC, &[]), Close::PROTOCOL_ERROR, "senderId"),
        ("bob", join("1", None), Close::PROTOCOL_ERROR, "one peer id"),
        ("ann", peer, Close::PROTOCOL_ERROR, "unexpected peer"),
        ("ann", ephemeral(&[0x82, 1]), Close::PROTOCOL_ERROR, "not CBOR"),
        ("ann", sync(DOC, &large), Close::TOO_LARGE, "update_size"),
    ] {
        let mut rig = Rig::seated(None);
        assert_eq!(rig.say(sender, body), []);
        rig.assert_failed(code, cause);
    }
    for (frame, cause) in [(Frame::Text("hi".into()), "binary"), (Frame::Binary("".into()), "CBOR")]
    {
        let mut rig = Rig::seated(None);
        rig.session.handle_frame(frame, &mut rig.cx);
        rig.assert_failed(Close::PROTOCOL_ERROR, cause);
    }
}
