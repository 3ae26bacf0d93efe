//! A member of a Silt room.

use std::{fmt::Display, time::Duration};

use serde_json::{Value, json};
use syncmux_bus::Frame;
use tokio::time::Instant;

use super::wire;
use crate::{
    conform::{
        Sender, Trial,
        case::{Outcome, ensure, ensure_eq, failed, unsupported},
        socket::{Heard, Socket, ending},
    },
    connection::Transport,
};

/// A state may be lost, so it is sent again this often, as by a real client.
const REPEAT: Duration = Duration::from_millis(50);

/// It reads only while a case waits on it.
pub(super) struct Peer {
    pub(super) id: String,
    pub(super) socket: Socket,
    /// All that has come, oldest first.
    pub(super) heard: Vec<Value>,
    has_datagrams: bool,
}

impl Peer {
    /// Connects, and sends nothing.
    pub(super) async fn connect(t: &Trial, id: &str, room: &str) -> Outcome<Self> {
        let (socket, has_datagrams) =
            (t.connect(id, room).await?, t.transport() != Transport::WebSocket);
        if has_datagrams && socket.datagram_size.is_none() {
            return Err(unsupported("the server has not offered datagrams"));
        }
        Ok(Self { id: id.to_owned(), socket, heard: Vec::new(), has_datagrams })
    }

    pub(super) async fn join(t: &Trial, id: &str, room: &str) -> Outcome<Self> {
        let mut peer = Self::connect(t, id, room).await?;
        peer.hello();
        peer.snapshot().await?;
        Ok(peer)
    }

    /// A new room, which Ann and then Bob have joined.
    pub(super) async fn pair(t: &Trial) -> Outcome<(String, Self, Self)> {
        let room = t.room();
        let (ann, bob) = (Self::join(t, "ann", &room).await?, Self::join(t, "bob", &room).await?);
        Ok((room, ann, bob))
    }

    pub(super) fn send(&self, message: Value) {
        self.socket.send(wire::reliable(&message));
    }

    pub(super) fn hello(&self) {
        self.send(json!({ "t": "hello", "id": self.id }));
    }

    pub(super) fn emit(&self, event: impl Into<Value>) {
        self.send(json!({ "t": "event", "event": event.into() }));
    }

    pub(super) fn bye(&self) {
        self.send(json!({ "t": "bye" }));
    }

    pub(super) fn presence(&self, fields: Value) {
        self.socket.send(wire::presence(fields, self.has_datagrams));
    }

    /// Sends `state` until `witness` has it under this peer's id.
    pub(super) async fn show(&self, state: Value, witness: &mut Self) -> Outcome {
        let message = self.relay(json!({ "state": state }), witness).await?;
        ensure_eq("the id on the state", &json!(self.id), &message["id"])
    }

    /// Sends a datagram's fields until `witness` gets their state, and returns that message.
    pub(super) async fn relay(&self, fields: Value, witness: &mut Self) -> Outcome<Value> {
        let (patience, started) = (self.socket.patience, Instant::now());
        let is_it = |it: &&Value| it["t"] == "presence" && it["state"] == fields["state"];
        let expected = format!("presence with the state {} (on {})", fields["state"], witness.id);
        while started.elapsed() < patience {
            self.presence(fields.clone());
            let again = Instant::now() + REPEAT;
            loop {
                if let Some(message) = witness.heard.iter().find(is_it) {
                    return Ok(message.clone());
                }
                match witness.socket.hear_until(again).await {
                    Heard::Frame(frame) => witness.take(&frame)?,
                    Heard::End(close) => return Err(failed(expected, ending(close.as_ref()))),
                    Heard::Nothing => break,
                }
            }
        }
        Err(failed(expected, format_args!("nothing like it within {patience:?}")))
    }

    /// Returns once `witness` has every frame that this peer has caused so far.
    pub(super) async fn mark(&self, witness: &mut Self) -> Outcome {
        let marker = format!("marker {}", uuid::Uuid::new_v4());
        self.emit(&*marker);
        witness.find("a later event", |it| it["event"] == marker).await.map(drop)
    }

    pub(super) async fn snapshot(&mut self) -> Outcome<Value> {
        self.find("a snapshot", |it| it["t"] == "snapshot").await
    }

    /// The snapshot's ids and states, by id.
    pub(super) async fn roster(&mut self) -> Outcome<Vec<(String, Value)>> {
        let snapshot = self.snapshot().await?;
        let entry = |peer: &Value| (text(&peer["id"]), peer["state"].clone());
        let mut peers: Vec<_> =
            snapshot["peers"].as_array().into_iter().flatten().map(entry).collect();
        peers.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(peers)
    }

    pub(super) async fn lists(&mut self, ids: &[&str]) -> Outcome {
        let roster = self.roster().await?;
        ensure_eq("the ids in the snapshot", ids, &Vec::from_iter(roster.iter().map(|it| &*it.0)))
    }

    /// Waits for a `leave` of `id`, which must have this reason.
    pub(super) async fn sees_leave(&mut self, id: &str, reason: &str) -> Outcome {
        let leave = self.find("a leave", |it| it["t"] == "leave" && it["id"] == id).await?;
        ensure_eq("the reason", reason, &text(&leave["reason"]))
    }

    /// Every `join` and `leave` so far must be these, such as "join bob".
    pub(super) fn has_seen(&self, changes: &[&str]) -> Outcome {
        let seen = self.heard.iter().filter(|it| it["t"] == "join" || it["t"] == "leave");
        let seen: Vec<_> =
            seen.map(|it| format!("{} {}", text(&it["t"]), text(&it["id"]))).collect();
        ensure(
            seen == changes,
            format_args!("the joins and leaves {changes:?}"),
            format_args!("{seen:?}"),
        )
    }

    /// The events that have come from `id`, without markers.
    pub(super) fn events_of(&self, id: &str) -> Vec<Value> {
        let events = self.heard.iter().filter(|it| it["t"] == "event" && it["from"] == id);
        let is_marker = |event: &Value| text(event).starts_with("marker ");
        events.map(|it| it["event"].clone()).filter(|event| !is_marker(event)).collect()
    }

    /// The first message that matches, whether it has come or is yet to.
    pub(super) async fn find(
        &mut self,
        expected: impl Display,
        matches: impl Fn(&Value) -> bool,
    ) -> Outcome<Value> {
        if let Some(message) = self.heard.iter().find(|it| matches(it)) {
            return Ok(message.clone());
        }
        let Self { socket, heard, has_datagrams, .. } = self;
        let pick = |frame| {
            let message = read(&frame, *has_datagrams)?;
            heard.extend(message.clone());
            Ok(message.filter(&matches))
        };
        socket.find(expected, pick).await
    }

    fn take(&mut self, frame: &Frame) -> Outcome {
        self.heard.extend(read(frame, self.has_datagrams)?);
        Ok(())
    }
}

/// A string's content, and nothing for any other value.
pub(super) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// Where there are datagrams, presence on the stream is outside the protocol, and is passed over.
fn read(frame: &Frame, has_datagrams: bool) -> Outcome<Option<Value>> {
    let message =
        wire::decode(frame, Sender::Server).map_err(|why| failed("a well-formed message", why))?;
    let is_astray =
        has_datagrams && message["t"] == "presence" && !matches!(frame, Frame::Datagram(_));
    Ok((!is_astray).then_some(message))
}
