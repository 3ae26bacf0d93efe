use sha2::{Digest, Sha256};
use syncmux_bus::{BlobId, Listing};

use super::*;
use crate::codec::{Diff, Inventory};

/// A drive `d` of `count` resources, itself among them.
fn listed(count: usize) -> Result<Response, Refusal> {
    let mut listing = Listing::default();
    let subjects = ["d".to_owned()].into_iter().chain((1..count).map(|it| format!("r{it:04}")));
    listing.resources = subjects.map(|it| (name(&it), [(1, 1)].into())).collect();
    Ok(Response::Listing(listing))
}

fn sync(text: &str, probe: bool) -> Message {
    let inventory = Inventory { probe, ..Inventory::default() };
    Message::Sync { drive: "d".into(), hash: hex::encode(Sha256::digest(text)), inventory }
}

fn chunk(subjects: &[&str]) -> Message {
    let entries = subjects.iter().map(|&it| (it.into(), "doc".into())).collect();
    Message::SyncPush { drive: "d".into(), is_last: true, entries }
}

impl Bench {
    fn pushing(count: usize) -> Self {
        let mut bench = Self::later(&[]);
        bench.send(sync("", false));
        bench.respond(listed(count));
        assert!(
            matches!(&bench.heard()[..], [Message::SyncDiff { diff, .. }] if diff.push.len() == count)
        );
        bench
    }

    /// Each chunk's number of entries, and whether it is the last.
    fn chunks(&mut self) -> Vec<(usize, bool)> {
        let shape = |message| match message {
            Message::SyncPush { entries, is_last, .. } => (entries.len(), is_last),
            other => panic!("no chunk: {other:?}"),
        };
        self.heard().into_iter().map(shape).collect()
    }
}

#[test]
fn an_equal_hash_is_answered_from_the_listing_alone() {
    let mut bench = Bench::later(&[]);
    for probe in [true, false] {
        bench.send(sync("d:1|r0001:1", probe));
        assert_eq!(bench.respond(listed(2)).2, Request::List(name("d")));
        assert_eq!((bench.heard(), bench.commands()), (vec![Message::SyncOk("d".into())], vec![]));
    }
}

#[test]
fn a_probe_that_fails_is_told_to_resend_in_its_own_form() {
    let mut bench = Bench::later(&[]);
    for response in [listed(2), Err(because(Cause::NotFound)), Err(because(Cause::Gone))] {
        bench.send(sync("", true));
        bench.respond(response);
        assert_eq!(bench.heard(), [Message::SyncResend("d".into())]);
    }
    let inventory = Inventory { probe: true, ..Inventory::default() };
    bench.send(Message::Text(Text::Sync { drive: "d".into(), hash: String::new(), inventory }));
    bench.respond(listed(1));
    assert_eq!(bench.heard(), [Message::Text(Text::SyncResend("d".into()))]);
}

#[test]
fn a_stranger_learns_nothing_but_its_ranges_are_still_answered() {
    let mut bench = Bench::later(&[]);
    bench.send(sync("", false));
    bench.respond(Err(because(Cause::Forbidden)));
    bench.assert_error((NO_ID, Code::NO_READ_RIGHT), "Unauthorized.");

    bench.send(Message::Text(Text::AskItems { drive: "d".into(), range: Default::default() }));
    bench.respond(Err(because(Cause::Forbidden)));
    let empty = Message::Text(Text::Items { drive: "d".into(), items: Vec::new() });
    assert!(matches!(&bench.heard()[..], [Message::Error { .. }, answer] if *answer == empty));
}

#[test]
fn a_large_drive_is_read_one_window_at_a_time() {
    let mut bench = Bench::pushing(250);
    let mut chunks = Vec::new();
    for size in [100, 100, 50] {
        assert_eq!(bench.cx.commands.len(), 1);
        let (_, _, request) = bench.respond(found(&vec!["doc"; size]));
        assert!(matches!(request, Request::Read(wanted) if wanted.len() == size));
        chunks.extend(bench.chunks());
    }
    assert_eq!((chunks, bench.commands()), (vec![(100, false), (100, false), (50, true)], vec![]));
}

#[test]
fn a_chunk_holds_a_mebibyte_or_one_entry() {
    let mut bench = Bench::pushing(5);
    let documents = [400, 400, 400, 2000, 1].map(|size| Ok(vec![0; size << 10].into()));
    bench.respond(Ok(Response::Documents(documents.into())));
    assert_eq!(bench.chunks(), [(2, false), (1, false), (1, false), (1, true)]);
}

#[test]
fn what_did_not_fit_is_read_again_and_what_has_gone_is_left_out() {
    let mut bench = Bench::pushing(3);
    let documents = vec![Ok("doc".into()), Err(because(Cause::Gone)), Err(because(Cause::Busy))];
    bench.respond(Ok(Response::Documents(documents)));
    assert_eq!(bench.respond(found(&["doc"])).2, Request::Read(vec![(name("r0002"), [].into())]));
    assert_eq!(bench.heard(), [chunk(&["d", "r0002"])]);
}

#[test]
fn a_document_that_cannot_be_read_is_reported() {
    let mut bench = Bench::pushing(1);
    bench.respond(Ok(Response::Documents(vec![Err(because(Cause::Damaged))])));
    let heard = bench.heard();
    assert!(matches!(heard[0], Message::Error { code: Some(Code::SYNC_OR_QUOTA), .. }));
    assert_eq!(heard[1..], [chunk(&[])]);
}

#[test]
fn a_peers_own_diff_is_served_and_even_nothing_ends_with_last() {
    let mut bench = Bench::baseline();
    let diff = Diff {
        pull: vec!["a".into()],
        pull_from: [("a".into(), [(1, 2)].into())].into(),
        ..Diff::default()
    };
    bench.send(Message::SyncDiff { drive: "d".into(), diff });
    bench.send(Message::SyncDiff { drive: "d".into(), diff: Diff::default() });
    assert_eq!(bench.respond(found(&["doc"])).2, Request::Read(vec![(name("a"), [(1, 2)].into())]));
    bench.respond(found(&[]));
    assert_eq!(bench.heard(), [chunk(&["a"]), chunk(&[])]);
}

#[test]
fn pushes_cannot_pile_up() {
    let mut bench = Bench::later(&[]);
    (0..257)
        .for_each(|_| bench.send(Message::SyncDiff { drive: "d".into(), diff: Diff::default() }));
    bench.respond(found(&[]));
    assert!(
        matches!(&bench.heard()[1], Message::Error { message, .. } if message.contains("256 drives"))
    );
}

#[test]
fn sync_ok_follows_the_disk_and_missing_blobs_follow_it() {
    let (mut bench, blob) = (Bench::later(&[]).signed_in(ALICE), BlobId([7; 32]));
    bench.send(chunk(&["a", "b", "destroyed"]));
    assert_eq!(bench.heard(), []);
    let written = vec![Ok(Some(blob)), Ok(Some(blob)), Err(because(Cause::Gone))];
    let (_, _, request) = bench.respond(Ok(Response::Written(written)));
    assert!(
        matches!(request, Request::Write(all) if all.iter().all(|it| it.drive == Some(name("d"))))
    );
    let destroy = Message::Destroy { id: NO_ID, subject: "destroyed".into() };
    assert_eq!(bench.heard(), [destroy, Message::SyncOk("d".into()), Message::BlobRequest(blob)]);
}

#[test]
fn one_refused_entry_costs_the_chunk_its_receipt() {
    let mut bench = Bench::later(&[]).signed_in(ALICE);
    bench.send(chunk(&["a", "b"]));
    bench.respond(Ok(Response::Written(vec![Ok(None), Err(because(Cause::Forbidden))])));
    bench.assert_error(
        (NO_ID, Code::SYNC_OR_QUOTA),
        "SYNC_PUSH rejected for drive d: why (b; 1 of 2",
    );
}
