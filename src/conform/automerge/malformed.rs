//! Bad input. A server may ignore it or end its connection, but nobody else may suffer.

use automerge::sync;

use super::{
    cbor::Cbor,
    peer::{Peer, is_copy},
    wire::{Message, new_document_id},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure_eq},
};

/// Deep enough to overflow the stack of a decoder that recurses without a limit.
const NESTING: usize = 200_000;

pub(super) fn malformed() -> Topic<Trial> {
    Topic::<Trial>::new("malformed")
        .interop("A message of an unknown type is passed over.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            ann.send(ann.message("conformance-test"));
            ann.commit(&doc).await.map(drop)
        })
        .malformed()
        .interop("A frame that is not whole CBOR harms no other peer.", async |t| {
            let cut_short = Message::new("sync").encode()[..8].to_vec();
            frames_do_no_harm(t, [Vec::new(), vec![0xff], cut_short]).await
        })
        .malformed()
        .interop("CBOR that is not a map harms no other peer.", async |t| {
            let (list, number, null) = (vec![0x80], vec![0x07], vec![0xf6]);
            frames_do_no_harm(t, [list, number, null]).await
        })
        .malformed()
        .interop(
            "CBOR that claims a huge length, or nests deeply, harms no other peer.",
            async |t| {
                let huge = |first: u8| vec![first, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0xff];
                let field = |value: Vec<u8>| [vec![0xa1, 0x61, b'a'], value].concat();
                let deep = [vec![0x81; NESTING], vec![0]].concat();
                frames_do_no_harm(t, [huge(0x5b), huge(0x9b), deep].map(field)).await
            },
        )
        .malformed()
        .interop(
            "A sync with a field missing or of the wrong type harms no other peer.",
            async |t| {
                does_no_harm(t, |eve, doc| eve.send(eve.about("sync", doc))).await?;
                does_no_harm(t, |eve, doc| {
                    eve.send(empty_sync(eve, doc).with("documentId", Cbor::Integer(7)));
                })
                .await
            },
        )
        .malformed()
        .interop("A document id that is not base58check harms no other peer.", async |t| {
            does_no_harm(t, |eve, _| eve.sync("../not an id")).await
        })
        .malformed()
        .interop("`data` that is not a sync message harms no other peer.", async |t| {
            does_no_harm(t, |eve, doc| {
                eve.send(eve.about("sync", doc).with("data", vec![0x42, 0xff, 0xff]));
            })
            .await
        })
        .malformed()
        .interop("A change that is cut short leaves the document as it was.", async |t| {
            does_no_harm(t, |eve, doc| {
                let mut forged = eve.replica(doc).resumed();
                let change = forged.edit();
                let sound = forged.message_with(&[change]);
                let halves = sound.changes.iter().map(|chunk| chunk[..chunk.len() / 2].to_vec());
                let changes = halves.collect::<Vec<_>>().into();
                eve.send_sync(doc, sync::Message { changes, ..sound });
            })
            .await
        })
        .malformed()
        .interop(
            "A leave or a sync under another peer's id does not cut that peer off.",
            async |t| {
                let (mut ann, doc) = Peer::author(t).await?;
                let mut eve = Peer::member(t, "eve", &doc).await?;
                eve.send(empty_sync(&eve, &doc).with("senderId", &*ann.id));
                eve.send(Message::new("leave").with("senderId", &*ann.id));
                is_dealt_with(&mut eve).await?;
                still_works(t, &mut ann, &doc).await
            },
        )
        .malformed()
        .interop(
            "Ephemeral `data` that is not CBOR, which clients throw on, is dropped.",
            async |t| {
                let (mut ann, doc) = Peer::author(t).await?;
                let mut eve = Peer::member(t, "eve", &doc).await?;
                let sent = eve.ephemeral(&doc).with("data", vec![0x82, 0x01]);
                eve.send(sent.clone());
                is_dealt_with(&mut eve).await?;
                still_works(t, &mut ann, &doc).await?;
                ann.never_heard("copy of it", |it| is_copy(it, &sent))
            },
        )
        .malformed()
}

fn empty_sync(peer: &Peer, doc: &str) -> Message {
    peer.about("sync", doc).with("data", vec![0x42, 0, 0, 0, 0])
}

/// Each has a connection of its own, since the first may end one.
async fn frames_do_no_harm(t: &Trial, frames: [Vec<u8>; 3]) -> Outcome {
    for frame in frames {
        does_no_harm(t, |eve, _| eve.socket.binary(frame)).await?;
    }
    Ok(())
}

async fn does_no_harm(t: &Trial, misbehave: impl FnOnce(&mut Peer, &str)) -> Outcome {
    let (mut ann, doc) = Peer::author(t).await?;
    let mut eve = Peer::member(t, "eve", &doc).await?;
    misbehave(&mut eve, &doc);
    is_dealt_with(&mut eve).await?;
    still_works(t, &mut ann, &doc).await
}

/// The server has ended the connection, or has answered something later on it.
async fn is_dealt_with(eve: &mut Peer) -> Outcome {
    let marker = new_document_id();
    // The change goes with the offer: the stock server dies a minute after one that is not kept.
    let change = eve.replica(&marker).edit();
    let whole = eve.replica(&marker).message_with(&[change]);
    eve.send_sync(&marker, whole);
    let expected = "the connection to end, or to go on working";
    eve.until_or_end(expected, |eve| eve.is_settled(&marker)).await.map(drop)
}

/// A newcomer gets Ann's document unchanged, and she gets the newcomer's change.
async fn still_works(t: &Trial, ann: &mut Peer, doc: &str) -> Outcome {
    let mut bob = Peer::member(t, "bob", doc).await?;
    ensure_eq("bob's heads", ann.replica(doc).heads(), bob.replica(doc).heads())?;
    ann.receive(doc, bob.commit(doc).await?).await
}
