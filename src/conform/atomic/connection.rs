//! The connection itself, and frames that cannot be read.

use serde_json::json;

use super::{
    SUBPROTOCOL,
    agent::Agent,
    link::pick,
    peer::Peer,
    scene::Scene,
    wire::{Hex, Message},
};
use crate::{
    conform::{
        Topic, Trial,
        case::{Outcome, ensure_eq, failed, unsupported},
        trial::Approach,
    },
    connection::Transport,
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("connection")
        .must("The server chooses the subprotocol atomicdata-ws.v2.", async |trial: &Trial| {
            needs_websocket(trial.transport())?;
            let socket = trial.connect("a", "").await?;
            ensure_eq("the subprotocol", Some(SUBPROTOCOL), socket.subprotocol.as_deref())
        })
        .interop("A client that offers no subprotocol is served in v2.", async |trial| {
            needs_websocket(trial.transport())?;
            let approach = Approach { subprotocol: None, ..trial.approach("") };
            let socket = trial.try_connect("a", approach).await?;
            let socket = socket.map_err(|why| failed("a connection", why))?;
            Peer::on(socket, trial, &Agent::new()).sign_in().await.map(drop)
        })
        .interop("KEEPALIVE is echoed on a WebSocket.", async |trial| {
            needs_websocket(trial.transport())?;
            let mut peer = Peer::later(trial, "a", &Agent::new()).await?;
            peer.needs("keepalive")?;
            peer.send(Message::Keepalive);
            peer.wait("KEEPALIVE", pick!(Message::Keepalive => ())).await
        })
        .interop("A tag or a keyword that the server does not know is ignored.", async |trial| {
            let mut peer = Peer::baseline(trial, "a", &Agent::new()).await?;
            peer.send(Message::Unknown { tag: 0x7f, body: Hex(vec![1, 2, 3]) });
            peer.tell(Message::text("NOT_YET_INVENTED", json!({}))).await?;
            peer.ensure_none("ERROR", |it| matches!(it, Message::Error(_)))
        })
        .malformed()
        .interop("A frame that ends too soon harms no other connection.", async |trial| {
            let frames: [&[u8]; _] = [
                b"",
                b"\x10\x00",
                b"\x11\x02\x00\x01\xff\xffx",
                b"\x30\x00\x01x\xff\xff",
                b"\x33\x00\x01x\x01\xff\xff\x00\x01x\xff\xff\xff\xff",
                b"\x34\x01\x02",
            ];
            survives(trial, &frames).await
        })
        .malformed()
        .interop("Bad UTF-8 or JSON in a frame harms no other connection.", async |trial| {
            let frames: [&[u8]; _] = [
                b"\x01{",
                b"\x01[]",
                b"\x13\x00\x01null",
                b"\x20\xff\xfe",
                b"\x30\x00\x01x\x00\x00[",
            ];
            survives(trial, &frames).await
        })
        .malformed()
}

pub(super) fn needs_websocket(transport: Transport) -> Outcome {
    let is_websocket = transport == Transport::WebSocket;
    is_websocket.then_some(()).ok_or_else(|| unsupported("it is about WebSocket"))
}

async fn survives(trial: &Trial, frames: &[&'static [u8]]) -> Outcome {
    let mut scene = Scene::baseline(trial).await?;
    for (number, &frame) in (1..).zip(frames) {
        let mut sender = scene.device(&format!("sender {number}")).await?;
        sender.socket.binary(frame);
        sender.settle().await?;
    }
    scene.ensure_note("new").await
}
