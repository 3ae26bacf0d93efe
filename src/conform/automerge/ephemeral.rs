//! Relaying ephemeral messages. The specification gives only their fields, so the rules are those
//! that presence in the stock client rests on.

use super::{
    cbor::{Cbor, MapHeader},
    peer::{Peer, is_copy},
    wire::{Message, new_id},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq},
};

pub(super) fn ephemeral() -> Topic<Trial> {
    Topic::<Trial>::new("ephemeral")
        .interop("A message goes to each other peer of the document, addressed to it.", async |t| {
            let (mut ann, bob, doc) = pair(t).await?;
            let cat = Peer::member(t, "cat", &doc).await?;
            let sent = ann.broadcast(&doc);
            for mut peer in [bob, cat] {
                peer.receive_copy(&sent).await?.must_say("targetId", &peer.id)?;
            }
            Ok(())
        })
        .interop("A relayed message keeps its author's id, session and count.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            ann.count = 41;
            let sent = ann.broadcast(&doc);
            check_copy(&bob.receive_copy(&sent).await?, &sent)
        })
        .interop("Its data is relayed byte for byte, with undefined, dates and sets.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let payload = Cbor::map([
                ("nothing", Cbor::Undefined),
                ("date", Cbor::Tagged(1, Box::new(Cbor::Float(1.7e9)))),
                ("set", Cbor::Tagged(258, Box::new(Cbor::list([Cbor::BigInt(1)])))),
            ]);
            let sent = ann.ephemeral(&doc).with("data", payload.encode(MapHeader::SixteenBits));
            ann.send(sent.clone());
            let copy =
                bob.find("ann's message", |it| it.is("ephemeral") && it.is_about(&doc)).await?;
            ensure_eq("data", hex::encode(sent.data()?), hex::encode(copy.data()?))
        })
        .interop("A message is not sent back to its author.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let sent = ann.broadcast(&doc);
            bob.receive_copy(&sent).await?;
            ann.receive_copy(&bob.broadcast(&doc)).await?;
            ann.never_heard("echo", |it| is_copy(it, &sent))
        })
        .interop("A message is not kept for peers that come later.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let old = ann.broadcast(&doc);
            bob.receive_copy(&old).await?;
            let mut cat = Peer::member(t, "cat", &doc).await?;
            cat.receive_copy(&ann.broadcast(&doc)).await?;
            cat.never_heard("message from before it came", |it| is_copy(it, &old))
        })
        .interop("A message does not reach a peer that is not syncing its document.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let mut cat = Peer::join(t, "cat").await?;
            let sent = ann.broadcast(&doc);
            bob.receive_copy(&sent).await?;
            cat.publish().await?;
            let was_offered = cat.heard.iter().any(|it| it.is_sync() && it.is_about(&doc));
            cat.never_heard("message for another document", |it| is_copy(it, &sent) && !was_offered)
        })
        .interop("A copy that a client sends back is dropped, and the client stays.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let mut cat = Peer::member(t, "cat", &doc).await?;
            let sent = ann.broadcast(&doc);
            let copy = bob.receive_copy(&sent).await?;
            bob.send(copy.with("targetId", &*bob.remote));
            cat.receive_copy(&bob.broadcast(&doc)).await?;
            ensure_eq("cat's copies", 1, cat.heard.iter().filter(|it| is_copy(it, &sent)).count())
        })
        .interop("Messages keep their order, and their counts may have gaps.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let sent = [0, 1, 5, 6, 30, 300, 301, 70_000].map(|count| {
                ann.count = count;
                ann.broadcast(&doc)
            });
            bob.receive_copy(&sent[7]).await?;
            let copies = bob.heard.iter().filter(|it| it.is("ephemeral") && it.is_about(&doc));
            let places = copies.filter_map(|it| sent.iter().position(|sent| is_copy(it, sent)));
            ensure_eq("the order of arrival", Vec::from_iter(0..8), places.collect())
        })
        .interop("A new session of the same peer may count from 1 again.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            ann.count = 100;
            bob.receive_copy(&ann.broadcast(&doc)).await?;
            (ann.session, ann.count) = (new_id(), 0);
            bob.receive_copy(&ann.broadcast(&doc)).await.map(drop)
        })
        .interop("A count past 32 bits comes as a float, and is relayed as one.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let count = Cbor::Float(2f64.powi(32) + 1.0);
            let sent = ann.ephemeral(&doc).with("count", count.clone());
            ann.send(sent.clone());
            let copy = bob.receive_copy(&sent).await?;
            ensure(copy.get("count") == Some(&count), "the same count, and no BigInt", copy)
        })
        .interop("A message from a peer behind a client is relayed too.", async |t| {
            let (mut ann, mut bob, doc) = pair(t).await?;
            let sent = ann.ephemeral(&doc).with("senderId", new_id()).with("sessionId", new_id());
            ann.send(sent.clone());
            bob.receive_copy(&ann.broadcast(&doc)).await?;
            let has_come = bob.heard.iter().any(|it| is_copy(it, &sent));
            ensure(has_come, format_args!("a copy of {sent}"), "only ann's own later message")
        })
}

/// All but the target is as the author wrote it.
pub(super) fn check_copy(copy: &Message, sent: &Message) -> Outcome {
    for key in ["senderId", "sessionId", "documentId"] {
        copy.must_say(key, sent.text(key)?)?;
    }
    ensure_eq("count", sent.number("count")?, copy.number("count")?)
}

async fn pair(t: &Trial) -> Outcome<(Peer, Peer, String)> {
    let (ann, doc) = Peer::author(t).await?;
    Ok((ann, Peer::member(t, "bob", &doc).await?, doc))
}
