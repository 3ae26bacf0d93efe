//! Rooms: their ids, several on a connection, leaving them, and many members in one.

use super::{
    doc::{Doc, edited},
    magics::presence,
    peer::{Peer, version_of},
    wire::{EPH, LOR, MAX_ROOM_BYTES, Message, Room, Status},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq},
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("room")
        .must("A room id may have 128 bytes, and all of them count.", longest_id)
        .must("A room id may hold any text, which comes back unchanged.", any_text)
        .must("One connection carries several rooms, and their updates stay apart.", multiplexed)
        .must("Two magics with one id are two rooms.", magics_apart)
        .must("After Leave that room's updates stop, and the others' go on.", leave)
        .must("A room that was left can be joined again, with what was missed.", rejoin)
        .interop("Leave for a room that the client is not in does no harm.", idle_leave)
        .must("A room id of more than 128 bytes is not admitted.", long_id)
        .malformed()
}

pub(super) fn convergence() -> Topic<Trial> {
    Topic::new("converge")
        .must("Members that write at the same time all get every edit, as does a joiner.", crowd)
        .must("A peer that joins amid a stream of edits misses none.", join_amid_edits)
        .interop("An update that is accepted before one that it depends on is kept.", early_update)
        .interop("A document outlasts its members, however they go.", outlasts_members)
}

async fn longest_id(t: &Trial) -> Outcome {
    let stem = format!("{:x<1$}", t.room(), MAX_ROOM_BYTES - 1);
    stay_apart(t, stem.clone() + "a", stem + "b").await
}

async fn any_text(t: &Trial) -> Outcome {
    let stem = t.room();
    stay_apart(t, format!("{stem} é😀/?#:%41"), format!("{stem} é😀/?#:A")).await
}

async fn multiplexed(t: &Trial) -> Outcome {
    stay_apart(t, t.room(), t.room()).await
}

async fn stay_apart(t: &Trial, first: String, second: String) -> Outcome {
    let rooms = [first, second].map(|id| (Room::new(LOR, id), edited()));
    let mut ann = Peer::connect(t, "ann", &rooms[0].0).await?;
    let mut bob = Peer::connect(t, "bob", &rooms[0].0).await?;
    for (room, _) in &rooms {
        ann.join_too(room).await?;
        bob.join_too(room).await?;
    }
    for (room, (doc, update)) in &rooms {
        (ann.room, bob.room) = (room.clone(), room.clone());
        ann.publish(update).await?;
        bob.receive_only(doc).await?;
    }
    Ok(())
}

async fn magics_apart(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), (doc, marker)) = (Peer::pair(t, LOR).await?, edited());
    let ephemeral = Room { magic: EPH, ..ann.room.clone() };
    let document = ann.join_too(&ephemeral).await?;
    ann.publish(&presence("cursor", "here")).await?;
    ann.send(&Message::Leave);
    ann.room = document;
    ann.publish(&marker).await?;
    bob.receive_only(&doc).await?;
    ensure_eq("bob's %EPH updates", 0, bob.inbox.updates(&ephemeral).len())
}

async fn leave(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), (doc, marker)) = (Peer::pair(t, LOR).await?, edited());
    let left = Room::new(LOR, t.room());
    let kept = ann.join_too(&left).await?;
    bob.join_too(&left).await?;
    bob.send(&Message::Leave);
    bob.room = kept.clone();
    bob.ack(bob.send_update(&doc.write_nothing())).await?;

    ann.publish(&edited().1).await?;
    ann.room = kept;
    ann.publish(&marker).await?;
    bob.receive(&doc).await?;
    let missed = Doc::default();
    bob.inbox.updates(&left).iter().try_for_each(|update| missed.import(update))?;
    ensure(missed.version().0.is_empty(), "no edit from the room that bob has left", "ann's edit")
}

async fn rejoin(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), (doc, missed)) = (Peer::pair(t, LOR).await?, edited());
    bob.send(&Message::Leave);
    bob.ping().await?;
    ann.publish(&missed).await?;
    bob.join().await?;
    ann.publish(&doc.write("live")).await?;
    bob.receive_only(&doc).await
}

async fn idle_leave(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    ann.socket.binary(Message::Leave.encode(&Room::new(LOR, t.room())));
    ann.publish(&edited().1).await
}

async fn long_id(t: &Trial) -> Outcome {
    let room = Room::new(LOR, format!("{:x<1$}", t.room(), MAX_ROOM_BYTES + 1));
    let mut eve = Peer::connect(t, "eve", &room).await?;
    eve.request(&[0]);
    eve.room = Room::new(LOR, t.room());
    eve.request(&[0]);
    // An answer has the same id, which no decoder takes. A close, or silence, refuses it too.
    let mut admission = Message::Leave.encode(&room);
    *admission.last_mut().expect("it ends with its type") = 0x01;
    let mut is_admitted = false;
    let answer = eve.socket.find("an answer or a close", |frame| {
        is_admitted |= frame.payload().starts_with(&admission);
        Ok(Message::decode(frame.payload()).ok())
    });
    if answer.await.is_err() {
        eve.socket.closed("an answer or a close").await?;
    }
    ensure(!is_admitted, "a JoinError or a close", "a JoinResponseOk")
}

async fn crowd(t: &Trial) -> Outcome {
    let (room, all) = (Room::new(LOR, t.room()), Doc::default());
    let mut members = Vec::new();
    for name in ["ann", "bob", "cat", "dan"] {
        members.push((Peer::member(t, name, &room).await?, Doc::default(), Vec::new()));
    }
    for _ in 0..10 {
        for (peer, doc, batches) in &mut members {
            let update = doc.write("word ");
            all.import(&update)?;
            batches.push(peer.send_update(&update));
        }
    }
    for (peer, doc, batches) in &mut members {
        for batch in batches {
            peer.expect_ack(*batch, Status::OK).await?;
        }
        peer.receive_into(doc, &all.version()).await?;
    }
    Peer::member(t, "joiner", &room).await?.receive_only(&all).await
}

async fn join_amid_edits(t: &Trial) -> Outcome {
    let (ann, doc) = Peer::author(t).await?;
    let mut bob = Peer::connect(t, "bob", &ann.room).await?;
    for edit in 0..40 {
        ann.send_update(&doc.write("x"));
        if edit == 20 {
            bob.request(&[0]);
        }
        tokio::task::yield_now().await;
    }
    bob.receive_only(&doc).await
}

async fn early_update(t: &Trial) -> Outcome {
    let (mut ann, (doc, first)) = (Peer::founder(t, LOR).await?, edited());
    let second = doc.write("second");
    let status = ann.ack(ann.send_update(&second)).await?;
    ann.publish(&first).await?;
    if status != Status::OK {
        ann.publish(&second).await?;
    }
    let mut bob = Peer::connect(t, "bob", &ann.room).await?;
    let version = version_of(&bob.join().await?.version)?;
    ensure_eq("the room's version", doc.version(), version)?;
    bob.receive_only(&doc).await
}

async fn outlasts_members(t: &Trial) -> Outcome {
    let (ann, doc) = Peer::author(t).await?;
    ann.send(&Message::Leave);
    ann.socket.close(1000, "").await;
    let mut bob = Peer::member(t, "bob", &ann.room).await?;
    bob.publish(&doc.write("more")).await?;
    bob.socket.hang_up().await;
    Peer::member(t, "cat", &ann.room).await?.receive_only(&doc).await
}
