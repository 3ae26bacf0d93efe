//! Updates in several messages.

use super::{
    doc::{Doc, corrupt_update, edited},
    peer::{Peer, REASSEMBLY_SECONDS},
    update::has_no_more_answers,
    wire::{BatchId, FRAGMENT_BYTES, LOR, Message, REJOIN, Room, Status, new_batch_id},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

/// Cuts the smallest edit into several parts.
pub(super) const SMALL: usize = 24;

/// More unfinished batches than a server that limits them is likely to allow.
const MANY_BATCHES: usize = 300;

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("fragment")
        .must("A fragmented update gets one Ack, with its header's batch id.", acked_once)
        .must("An update over 256 KiB reaches the other members, in fragments.", relayed)
        .must("A document over 256 KiB reaches a joiner, in messages within the limit.", backfill)
        .must("Fragments are put together by their index, not by their arrival.", by_index)
        .must("Other batches and keepalives may come between a batch's fragments.", interleaved)
        .interop("Two connections may use one batch id at the same time.", same_id)
        .interop("A fragmented update from outside the room is denied.", outsider)
        .must("A batch that stays incomplete gets the status fragment_timeout.", timeout)
        .waiting(REASSEMBLY_SECONDS)
        .must("A batch that has timed out is accepted when it is sent again.", resent)
        .waiting(REASSEMBLY_SECONDS)
        .interop("After a timeout the client is made to rejoin, since it resends nothing.", rejoin)
        .waiting(REASSEMBLY_SECONDS)
        .must("Fragments that make up a corrupt update get the status invalid_update.", corrupt)
        .malformed()
        .must("Fragments without a header are not accepted.", headless)
        .malformed()
        .must("A fragment whose index is past the count does not complete a batch.", past_count)
        .malformed()
        .interop("Fragments that exceed their header's total are not accepted.", past_total)
        .malformed()
        .must("A batch that is refused for its size gets the status payload_too_large.", huge)
        .malformed()
        .must("A batch that is one too many at a time gets the status rate_limited.", too_many)
        .malformed()
}

async fn acked_once(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    ann.publish(&Doc::default().write_large()).await?;
    has_no_more_answers(&mut ann).await
}

async fn relayed(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), doc) = (Peer::pair(t, LOR).await?, Doc::default());
    ann.publish(&doc.write_large()).await?;
    bob.receive_only(&doc).await
}

async fn backfill(t: &Trial) -> Outcome {
    let (mut ann, doc) = Peer::author(t).await?;
    ann.publish(&doc.write_large()).await?;
    Peer::member(t, "bob", &ann.room).await?.receive_only(&doc).await
}

async fn by_index(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), (doc, batch, mut messages)) = (Peer::pair(t, LOR).await?, cut_edit());
    messages[1..].reverse();
    ann.send_all(&messages);
    ann.expect_ack(batch, Status::OK).await?;
    bob.receive_only(&doc).await
}

async fn interleaved(t: &Trial) -> Outcome {
    let (mut ann, mut bob) = Peer::pair(t, LOR).await?;
    let ((doc, batch, messages), (other, other_batch, others)) = (cut_edit(), cut_edit());
    ann.send_all(messages[..2].iter().chain(&others[..2]));
    ann.socket.text("ping");
    let whole = ann.send_update(&edited().1);
    ann.send_all(messages[2..].iter().chain(&others[2..]));
    for batch in [whole, batch, other_batch] {
        ann.expect_ack(batch, Status::OK).await?;
    }
    bob.receive(&doc).await?;
    bob.receive(&other).await.map(drop)
}

async fn same_id(t: &Trial) -> Outcome {
    let (mut ann, mut bob) = Peer::pair(t, LOR).await?;
    let ((anns_doc, batch, anns), (bobs_doc, update)) = (cut_edit(), edited());
    ann.send_all(&anns[..2]);
    ann.ping().await?;
    bob.send_all(&Message::fragments(batch, &update, SMALL));
    bob.expect_ack(batch, Status::OK).await?;
    ann.send_all(&anns[2..]);
    ann.expect_ack(batch, Status::OK).await?;
    ann.receive(&bobs_doc).await?;
    bob.receive(&anns_doc).await.map(drop)
}

async fn outsider(t: &Trial) -> Outcome {
    let mut ann = Peer::connect(t, "ann", &Room::new(LOR, t.room())).await?;
    ann.expect_ack(ann.send_fragments(&edited().1, SMALL), Status::PERMISSION_DENIED).await
}

async fn timeout(t: &Trial) -> Outcome {
    let (_, batch, messages) = cut_edit();
    time_out(&mut Peer::founder(t, LOR).await?, batch, &messages).await
}

async fn resent(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), (doc, batch, messages)) = (Peer::pair(t, LOR).await?, cut_edit());
    time_out(&mut ann, batch, &messages).await?;
    // The server may have put her out for it.
    ann.join().await?;
    ann.send_all(&messages);
    ann.expect_ack(batch, Status::OK).await?;
    bob.receive_only(&doc).await
}

async fn rejoin(t: &Trial) -> Outcome {
    let (mut ann, (_, batch, messages)) = (Peer::founder(t, LOR).await?, cut_edit());
    time_out(&mut ann, batch, &messages).await?;
    let asks = |it: &_| matches!(it, Message::RoomError { code: REJOIN, .. });
    let asked = ann.wait("RoomError 01 or a close", |inbox, room| Ok(inbox.take(room, asks))).await;
    ann.unless_closed(asked).map(drop)
}

async fn corrupt(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, LOR).await?;
    ann.expect_ack(ann.send_fragments(&corrupt_update(), SMALL), Status::INVALID_UPDATE).await
}

async fn headless(t: &Trial) -> Outcome {
    let (batch, data) = (new_batch_id(), edited().1);
    is_not_accepted(t, batch, &[Message::Fragment { batch, index: 0, data }]).await
}

async fn past_count(t: &Trial) -> Outcome {
    let (batch, data) = (new_batch_id(), edited().1);
    let header = Message::FragmentHeader { batch, count: 1, total: data.len() as u64 };
    is_not_accepted(t, batch, &[header, Message::Fragment { batch, index: 1, data }]).await
}

async fn past_total(t: &Trial) -> Outcome {
    let (batch, data) = (new_batch_id(), edited().1);
    let header = Message::FragmentHeader { batch, count: 1, total: data.len() as u64 - 1 };
    is_not_accepted(t, batch, &[header, Message::Fragment { batch, index: 0, data }]).await
}

async fn huge(t: &Trial) -> Outcome {
    // The most that every decoder reads as a positive number.
    let (batch, total) = (new_batch_id(), i32::MAX as u64);
    let count = total.div_ceil(FRAGMENT_BYTES as u64);
    let status = answer_to(t, batch, &[Message::FragmentHeader { batch, count, total }]).await?;
    let status = status.ok_or_else(|| unsupported("a header for 2 GiB is not refused"))?;
    ensure_eq("the Ack's status", Status::PAYLOAD_TOO_LARGE, status)
}

async fn too_many(t: &Trial) -> Outcome {
    let header = |&batch| Message::FragmentHeader { batch, count: 2, total: 100 };
    let batches: Vec<_> = (0..MANY_BATCHES).map(|_| new_batch_id()).collect();
    let headers: Vec<_> = batches.iter().map(header).collect();
    let status = answer_to(t, batches[MANY_BATCHES - 1], &headers).await?;
    let why = format!("the last of {MANY_BATCHES} unfinished batches is not refused");
    ensure_eq("the Ack's status", Status::RATE_LIMITED, status.ok_or_else(|| unsupported(why))?)
}

/// A new document, and the header and fragments of its one edit.
pub(super) fn cut_edit() -> (Doc, BatchId, Vec<Message>) {
    let ((doc, update), batch) = (edited(), new_batch_id());
    (doc, batch, Message::fragments(batch, &update, SMALL))
}

/// Holds back the last fragment.
pub(super) async fn time_out(peer: &mut Peer, batch: BatchId, messages: &[Message]) -> Outcome {
    peer.send_all(&messages[..messages.len() - 1]);
    let status = peer.ack_after(REASSEMBLY_SECONDS, batch).await?;
    ensure_eq("the Ack's status", Status::FRAGMENT_TIMEOUT, status)
}

/// The server may refuse the batch, close, or leave it to time out.
async fn is_not_accepted(t: &Trial, batch: BatchId, messages: &[Message]) -> Outcome {
    ensure(answer_to(t, batch, messages).await? != Some(Status::OK), "no Ack ok", "an Ack ok")
}

/// The batch's status, if it gets one without being left to time out.
async fn answer_to(t: &Trial, batch: BatchId, messages: &[Message]) -> Outcome<Option<Status>> {
    let mut eve = Peer::member(t, "eve", &Room::new(LOR, t.room())).await?;
    eve.send_all(messages);
    eve.settle().await?;
    Ok(eve.inbox.take_ack(&eve.room, batch).filter(|it| *it != Status::FRAGMENT_TIMEOUT))
}
