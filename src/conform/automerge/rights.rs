//! Peers that may only read, or may not connect. The protocol has no credentials of its own.

use super::{
    peer::{Peer, is_copy},
    sync::is_served_with,
    wire::Message,
};
use crate::{
    conform::{
        Topic, Trial,
        case::{Outcome, ensure, failed, unsupported},
        trial::{Approach, Role},
    },
    connection::Transport,
};

/// A loop makes about one sync message in each round, and an exchange that ends makes a handful.
const LOOP_ROUNDS: usize = 60;
const LOOP_MESSAGES: usize = 15;

pub(super) fn rights() -> Topic<Trial> {
    Topic::<Trial>::new("rights")
        .interop("A peer that may only read gets the document and its changes.", async |t| {
            let (mut ann, mut reader, doc) = with_reader(t).await?;
            reader.receive(&doc, ann.commit(&doc).await?).await
        })
        .interop("A reader's change reaches nobody.", async |t| {
            let (mut ann, mut reader, doc) = with_reader(t).await?;
            let change = reader.replica(&doc).edit();
            let forced = reader.replica(&doc).message_with(&[change]);
            reader.send_sync(&doc, forced);
            reader.socket.close(1000, "").await;
            is_served_with(t, &doc, ann.commit(&doc).await?).await
        })
        .interop("A reader with changes of its own is not answered for ever.", async |t| {
            let (mut ann, mut reader, doc) = with_reader(t).await?;
            reader.heard.clear();
            reader.edit(&doc);
            for _ in 0..LOOP_ROUNDS {
                let marker = ann.broadcast(&doc);
                let has_come = |peer: &Peer| peer.heard.iter().any(|it| is_copy(it, &marker));
                reader.until_or_end("ann's ephemeral message", has_come).await?;
            }
            let count = reader.heard.iter().filter(|it| it.is_sync() && it.is_about(&doc)).count();
            ensure(count < LOOP_MESSAGES, "the exchange to end", format_args!("{count} syncs"))
        })
        .interop("A peer with a bad token is refused, and gets no document.", async |t| {
            let approach = approach(t, Role::Impostor)?;
            let (_ann, doc) = Peer::author(t).await?;
            let Ok(socket) = t.try_connect("eve", approach).await? else { return Ok(()) };
            let mut eve = Peer::new("eve", socket);
            eve.send(eve.join_message());
            eve.until_or_end("an answer to the join", |eve| !eve.heard.is_empty()).await?;
            if let Some(greeting) = eve.heard.iter().find(|it| it.is("peer")) {
                eve.remote = greeting.text("senderId")?.to_owned();
                eve.sync(&doc);
            }
            let has_heads = |it: &Message| it.sync().is_ok_and(|it| !it.heads.is_empty());
            let is_answer = |it: &Message| it.is("doc-unavailable") || has_heads(it);
            eve.until_or_end("a refusal", |eve| eve.heard.iter().any(is_answer)).await?;
            eve.never_heard("sync with heads", has_heads)
        })
        .interop(
            "The refusal follows the upgrade: an HTTP error crashes Node clients.",
            async |t| {
                if t.transport() != Transport::WebSocket {
                    return Err(unsupported("it is about WebSocket"));
                }
                let connected = t.try_connect("eve", approach(t, Role::Impostor)?).await?;
                connected.map(drop).map_err(|why| failed("the upgrade to be accepted", why))
            },
        )
}

/// Unsupported at once if the run has no token for the role.
fn approach(t: &Trial, role: Role) -> Outcome<Approach<'static>> {
    t.token(role)?;
    Ok(Approach { role, ..t.approach("") })
}

async fn with_reader(t: &Trial) -> Outcome<(Peer, Peer, String)> {
    let connected = t.try_connect("reader", approach(t, Role::Reader)?).await?;
    let socket = connected.map_err(|why| failed("a connection (for the reader)", why))?;
    let mut reader = Peer::new("reader", socket).joined().await?;
    let (ann, doc) = Peer::author(t).await?;
    reader.fetch(&doc).await?;
    Ok((ann, reader, doc))
}
