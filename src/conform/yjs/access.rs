//! Refusals, and members who may only read.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    malformed::is_dealt_with, peer::Peer, replica::Replica, update::deletion, wire::Message,
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, failed, unsupported},
    socket::ending,
    trial::{Approach, Role},
};

/// With this wait, a client that retries at once connects less than twice a second.
const PAUSE: Duration = Duration::from_millis(500);

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("access")
        .must("A client with a bad token neither reads nor writes.", async |t: &Trial| {
            let (room, _ann, mut bob) = Peer::pair_with(t, "secret").await?;
            let Ok(mut eve) = enter(t, &room, Role::Impostor).await? else { return Ok(()) };
            eve.write("forged");
            eve.watch(t.target.patience, |eve| eve.replica.text() != "forged").await?;
            eve.has("forged")?;
            bob.sync().await?;
            bob.has("secret")
        })
        .should("A refused client is told why, in \"permission denied\".", async |t| {
            let mut eve = refused(t).await?;
            let has_reason = |it: &Message| matches!(it, Message::Denied(why) if !why.is_empty());
            eve.until("a reason", |eve| eve.heard.iter().any(has_reason)).await
        })
        .interop("A refusal is a close from 4400 to 4499, the only end to retries.", async |t| {
            let expected = "a close from 4400 to 4499";
            let eve = enter(t, &t.room(), Role::Impostor).await?;
            let close = eve.map_err(|why| failed(expected, why))?.socket.closed(expected).await?;
            let is_final = close.as_ref().is_some_and(|close| (4400..4500).contains(&close.code));
            ensure(is_final, expected, ending(close.as_ref()))
        })
        .interop("That close is delayed, because clients before 3.1 retry at once.", async |t| {
            let started = Instant::now();
            refused(t).await?.socket.closed("a close").await?;
            let time = started.elapsed();
            ensure(time >= PAUSE, format_args!("a wait of {PAUSE:?}"), format_args!("{time:?}"))
        })
        .must("A reader goes on reading after the step 2 that every client sends.", async |t| {
            let (room, ann, mut bob) = Peer::pair_with(t, "hello").await?;
            ann.push(ann.replica.delete(0, 1));
            bob.sees("ello").await?;
            let mut cat = reader(t, &room).await?;
            // It has no edits of its own, but a step 2 holds every deletion that it knows.
            cat.send(Message::Step2(deletion(ann.replica.id, 0..1)));
            cat.sync().await?;
            ann.write("!");
            cat.sees("ello!").await
        })
        .must("A reader's edits are not taken, in an update or in step 2.", async |t| {
            let (room, _ann, mut bob) = Peer::pair_with(t, "hello").await?;
            for message in [Message::Update, Message::Step2] {
                let mut cat = reader(t, &room).await?;
                cat.send(message(cat.replica.append("forged")));
                is_dealt_with(&mut cat).await?;
            }
            bob.sync().await?;
            bob.has("hello")
        })
}

/// Connects and sends step 1. The inner error is the refusal of the handshake.
async fn enter(t: &Trial, room: &str, role: Role) -> Outcome<Result<Peer, String>> {
    let name = if role == Role::Reader { "reader" } else { "impostor" };
    let socket = t.try_connect(name, Approach { role, ..t.approach(room) }).await?;
    let peer = socket.map(|socket| Peer::new(socket, Replica::new()));
    Ok(peer.inspect(|peer| peer.send(Message::Step1([].into()))).map_err(|why| why.to_string()))
}

async fn refused(t: &Trial) -> Outcome<Peer> {
    let eve = enter(t, &t.room(), Role::Impostor).await?;
    eve.map_err(|_| unsupported("the server refuses the handshake itself"))
}

async fn reader(t: &Trial, room: &str) -> Outcome<Peer> {
    let mut peer =
        enter(t, room, Role::Reader).await?.map_err(|why| failed("a connection", why))?;
    let is_synced = |peer: &Peer| peer.heard.iter().any(|it| matches!(it, Message::Step2(_)));
    peer.until("a sync step 2", is_synced).await?;
    Ok(peer)
}
