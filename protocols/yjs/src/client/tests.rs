use std::time::Instant;

use syncmux_bus::{Command, Context, Event, FrontEnd, Opening, RoomName, Session};

use super::*;
use crate::Yjs;

const DOC: Seat = Seat(4);
const CURSORS: Seat = Seat(5);
const INSERT: &str = "010101000401017402686900";
const DELETE: &str = "000101010001";
const NO_FRAMES: [&str; 0] = [];

/// A client with both seats, which has sent its first step 1.
struct Rig {
    client: Box<dyn Client>,
    cx: ClientContext,
}

impl Rig {
    fn open() -> Self {
        let mut dial = Dial::new("edge".into(), "http://origin".into());
        dial.limits.update_size = 12;
        let mut cx = ClientContext::new(Instant::now());
        let mut client = Yjs.client_side().unwrap().open(&dial, &mut cx);
        for (seat, channel) in [(DOC, DOCUMENT), (CURSORS, AWARENESS)] {
            client.handle_join(seat, Join::on(RoomName::new("r").unwrap(), channel), &mut cx);
        }
        assert_eq!(cx.notices.pop_front(), Some((CURSORS, joined(""))));
        client.handle_action(DOC, Action::Sync(Bytes::new()), &mut cx);
        Self { client, cx }
    }

    fn synced() -> Self {
        let mut rig = Self::open();
        rig.hear("00 00 01 00");
        rig.hear("00 01 02 0000");
        rig.act(DOC, Action::Update(Vec::new(), None));
        rig
    }

    fn act(&mut self, seat: Seat, action: Action) -> Vec<String> {
        self.client.handle_action(seat, action, &mut self.cx);
        self.sent()
    }

    fn hear(&mut self, frame: &str) -> Vec<Notice> {
        self.client.handle_frame(Frame::Binary(bytes(frame)), &mut self.cx);
        self.notices()
    }

    fn sent(&mut self) -> Vec<String> {
        self.cx.frames.drain(..).map(|frame| hex::encode(frame.payload())).collect()
    }

    fn notices(&mut self) -> Vec<Notice> {
        self.cx.notices.drain(..).map(|(_, notice)| notice).collect()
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

fn joined(version: &str) -> Notice {
    Notice::Joined(Joined::new(Permission::Write, bytes(version)))
}

fn synced(version: &str, updates: &[&str]) -> Notice {
    Notice::Synced(Synced::new(bytes(version), updates.iter().map(|it| bytes(it)).collect()))
}

fn update(text: &str, receipt: u64) -> Action {
    Action::Update(vec![bytes(text)], Some(ReceiptId(receipt)))
}

fn denied(receipt: Option<u64>) -> Notice {
    Notice::Rejected(
        receipt.map(ReceiptId),
        Refusal::new(Cause::Forbidden, "permission denied: no"),
    )
}

#[test]
fn it_syncs_with_the_frames_of_the_reference_server() {
    let mut rig = Rig::open();
    assert_eq!(rig.sent(), ["00000100"]);
    assert_eq!(rig.hear("00 00 03 010102"), [joined("010102")]);
    assert_eq!(rig.hear(&format!("00 01 0c {INSERT}")), [synced("010102", &[INSERT])]);
    assert_eq!(rig.act(DOC, update(DELETE, 1)), [format!("000106{DELETE}")]);
    assert_eq!(rig.act(DOC, update(DELETE, 2)), [format!("000206{DELETE}")]);
    assert_eq!(
        rig.hear(&format!("00 02 06 {DELETE}")),
        [Notice::Update(Shared::new(bytes(DELETE)))]
    );

    assert_eq!(rig.hear("00 00 03 010102"), []);
    assert_eq!(rig.sent(), ["0001020000"], "a later step 1 is answered here");
}

#[test]
fn joined_comes_first_whatever_the_server_starts_with() {
    assert_eq!(Rig::open().hear("00 01 02 0000"), [joined("00"), synced("00", &[])]);
    let mut rig = Rig::open();
    let notices = rig.hear(&format!("00 02 06 {DELETE}"));
    assert_eq!(notices, [joined("00"), Notice::Update(Shared::new(bytes(DELETE)))]);
    assert_eq!(rig.hear("00 00 03 010102"), []);
}

#[test]
fn a_step_2_confirms_only_what_was_sent_before_its_step_1() {
    let mut rig = Rig::synced();
    for id in [1, 2] {
        rig.act(DOC, update(INSERT, id));
        rig.act(DOC, Action::Sync(bytes("010102")));
    }
    rig.act(DOC, update(INSERT, 3));
    for id in [1, 2] {
        assert_eq!(rig.hear("00 01 02 0000"), [Notice::Receipt(ReceiptId(id)), synced("00", &[])]);
    }
    assert_eq!(rig.hear("00 01 02 0000"), [], "nobody asked for this one");
    rig.act(DOC, Action::Leave);
    assert!(matches!(rig.notices()[..], [Notice::Rejected(Some(ReceiptId(3)), _)]));
}

#[test]
fn a_denial_holds_for_pending_and_later_updates() {
    let mut rig = Rig::synced();
    rig.act(DOC, update(INSERT, 1));
    rig.act(DOC, Action::Sync(Bytes::new()));
    rig.act(DOC, update(INSERT, 2));
    assert_eq!(rig.hear("02 00 02 6e6f"), [denied(Some(1)), denied(Some(2))]);
    assert_eq!(rig.act(DOC, update(INSERT, 3)), NO_FRAMES);
    assert_eq!(rig.hear("00 01 02 0000"), [denied(Some(3)), synced("00", &[])]);
    assert_eq!(rig.hear("02 00 02 6e6f"), [denied(None)]);
}

#[test]
fn a_denial_before_anything_else_refuses_the_seat() {
    let why = Refusal::new(Cause::Forbidden, "permission denied: no");
    assert_eq!(Rig::open().hear("02 00 02 6e6f"), [Notice::Refused(why)]);
}

#[test]
fn awareness_goes_both_ways_and_keepalives_go_nowhere() {
    let (mut rig, state) = (Rig::synced(), Presence::new(bytes("010100027b7d")));
    assert_eq!(rig.act(CURSORS, Action::Presence(state.clone(), None)), ["0106010100027b7d"]);
    assert_eq!(rig.hear("01 06 010100027b7d"), [Notice::Presence(Shared::new(state))]);
    assert_eq!([rig.hear("01 01 00"), rig.hear("00 02 02 0000")], [[], []]);
    assert_eq!(rig.act(CURSORS, Action::Leave), NO_FRAMES);
    assert_eq!(rig.hear("01 06 010100027b7d"), []);
}

#[test]
fn a_bad_frame_fails_the_connection() {
    let large = format!("00 02 0d {INSERT} 00");
    for (frame, cause) in [("00 02 05 00", Cause::Invalid), (&large, Cause::TooLarge)] {
        let mut rig = Rig::synced();
        assert_eq!(rig.hear(frame), []);
        assert_eq!(rig.cx.failure.unwrap().cause, cause);
    }
}

#[test]
fn our_own_server_confirms_a_writer_and_denies_a_reader() {
    for permission in [Permission::Write, Permission::Read] {
        let (mut rig, mut opening) = (Rig::open(), Opening::new("disk".into()));
        opening.room = RoomName::new("r");
        let mut server = Yjs.open(&opening, &mut Context::new(rig.cx.now));
        let room = vec![Notice::Joined(Joined::new(permission, bytes("00"))), synced("00", &[])];
        let sync = Command::Act(Seat(0), Action::Sync(bytes("00")));
        assert_eq!(rig.exchange(&mut *server, room), std::slice::from_ref(&sync));
        assert_eq!(rig.notices(), [joined("00"), synced("00", &[])]);

        rig.client.handle_action(DOC, update(INSERT, 1), &mut rig.cx);
        rig.client.handle_action(DOC, Action::Sync(Bytes::new()), &mut rig.cx);
        let (mut room, mut outcome) = (vec![synced("00", &[])], Notice::Receipt(ReceiptId(1)));
        if permission == Permission::Read {
            room.insert(0, Notice::Rejected(None, Refusal::new(Cause::Forbidden, "no")));
            outcome = denied(Some(1));
        }
        let edit = Command::Act(Seat(0), Action::Update(vec![bytes(INSERT)], None));
        assert_eq!(rig.exchange(&mut *server, room), [edit, sync]);
        assert_eq!(rig.notices(), [outcome, synced("00", &[])]);
    }
}
