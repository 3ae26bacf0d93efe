//! Cases for a client. No message makes a Silt client answer, so they watch it for a while.

use std::time::Duration;

use serde_json::{Value, json};
use syncmux_bus::Frame;
use tokio::time::Instant;

use super::wire;
use crate::conform::{
    Sender, Topic, Visit,
    case::{Outcome, ensure, ensure_eq, failed, unsupported},
    socket::{Heard, Socket, ending},
};

/// Twenty states, at the usual rate.
const WATCH: Duration = Duration::from_secs(1);

/// A client that has said hello.
struct Client {
    socket: Socket,
    id: Value,
}

pub(super) fn hello() -> Topic<Visit> {
    Topic::new("client-hello")
        .must("The client's first frame is a hello with its id.", async |v: &Visit| {
            Client::accept(v).await.map(drop)
        })
        .must("It says hello once in a session.", async |v| {
            let heard = Client::admit(v).await?.watch().await?;
            ensure_eq("a second hello", None, heard.iter().find(|it| it["t"] == "hello"))
        })
        .must("Its id is the same after a reconnect.", async |v| {
            let Client { socket, id } = Client::admit(v).await?;
            socket.close(1013, "try again").await;
            ensure_eq("the id", id, Client::accept(v).await?.id)
        })
        .must("It takes a snapshot in which a peer's state is null.", async |v| {
            let mut client = Client::accept(v).await?;
            client.snapshot(json!([{ "id": "ann", "state": null }, { "id": "bob", "state": {} }]));
            client.watch().await.map(drop)
        })
}

pub(super) fn lanes() -> Topic<Visit> {
    Topic::new("client-lane")
        .should(
            "Its presence is its state alone, since the server stamps the id.",
            async |v: &Visit| {
                let message = Client::admit(v).await?.presence().await?;
                ensure(message.get("id").is_none(), "no id", &message)
            },
        )
        .interop("It sends its presence again after a reconnect.", async |v| {
            let mut client = Client::admit(v).await?;
            client.presence().await?;
            client.socket.close(1013, "try again").await;
            let mut client = Client::admit(v).await?;
            let pick = |frame| Ok(Some(read(&frame)?).filter(|it| it["t"] == "presence"));
            client.socket.find("its presence", pick).await.map(drop)
        })
        .must(
            "It stays through a peer's join, presence, event and leave for either reason.",
            async |v| {
                let mut client = Client::admit(v).await?;
                for reason in ["left", "timeout"] {
                    client.send(json!({ "t": "join", "id": "ann" }));
                    client.show("ann");
                    client.send(json!({ "t": "event", "from": "ann", "event": {} }));
                    client.send(json!({ "t": "leave", "id": "ann", "reason": reason }));
                }
                client.watch().await.map(drop)
            },
        )
        .interop(
            "It stays when presence overtakes the snapshot or a join, or trails a leave.",
            async |v| {
                let mut client = Client::accept(v).await?;
                client.show("ann");
                client.snapshot(json!([{ "id": "ann", "state": null }]));
                client.show("bob");
                client.send(json!({ "t": "join", "id": "bob" }));
                client.send(json!({ "t": "leave", "id": "ann", "reason": "left" }));
                client.show("ann");
                client.watch().await.map(drop)
            },
        )
        .should("It stays after a datagram of a type that a later version may add.", async |v| {
            let mut client = Client::admit(v).await?;
            client.socket.datagram_size.ok_or_else(|| unsupported("WebSocket has no datagrams"))?;
            client.socket.send(Frame::Datagram(vec![2, 0xff].into()));
            client.watch().await.map(drop)
        })
        .malformed()
}

impl Client {
    async fn accept(v: &Visit) -> Outcome<Self> {
        let mut socket = v.accept("client").await?.socket;
        // A datagram may overtake the hello.
        let is_reliable = |frame: &Frame| !matches!(frame, Frame::Datagram(_));
        let first = read(&socket.find("a hello", |it| Ok(Some(it).filter(is_reliable))).await?)?;
        ensure(first["t"] == "hello", "a hello", &first)?;
        Ok(Self { socket, id: first["id"].clone() })
    }

    /// Lets it into an empty room.
    async fn admit(v: &Visit) -> Outcome<Self> {
        Self::accept(v).await.inspect(|client| client.snapshot(json!([])))
    }

    fn send(&self, message: Value) {
        self.socket.send(wire::reliable(&message));
    }

    fn snapshot(&self, peers: Value) {
        self.send(json!({ "t": "snapshot", "self": self.id, "peers": peers }));
    }

    fn show(&self, id: &str) {
        let fields = json!({ "id": id, "state": { "x": 1, "y": 2 } });
        self.socket.send(wire::presence(fields, self.socket.datagram_size.is_some()));
    }

    async fn presence(&mut self) -> Outcome<Value> {
        let deadline = Instant::now() + self.socket.patience;
        while let Some(message) = self.next(deadline).await? {
            if message["t"] == "presence" {
                return Ok(message);
            }
        }
        Err(unsupported("the client sends no presence"))
    }

    /// All that it sends for a while, through which it must stay.
    async fn watch(&mut self) -> Outcome<Vec<Value>> {
        let (deadline, mut heard) = (Instant::now() + WATCH, Vec::new());
        while let Some(message) = self.next(deadline).await? {
            heard.push(message);
        }
        Ok(heard)
    }

    async fn next(&mut self, deadline: Instant) -> Outcome<Option<Value>> {
        match self.socket.hear_until(deadline).await {
            Heard::Frame(frame) => read(&frame).map(Some),
            Heard::End(close) => Err(failed("the client to stay", ending(close.as_ref()))),
            Heard::Nothing => Ok(None),
        }
    }
}

fn read(frame: &Frame) -> Outcome<Value> {
    wire::decode(frame, Sender::Client).map_err(|why| failed("a well-formed message", why))
}
