//! What no correct client sends. The specification names no errors, so a server may ignore it or
//! end the session, as long as the others do not suffer.

use std::time::Duration;

use serde_json::json;
use syncmux_bus::Frame;
use tokio::time::Instant;

use super::{peer::Peer, wire::PRESENCE};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure_eq, unsupported},
    socket::Heard,
};

/// Nothing answers a session that has no id, so a server that ignores one gets this long to act.
const GRACE: Duration = Duration::from_secs(1);

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("malformed")
        .must(
            "The id on relayed presence is the session's, whatever the client claims.",
            async |t: &Trial| {
                let (_, ann, mut bob) = Peer::pair(t).await?;
                let message =
                    ann.relay(json!({ "id": "cat", "state": "forged" }), &mut bob).await?;
                ensure_eq("the id", &json!("ann"), &message["id"])
            },
        )
        .malformed()
        .must(
            "The sender of a relayed event is the session, whatever the client claims.",
            async |t| {
                let (_, ann, mut bob) = Peer::pair(t).await?;
                ann.send(json!({ "t": "event", "from": "cat", "event": "forged" }));
                let message = bob.find("the event, or a leave", |it| {
                    it["event"] == "forged" || it["t"] == "leave"
                });
                let message = message.await?;
                ensure_eq(
                    "the sender",
                    &json!("ann"),
                    message.get("from").unwrap_or(&message["id"]),
                )
            },
        )
        .malformed()
        .must("An event from a session that has not said hello reaches nobody.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let mut eve = Peer::connect(t, "eve", &room).await?;
            eve.emit("early");
            let end = Instant::now() + GRACE;
            while let Heard::Frame(_) = eve.socket.hear_until(end).await {}
            ann.mark(&mut bob).await?;
            ensure_eq("the early event", None, bob.heard.iter().find(|it| it["event"] == "early"))
        })
        .malformed()
        .should("A datagram of another type is not taken for presence.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            if ann.socket.datagram_size.is_none() {
                return Err(unsupported("WebSocket has no datagrams"));
            }
            for round in 0..3 {
                ann.socket.send(Frame::Datagram(b"\x02{\"state\":\"other\"}"[..].into()));
                ann.show(json!(round), &mut bob).await?;
            }
            ensure_eq("that state", None, bob.heard.iter().find(|it| it["state"] == "other"))
        })
        .malformed()
        .interop("A frame that is not JSON harms no other member.", async |t| {
            harms_nobody(t, |eve| eve.socket.text(r#"{"t":"event","event":{"#)).await
        })
        .malformed()
        .interop("Presence that is not JSON harms no other member.", async |t| {
            harms_nobody(t, |eve| {
                let bytes = [&[PRESENCE], &br#"{"state":{"#[..]].concat().into();
                let has_datagrams = eve.socket.datagram_size.is_some();
                eve.socket.send(if has_datagrams {
                    Frame::Datagram(bytes)
                } else {
                    Frame::Binary(bytes)
                });
            })
            .await
        })
        .malformed()
}

async fn harms_nobody(t: &Trial, misbehave: impl Fn(&Peer)) -> Outcome {
    let (room, ann, mut bob) = Peer::pair(t).await?;
    let eve = Peer::join(t, "eve", &room).await?;
    misbehave(&eve);
    eve.emit("after");
    bob.find("Eve's next event, or her leave", |it| it["event"] == "after" || it["t"] == "leave")
        .await?;
    ann.show(json!("unharmed"), &mut bob).await?;
    ann.mark(&mut Peer::join(t, "cat", &room).await?).await
}
