//! Joining a server, and the CBOR that it must read and write.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    cbor::Cbor,
    peer::Peer,
    wire::{Message, VERSION, new_document_id, new_id},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, failed, unsupported},
};

/// After this, the stock client reports the documents that it waits for as unavailable.
const GREETING_TIME: Duration = Duration::from_secs(1);

/// The quickest of this many joins counts, so that a busy moment fails nobody.
const GREETING_TRIES: usize = 5;

const VERSIONS: &str = "supportedProtocolVersions";

pub(super) fn handshake() -> Topic<Trial> {
    Topic::<Trial>::new("handshake")
        .must("A join is answered with a peer message that selects version 1.", async |t| {
            greeted(t, |join| join).await?.1.must_say("selectedProtocolVersion", VERSION)
        })
        .must("The peer message is addressed to the joiner, from another id.", async |t| {
            let (ann, answer) = greeted(t, |join| join).await?;
            answer.must_say("targetId", &ann.id)?;
            ensure(ann.remote != ann.id, "the server's own id as senderId", answer)
        })
        .must("The server sends nothing until it has had a join.", async |t| {
            let mut bob = Peer::connect(t, "bob").await?;
            Peer::author(t).await?;
            bob.linger(Instant::now()).await?;
            bob.never_heard("message before the join", |_| true)
        })
        .must("Version 1 is selected from a list that has others too.", async |t| {
            let offer = |join: Message| join.with(VERSIONS, Cbor::list(["999", VERSION, "0"]));
            greeted(t, offer).await?.1.must_say("selectedProtocolVersion", VERSION)
        })
        .must("A join without version 1 gets an error, and the connection ends.", async |t| {
            let mut ann = Peer::connect(t, "ann").await?;
            ann.send(ann.join_message().with(VERSIONS, Cbor::list(["999"])));
            ann.be_turned_away().await
        })
        .must("A join needs no metadata.", async |t| {
            is_served(t, |join| join.without("peerMetadata")).await
        })
        .must("A join may have its metadata under the key `metadata`.", async |t| {
            let metadata = [("storageId", new_id().into()), ("isEphemeral", Cbor::Bool(false))];
            is_served(t, |join| join.without("peerMetadata").with("metadata", Cbor::map(metadata)))
                .await
        })
        .interop("A join's storageId may be undefined, as it is without storage.", async |t| {
            let metadata = [("storageId", Cbor::Undefined), ("isEphemeral", Cbor::Bool(true))];
            is_served(t, |join| join.with("peerMetadata", Cbor::map(metadata))).await
        })
        .interop("Peer and storage ids may be any text, not only base64.", async |t| {
            let mut ann = Peer::connect(t, "ann").await?;
            ann.id = format!("peer-é {}", new_id());
            ann.storage = Some(uuid::Uuid::new_v4().to_string());
            ann.joined().await?.publish().await.map(drop)
        })
        .interop("The server's metadata is under `peerMetadata`, where clients look.", async |t| {
            check_metadata(&greeted(t, |join| join).await?.1)
        })
        .interop("The peer message comes within a second of dialling.", async |t| {
            let mut quickest = Duration::MAX;
            for _ in 0..GREETING_TRIES {
                let started = Instant::now();
                Peer::join(t, "ann").await?;
                quickest = quickest.min(started.elapsed());
                if quickest < GREETING_TIME {
                    return Ok(());
                }
            }
            Err(failed("a peer message within 1s", format_args!("{quickest:?} at best")))
        })
        .interop("A join that lists no versions is taken to mean version 1.", async |t| {
            is_served(t, |join| join.without(VERSIONS)).await
        })
        .malformed()
        .should("A message before the join gets an error, and the connection ends.", async |t| {
            let mut ann = Peer::connect(t, "ann").await?;
            ann.edit(&new_document_id());
            ann.send(ann.join_message());
            ann.be_turned_away().await
        })
        .malformed()
}

pub(super) fn encoding() -> Topic<Trial> {
    Topic::<Trial>::new("encoding")
        .must("A map's length may be in 16 bits, as the stock client writes it.", async |t| {
            is_understood(t, |message| message.encode_like_stock()).await
        })
        .must("Keys may come in any order, with `type` last.", async |t| {
            is_understood(t, |message| message.reversed().encode()).await
        })
        .interop("`data` may have tag 64, which cbor-x adds by default.", async |t| {
            is_understood(t, |message| match message.get("data").cloned() {
                Some(data) => message.with("data", Cbor::Tagged(64, Box::new(data))).encode(),
                None => message.encode(),
            })
            .await
        })
        .interop("Keys that the server does not know are passed over.", async |t| {
            is_understood(t, |message| message.with("conformance", Cbor::list(["new"])).encode())
                .await
        })
        .must("The server writes `data` as a plain byte string.", async |t| {
            let (ann, _) = Peer::author(t).await?;
            ann.never_heard("data of another kind", |it| {
                it.is_sync() && !matches!(it.get("data"), Some(Cbor::Bytes(_)))
            })
        })
}

/// For a `join` or a `peer`.
pub(super) fn check_metadata(greeting: &Message) -> Outcome {
    let Some(metadata) = greeting.get("peerMetadata") else {
        return Err(match greeting.get("metadata") {
            Some(_) => failed("the key peerMetadata", greeting),
            None => unsupported("it sends no metadata"),
        });
    };
    let is_sound = matches!(metadata.get("isEphemeral"), Some(Cbor::Bool(_)))
        && matches!(metadata.get("storageId"), None | Some(Cbor::Text(_)));
    ensure(is_sound, "a boolean isEphemeral, and text for any storageId", greeting)
}

async fn greeted(t: &Trial, bend: impl FnOnce(Message) -> Message) -> Outcome<(Peer, Message)> {
    let mut ann = Peer::connect(t, "ann").await?;
    let answer = ann.greet(bend(ann.join_message())).await?;
    Ok((ann, answer))
}

async fn is_served(t: &Trial, bend: impl FnOnce(Message) -> Message) -> Outcome {
    greeted(t, bend).await?.0.publish().await.map(drop)
}

/// A peer that writes every message in this way can hand a document to another.
async fn is_understood(t: &Trial, accent: fn(Message) -> Vec<u8>) -> Outcome {
    let mut ann = Peer::connect(t, "ann").await?;
    ann.accent = accent;
    ann.greet(ann.join_message()).await?;
    let doc = ann.publish().await?;
    let mut bob = Peer::member(t, "bob", &doc).await?;
    ensure_eq("bob's heads", ann.replica(&doc).heads(), bob.replica(&doc).heads())
}
