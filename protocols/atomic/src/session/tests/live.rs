use syncmux_bus::{Action, Broadcast, Presence, Shared};

use super::*;
use crate::codec::Channel;

const SUBJECT: &str = "did:ad:x";

fn editing(is_on: bool) -> Message {
    Message::Text(Text::Editing { subject: SUBJECT.into(), is_on })
}

fn attending(is_on: bool) -> Message {
    Message::Text(Text::Attending { subject: SUBJECT.into(), is_on })
}

fn ephemeral(channel: Channel, agent: &str, payload: impl Into<Bytes>) -> Message {
    Message::Ephemeral {
        channel,
        subject: SUBJECT.into(),
        agent: agent.into(),
        payload: payload.into(),
    }
}

fn text(channel: Channel, update: &'static str) -> Message {
    Message::Text(Text::Live { channel, subject: SUBJECT.into(), update: update.into() })
}

fn state_of(author: &str) -> Notice {
    Notice::Presence(Shared::new(Presence::keyed(author.into(), None, "state".into())))
}

fn member(bench: Bench, subscription: Message) -> (Bench, Seat) {
    let mut bench = bench.signed_in(ALICE);
    bench.send(subscription);
    let (seat, join) = bench.joined();
    assert_eq!((join.agent, join.identity), (Some(ALICE.agent()), Some(ALICE.subject().into())));
    (bench, seat)
}

#[test]
fn each_peer_hears_its_own_channels_in_its_own_form() {
    let (bob, state) = (BOB.subject(), state_of(&BOB.subject()));
    let draft = Broadcast::new(bob.as_str().into(), "stream".into(), 1, "draft".into());
    let draft = Notice::Broadcast(Shared::new(draft));
    for (bench, subscription, expected) in [
        (
            Bench::later(&[]),
            editing(true),
            vec![
                ephemeral(Channel::Cursors, &bob, "state"),
                ephemeral(Channel::Drafts, &bob, "draft"),
            ],
        ),
        (Bench::later(&[]), attending(true), vec![ephemeral(Channel::Presence, &bob, "state")]),
        (
            Bench::baseline(),
            editing(true),
            vec![text(Channel::Cursors, "state"), text(Channel::Drafts, "draft")],
        ),
        (Bench::baseline(), attending(true), vec![text(Channel::Presence, "state")]),
    ] {
        let (mut bench, seat) = member(bench, subscription);
        bench.notify(seat, state.clone());
        bench.notify(seat, draft.clone());
        assert_eq!(bench.heard(), expected);
    }
}

#[test]
fn a_member_of_another_protocol_has_no_agent() {
    let (mut bench, seat) = member(Bench::later(&[]), attending(true));
    bench.notify(seat, state_of("guest"));
    assert_eq!(bench.heard(), [ephemeral(Channel::Presence, "", "state")]);
}

#[test]
fn both_forms_reach_the_room_whatever_agent_they_claim() {
    let (mut bench, seat) = member(Bench::later(&[]), editing(true));
    bench.send(ephemeral(Channel::Cursors, &BOB.subject(), "state"));
    bench.send(text(Channel::Drafts, "draft"));
    let actions =
        [Action::Presence(Presence::new("state".into()), None), Action::Emit("draft".into())];
    assert_eq!(bench.commands(), actions.map(|it| Command::Act(seat, it)));
}

#[test]
fn sending_needs_auth_a_subscription_and_a_small_state() {
    let mut public = Bench::later(&[]);
    for message in [editing(true), ephemeral(Channel::Cursors, "", "state")] {
        public.send(message);
        public.assert_error((NO_ID, Code::AUTH_NEEDED), "AUTH");
    }
    let (mut bench, seat) = member(public, editing(true));
    bench.send(ephemeral(Channel::Presence, "", "state"));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "PRESENCE_SUBSCRIBE first");
    bench.send(ephemeral(Channel::Cursors, "", vec![0; (64 << 10) + 1]));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "65536 bytes");
    bench.notify(seat, Notice::Rejected(None, because(Cause::Invalid)));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "why");
    assert_eq!(bench.commands(), []);
}

#[test]
fn one_seat_serves_both_subscriptions_until_the_last_ends() {
    let (mut bench, seat) = member(Bench::later(&[]), editing(true));
    [editing(true), attending(true), editing(false)].into_iter().for_each(|it| bench.send(it));
    assert_eq!(bench.commands(), [Command::Act(seat, Action::QueryPresence)]);
    bench.send(attending(false));
    bench.notify(seat, state_of("guest"));
    assert_eq!(
        (bench.commands(), bench.heard()),
        (vec![Command::Act(seat, Action::Leave)], vec![])
    );
}

#[test]
fn a_change_of_rights_is_followed_until_they_are_lost() {
    let (mut bench, seat) = member(Bench::later(&[]), editing(true));
    bench.notify(seat, Notice::Evicted(because(Cause::Unavailable)));
    let (seat, _) = bench.joined();
    bench.notify(seat, Notice::Evicted(because(Cause::Forbidden)));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "Unauthorized.");
    assert_eq!(bench.commands(), []);
}

#[test]
fn a_new_agent_gets_new_seats() {
    let (mut bench, old) = member(Bench::later(&[]), editing(true));
    bench = bench.signed_in(BOB);
    assert_eq!(bench.cx.commands.pop_front(), Some(Command::Act(old, Action::Leave)));
    let (new, join) = bench.joined();
    assert_eq!(join.agent, Some(BOB.agent()));
    [old, new].into_iter().for_each(|seat| bench.notify(seat, state_of("guest")));
    assert_eq!(bench.heard(), [ephemeral(Channel::Cursors, "", "state")]);
}
