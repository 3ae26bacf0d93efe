//! The two sync steps, and the updates that follow them.

use futures_util::future::try_join_all;

use super::{
    peer::Peer,
    replica::{Replica, new_id},
    update::{deletion, typing},
    wire::Message,
};
use crate::conform::{
    Topic, Trial,
    case::{ensure, ensure_eq},
};

pub(super) fn handshake() -> Topic<Trial> {
    Topic::new("sync")
        .must(
            "The server sends a step 1 of its own, by which offline edits are uploaded.",
            async |t: &Trial| Peer::join(t, "ann", &t.room()).await?.asked().await.map(drop),
        )
        .must("Step 1 is answered with step 2 even when there is nothing to send.", async |t| {
            Peer::join(t, "ann", &t.room()).await?.has("")
        })
        .must("A newcomer has the whole document once step 2 has come.", async |t| {
            let (room, _ann, _bob) = Peer::pair_with(t, "hello").await?;
            Peer::join(t, "cat", &room).await?.has("hello")
        })
        .must("Edits in a client's step 2 reach the other members.", async |t| {
            let (room, offline) = (t.room(), Replica::new());
            let mut bob = Peer::join(t, "bob", &room).await?;
            offline.append("offline");
            let mut ann = Peer::join_with(t, "ann", &room, offline).await?;
            ann.asked().await?;
            bob.sees("offline").await
        })
        .should("The server's step 1 has the document's state vector.", async |t| {
            let (room, ann, _bob) = Peer::pair_with(t, "hello").await?;
            let vector = Peer::join(t, "cat", &room).await?.asked().await?;
            ensure_eq("the state vector", ann.replica.vector(), vector)
        })
        .should("Step 2 leaves out what the client's state vector covers.", async |t| {
            let (_, ann, mut bob) = Peer::pair_with(t, "hello").await?;
            let answer = bob.ask([(ann.replica.id, 3)].into()).await?;
            let first = answer.blocks.first().map(|block| block.clocks.start);
            ensure_eq("the first clock in step 2", Some(3), first)
        })
        .interop("Every further step 1 is answered too, as `resyncInterval` needs.", async |t| {
            let mut ann = Peer::join(t, "ann", &t.room()).await?;
            ann.sync().await?;
            ann.sync().await.map(drop)
        })
        .must("Step 2 brings deletions to a client whose state vector is up to date.", async |t| {
            let (room, ann, bob) = Peer::pair_with(t, "hello").await?;
            let (away, mut cat) = (bob.leave().await, Peer::join(t, "cat", &room).await?);
            ann.push(ann.replica.delete(0, 1));
            cat.sees("ello").await?;
            Peer::join_with(t, "bob again", &room, away).await?.has("ello")
        })
        .must("A client whose only offline edit is a deletion gets to upload it.", async |t| {
            let (room, mut ann, bob) = Peer::pair_with(t, "hello").await?;
            let away = bob.leave().await;
            away.delete(0, 1);
            let mut bob = Peer::join_with(t, "bob again", &room, away).await?;
            bob.asked().await?;
            ann.sees("ello").await
        })
        .must(
            "A state vector that is ahead of the server's is answered with the rest.",
            async |t| {
                let (room, ann, _bob) = Peer::pair_with(t, "hello").await?;
                let other = new_id();
                let mut cat = Peer::join(t, "cat", &room).await?;
                ann.push(typing(other, 0, "x"));
                cat.until("the second update", |cat| cat.replica.text().contains('x')).await?;
                let answer = cat.ask([(ann.replica.id, 99), (new_id(), 7)].into()).await?;
                ensure_eq(
                    "the end of the other client's blocks",
                    Some(&1),
                    answer.ends().get(&other),
                )
            },
        )
        .must("A step 2 is not answered with a step 1, which would never end.", async |t| {
            const SENT: usize = 10;
            let mut ann = Peer::join(t, "ann", &t.room()).await?;
            (0..SENT).for_each(|_| ann.send(Message::Step2(ann.replica.append("a"))));
            ann.sync().await?;
            let asked = ann.heard.iter().filter(|it| matches!(it, Message::Step1(_))).count();
            ensure(asked < SENT, "no step 1 in answer to step 2", format_args!("{asked} of them"))
        })
}

pub(super) fn updates() -> Topic<Trial> {
    Topic::new("update")
        .must("An update reaches every other member.", async |t: &Trial| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let mut cat = Peer::join(t, "cat", &room).await?;
            ann.write("hello");
            bob.sees("hello").await?;
            cat.sees("hello").await
        })
        .must("An update that only deletes is relayed, though it moves no clock.", async |t| {
            let (_, ann, mut bob) = Peer::pair_with(t, "hello").await?;
            ann.push(ann.replica.delete(1, 3));
            bob.sees("ho").await
        })
        .must("An update sent the moment the connection opens is not lost.", async |t| {
            let room = t.room();
            let ann = Peer::connect(t, "ann", &room).await?;
            ann.send(Message::Step1(ann.replica.vector()));
            ann.write("early");
            Peer::join(t, "bob", &room).await?.sees("early").await
        })
        .must("An update sent just before a close is not lost.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            ann.write("last words");
            ann.leave().await;
            bob.sees("last words").await
        })
        .must("Every update of a burst arrives.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            (0..200).for_each(|number| ann.write(&format!("{number} ")));
            bob.sees(&ann.replica.text()).await
        })
        .must("An update that is empty, repeated or partly known does no harm.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let author = new_id();
            ann.push(vec![0, 0]);
            for text in ["ab", "ab", "abcd"] {
                ann.push(typing(author, 0, text));
            }
            bob.sees("abcd").await?;
            Peer::join(t, "cat", &room).await?.has("abcd")
        })
        .must("An update that comes before its dependency takes effect with it.", async |t| {
            let (_, mut ann, mut bob) = Peer::pair(t).await?;
            let author = new_id();
            ann.push(typing(author, 3, "two"));
            ann.sync().await?;
            ann.push(typing(author, 0, "one"));
            bob.sees("onetwo").await
        })
        .must("A deletion that comes before its text takes effect with it.", async |t| {
            let (_, mut ann, mut bob) = Peer::pair(t).await?;
            let author = new_id();
            ann.push(deletion(author, 0..1));
            ann.sync().await?;
            ann.push(typing(author, 0, "hello"));
            bob.sees("ello").await
        })
        .interop("An update that waits for its dependency outlasts its sender.", async |t| {
            let (room, mut ann, bob) = Peer::pair(t).await?;
            let author = new_id();
            ann.push(typing(author, 3, "two"));
            ann.sync().await?;
            ann.leave().await;
            let mut cat = Peer::join(t, "cat", &room).await?;
            bob.push(typing(author, 0, "one"));
            cat.sees("onetwo").await
        })
        .interop("A message of 1 MiB passes both ways, since none can be split.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let text = "0123456789abcdef".repeat(1 << 16);
            ann.write(&text);
            bob.until("the large update", |bob| bob.replica.text() == text).await?;
            let copy = Peer::join(t, "cat", &room).await?.replica.text();
            ensure(copy == text, "the large text in step 2", format_args!("{} bytes", copy.len()))
        })
        .must("Members who join and edit at once all end with the same text.", async |t| {
            let (room, names) = (t.room(), ["ann", "bob", "cat", "dan", "eve"]);
            let edit = async |name: &str| {
                let mut peer = Peer::join(t, name, &room).await?;
                for _ in 0..10 {
                    peer.write(&name[..1]);
                    peer.sync().await?;
                }
                peer.until("all 50 edits", |peer| peer.replica.text().len() == 50).await?;
                Ok(peer)
            };
            let peers = try_join_all(names.map(&edit)).await?;
            let text = Peer::join(t, "fay", &room).await?.replica.text();
            peers.iter().try_for_each(|peer| peer.has(&text))
        })
}
