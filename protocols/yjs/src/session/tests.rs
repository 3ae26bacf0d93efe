use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use syncmux_bus::{FrontEnd, Joined, RoomName, Synced};

use super::*;
use crate::Yjs;

const SECOND: Duration = Duration::from_secs(1);
const VERSION: Bytes = Bytes::from_static(&[1, 1, 2]);
const EDIT: Bytes = Bytes::from_static(&[0, 1, 1, 1, 0, 1]);
const STATE: Bytes = Bytes::from_static(b"\x01\x01\x01\x02{}");

/// A session and its driver, on virtual time.
struct Link {
    session: Box<dyn Session>,
    cx: Context,
}

impl Link {
    fn open(room: &str) -> Self {
        let mut opening = Opening::new("storage".into());
        opening.room = RoomName::new(room);
        opening.limits.update_size = 100;
        let mut cx = Context::new(Instant::now());
        Self { session: Yjs.open(&opening, &mut cx), cx }
    }

    fn joined(permission: Permission) -> Self {
        let mut link = Self::open("room");
        link.notice(Notice::Joined(Joined::new(permission, VERSION)));
        link.cx.frames.clear();
        link.cx.commands.clear();
        link
    }

    fn receive(&mut self, message: Message) {
        self.session.handle_frame(message.encode(), &mut self.cx);
    }

    fn notice(&mut self, notice: Notice) {
        self.session.handle_event(Event::Notice(SEAT, notice), &mut self.cx);
    }

    fn wait(&mut self, time: Duration) {
        let end = self.cx.now + time;
        while let Some(due) = self.session.deadline().filter(|&due| due <= end)
            && self.cx.close.is_none()
        {
            assert!(due > self.cx.now, "the deadline did not move");
            self.cx.now = due;
            self.session.handle_timeout(&mut self.cx);
        }
        self.cx.now = end;
    }

    fn sent(&mut self) -> Vec<Message> {
        self.cx.frames.drain(..).map(|frame| Message::decode(&frame).unwrap()).collect()
    }

    fn actions(&mut self) -> Vec<Action> {
        let action = |command| match command {
            Command::Act(SEAT, action) => Some(action),
            _ => None,
        };
        self.cx.commands.drain(..).filter_map(action).collect()
    }

    /// The close that comes after the pause, and not before.
    fn close(&mut self) -> Close {
        self.wait(CLOSE_PAUSE - SECOND);
        assert_eq!(self.cx.close, None);
        self.wait(SECOND);
        self.cx.close.clone().expect("a close")
    }
}

#[test]
fn opening_joins_the_document_and_awareness_of_the_room() {
    let mut link = Link::open("a b/é");
    let mut join = Join::new(RoomName::new("a b/é").unwrap());
    join.document = Some(DocumentKind::Yjs);
    join.presence = Some(PresenceKind::Awareness);
    join.presence_echo = true;
    assert_eq!(link.cx.commands, [Command::Join(SEAT, join)]);
    assert_eq!(link.sent(), []);

    link.notice(Notice::Joined(Joined::new(Permission::Write, VERSION)));
    assert_eq!(link.sent(), [Message::Step1(VERSION)]);
}

#[test]
fn a_path_without_a_room_is_refused() {
    let mut link = Link::open("");
    assert_eq!(link.cx.commands, []);
    assert_eq!(link.sent(), [Message::Denied("the room name is empty".into())]);
    assert_eq!(link.close().code, 4400);
}

#[test]
fn messages_sent_while_the_room_loads_go_to_it_in_order() {
    let mut link = Link::open("room");
    link.receive(Message::Step1(VERSION));
    link.receive(Message::Awareness(STATE));
    link.receive(Message::Update(EDIT));
    link.receive(Message::QueryAwareness);
    let presence = Action::Presence(Presence::new(STATE), Some(AWARENESS));
    let update = Action::Update(vec![EDIT], None);
    assert_eq!(link.actions(), [Action::Sync(VERSION), presence, update, Action::QueryPresence]);
    assert_eq!(link.sent(), []);
}

#[test]
fn step_1_is_answered_with_exactly_one_step_2() {
    let mut link = Link::joined(Permission::Write);
    for (updates, answer) in [
        (vec![], vec![Message::Step2(EMPTY_UPDATE.into())]),
        (vec![EDIT], vec![Message::Step2(EDIT)]),
        (vec![EDIT, EDIT], vec![Message::Update(EDIT), Message::Step2(EDIT)]),
    ] {
        link.receive(Message::Step1(VERSION));
        link.notice(Notice::Synced(Synced::new(VERSION, updates)));
        assert_eq!(link.sent(), answer);
    }
}

#[test]
fn only_unanswered_sync_requests_count_against_the_limit() {
    let mut link = Link::joined(Permission::Write);
    (0..MAX_UNANSWERED).for_each(|_| link.receive(Message::Step1(VERSION)));
    link.notice(Notice::Synced(Synced::new(VERSION, vec![])));
    link.receive(Message::Step1(VERSION));
    assert_eq!(link.actions(), vec![Action::Sync(VERSION); MAX_UNANSWERED + 1]);

    link.receive(Message::Step1(VERSION));
    assert_eq!(link.actions(), [Action::Leave]);
    assert_eq!(link.close().code, Close::TRY_AGAIN);
}

#[test]
fn a_step_2_is_forwarded_unless_it_is_empty() {
    let mut link = Link::joined(Permission::Write);
    link.receive(Message::Step2(EMPTY_UPDATE.into()));
    link.receive(Message::Step2(EDIT));
    assert_eq!(link.actions(), [Action::Update(vec![EDIT], None)]);
}

#[test]
fn a_reader_is_warned_once_of_its_edits_and_never_of_its_step_2() {
    let mut link = Link::joined(Permission::Read);
    link.receive(Message::Step2(EDIT));
    assert_eq!((link.actions(), link.sent()), (vec![], vec![]));

    for _ in 0..2 {
        link.notice(Notice::Rejected(None, Refusal::new(Cause::Forbidden, "read only")));
    }
    link.notice(Notice::Update(Shared::new(EDIT)));
    assert_eq!(link.sent(), [Message::Denied("read only".into()), Message::Update(EDIT)]);
    link.wait(60 * SECOND);
    assert_eq!(link.cx.close, None);
}

#[test]
fn members_share_the_frames_of_what_is_relayed() {
    for (notice, message) in [
        (Notice::Update(Shared::new(EDIT)), Message::Update(EDIT)),
        (Notice::Presence(Shared::new(Presence::new(STATE))), Message::Awareness(STATE)),
    ] {
        let mut links = [Permission::Write, Permission::Read].map(Link::joined);
        links.iter_mut().for_each(|link| link.notice(notice.clone()));
        let [first, second] = links.each_ref().map(|link| link.cx.frames[0].payload().as_ptr());
        assert_eq!(first, second);
        assert_eq!(links[1].sent(), [message]);
    }
}

#[test]
fn fifteen_seconds_without_a_message_to_the_client_bring_a_no_op() {
    let no_op = || Message::Awareness(EMPTY_AWARENESS.into());
    let mut link = Link::joined(Permission::Write);
    link.wait(10 * SECOND);
    link.notice(Notice::Update(Shared::new(EDIT)));
    link.wait(14 * SECOND);
    link.receive(Message::Update(EDIT));
    assert_eq!(link.sent(), [Message::Update(EDIT)]);
    link.wait(SECOND);
    assert_eq!(link.sent(), [no_op()]);
    link.wait(30 * SECOND);
    assert_eq!(link.sent(), [no_op(), no_op()]);

    let mut loading = Link::open("room");
    loading.wait(KEEP_ALIVE);
    assert_eq!(loading.sent(), [no_op()]);
}

#[test]
fn every_refusal_ends_in_its_close_code_after_a_pause() {
    let ways = [Notice::Refused, Notice::Evicted, |refusal| Notice::Rejected(None, refusal)];
    for (cause, code) in [
        (Cause::Invalid, 4400),
        (Cause::UnknownVersion(VERSION), 4400),
        (Cause::Forbidden, 4403),
        (Cause::Superseded, 4409),
        (Cause::TooLarge, 4413),
        (Cause::Damaged, 4422),
        (Cause::Busy, 1013),
        (Cause::Unavailable, 1013),
    ] {
        for way in ways {
            let mut link = Link::joined(Permission::Write);
            link.notice(way(Refusal::new(cause.clone(), "why")));
            assert_eq!(link.close(), Close::new(code, "why"));
            let denial = (code != 1013).then(|| Message::Denied("why".into()));
            assert_eq!(link.sent(), Vec::from_iter(denial));
        }
    }
}

#[test]
fn a_bad_frame_gives_up_the_seat_and_nothing_passes_during_the_pause() {
    for (frame, code) in [
        (Frame::Text("ping".into()), 4400),
        (Frame::Binary(Bytes::new()), 4400),
        (Message::Denied("no".into()).encode(), 4400),
        (Message::Update(vec![1; 101].into()).encode(), 4413),
    ] {
        let mut link = Link::joined(Permission::Write);
        link.session.handle_frame(frame, &mut link.cx);
        link.receive(Message::Update(EDIT));
        link.notice(Notice::Update(Shared::new(EDIT)));
        link.notice(Notice::Evicted(Refusal::new(Cause::Unavailable, "later")));
        let close = link.close();
        assert_eq!(close.code, code);
        assert_eq!(link.sent(), [Message::Denied(close.reason)]);
        assert_eq!(link.actions(), [Action::Leave]);
    }
}

#[test]
fn rejected_awareness_ends_the_connection_only_if_it_is_malformed() {
    let mut link = Link::joined(Permission::Write);
    link.notice(Notice::Rejected(Some(AWARENESS), Refusal::new(Cause::TooLarge, "full")));
    link.wait(10 * SECOND);
    assert_eq!(link.sent(), []);
    link.notice(Notice::Rejected(Some(AWARENESS), Refusal::invalid("not JSON")));
    assert_eq!(link.close(), Close::new(4400, "not JSON"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_frames_are_served_or_refused_once(frames in vec(vec(0..4u8, 0..5), 0..6)) {
        let mut link = Link::joined(Permission::Write);
        for frame in frames {
            link.session.handle_frame(Frame::Binary(frame.into()), &mut link.cx);
        }
        link.wait(CLOSE_PAUSE);
        let denial = link.cx.close.clone().map(|close| Message::Denied(close.reason));
        prop_assert_eq!(link.sent(), Vec::from_iter(denial));
    }
}
