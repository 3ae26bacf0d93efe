use syncmux_bus::{Action, Change, Shared, Transition};

use super::*;
use crate::{
    codec::{Query, Update},
    schema,
};

const DRIVE: &str = "did:ad:drive";
const CHILD: &str = "did:ad:child";

impl Bench {
    fn subscribe(&mut self, subject: &str) -> RequestId {
        self.send(Message::Sub(subject.into()));
        self.respond(Ok(Response::Following(true))).0
    }

    fn tell(&mut self, id: RequestId, transition: Transition, change: &Shared<Change>) {
        self.session.handle_event(Event::Change(id, transition, change.clone()), &mut self.cx);
    }
}

fn change(label: Option<&str>) -> Shared<Change> {
    Shared::new(Change::new(name(CHILD), vec!["delta".into()], label.map(Into::into)))
}

fn push(subject: &str, commit: Option<&str>) -> Message {
    let (subject, commit, data) = (subject.into(), commit.map(Into::into), "delta".into());
    Message::Update(Update { id: NO_ID, subject, commit, is_snapshot: false, is_push: true, data })
}

fn query_update((property, value): (&str, &str), is_added: bool) -> Message {
    let list = |is_it: bool| Vec::from_iter(is_it.then(|| CHILD.to_owned()));
    let (property, value) = (property.into(), value.into());
    Message::QueryUpdate { property, value, added: list(is_added), removed: list(!is_added) }
}

fn query() -> Message {
    let (property, value) = (Some("colour".into()), Some("red".into()));
    Message::Text(Text::SubscribeQuery(Query { property, value, drive: DRIVE.into() }))
}

#[test]
fn each_peer_gets_a_change_in_its_own_form() {
    let (change, commit) = (change(Some("did:ad:commit:c")), Some("did:ad:commit:c"));
    for (mut bench, expected) in [
        (Bench::later(&[]), vec![push(CHILD, commit)]),
        (Bench::later(&[CANONICAL_SCHEME]), vec![push("atomic:child", Some("atomic:commit:c"))]),
        (Bench::baseline(), vec![push(CHILD, commit), query_update(("", ""), true)]),
    ] {
        let id = bench.subscribe(DRIVE);
        bench.tell(id, Transition::Changed, &change);
        assert_eq!(bench.heard(), expected);
    }
}

#[test]
fn a_room_that_was_asked_for_by_url_is_pushed_under_that_url() {
    let (mut bench, url) = (Bench::later(&[]), format!("{ORIGIN}/my%20notes"));
    let id = bench.subscribe(&url);
    let change = Change::new(name("my notes"), vec!["delta".into()], None);
    bench.tell(id, Transition::Changed, &Shared::new(change));
    assert_eq!(bench.heard(), [push(&url, None)]);
}

#[test]
fn only_what_is_destroyed_gets_destroy() {
    let mut bench = Bench::baseline();
    let (id, removed) = (bench.subscribe(DRIVE), query_update(("", ""), false));
    bench.tell(id, Transition::Left, &change(None));
    bench.tell(id, Transition::Destroyed, &change(None));
    assert_eq!(
        bench.heard(),
        [removed.clone(), Message::Destroy { id: NO_ID, subject: CHILD.into() }, removed]
    );
}

#[test]
fn a_resource_that_comes_into_view_is_sent_whole() {
    let mut bench = Bench::later(&[]);
    let id = bench.subscribe(DRIVE);
    bench.tell(id, Transition::Entered, &change(None));
    assert_eq!(bench.heard(), []);
    let (_, _, request) = bench.respond(found(&["loro----checksum----\0\x03body"]));
    assert_eq!(request, Request::Read(vec![(name(CHILD), [].into())]));
    assert!(matches!(
        bench.heard()[..],
        [Message::Update(Update { is_snapshot: true, is_push: true, .. })]
    ));
}

#[test]
fn two_subscriptions_bring_one_push_and_do_not_hold_on_to_it() {
    let mut bench = Bench::later(&[]);
    let (ids, shared) = ([DRIVE, CHILD].map(|it| bench.subscribe(it)), change(None));
    ids.iter().for_each(|&id| bench.tell(id, Transition::Changed, &shared));
    bench.tell(ids[0], Transition::Changed, &change(None));
    assert_eq!(bench.heard(), [push(CHILD, None), push(CHILD, None)]);
    assert!(bench.session.deadline().is_some());
    bench.wait(1000);
    assert_eq!(bench.session.deadline(), None);
}

#[test]
fn an_author_hears_others_but_not_itself() {
    let mut bench = Bench::later(&[]);
    let id = bench.subscribe(DRIVE);
    bench.send(Message::Commit { id: 1, json: ALICE.edit(CHILD, "delta").to_string().into() });
    let (_, _, Request::Write(writes)) = bench.asked() else { panic!("no write") };
    bench.tell(id, Transition::Changed, &change(Some("other")));
    bench.tell(id, Transition::Changed, &change(writes[0].label.as_deref()));
    assert_eq!(bench.heard(), [push(CHILD, Some("other"))]);
}

#[test]
fn a_filter_tells_only_what_enters_and_leaves() {
    let mut bench = Bench::later(&[]);
    bench.send(query());
    let (id, _, request) = bench.respond(Ok(Response::Following(true)));
    assert_eq!(request, Request::Follow(name(DRIVE), Some(schema::term("colour", "red"))));
    for transition in [Transition::Entered, Transition::Changed, Transition::Left] {
        bench.tell(id, transition, &change(None));
    }
    assert_eq!(bench.heard(), [true, false].map(|it| query_update(("colour", "red"), it)));
}

#[test]
fn a_filter_needs_a_drive() {
    let mut bench = Bench::later(&[]);
    bench.send(query());
    let (id, ..) = bench.respond(Ok(Response::Following(false)));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "no such drive");
    assert_eq!(bench.asked().2, Request::Unfollow(id));
}

#[test]
fn unsub_ends_the_pushes_at_once() {
    let mut bench = Bench::later(&[]);
    let id = bench.subscribe(DRIVE);
    bench.send(Message::Unsub("atomic:drive".into()));
    bench.tell(id, Transition::Changed, &change(None));
    assert_eq!((bench.heard(), bench.asked().2), (vec![], Request::Unfollow(id)));
}

#[test]
fn an_ordinary_room_is_heard_from_a_seat_until_it_becomes_a_resource() {
    let mut bench = Bench::later(&[]);
    bench.send(Message::Sub(CHILD.into()));
    let (id, ..) = bench.respond(Ok(Response::Following(false)));
    let (seat, join) = bench.joined();
    assert!(join.is_provisional);
    bench.notify(seat, Notice::Update(Shared::new("delta".into())));
    bench.tell(id, Transition::Created, &change(Some("c")));
    bench.notify(seat, Notice::Evicted(because(Cause::Exists)));
    assert_eq!(bench.heard(), [push(CHILD, None), push(CHILD, Some("c"))]);
    assert_eq!(bench.commands(), [Command::Act(seat, Action::Leave)]);
}

#[test]
fn a_seat_that_is_lost_makes_the_client_resync() {
    let mut bench = Bench::later(&[]);
    bench.send(Message::Sub(CHILD.into()));
    bench.respond(Ok(Response::Following(false)));
    let (seat, _) = bench.joined();
    bench.notify(seat, Notice::Evicted(because(Cause::Unavailable)));
    assert_eq!(bench.cx.close, Some(Close::new(Close::TRY_AGAIN, "why")));
}

#[test]
fn a_new_agent_takes_over_without_a_gap_and_keeps_only_what_it_may_read() {
    let mut bench = Bench::later(&[]).signed_in(ALICE);
    let (old, private) = (bench.subscribe(DRIVE), bench.subscribe("private"));
    bench.prove(BOB);
    bench.tell(old, Transition::Changed, &change(None));
    assert_eq!(bench.heard(), [push(CHILD, None)]);

    let (new, agent, _) = bench.respond(Ok(Response::Following(true)));
    assert_eq!(agent, Some(BOB.agent()));
    assert_eq!(bench.respond(Ok(Response::Done)).2, Request::Unfollow(old));
    bench.respond(Err(because(Cause::Forbidden)));
    assert_eq!(bench.respond(Ok(Response::Done)).2, Request::Unfollow(private));
    assert!(
        matches!(bench.cx.frames.pop_front(), Some(it) if it.payload()[0] == 0x02),
        "AUTH_OK is first"
    );
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "Unauthorized. why (SUB private)");

    [old, private, new].iter().for_each(|&id| bench.tell(id, Transition::Changed, &change(None)));
    assert_eq!(bench.heard(), [push(CHILD, None)]);
}
