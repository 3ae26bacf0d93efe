//! The URL, which is all that names a room.

use super::peer::Peer;
use crate::{
    conform::{
        Topic, Trial,
        case::{Outcome, ensure_eq, failed, unsupported},
        trial::Approach,
    },
    connection::Transport,
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("room")
        .must("Rooms share neither updates nor awareness.", async |t: &Trial| {
            are_apart(t, &t.room(), &t.room()).await
        })
        .interop("All of a name with slashes counts, not its first or last part.", async |t| {
            let (one, other) = (t.room(), t.room());
            are_apart(t, &format!("{one}/a"), &format!("{one}/b")).await?;
            are_apart(t, &format!("{one}/c"), &format!("{other}/c")).await
        })
        .interop("A name may have spaces and other escaped characters.", async |t| {
            let room = t.room();
            are_apart(t, &format!("{room}%20%C3%A9"), &format!("{room}%20%C3%A8")).await
        })
        .must("The query is no part of the room's name.", async |t| {
            let room = t.room();
            let ann = Peer::join(t, "ann", &format!("{room}?user=ann")).await?;
            let mut bob = Peer::join(t, "bob", &format!("{room}?user=bob")).await?;
            ann.write("hello");
            bob.sees("hello").await
        })
        .should("A document outlasts its last member.", async |t| {
            let (room, ann, bob) = Peer::pair_with(t, "hello").await?;
            ann.leave().await;
            bob.leave().await;
            Peer::join(t, "cat", &room).await?.has("hello")
        })
        .interop("An offered subprotocol is selected, or else the client gives up.", async |t| {
            if t.transport() != Transport::WebSocket {
                return Err(unsupported("only WebSocket has subprotocols"));
            }
            let room = t.room();
            let approach = Approach { subprotocol: Some("conform"), ..t.approach(&room) };
            let socket = t.try_connect("ann", approach).await?;
            let socket = socket.map_err(|why| failed("a connection", why))?;
            ensure_eq("the subprotocol", Some("conform"), socket.subprotocol.as_deref())
        })
}

async fn are_apart(t: &Trial, one: &str, other: &str) -> Outcome {
    let (ann, mut bob) = (Peer::join(t, "ann", one).await?, Peer::join(t, "bob", one).await?);
    let (cat, mut dan) = (Peer::join(t, "cat", other).await?, Peer::join(t, "dan", other).await?);
    ann.write("one");
    bob.sees("one").await?;
    ann.appear(1, &mut bob).await?;
    cat.appear(1, &mut dan).await?;
    dan.sync().await?;
    dan.has("")?;
    ensure_eq("the other room's view of Ann", None, dan.awareness.get(&ann.replica.id))
}
