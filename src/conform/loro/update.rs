//! `DocUpdate` and its `Ack`.

use super::{
    doc::{Doc, corrupt_update, edited},
    peer::Peer,
    wire::{BatchId, LOR, MAX_MESSAGE_BYTES, Message, Room, Status, new_batch_id},
};
use crate::conform::{Topic, Trial, case::Outcome};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("update")
        .must("Every DocUpdate gets exactly one Ack, with its batch id and status ok.", acked_once)
        .must("An update reaches every other member.", relayed)
        .must("A DocUpdate may hold several updates, and all of them count.", several)
        .must("A DocUpdate that holds no update gets an Ack too.", no_updates)
        .must("A message of exactly 256 KiB is accepted.", largest)
        .interop("An update that holds nothing new is acknowledged as ok.", nothing_new)
        .interop("A snapshot is accepted as an update, and merged with what is there.", snapshot)
        .interop("An update before the join is denied, and the join then succeeds.", before_join)
        .interop("An update after Leave is denied, and is not applied.", after_leave)
        .interop("A client's Ack is not answered.", client_ack)
        .must("A corrupt update gets the status invalid_update.", corrupt)
        .malformed()
        .interop("A corrupt update reaches nobody, and the room goes on.", corrupt_stays_out)
        .malformed()
        .interop("An update of zero bytes is not relayed: it costs clients the batch.", zero_bytes)
        .malformed()
        .must("A message over 256 KiB gets the status payload_too_large, or a close.", oversized)
        .malformed()
}

async fn acked_once(t: &Trial) -> Outcome {
    let (mut ann, doc) = (Peer::founder(t, LOR).await?, Doc::default());
    let batches: Vec<_> = (0..20).map(|_| ann.send_update(&doc.write("x"))).collect();
    for batch in batches {
        ann.expect_ack(batch, Status::OK).await?;
    }
    has_no_more_answers(&mut ann).await
}

async fn relayed(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), (doc, update)) = (Peer::pair(t, LOR).await?, edited());
    let mut cat = Peer::member(t, "cat", &ann.room).await?;
    ann.publish(&update).await?;
    bob.receive_only(&doc).await?;
    cat.receive_only(&doc).await
}

async fn several(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), doc) = (Peer::pair(t, LOR).await?, Doc::default());
    let batch = ann.send_batch(&[&doc.write("one"), &doc.write("two"), &doc.write("three")]);
    ann.expect_ack(batch, Status::OK).await?;
    bob.receive_only(&doc).await?;
    has_no_more_answers(&mut ann).await
}

async fn no_updates(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    ann.ack(ann.send_batch(&[])).await.map(drop)
}

async fn largest(t: &Trial) -> Outcome {
    let (mut ann, mut bob) = Peer::pair(t, LOR).await?;
    let (doc, batch) = send_sized(&ann, MAX_MESSAGE_BYTES);
    ann.expect_ack(batch, Status::OK).await?;
    bob.receive_only(&doc).await
}

async fn nothing_new(t: &Trial) -> Outcome {
    let (mut ann, (doc, update)) = (Peer::founder(t, LOR).await?, edited());
    ann.publish(&update).await?;
    ann.publish(&update).await?;
    ann.publish(&doc.write_nothing()).await
}

async fn snapshot(t: &Trial) -> Outcome {
    let ((mut ann, doc), (other, edit)) = (Peer::author(t).await?, edited());
    doc.import(&edit)?;
    ann.publish(&other.snapshot()).await?;
    Peer::member(t, "bob", &ann.room).await?.receive_only(&doc).await
}

async fn before_join(t: &Trial) -> Outcome {
    let mut ann = Peer::connect(t, "ann", &Room::new(LOR, t.room())).await?;
    ann.submit(&edited().1, Status::PERMISSION_DENIED).await?;
    ann.join().await.map(drop)
}

async fn after_leave(t: &Trial) -> Outcome {
    let (mut ann, doc) = Peer::author(t).await?;
    ann.send(&Message::Leave);
    ann.submit(&edited().1, Status::PERMISSION_DENIED).await?;
    Peer::member(t, "bob", &ann.room).await?.receive_only(&doc).await
}

async fn client_ack(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    for status in [Status::OK, Status::FRAGMENT_TIMEOUT] {
        ann.send(&Message::Ack { batch: new_batch_id(), status });
    }
    has_no_more_answers(&mut ann).await
}

async fn corrupt(t: &Trial) -> Outcome {
    Peer::founder(t, LOR).await?.submit(&corrupt_update(), Status::INVALID_UPDATE).await
}

async fn corrupt_stays_out(t: &Trial) -> Outcome {
    stays_out(t, &corrupt_update()).await
}

async fn zero_bytes(t: &Trial) -> Outcome {
    stays_out(t, &[]).await
}

async fn oversized(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    let (_, batch) = send_sized(&ann, MAX_MESSAGE_BYTES + 1);
    let outcome = ann.expect_ack(batch, Status::PAYLOAD_TOO_LARGE).await;
    ann.unless_closed(outcome).map(drop)
}

/// A member and a later joiner must be able to import all that they are sent.
async fn stays_out(t: &Trial, unsound: &[u8]) -> Outcome {
    let ((mut ann, mut bob), (doc, marker)) = (Peer::pair(t, LOR).await?, edited());
    let mut eve = Peer::member(t, "eve", &ann.room).await?;
    let answer = eve.ack(eve.send_update(unsound)).await;
    eve.unless_closed(answer)?;
    ann.publish(&marker).await?;
    bob.receive_only(&doc).await?;
    Peer::member(t, "cat", &ann.room).await?.receive_only(&doc).await
}

/// Every `Ack` that was due has been taken, and no other comes before a marker's.
pub(super) async fn has_no_more_answers(peer: &mut Peer) -> Outcome {
    peer.publish(&edited().1).await?;
    let extra = peer.inbox.take(&peer.room, |it| matches!(it, Message::Ack { .. }));
    extra.map_or(Ok(()), |ack| Err(peer.unexpected("no further Ack", &ack)))
}

/// Sends a sound `DocUpdate` of exactly `size` bytes.
fn send_sized(peer: &Peer, size: usize) -> (Doc, BatchId) {
    let (batch, mut length) = (new_batch_id(), size);
    loop {
        let doc = Doc::default();
        let updates = vec![doc.write_noise(length)];
        let frame = Message::DocUpdate { updates, batch }.encode(&peer.room);
        if frame.len() == size {
            peer.socket.binary(frame);
            return (doc, batch);
        }
        length = length + size - frame.len();
    }
}
