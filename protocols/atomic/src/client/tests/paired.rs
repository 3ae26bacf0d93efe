//! Against the crate's own session, over a stream, with a small gateway behind it.

use std::collections::VecDeque;

use syncmux_bus::{
    Change, Command, Context, Counters, Event, Listing, Presence, Request, RequestId, Response,
    RoomName, Session, Submission, Transition,
};

use super::*;
use crate::fixtures::{ALICE, BOB, opening};

const ROOM: &str = "docs/a b?";

/// Peer 9 at 2, and at 5.
const OLD: &[u8] = b"\x01\x09\x04";
const NEW: &[u8] = b"\x01\x09\x0a";

struct Pair {
    edge: Edge,
    server: Box<dyn Session>,
    cx: Context,
    /// The resource's version, or why it cannot be read.
    stored: Result<Counters, Cause>,
    /// What the next writes get. Once there are none left, they succeed.
    verdicts: VecDeque<Result<(), Cause>>,
    follow: Option<(RequestId, RoomName)>,
    reads: Vec<Counters>,
    writes: Vec<(Option<Agent>, Submission)>,
    others: Vec<Command>,
}

impl Pair {
    fn new(dial: &Dial, stored: Result<i32, Cause>) -> Self {
        let mut cx = Context::new(Instant::now());
        cx.unix_millis = NOW;
        let (edge, server) = (Edge::open(dial), Atomic::default().open(&opening(), &mut cx));
        let stored = stored.map(|counter| [(9, counter)].into());
        let (verdicts, follow, reads, writes, others) = Default::default();
        Self { edge, server, cx, stored, verdicts, follow, reads, writes, others }
    }

    fn joined(dial: &Dial, room: &str, stored: Result<i32, Cause>) -> Self {
        let mut pair = Self::new(dial, stored);
        pair.edge.join(room, OLD);
        assert!(matches!(pair.run(DOC)[..], [Notice::Joined(_), Notice::Synced(_)]));
        pair
    }

    #[track_caller]
    fn run(&mut self, seat: Seat) -> Vec<Notice> {
        self.settle();
        self.edge.notices(seat)
    }

    fn settle(&mut self) {
        let unmarked = |frame: Frame| Frame::Binary(frame.payload().clone());
        loop {
            if let Some(frame) = self.edge.cx.frames.pop_front() {
                self.server.handle_frame(unmarked(frame), &mut self.cx);
            } else if let Some(frame) = self.cx.frames.pop_front() {
                self.edge.client.handle_frame(unmarked(frame), &mut self.edge.cx);
            } else {
                match self.cx.commands.pop_front() {
                    Some(Command::Request(id, agent, request)) => {
                        let response = self.serve(id, agent, request);
                        self.tell(Event::Response(
                            id,
                            response.map_err(|it| Refusal::new(it, "why")),
                        ));
                    }
                    Some(other) => self.others.push(other),
                    None => return,
                }
            }
        }
    }

    fn serve(
        &mut self,
        id: RequestId,
        agent: Option<Agent>,
        request: Request,
    ) -> Result<Response, Cause> {
        Ok(match request {
            Request::Follow(name, _) => {
                self.follow = Some((id, name));
                match self.stored.clone() {
                    Err(Cause::NotFound) => Response::Following(false),
                    stored => stored.map(|_| Response::Following(true))?,
                }
            }
            Request::List(name) => {
                let mut listing = Listing::default();
                listing.resources.push((name, self.stored.clone()?));
                Response::Listing(listing)
            }
            Request::Read(wanted) => {
                self.stored.clone()?;
                self.reads.extend(wanted.iter().map(|it| it.1.clone()));
                Response::Documents(vec![Ok("delta".into()); wanted.len()])
            }
            Request::Write(submissions) => {
                self.writes.extend(submissions.into_iter().map(|it| (agent, it)));
                self.verdicts.pop_front().unwrap_or(Ok(()))?;
                Response::Written(vec![Ok(None)])
            }
            _ => Response::Done,
        })
    }

    fn tell(&mut self, event: Event) {
        self.server.handle_event(event, &mut self.cx);
    }

    fn change(&mut self, room: &str, transition: Transition) {
        let change = Shared::new(Change::new(name(room), vec!["pushed".into()], None));
        self.tell(Event::Change(self.follow.as_ref().unwrap().0, transition, change));
    }

    fn written(&self) -> Vec<(&[u8], bool)> {
        self.writes.iter().map(|(_, it)| (&it.update[..], it.is_genesis)).collect()
    }
}

#[test]
fn a_join_gets_the_servers_version_and_only_what_it_lacks() {
    for room in [ROOM, "did:ad:x", "https://other.example/a", "100%"] {
        let mut pair = Pair::new(&alice(), Ok(5));
        pair.edge.join(room, OLD);
        assert_eq!(pair.run(DOC), [joined(Permission::Write, NEW), synced(NEW, &["delta"])]);
        assert_eq!(pair.follow.as_ref().unwrap().1, name(room));
        assert_eq!(pair.reads, [[(9, 2), (u64::MAX, 1)].into()]);

        pair.edge.act(DOC, Action::Sync(NEW.into()));
        assert_eq!(pair.run(DOC), [synced(NEW, &[])]);
    }
}

#[test]
fn a_missing_resource_is_empty_until_it_is_pushed() {
    let mut pair = Pair::new(&alice(), Err(Cause::NotFound));
    pair.edge.join(ROOM, OLD);
    assert_eq!(pair.run(DOC), [joined(Permission::Write, b""), synced(b"", &[])]);
    pair.change(ROOM, Transition::Created);
    assert_eq!(pair.run(DOC), [update("pushed")]);
}

#[test]
fn a_resource_that_cannot_be_read_is_refused_with_the_cause() {
    for (stored, heard) in [
        (Cause::Forbidden, Cause::Forbidden),
        (Cause::Gone, Cause::Gone),
        (Cause::Busy, Cause::Unavailable),
    ] {
        let mut pair = Pair::new(&alice(), Err(stored));
        pair.edge.join(ROOM, b"");
        pair.edge.write(&["a"], 1);
        let notices = pair.run(DOC);
        let [Notice::Refused(why), Notice::Rejected(Some(ReceiptId(1)), _)] = &notices[..] else {
            panic!("{notices:?}")
        };
        assert_eq!((&why.cause, pair.written()), (&heard, vec![]));
    }
}

#[test]
fn only_the_resources_own_news_is_passed_on() {
    let mut pair = Pair::joined(&alice(), ROOM, Ok(5));
    for transition in [Transition::Changed, Transition::Destroyed] {
        pair.change("child", transition);
        pair.change(ROOM, transition);
    }
    assert_eq!(pair.run(DOC), [update("pushed"), Notice::Evicted(fetch::destroyed())]);
}

#[test]
fn updates_are_commits_of_the_agent_and_stop_at_a_refusal() {
    let mut pair = Pair::joined(&alice(), ROOM, Ok(5));
    pair.verdicts = [Ok(()), Ok(()), Err(Cause::Forbidden)].into();
    pair.edge.write(&["a", "", "b"], 1);
    pair.edge.write(&["c", "d"], 2);
    pair.edge.write(&[], 3);
    pair.edge.act(DOC, Action::Leave);
    assert_eq!(pair.edge.cx.frames.len(), 1, "one commit is on its way at a time");
    let refusal = rejected(2, Cause::Forbidden, "Unauthorized. why");
    assert_eq!(
        pair.run(DOC),
        [Notice::Receipt(ReceiptId(1)), refusal, Notice::Receipt(ReceiptId(3))]
    );
    assert_eq!(pair.written(), [(&b"a"[..], false), (b"b", false), (b"c", false)]);
    assert!(pair.writes.iter().all(|(by, it)| *by == Some(ALICE.agent()) && it.name == name(ROOM)));
}

#[test]
fn a_refused_commit_keeps_its_cause() {
    use Cause::*;
    let mut pair = Pair::joined(&alice(), ROOM, Ok(5));
    for cause in [Exists, Forbidden, Gone, TooLarge, Unproven, Conflict, NotFound, Unavailable] {
        pair.verdicts.push_back(Err(cause.clone()));
        pair.edge.write(&["a"], 1);
        let notices = pair.run(DOC);
        assert!(
            matches!(&notices[..], [Notice::Rejected(_, why)] if why.cause == cause),
            "{notices:?}"
        );
    }
}

#[test]
fn a_missing_resource_with_a_signed_subject_is_tried_as_a_genesis_too() {
    let mut pair =
        Pair::joined(&alice(), &format!("did:ad:{}", ALICE.sign("")), Err(Cause::NotFound));
    pair.verdicts = [Err(Cause::Conflict), Err(Cause::Unproven), Err(Cause::Conflict)].into();
    pair.edge.write(&["a"], 1);
    pair.edge.write(&["b", "c"], 2);
    let both = rejected(1, Cause::Conflict, "why; and as a genesis: why");
    assert_eq!(pair.run(DOC), [both, Notice::Receipt(ReceiptId(2))]);
    assert_eq!(
        pair.written(),
        [(&b"a"[..], false), (b"a", true), (b"b", false), (b"b", true), (b"c", false)]
    );
}

#[test]
fn the_public_reads_and_is_told_that_it_needs_a_key() {
    let mut pair = Pair::new(&public(), Ok(5));
    pair.edge.join(ROOM, b"");
    pair.edge.write(&["a"], 1);
    let words = "Atomic's public agent can only read; the route needs a key_file";
    let refusal = rejected(1, Cause::Forbidden, words);
    let read = [joined(Permission::Read, NEW), synced(NEW, &["delta"]), refusal.clone()];
    assert_eq!(pair.run(DOC), read);

    pair.edge.join_cursors(ROOM);
    pair.edge.act(LIVE, Action::Presence(Presence::new("here".into()), Some(ReceiptId(1))));
    assert_eq!(pair.run(LIVE), [joined(Permission::Read, b""), refusal]);
}

#[test]
fn a_proof_for_another_origin_ends_the_link_in_the_servers_words() {
    let mut dial = alice();
    dial.origin = "https://other.example".into();
    let mut pair = Pair::new(&dial, Ok(5));
    pair.settle();
    pair.edge.assert_failed(Cause::Forbidden, "public_urls");
}

#[test]
fn cursors_go_both_ways_until_the_right_to_read_ends() {
    let mut pair = Pair::new(&alice(), Ok(5));
    let mine = Action::Presence(Presence::new("mine".into()), None);
    pair.edge.join_cursors(ROOM);
    pair.edge.act(LIVE, mine.clone());
    assert_eq!(pair.run(LIVE), [joined(Permission::Write, b"")]);
    let [Command::Join(seat, join), Command::Act(_, action)] = &pair.others.clone()[..] else {
        panic!("{:?}", pair.others)
    };
    assert_eq!((&join.room, action), (&name(ROOM), &mine));

    let theirs = Shared::new(Presence::keyed(BOB.subject().into(), None, "theirs".into()));
    pair.tell(Event::Notice(*seat, Notice::Presence(theirs.clone())));
    assert_eq!(pair.run(LIVE), [Notice::Presence(theirs)]);

    pair.edge.act(LIVE, Action::Presence(Presence::new(vec![0; (64 << 10) + 1].into()), None));
    pair.tell(Event::Notice(*seat, Notice::Rejected(None, Refusal::new(Cause::Busy, "why"))));
    pair.tell(Event::Notice(*seat, Notice::Evicted(Refusal::new(Cause::Forbidden, "why"))));
    let notices = pair.run(LIVE);
    let [Notice::Rejected(_, large), Notice::Rejected(_, busy), Notice::Evicted(why)] =
        &notices[..]
    else {
        panic!("{notices:?}")
    };
    assert_eq!(
        (&large.cause, busy.is_passing(), &why.cause),
        (&Cause::TooLarge, true, &Cause::Forbidden)
    );
}

#[test]
fn an_idle_link_lasts_as_long_as_its_probes_are_echoed() {
    let mut pair = Pair::joined(&alice(), ROOM, Ok(5));
    for _ in 0..10 {
        pair.edge.wait(PROBE_TIME);
        assert_eq!(pair.edge.cx.frames, [Message::Keepalive.encode()]);
        assert_eq!(pair.run(DOC), []);
    }
    pair.edge.wait(SILENCE_TIME);
    pair.edge.assert_failed(Cause::Unavailable, "has not answered");
}
