//! Readers, and peers with no rights.

use super::{
    doc::{Doc, edited},
    fragment::SMALL,
    peer::Peer,
    wire::{AUTH_FAILED, BatchId, LOR, Message, Room, Status},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure_eq},
    trial::Role,
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("rights")
        .must("A join with a bad token gets JoinError auth_failed.", bad_token)
        .must("A peer whose join was refused can neither read nor write.", stays_outside)
        .must("A reader is admitted with the permission read, and is sent the document.", reads)
        .must("A reader's update gets the status permission_denied, and is not applied.", denied)
        .must("A reader cannot write by means of fragments.", denied_in_fragments)
        .interop("A reader that has uploaded, as clients do, stays in the room.", stays_inside)
}

async fn bad_token(t: &Trial) -> Outcome {
    let mut eve = Peer::connect_as(t, "eve", &Room::new(LOR, t.room()), Role::Impostor).await?;
    match eve.ask(&[0]).await? {
        Message::JoinError { code: AUTH_FAILED, .. } => Ok(()),
        other => Err(eve.unexpected("JoinError 02", &other)),
    }
}

async fn stays_outside(t: &Trial) -> Outcome {
    let (mut ann, doc) = Peer::author(t).await?;
    let mut eve = Peer::connect_as(t, "eve", &ann.room, Role::Impostor).await?;
    let answer = eve.ask(&[0]).await;
    eve.unless_closed(answer)?;
    ann.publish(&doc.write("secret")).await?;
    let denial = eve.submit(&edited().1, Status::PERMISSION_DENIED).await;
    eve.unless_closed(denial)?;
    ensure_eq("the updates that eve has got", 0, eve.inbox.updates(&ann.room).len())?;
    Peer::member(t, "bob", &ann.room).await?.receive_only(&doc).await
}

async fn reads(t: &Trial) -> Outcome {
    let (ann, doc) = Peer::author(t).await?;
    let mut reader = Peer::connect_as(t, "reader", &ann.room, Role::Reader).await?;
    ensure_eq("the permission", "read", &reader.join().await?.permission)?;
    reader.receive_only(&doc).await
}

async fn denied(t: &Trial) -> Outcome {
    cannot_write(t, |reader, update| reader.send_update(update)).await
}

async fn denied_in_fragments(t: &Trial) -> Outcome {
    cannot_write(t, |reader, update| reader.send_fragments(update, SMALL)).await
}

async fn stays_inside(t: &Trial) -> Outcome {
    let (mut ann, mut reader, doc) = author_and_reader(t).await?;
    reader.ack(reader.send_update(&edited().1)).await?;
    ann.publish(&doc.write("live")).await?;
    reader.receive(&doc).await.map(drop)
}

async fn cannot_write(t: &Trial, send: impl Fn(&Peer, &[u8]) -> BatchId) -> Outcome {
    let (ann, mut reader, doc) = author_and_reader(t).await?;
    reader.expect_ack(send(&reader, &edited().1), Status::PERMISSION_DENIED).await?;
    Peer::member(t, "bob", &ann.room).await?.receive_only(&doc).await
}

async fn author_and_reader(t: &Trial) -> Outcome<(Peer, Peer, Doc)> {
    let (ann, doc) = Peer::author(t).await?;
    let mut reader = Peer::connect_as(t, "reader", &ann.room, Role::Reader).await?;
    reader.join().await?;
    Ok((ann, reader, doc))
}
