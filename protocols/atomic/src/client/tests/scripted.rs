//! Against servers that behave as atomic-server does, or badly.

use super::{document::POLL_TIME, *};
use crate::codec::{Diff, Update};

const SUBJECT: &str = "did:ad:x";

impl Edge {
    /// It has asked for its first SYNC.
    fn syncing(dial: &Dial) -> Self {
        let mut edge = Self::open(dial);
        edge.join(SUBJECT, b"");
        [Message::Challenge("ab".into()), Message::AuthOk(vec![]), Message::Keepalive]
            .into_iter()
            .for_each(|message| edge.hear(message));
        assert!(matches!(edge.sent().last(), Some(Message::Sync { .. })));
        edge
    }

    fn hear(&mut self, message: Message) {
        self.client.handle_frame(message.encode(), &mut self.cx);
    }

    fn sent(&mut self) -> Vec<Message> {
        self.cx.frames.drain(..).map(|it| Message::decode(&it, Revision::Later).unwrap()).collect()
    }

    /// Answers a SYNC without a version, and returns the id of the GET that follows.
    fn force_get(&mut self) -> u16 {
        self.hear(Message::SyncDiff { drive: SUBJECT.into(), diff: Diff::default() });
        let [.., Message::Get { id, .. }] = self.sent()[..] else { panic!("no GET") };
        id
    }

    /// The server lacks the resource, and so has refused the SUB.
    fn unsubscribed() -> Self {
        let mut edge = Self::syncing(&alice());
        edge.hear(error(NO_ID, Code::NO_READ_RIGHT, "SUB refused for did:ad:x: not readable"));
        let id = edge.force_get();
        edge.hear(error(id, Code::OTHER, "Resource not found. did:ad:x"));
        assert_eq!(edge.notices(DOC), [joined(Permission::Write, b""), synced(b"", &[])]);
        edge
    }
}

fn error(id: u16, code: Code, message: &str) -> Message {
    Message::Error { id, code: Some(code), message: message.into() }
}

fn content(id: u16, data: impl Into<Bytes>) -> Message {
    let (subject, is_push, data) = ("atomic:x".into(), id == NO_ID, data.into());
    Message::Update(Update { id, subject, commit: None, is_snapshot: !is_push, is_push, data })
}

#[test]
fn without_a_version_it_gets_a_snapshot_and_early_pushes_follow_that() {
    let mut edge = Edge::syncing(&public());
    let id = edge.force_get();
    edge.hear(content(NO_ID, "early"));
    edge.hear(content(id + 1, "unasked"));
    edge.hear(content(id, "whole"));
    let expected = [joined(Permission::Read, b""), synced(b"", &["whole"]), update("early")];
    assert_eq!(edge.notices(DOC), expected);
}

#[test]
fn a_refused_subscription_is_tried_until_the_resource_appears() {
    let mut edge = Edge::unsubscribed();
    edge.join_cursors(SUBJECT);
    let cursors = edge.sent();
    assert_eq!(edge.notices(LIVE), [joined(Permission::Write, b"")]);

    edge.wait(POLL_TIME);
    assert_eq!(edge.sent(), [Message::Sub(SUBJECT.into()), Message::Keepalive]);
    edge.hear(Message::Keepalive);
    let id = edge.force_get();
    edge.hear(content(id, "whole"));
    assert_eq!((edge.notices(DOC), edge.sent()), (vec![update("whole")], cursors));
    edge.wait(POLL_TIME);
    assert_eq!(edge.sent(), []);
}

#[test]
fn it_subscribes_as_soon_as_it_has_created_the_resource() {
    let mut edge = Edge::unsubscribed();
    edge.write(&["a"], 1);
    let [Message::Commit { id, .. }] = edge.sent()[..] else { panic!("no COMMIT") };
    edge.hear(Message::CommitOk { id, commit: String::new() });
    edge.wait(Duration::ZERO);
    assert_eq!(edge.sent(), [Message::Sub(SUBJECT.into()), Message::Keepalive]);
}

#[test]
fn a_commit_gets_its_answer_even_after_an_eviction() {
    let mut edge = Edge::unsubscribed();
    edge.write(&["a"], 1);
    edge.write(&["b"], 2);
    let [Message::Commit { id, .. }] = edge.sent()[..] else { panic!("no COMMIT") };
    edge.hear(Message::Destroy { id: NO_ID, subject: SUBJECT.into() });
    edge.hear(Message::CommitOk { id, commit: String::new() });
    let unseated = rejected(2, Cause::Forbidden, "the seat is not held");
    let expected = [Notice::Evicted(fetch::destroyed()), Notice::Receipt(ReceiptId(1)), unseated];
    assert_eq!(edge.notices(DOC), expected);
}

#[test]
fn nothing_is_asked_before_auth_and_that_has_a_deadline() {
    let mut edge = Edge::open(&alice());
    edge.join(SUBJECT, b"");
    edge.hear(Message::AuthOk(vec![]));
    edge.hear(Message::Challenge("ab".into()));
    edge.hear(Message::Challenge("cd".into()));
    assert!(matches!(edge.sent()[..], [Message::Hello { .. }, Message::Auth(_)]));
    edge.wait(alice().limits.handshake_time);
    edge.assert_failed(Cause::Unavailable, "answered AUTH");
}

#[test]
fn it_signs_no_challenge_but_a_nonce() {
    for challenge in ["a b".into(), "ab".repeat(65)] {
        let mut edge = Edge::open(&alice());
        edge.hear(Message::Challenge(challenge));
        edge.assert_failed(Cause::Invalid, "CHALLENGE");
        assert!(matches!(edge.sent()[..], [Message::Hello { .. }]));
    }
}

#[test]
fn a_server_that_echoes_but_never_answers_is_given_up() {
    let mut edge = Edge::syncing(&public());
    for _ in 0..3 {
        edge.wait(PROBE_TIME);
        edge.hear(Message::Keepalive);
    }
    assert_eq!(edge.cx.failure, None);
    edge.wait(PROBE_TIME);
    edge.assert_failed(Cause::Unavailable, "has not answered");
}

#[test]
fn a_malformed_frame_ends_the_link_and_an_unknown_one_does_not() {
    for (frame, words) in
        [(&b""[..], "too soon"), (b"\x11\x04\x00", "too soon"), (b"ERROR no", "no")]
    {
        let mut edge = Edge::syncing(&public());
        for unknown in ["\x7f", "INDEX_STATUS {}", "\x40\x09"] {
            edge.client.handle_frame(Frame::Binary(unknown.into()), &mut edge.cx);
        }
        assert_eq!(edge.notices(DOC), []);
        edge.client.handle_frame(Frame::Binary(frame.into()), &mut edge.cx);
        edge.assert_failed(Cause::Invalid, words);
    }
}

#[test]
fn frames_held_pushes_and_waiting_updates_are_bounded() {
    let mut dial = alice();
    dial.limits.update_size = 100;
    let mut edge = Edge::syncing(&dial);
    edge.hear(content(NO_ID, vec![0; 100 + MAX_HEADER_BYTES]));
    edge.assert_failed(Cause::TooLarge, "limits.update_size");

    let mut edge = Edge::syncing(&dial);
    (1..=3).for_each(|receipt| edge.write(&["a"], receipt));
    (0..2).for_each(|_| edge.hear(content(NO_ID, "a")));
    let words = "over 100 bytes wait to be committed (limits.update_size)";
    assert_eq!(edge.notices(DOC), [rejected(3, Cause::Busy, words)]);
    edge.hear(content(NO_ID, "a"));
    edge.assert_failed(Cause::Busy, "limits.update_size");
}
