use syncmux_bus::BlobId;

use super::*;
use crate::codec::Update;

const BLOB: BlobId = BlobId([7; 32]);

fn update(id: u16, subject: &str, is_snapshot: bool) -> Message {
    let (subject, data) = (subject.to_owned(), Bytes::from("doc"));
    Message::Update(Update { id, subject, commit: None, is_snapshot, is_push: false, data })
}

fn commit(id: u16) -> Message {
    Message::Commit { id, json: BOB.edit("did:ad:x", "delta").to_string().into() }
}

fn written(outcome: Result<Option<BlobId>, Cause>) -> Result<Response, Refusal> {
    Ok(Response::Written(vec![outcome.map_err(because)]))
}

#[test]
fn the_public_reads_and_is_answered_in_its_own_spelling() {
    let mut bench = Bench::later(&[]);
    bench.send(Message::Get { id: 3, subject: "atomic:x".into() });
    let (_, agent, request) = bench.respond(found(&["doc"]));
    assert_eq!((agent, request), (None, Request::Read(vec![(name("did:ad:x"), [].into())])));
    assert_eq!(bench.heard(), [update(3, "atomic:x", true)]);

    bench.send(get(4));
    bench.respond(Ok(Response::Documents(vec![Err(because(Cause::Forbidden))])));
    bench.assert_error((4, Code::OTHER), "Unauthorized. why");
}

#[test]
fn get_many_answers_each_subject_in_its_place() {
    let mut bench = Bench::later(&[]);
    bench.send(Message::GetMany { id: 5, subjects: ["a", "", "b"].map(String::from).into() });
    bench.respond(Ok(Response::Documents(vec![Err(because(Cause::Gone)), Ok("doc".into())])));
    let error =
        |message: &str| Message::Error { id: 5, code: Some(Code::OTHER), message: message.into() };
    let frames =
        [error("Resource not found. why"), error("the room name is empty"), update(5, "b", true)];
    let frames = frames.map(|it| it.encode().payload().clone()).into();
    assert_eq!(bench.heard(), [Message::GetManyResult { id: 5, frames }]);

    bench.send(Message::GetMany { id: 6, subjects: vec!["a".into(); 4097] });
    bench.assert_error((6, Code::OTHER), "at most 4096");
}

#[test]
fn unsigned_writes_need_auth() {
    let mut bench = Bench::later(&[]);
    for (message, id) in [
        (update(1, "x", false), 1),
        (Message::Destroy { id: 2, subject: "x".into() }, 2),
        (Message::BlobResponse(BLOB, Bytes::new()), NO_ID),
        (Message::SyncPush { drive: "d".into(), is_last: true, entries: Vec::new() }, NO_ID),
    ] {
        bench.send(message);
        bench.assert_error((id, Code::AUTH_NEEDED), "needs AUTH");
    }
    assert_eq!(bench.commands(), []);
}

#[test]
fn update_and_destroy_are_the_agents_and_succeed_in_silence() {
    let mut bench = Bench::later(&[]).signed_in(ALICE);
    bench.send(update(1, "x", false));
    bench.send(Message::Destroy { id: 2, subject: "x".into() });
    assert_eq!(bench.respond(written(Ok(None))).1, Some(ALICE.agent()));
    assert_eq!(bench.respond(Ok(Response::Done)).1, Some(ALICE.agent()));
    assert_eq!(bench.heard(), []);

    bench.send(Message::Destroy { id: 3, subject: "x".into() });
    bench.respond(Err(because(Cause::NotFound)));
    bench.assert_error((3, Code::NO_WRITE_RIGHT), "why");
}

#[test]
fn a_commit_is_its_signers_and_is_acknowledged_once_stored() {
    for (capabilities, start) in [
        (&[][..], "{"),
        (&[SLIM_RECEIPTS], "did:ad:commit:"),
        (&[SLIM_RECEIPTS, CANONICAL_SCHEME], "atomic:commit:"),
    ] {
        let mut bench = Bench::later(capabilities).signed_in(ALICE);
        bench.send(commit(9));
        assert_eq!(bench.heard(), []);
        assert_eq!(bench.respond(written(Ok(Some(BLOB)))).1, Some(BOB.agent()));
        let heard = bench.heard();
        assert!(
            matches!(&heard[0], Message::CommitOk { id: 9, commit } if commit.starts_with(start))
        );
        assert_eq!(heard[1..], [Message::BlobRequest(BLOB)]);
    }
}

#[test]
fn a_refused_commit_has_the_code_for_its_cause() {
    let mut bench = Bench::later(&[]);
    for (cause, code) in [
        (Cause::Unavailable, 0),
        (Cause::Exists, 1),
        (Cause::Forbidden, 3),
        (Cause::Gone, 3),
        (Cause::TooLarge, 6),
        (Cause::Unproven, 9),
        (Cause::Conflict, 11),
    ] {
        bench.send(commit(9));
        bench.respond(written(Err(cause)));
        bench.assert_error((9, Code(code)), "why");
    }
}

#[test]
fn blobs_go_both_ways_and_their_faults_spare_other_requests() {
    let mut bench = Bench::later(&[]).signed_in(ALICE);
    bench.send(Message::BlobRequest(BLOB));
    bench.respond(Ok(Response::Blob("bytes".into())));
    assert_eq!(bench.heard(), [Message::BlobResponse(BLOB, "bytes".into())]);

    bench.send(Message::BlobRequest(BLOB));
    bench.respond(Err(because(Cause::NotFound)));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), &"07".repeat(32));

    bench.send(Message::BlobResponse(BLOB, "bytes".into()));
    assert_eq!(
        bench.respond(Err(because(Cause::Invalid))).2,
        Request::PutBlob(BLOB, "bytes".into())
    );
    bench.assert_error((NO_ID, Code::SYNC_OR_QUOTA), "why");
}

#[test]
fn a_blob_that_was_asked_for_too_early_is_sent_once_it_arrives() {
    let mut bench = Bench::later(&[]);
    bench.send(Message::BlobRequest(BLOB));
    bench.respond(Err(because(Cause::NotFound)));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "why");
    for blob in [BlobId([8; 32]), BLOB, BLOB] {
        bench.session.handle_event(Event::BlobArrived(blob), &mut bench.cx);
    }
    assert_eq!(bench.respond(Ok(Response::Blob("bytes".into()))).2, Request::GetBlob(BLOB));
    assert_eq!(
        (bench.heard(), bench.commands()),
        (vec![Message::BlobResponse(BLOB, "bytes".into())], vec![])
    );
}
