//! Cases for a client that has a document with at least one change. The changes that they add to it
//! have no operations.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use super::{
    cbor::Cbor,
    ephemeral::check_copy,
    gossip::subscription,
    handshake::check_metadata,
    peer::{Peer, is_copy},
    replica::Replica,
    sync::{ask_in_vain, check_addresses},
    wire::{Message, VERSION, new_document_id, new_id},
};
use crate::conform::{
    Topic, Visit,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

/// How long a client is watched where no message can prompt it.
const WATCH_SECONDS: u64 = 1;

pub(super) fn handshake() -> Topic<Visit> {
    Topic::<Visit>::new("client-handshake")
        .must("The first message is a join with a peer id and version 1.", async |v| {
            let (_server, join) = accept(v, "client").await?;
            let versions = join.get("supportedProtocolVersions");
            let has_it = matches!(versions, Some(Cbor::List(all)) if all.contains(&VERSION.into()));
            ensure(has_it, "supportedProtocolVersions to have \"1\"", join)
        })
        .interop("The client's metadata is under `peerMetadata`, where servers look.", async |v| {
            check_metadata(&accept(v, "client").await?.1)
        })
        .must("The client sends nothing more until it has had the peer message.", async |v| {
            let (mut server, _) = accept(v, "client").await?;
            server.is_stalled = true;
            server.linger(Instant::now() + Duration::from_secs(WATCH_SECONDS)).await?;
            server.never_heard("message after the join", |_| true)
        })
        .waiting(WATCH_SECONDS)
        .must("A peer message needs no metadata.", async |v| {
            let (mut server, _) = accept(v, "client").await?;
            server.send(greeting(&server).without("peerMetadata"));
            upload(&mut server).await.map(drop)
        })
        .must("Another selected version gets an error, and the connection ends.", async |v| {
            let (mut server, _) = accept(v, "client").await?;
            server.send(greeting(&server).with("selectedProtocolVersion", "999"));
            server.be_turned_away().await
        })
        .malformed()
        .should("A message before the peer message ends the connection.", async |v| {
            let (mut server, _) = accept(v, "client").await?;
            server.send(subscription(&server, &[]));
            server.send(greeting(&server));
            let goes_on = |it: &Message| !it.is("error");
            server.until_or_end("the end", |it| it.heard.iter().any(goes_on)).await?;
            server.never_heard("message but an error", goes_on)
        })
        .malformed()
}

pub(super) fn sync() -> Topic<Visit> {
    Topic::<Visit>::new("client-sync")
        .must("A sync is from the id in the join, and to the server's id.", async |v| {
            check_addresses(&serve(v).await?.0)
        })
        .must("A change from the server is applied, and shows in the client's heads.", async |v| {
            let (mut server, doc) = serve(v).await?;
            touch(&mut server, &doc).await
        })
        .must("A change that comes before its dependency is applied in the end.", async |v| {
            let (mut server, doc) = serve(v).await?;
            let replica = server.replica(&doc);
            let (_, second) = (replica.touch(), replica.touch());
            let early = replica.message_with(&[second]);
            server.send_sync(&doc, early);
            server.settle(&doc).await
        })
        .must("A request for a document that the client lacks gets doc-unavailable.", async |v| {
            let (mut server, _) = serve(v).await?;
            let answer = ask_in_vain(&mut server, &new_document_id()).await?;
            answer.must_say("senderId", &server.remote)?;
            answer.must_say("targetId", &server.id)
        })
}

pub(super) fn ephemeral() -> Topic<Visit> {
    Topic::<Visit>::new("client-ephemeral")
        .interop("The client's messages hold CBOR, and count up within a session.", async |v| {
            let (mut server, _) = serve(v).await?;
            server.linger(Instant::now() + Duration::from_secs(WATCH_SECONDS)).await?;
            let is_own = |it: &&Message| it.is("ephemeral") && it.says("senderId", &server.remote);
            let mut highest = HashMap::new();
            for message in server.heard.iter().filter(is_own) {
                ensure(Cbor::decode(message.data()?).is_ok(), "data to be CBOR", message)?;
                let count = message.number("count")?;
                let last = highest.insert(message.text("sessionId")?, count);
                ensure(last < Some(count), "a higher count than the last", message)?;
            }
            if highest.is_empty() { Err(unsupported("the client sent none")) } else { Ok(()) }
        })
        .waiting(WATCH_SECONDS)
        .interop("Another author's message is sent back unchanged, and once at most.", async |v| {
            let (mut server, doc) = serve(v).await?;
            let sent = server.ephemeral(&doc).with("senderId", new_id());
            server.send(sent.clone());
            server.send(sent.clone());
            touch(&mut server, &doc).await?;
            let copies: Vec<_> = server.heard.iter().filter(|it| is_copy(it, &sent)).collect();
            check_copy(copies.first().ok_or_else(|| unsupported("it sends none back"))?, &sent)?;
            ensure_eq("the number of copies", 1, copies.len())
        })
}

pub(super) fn recovery() -> Topic<Visit> {
    Topic::<Visit>::new("client-recovery")
        .interop("The client joins again after an error and a close.", async |v| {
            let (server, _) = serve(v).await?;
            server.send(server.message("error").with("message", "a test of the client"));
            server.socket.close(1002, "").await;
            accept(v, "client again").await.map(drop)
        })
        .must("Changes that were in flight when a connection broke are sent again.", async |v| {
            let (mut server, _) = accept(v, "client").await?;
            server.send(greeting(&server));
            let doc = offer(&mut server).await?;
            server.is_stalled = true;
            let has_changes = |it: &Message| it.sync().is_ok_and(|it| !it.changes.is_empty());
            server.find("its changes", |it| it.is_about(&doc) && has_changes(it)).await?;
            is_refilled(v, server, &doc).await
        })
        .interop(
            "The client refills a server that has kept its ids and lost its data.",
            async |v| {
                let (mut server, _) = accept(v, "client").await?;
                server.storage = Some(new_id());
                server.send(greeting(&server));
                let doc = upload(&mut server).await?;
                touch(&mut server, &doc).await?;
                is_refilled(v, server, &doc).await
            },
        )
        .interop(
            "After a frame that it cannot read, the client goes on or comes back.",
            async |v| {
                let (mut server, doc) = serve(v).await?;
                server.socket.binary(vec![0xa1, 0x64]);
                server.replica(&doc).touch();
                server.sync(&doc);
                match server.until_or_end("a receipt", |it| it.is_settled(&doc)).await? {
                    Some(_) => accept(v, "client again").await.map(drop),
                    None => Ok(()),
                }
            },
        )
        .malformed()
}

/// The server's end of the next connection, and the `join` that it has yet to answer.
async fn accept(v: &Visit, name: &str) -> Outcome<(Peer, Message)> {
    let mut server = Peer::new(name, v.accept(name).await?.socket);
    server.until("a join", |server| !server.heard.is_empty()).await?;
    let join = server.heard.remove(0);
    join.must_say("type", "join")?;
    server.remote = join.text("senderId")?.to_owned();
    Ok((server, join))
}

fn greeting(server: &Peer) -> Message {
    server
        .message("peer")
        .with("selectedProtocolVersion", VERSION)
        .with("peerMetadata", server.metadata())
}

/// A server that has taken one of the client's documents.
async fn serve(v: &Visit) -> Outcome<(Peer, String)> {
    let (mut server, _) = accept(v, "client").await?;
    server.send(greeting(&server));
    let doc = upload(&mut server).await?;
    Ok((server, doc))
}

/// Asks for the first document that the client offers. The others get no answer: a case could end
/// in the middle of their exchange, and the stock client stops syncing a document if it has to
/// answer on a connection that is closing.
async fn offer(server: &mut Peer) -> Outcome<String> {
    let has_heads = |it: &Message| it.is("sync") && it.sync().is_ok_and(|it| !it.heads.is_empty());
    let offer = server.find("a sync for a document that the client has", has_heads).await?;
    let doc = offer.text("documentId")?;
    server.replica(doc).receive(offer.sync()?)?;
    server.sync(doc);
    Ok(doc.to_owned())
}

async fn upload(server: &mut Peer) -> Outcome<String> {
    let doc = offer(server).await?;
    server.settle(&doc).await?;
    Ok(doc)
}

async fn touch(server: &mut Peer, doc: &str) -> Outcome {
    server.replica(doc).touch();
    server.fetch(doc).await
}

/// Ends the connection, and greets the next under the same ids and with no documents.
async fn is_refilled(v: &Visit, old: Peer, doc: &str) -> Outcome {
    old.socket.close(1012, "").await;
    let (mut server, _) = accept(v, "client again").await?;
    (server.id, server.storage) = (old.id, old.storage);
    server.replicas.insert(doc.to_owned(), Replica::default());
    server.send(greeting(&server));
    server.settle(doc).await
}
