//! The handshake of a `%LOR` room, and the backfill that follows it.

use super::{
    doc::{Doc, edited},
    peer::{Peer, version_of},
    wire::{LOR, Message, Room, VERSION_UNKNOWN},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure_eq, unsupported},
};

/// It announces five peers, and ends inside the first.
const UNREADABLE_VERSION: &[u8] = &[0x05, 0xff];

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("join")
        .must("A writer's JoinRequest gets a JoinResponseOk with the permission write.", admitted)
        .interop("An empty room's version is the empty vector, and not zero bytes.", empty_room)
        .must("JoinResponseOk has the room's current version.", current_version)
        .must("A joiner that has nothing is sent the document, after JoinResponseOk.", backfill)
        .must("A joiner that is behind is sent what it lacks.", behind)
        .interop("A version of zero bytes means that the joiner has nothing.", zero_length)
        .interop("A joiner with offline edits is admitted, and both sides catch up.", diverged)
        .interop("A second JoinRequest for a room is answered afresh.", repeated)
        .must(
            "An unreadable version is refused as version_unknown, with the server's own.",
            unreadable,
        )
        .malformed()
        .interop("After a refused version, a join with none succeeds on that connection.", retry)
        .malformed()
}

async fn admitted(t: &Trial) -> Outcome {
    let mut ann = Peer::connect(t, "ann", &Room::new(LOR, t.room())).await?;
    ensure_eq("the permission", "write", &ann.join().await?.permission)
}

async fn empty_room(t: &Trial) -> Outcome {
    let mut ann = Peer::connect(t, "ann", &Room::new(LOR, t.room())).await?;
    ensure_eq("the version's bytes", vec![0], ann.join().await?.version)
}

async fn current_version(t: &Trial) -> Outcome {
    let ((mut ann, doc), (_, other)) = (Peer::author(t).await?, edited());
    doc.import(&other)?;
    ann.publish(&other).await?;
    let admission = Peer::connect(t, "bob", &ann.room).await?.join().await?;
    ensure_eq("the version", doc.version(), version_of(&admission.version)?)
}

async fn backfill(t: &Trial) -> Outcome {
    let (ann, doc) = Peer::author(t).await?;
    let mut bob = Peer::member(t, "bob", &ann.room).await?;
    ensure_eq("the updates before JoinResponseOk", 0, bob.inbox.updates(&ann.room).len())?;
    bob.receive_only(&doc).await
}

async fn behind(t: &Trial) -> Outcome {
    let ((mut ann, doc), copy) = (Peer::author(t).await?, Doc::default());
    copy.import(&doc.snapshot())?;
    ann.publish(&doc.write("later")).await?;
    let mut bob = Peer::connect(t, "bob", &ann.room).await?;
    bob.join_at(&copy.version().encode()).await?;
    bob.receive_into(&copy, &doc.version()).await.map(drop)
}

async fn zero_length(t: &Trial) -> Outcome {
    let (ann, doc) = Peer::author(t).await?;
    let mut bob = Peer::connect(t, "bob", &ann.room).await?;
    bob.join_at(&[]).await?;
    bob.receive_only(&doc).await
}

async fn diverged(t: &Trial) -> Outcome {
    let ((mut ann, doc), (offline, edit)) = (Peer::author(t).await?, edited());
    let mut bob = Peer::connect(t, "bob", &ann.room).await?;
    bob.join_at(&offline.version().encode()).await?;
    bob.publish(&edit).await?;
    bob.receive_into(&offline, &doc.version()).await?;
    ann.receive_into(&doc, &offline.version()).await.map(drop)
}

async fn repeated(t: &Trial) -> Outcome {
    let (mut ann, doc) = Peer::author(t).await?;
    ann.inbox.forget_updates();
    ensure_eq("the version", doc.version(), version_of(&ann.join().await?.version)?)?;
    ann.receive_only(&doc).await
}

async fn unreadable(t: &Trial) -> Outcome {
    let (bob, doc, refusal) = refused_version(t).await?;
    match refusal {
        Message::JoinError { code: VERSION_UNKNOWN, detail: Some(version), .. } => {
            ensure_eq("the server's version", doc.version(), version_of(&version)?)
        }
        other => Err(bob.unexpected("JoinError 01 with a version", &other)),
    }
}

async fn retry(t: &Trial) -> Outcome {
    let (mut bob, doc, _) = refused_version(t).await?;
    bob.join_at(&[]).await?;
    bob.receive_only(&doc).await
}

async fn refused_version(t: &Trial) -> Outcome<(Peer, Doc, Message)> {
    let (ann, doc) = Peer::author(t).await?;
    let mut bob = Peer::connect(t, "bob", &ann.room).await?;
    match bob.ask(UNREADABLE_VERSION).await? {
        Message::JoinResponseOk { .. } => Err(unsupported("the server admits any version")),
        refusal => Ok((bob, doc, refusal)),
    }
}
