//! Handing documents to a server, and getting them from it.

use automerge::{
    ChangeHash,
    sync::{self, BloomFilter, Have, MessageVersion},
};
use futures_util::future::try_join_all;

use super::{
    peer::Peer,
    wire::{CHUNK_TYPE_AT, Message, SAVED_DOCUMENT, base58check, new_document_id, random_bytes},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure_eq},
};

/// An attached picture, and more than the default frame limit of several WebSocket libraries.
const LARGE_BYTES: usize = 1 << 20;

pub(super) fn sync() -> Topic<Trial> {
    Topic::<Trial>::new("sync")
        .interop("A sync for an unknown id is answered, so that the document follows.", async |t| {
            Peer::author(t).await.map(drop)
        })
        .must("A request for a document that the server has brings all of it.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let change = ann.commit(&doc).await?;
            is_served_with(t, &doc, change).await
        })
        .must("A sync is from the id in the peer message, and to the peer's id.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let mut bob = Peer::member(t, "bob", &doc).await?;
            bob.receive(&doc, ann.commit(&doc).await?).await?;
            check_addresses(&ann).and(check_addresses(&bob))
        })
        .must(
            "A change is sent on to the document's other peers without their asking.",
            async |t| {
                let (mut ann, doc) = Peer::author(t).await?;
                let mut bob = Peer::member(t, "bob", &doc).await?;
                bob.receive(&doc, ann.commit(&doc).await?).await?;
                ann.receive(&doc, bob.commit(&doc).await?).await
            },
        )
        .interop("Each change is answered with the server's heads, the only receipt.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            for _ in 0..3 {
                ann.commit(&doc).await?;
            }
            Ok(())
        })
        .must("One connection syncs many documents at once, and keeps them apart.", async |t| {
            let (mut ann, mut bob) = (Peer::join(t, "ann").await?, Peer::join(t, "bob").await?);
            let docs = [(); 12].map(|()| new_document_id());
            let changes = docs.each_ref().map(|doc| ann.edit(doc));
            for (doc, change) in docs.iter().zip(changes) {
                ann.settle(doc).await?;
                bob.fetch(doc).await?;
                ensure_eq("bob's heads", vec![change], bob.replica(doc).heads())?;
            }
            Ok(())
        })
        .interop("A peer hears of no document unasked, since it would fetch each.", async |t| {
            let mut bob = Peer::join(t, "bob").await?;
            let (mut ann, doc) = Peer::author(t).await?;
            ann.commit(&doc).await?;
            bob.publish().await?;
            bob.never_heard("message about ann's document", |it| it.is_about(&doc))
        })
        .must("A request that has heads is taken as a sync is.", async |t| {
            let (mut ann, doc) = (Peer::join(t, "ann").await?, new_document_id());
            let change = ann.replica(&doc).edit();
            let opening = ann.replica(&doc).message_with(&[]).encode();
            ann.send(ann.about("request", &doc).with("data", opening));
            ann.settle(&doc).await?;
            is_served_with(t, &doc, change).await
        })
        .must("A change that a Bloom filter has hidden is sent when it is needed.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let change = ann.commit(&doc).await?;
            let mut bob = Peer::join(t, "bob").await?;
            bob.replica(&doc).edit();
            let bloom = BloomFilter::from_hashes([change].iter());
            let have = vec![Have { last_sync: Vec::new(), bloom }];
            let opening = sync::Message { have, ..bob.replica(&doc).message_with(&[]) };
            bob.send_sync(&doc, opening);
            bob.receive(&doc, change).await
        })
        .must("A change that comes before its dependency is not lost.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let (_, second) = (ann.replica(&doc).edit(), ann.replica(&doc).edit());
            let early = ann.replica(&doc).message_with(&[second]);
            ann.send_sync(&doc, early);
            ann.settle(&doc).await?;
            is_served_with(t, &doc, second).await
        })
        .interop("A sync message may hold a whole saved document in place of changes.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let replica = ann.replica(&doc);
            let (_, last) = (replica.edit(), replica.edit());
            let (changes, version) = (replica.document.save().into(), MessageVersion::V2);
            let whole = sync::Message { changes, version, ..replica.message_with(&[]) };
            ann.send_sync(&doc, whole);
            ann.is_stalled = true;
            ann.find("a receipt", |it| it.sync().is_ok_and(|it| it.heads == [last])).await?;
            is_served_with(t, &doc, last).await
        })
        .interop("An older peer, which sends no flags, gets no second-version sync.", async |t| {
            let (_ann, doc) = Peer::author(t).await?;
            let mut bob = Peer::join(t, "bob").await?;
            bob.accent = |message| match message.sync() {
                Ok(it) => {
                    message.with("data", sync::Message { flags: None, ..it }.encode()).encode()
                }
                Err(_) => message.encode(),
            };
            bob.fetch(&doc).await?;
            let is_saved = |chunk: &[u8]| chunk.get(CHUNK_TYPE_AT) == Some(&SAVED_DOCUMENT);
            bob.never_heard("second-version message or saved document", |it| {
                it.is_about(&doc)
                    && it.sync().is_ok_and(|it| {
                        it.version == MessageVersion::V2 || it.changes.iter().any(is_saved)
                    })
            })
        })
        .interop("A change of 1 MiB passes in one message, as there are no fragments.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let mut noise = vec![0; LARGE_BYTES];
            blake3::Hasher::new().finalize_xof().fill(&mut noise);
            let change = ann.replica(&doc).put(noise);
            ann.fetch(&doc).await?;
            is_served_with(t, &doc, change).await
        })
        .must("A document id is any base58check text, not only that of a UUID.", async |t| {
            let mut ann = Peer::join(t, "ann").await?;
            let doc = base58check(&[&[0; 2], &random_bytes()[2..], &random_bytes()].concat());
            is_served_with(t, &doc, ann.commit(&doc).await?).await
        })
}

pub(super) fn unavailable() -> Topic<Trial> {
    Topic::<Trial>::new("unavailable")
        .must("A request for a document that nobody has gets doc-unavailable.", async |t| {
            let mut ann = Peer::join(t, "ann").await?;
            let answer = ask_in_vain(&mut ann, &new_document_id()).await?;
            answer.must_say("senderId", &ann.remote).and(answer.must_say("targetId", &ann.id))
        })
        .must("A request does not create the document: the next one fails too.", async |t| {
            let doc = new_document_id();
            for name in ["ann", "bob"] {
                ask_in_vain(&mut Peer::join(t, name).await?, &doc).await?;
            }
            Ok(())
        })
        .interop("A document whose author has left is not called unavailable.", async |t| {
            let (ann, doc) = Peer::author(t).await?;
            ann.socket.close(1000, "").await;
            let bob = Peer::member(t, "bob", &doc).await?;
            bob.never_heard("doc-unavailable", |it| it.is("doc-unavailable"))
        })
        .must("A document that another peer has announced is not called unavailable.", async |t| {
            let (mut ann, doc) = (Peer::join(t, "ann").await?, new_document_id());
            let change = ann.edit(&doc);
            ann.is_stalled = true;
            let answer = ann.find("a sync", |it| it.is_sync() && it.is_about(&doc)).await?;
            let mut bob = Peer::join(t, "bob").await?;
            bob.sync(&doc);
            bob.publish().await?;
            ann.is_stalled = false;
            ann.replica(&doc).receive(answer.sync()?)?;
            ann.fetch(&doc).await?;
            bob.receive(&doc, change).await?;
            bob.never_heard("doc-unavailable", |it| it.is("doc-unavailable"))
        })
        .interop("A document that appears is sent to those who asked in vain.", async |t| {
            let (mut bob, doc) = (Peer::join(t, "bob").await?, new_document_id());
            ask_in_vain(&mut bob, &doc).await?;
            let mut ann = Peer::join(t, "ann").await?;
            bob.receive(&doc, ann.commit(&doc).await?).await
        })
        .must("A peer's own doc-unavailable costs neither connection nor document.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let mut bob = Peer::join(t, "bob").await?;
            bob.send(bob.about("doc-unavailable", &doc));
            bob.fetch(&doc).await?;
            ensure_eq("bob's heads", ann.replica(&doc).heads(), bob.replica(&doc).heads())
        })
}

pub(super) fn converge() -> Topic<Trial> {
    Topic::<Trial>::new("converge")
        .must("Peers that edit at the same time all end with every change.", async |t| {
            let (ann, doc) = Peer::author(t).await?;
            let mut peers = vec![ann];
            for name in ["bob", "cat", "dan", "eve"] {
                peers.push(Peer::member(t, name, &doc).await?);
            }
            for _ in 0..3 {
                let changes: Vec<_> = peers.iter_mut().map(|peer| peer.edit(&doc)).collect();
                let has_all = |peer: &Peer| {
                    peer.is_settled(&doc) && changes.iter().all(|&it| peer.replicas[&doc].has(it))
                };
                try_join_all(peers.iter_mut().map(|it| it.until("every change", has_all))).await?;
            }
            Ok(())
        })
        .must("Changes that are sent without waiting for answers all arrive.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let mut bob = Peer::member(t, "bob", &doc).await?;
            let changes = [(); 50].map(|()| ann.edit(&doc));
            tokio::try_join!(ann.settle(&doc), bob.receive(&doc, changes[49])).map(drop)
        })
        .must("Two histories with nothing in common merge under one id.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            let mut bob = Peer::join(t, "bob").await?;
            ann.receive(&doc, bob.commit(&doc).await?).await?;
            ensure_eq("bob's heads", ann.replica(&doc).heads(), bob.replica(&doc).heads())
        })
}

/// Every `sync` that it has heard was from the other side, and to it.
pub(super) fn check_addresses(peer: &Peer) -> Outcome {
    peer.heard.iter().filter(|it| it.is_sync()).try_for_each(|it| {
        it.must_say("senderId", &peer.remote).and(it.must_say("targetId", &peer.id))
    })
}

/// A newcomer gets the document, with this as its one head.
pub(super) async fn is_served_with(t: &Trial, doc: &str, head: ChangeHash) -> Outcome {
    let mut newcomer = Peer::member(t, "newcomer", doc).await?;
    ensure_eq("the newcomer's heads", vec![head], newcomer.replica(doc).heads())
}

pub(super) async fn ask_in_vain(peer: &mut Peer, doc: &str) -> Outcome<Message> {
    peer.sync(doc);
    peer.find("doc-unavailable", |it| it.is("doc-unavailable") && it.is_about(doc)).await
}
