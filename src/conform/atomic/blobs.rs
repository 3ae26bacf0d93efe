//! The content of files, which travels apart from them under its BLAKE3 hash.

use super::{
    agent::{Agent, random},
    link::{Link, pick},
    peer::{Answer, Peer, refused},
    resource::noise,
    scene::Scene,
    wire::{Hash, Hex, Message},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure},
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("blob")
        .must(
            "The server asks for the blob of a File that a sync brings it.",
            async |trial: &Trial| {
                announce(&mut Scene::baseline(trial).await?, &noise(100)).await.map(drop)
            },
        )
        .must("BLOB_REQUEST is answered with the hash and all of the content.", async |trial| {
            let (mut scene, content) = (Scene::baseline(trial).await?, noise(300_000));
            let hash = announce(&mut scene, &content).await?;
            let upload =
                Message::BlobResponse { hash: hash.clone(), content: Hex(content.clone()) };
            scene.owner.tell(upload).await?;
            let served = request(&mut scene.device("other").await?, hash).await?;
            let served = served.map_err(|error| refused("BLOB_RESPONSE", &error))?;
            ensure(
                served == content,
                "what was uploaded",
                format_args!("{} other bytes", served.len()),
            )
        })
        .interop("A request for an unknown blob is answered with ERROR.", async |trial| {
            let mut peer = Peer::baseline(trial, "a", &Agent::new()).await?;
            ensure(request(&mut peer, Hex(random())).await?.is_err(), "an ERROR", "BLOB_RESPONSE")
        })
        .must("Content is never served under a hash that is not its own.", async |trial| {
            let mut scene = Scene::baseline(trial).await?;
            let hash = announce(&mut scene, &noise(100)).await?;
            scene
                .owner
                .send(Message::BlobResponse { hash: hash.clone(), content: Hex(noise(100)) });
            scene.owner.settle().await?;
            let mut other = scene.device("other").await?;
            other.tell(Message::BlobRequest { hash }).await?;
            other.ensure_none("BLOB_RESPONSE", |it| matches!(it, Message::BlobResponse { .. }))
        })
        .malformed()
}

pub(super) async fn await_request(link: &mut Link, wanted: &Hex<Hash>) -> Outcome {
    let request = pick!(Message::BlobRequest { hash } if hash == *wanted => ());
    link.wait("a BLOB_REQUEST for the file's hash", request).await
}

/// Pushes a file, and waits until the server wants its content.
async fn announce(scene: &mut Scene<'_>, content: &[u8]) -> Outcome<Hex<Hash>> {
    let (file, hash) = scene.drive.new_file(&scene.owner.agent, content);
    scene.owner.store(&[&file]).await?;
    await_request(&mut scene.owner, &hash).await.map(|()| hash)
}

async fn request(peer: &mut Peer, wanted: Hex<Hash>) -> Answer<Vec<u8>> {
    peer.send(Message::BlobRequest { hash: wanted.clone() });
    let answer = |message| match message {
        Message::BlobResponse { hash, content } if hash == wanted => Some(Ok(content.0)),
        Message::Error(error) => Some(Err(error)),
        _ => None,
    };
    peer.wait("an answer to BLOB_REQUEST", answer).await
}
