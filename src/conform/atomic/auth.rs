//! AUTH, and the later revision's CHALLENGE.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::Value;

use super::{
    agent::{Agent, from_base64, now, text},
    link::pick,
    peer::{Peer, refused},
    property,
    scene::Scene,
    wire::{Error, Message, code},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, failed},
};

/// Far past any limit on a proof's time, and any honest difference between clocks.
const HOUR_MILLIS: i64 = 3_600_000;

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("auth")
        .must("A good proof is answered with an empty AUTH_OK.", async |trial: &Trial| {
            let mut peer = Peer::connect(trial, "a", &Agent::new()).await?;
            ensure_eq("the body of AUTH_OK", None, peer.sign_in().await?)
        })
        .must("A proof with a wrong signature gets ERROR, and no rights.", async |trial| {
            impersonate(trial, &["auth/agent", "auth/publicKey"]).await
        })
        .malformed()
        .must("A proof whose key is not its agent's gets ERROR, and no rights.", async |trial| {
            impersonate(trial, &["auth/agent"]).await
        })
        .malformed()
        .interop("A key and a signature may be in standard, padded base64.", async |trial| {
            let mut peer = Peer::connect(trial, "a", &Agent::new()).await?;
            let mut proof = peer.agent.proof(&peer.origin);
            for name in ["auth/publicKey", "auth/signature"] {
                let bytes = from_base64(text(&proof, name)).unwrap_or_default();
                proof[property(name)] = BASE64_STANDARD.encode(bytes).into();
            }
            let agent = format!("did:ad:agent:{}", text(&proof, "auth/publicKey"));
            proof[property("auth/agent")] = agent.into();
            accepts(&mut peer, proof).await
        })
        .interop("A proof from the future is refused.", async |trial| {
            let mut peer = Peer::connect(trial, "a", &Agent::new()).await?;
            let proof = peer.agent.proof_at(&peer.origin, now() + HOUR_MILLIS);
            refuses(&mut peer, proof).await.map(drop)
        })
        .interop("An old proof is refused with the id 0 and the code 8.", async |trial| {
            let mut peer = Peer::later(trial, "a", &Agent::new()).await?;
            peer.needs("auth-max-age")?;
            let proof = peer.agent.proof_at(&peer.origin, now() - HOUR_MILLIS);
            let Error { id, code, .. } = refuses(&mut peer, proof).await?;
            ensure_eq("the id and the code", (0, Some(code::AUTH_FAILED)), (id, code))
        })
        .interop("A proof that was made for another server is refused.", async |trial| {
            let mut peer = Peer::later(trial, "a", &Agent::new()).await?;
            let proof = peer.agent.proof("https://another-server.invalid");
            refuses(&mut peer, proof).await.map(drop)
        })
        .malformed()
        .interop("A proof may name the nonce of its connection's CHALLENGE.", async |trial| {
            let (mut peer, proof) = challenged(trial, "a").await?;
            accepts(&mut peer, proof).await
        })
        .interop("A proof with another connection's nonce is refused.", async |trial| {
            let ((_a, proof), (mut b, _)) =
                (challenged(trial, "a").await?, challenged(trial, "b").await?);
            refuses(&mut b, proof).await.map(drop)
        })
        .malformed()
        .interop("A second AUTH ends the first agent's rights and pushes.", async |trial| {
            let mut scene = Scene::later(trial).await?;
            let mut peer = scene.device("shared").await?;
            peer.needs("rebind-on-auth")?;
            peer.subscribe(&scene.drive).await?;
            peer.agent = Agent::new();
            peer.sign_in().await?;
            peer.miss(&scene.note.subject).await?;
            peer.unclaimed.clear();
            scene.ensure_unheard(&mut peer, "secret").await
        })
}

/// Sends a stranger's proof that has these properties of the owner's.
async fn impersonate(trial: &Trial, borrowed: &[&str]) -> Outcome {
    let scene = Scene::baseline(trial).await?;
    let mut peer = Peer::connect(trial, "impostor", &Agent::new()).await?;
    let (mut proof, real) = (peer.agent.proof(&peer.origin), scene.owner.agent.proof(&peer.origin));
    borrowed.iter().map(|name| property(name)).for_each(|key| proof[&key] = real[&key].clone());
    refuses(&mut peer, proof).await?;
    let id = peer.next_id();
    peer.send(Message::Get { id, subject: scene.note.subject.clone() });
    peer.settle().await?;
    peer.ensure_no_news(&scene.note.subject)
}

/// A connection, and a proof for its challenge that has not been used.
async fn challenged(trial: &Trial, name: &str) -> Outcome<(Peer, Value)> {
    let mut peer = Peer::later(trial, name, &Agent::new()).await?;
    peer.needs("auth-nonce")?;
    let nonce = peer.wait("CHALLENGE", pick!(Message::Challenge { nonce } => nonce)).await?;
    ensure(!nonce.is_empty(), "a nonce in CHALLENGE", "none")?;
    let proof = Agent::new().proof(&format!("{}#{nonce}", peer.origin));
    Ok((peer, proof))
}

async fn accepts(peer: &mut Peer, proof: Value) -> Outcome {
    peer.auth(proof).await?.map(drop).map_err(|error| refused("AUTH_OK", &error))
}

async fn refuses(peer: &mut Peer, proof: Value) -> Outcome<Error> {
    peer.auth(proof).await?.err().ok_or_else(|| failed("an ERROR", "AUTH_OK"))
}
