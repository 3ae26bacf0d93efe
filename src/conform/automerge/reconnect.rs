//! Peers that leave, come back, or share an id.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    peer::Peer,
    sync::is_served_with,
    wire::{Message, new_document_id, new_id},
};
use crate::conform::{Topic, Trial, case::Outcome};

/// Longer than two rounds of the stock server's pings.
const IDLE_SECONDS: u64 = 12;

pub(super) fn reconnect() -> Topic<Trial> {
    Topic::<Trial>::new("reconnect")
        .must("Sync resumes from the shared heads, and each side gets what it lacks.", async |t| {
            let (mut ann, bob, doc) = pair(t).await?;
            let mut back = bob.drop_and_return(t).await?;
            let (anns, bobs) = (ann.commit(&doc).await?, back.replica(&doc).edit());
            back.fetch(&doc).await?;
            back.receive(&doc, anns).await?;
            ann.receive(&doc, bobs).await
        })
        .must("A change that was in flight when a connection broke is sent again.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            bob.is_stalled = true;
            let change = ann.commit(&doc).await?;
            bob.find("ann's change", |it| it.sync().is_ok_and(|it| it.heads == [change])).await?;
            let mut bob = bob.drop_and_return(t).await?;
            bob.sync(&doc);
            bob.receive(&doc, change).await
        })
        .must("A peer that has lost a document gets it again under its old ids.", async |t| {
            let (_ann, bob, doc) = pair(t).await?;
            let mut bob = bob.drop_and_return(t).await?;
            bob.replicas.clear();
            bob.fetch(&doc).await
        })
        .interop("A peer refills a server that lacks the heads they once shared.", async |t| {
            let (mut ann, doc) = (Peer::join(t, "ann").await?, new_document_id());
            let replica = ann.replica(&doc);
            replica.state.shared_heads = vec![replica.edit()];
            is_served_with(t, &doc, ann.commit(&doc).await?).await
        })
        .interop("A peer id that joins again ends its old connection.", async |t| {
            let mut ann = Peer::join(t, "ann").await?;
            ann.publish().await?;
            let _newer = ann.again(t).await?;
            ann.socket.closed("the old connection to end").await.map(drop)
        })
        .interop("The end of a peer id's old connection does not harm its new one.", async |t| {
            let (mut ann, bob, doc) = pair(t).await?;
            let mut newer = bob.again(t).await?;
            newer.commit(&doc).await?;
            bob.socket.hang_up().await;
            newer.receive(&doc, ann.commit(&doc).await?).await
        })
        .must("Peers with one storage id, such as a browser's tabs, are all served.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let storage = bob.storage.clone().unwrap_or_default();
            let mut tab = Peer::join_with_storage(t, "bob's tab", &storage).await?;
            tab.fetch(&doc).await?;
            let change = ann.commit(&doc).await?;
            tokio::try_join!(bob.receive(&doc, change), tab.receive(&doc, change)).map(drop)
        })
        .must("A leave takes nothing from the document or from its other peers.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let change = bob.commit(&doc).await?;
            bob.send(Message::new("leave").with("senderId", &*bob.id));
            bob.socket.close(1000, "").await;
            ann.receive(&doc, change).await?;
            is_served_with(t, &doc, ann.commit(&doc).await?).await
        })
        .interop("A silent connection is kept, since clients send no keepalive.", async |t| {
            let (mut ann, doc) = Peer::author(t).await?;
            ann.linger(Instant::now() + Duration::from_secs(IDLE_SECONDS)).await?;
            ann.commit(&doc).await.map(drop)
        })
        .waiting(IDLE_SECONDS)
}

/// Ann and Bob have a document. Bob has storage, so a server may keep its sync state with him.
async fn pair(t: &Trial) -> Outcome<(Peer, Peer, String)> {
    let (ann, doc) = Peer::author(t).await?;
    let mut bob = Peer::join_with_storage(t, "bob", &new_id()).await?;
    bob.fetch(&doc).await?;
    Ok((ann, bob, doc))
}
