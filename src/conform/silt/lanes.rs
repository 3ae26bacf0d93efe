//! What members send each other: events, which are reliable, and presence, which is not.

use serde_json::{Value, json};

use super::peer::Peer;
use crate::conform::{
    Topic, Trial,
    case::{ensure, ensure_eq},
};

pub(super) fn events() -> Topic<Trial> {
    Topic::new("event")
        .must("An event reaches every other member, with its sender's id.", async |t: &Trial| {
            let (room, ann, bob) = Peer::pair(t).await?;
            let cat = Peer::join(t, "cat", &room).await?;
            ann.emit("hello");
            for mut peer in [bob, cat] {
                ann.mark(&mut peer).await?;
                ensure_eq("Ann's events", vec![json!("hello")], peer.events_of("ann"))?;
            }
            Ok(())
        })
        .must("An event does not come back to its sender.", async |t| {
            let (_, mut ann, mut bob) = Peer::pair(t).await?;
            ann.emit("hello");
            ann.mark(&mut bob).await?;
            bob.mark(&mut ann).await?;
            ensure_eq("Ann's own events", vec![], ann.events_of("ann"))
        })
        .must("Bursts from two senders arrive whole, each in its order.", async |t| {
            let (room, ann, bob) = Peer::pair(t).await?;
            let mut cat = Peer::join(t, "cat", &room).await?;
            let burst = Vec::from_iter((0..100).map(Value::from));
            for event in &burst {
                ann.emit(event.clone());
                bob.emit(event.clone());
            }
            for sender in [&ann, &bob] {
                sender.mark(&mut cat).await?;
                ensure_eq("the events", &burst, &cat.events_of(&sender.id))?;
            }
            Ok(())
        })
        .must("An event may be any JSON value.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let events = [values(), vec![Value::Null]].concat();
            events.iter().for_each(|event| ann.emit(event.clone()));
            ann.mark(&mut bob).await?;
            ensure_eq("the events", events, bob.events_of("ann"))
        })
        .should("An event of 100 kB, which spans many packets, arrives whole.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let event = json!("é".repeat(50_000));
            ann.emit(event.clone());
            ann.mark(&mut bob).await?;
            ensure(bob.events_of("ann") == [event], "the large event", "another, or none")
        })
        .must(
            "An event between a hello and a bye that waited for nothing is delivered.",
            async |t| {
                let room = t.room();
                let mut bob = Peer::join(t, "bob", &room).await?;
                let ann = Peer::connect(t, "ann", &room).await?;
                ann.hello();
                ann.emit("in passing");
                ann.bye();
                bob.sees_leave("ann", "left").await?;
                ensure_eq(
                    "the events before the leave",
                    vec![json!("in passing")],
                    bob.events_of("ann"),
                )
            },
        )
}

pub(super) fn presence() -> Topic<Trial> {
    Topic::new("presence")
        .must(
            "Presence reaches every other member, stamped with its sender's id.",
            async |t: &Trial| {
                let (room, ann, mut bob) = Peer::pair(t).await?;
                let mut cat = Peer::join(t, "cat", &room).await?;
                ann.show(json!({ "x": 1 }), &mut bob).await?;
                ann.show(json!({ "x": 1 }), &mut cat).await
            },
        )
        .must("Presence does not come back to its sender.", async |t| {
            let (_, mut ann, mut bob) = Peer::pair(t).await?;
            ann.show(json!("ann"), &mut bob).await?;
            bob.show(json!("bob"), &mut ann).await?;
            ensure_eq("Ann's own state", None, ann.heard.iter().find(|it| it["state"] == "ann"))
        })
        .must("A state may be any JSON value.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            for state in values() {
                ann.show(state, &mut bob).await?;
            }
            Ok(())
        })
        .must("After a flood of states, the latest gets through.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            (0..200).for_each(|x| ann.presence(json!({ "state": x })));
            ann.show(json!("latest"), &mut bob).await
        })
        .must("Presence that overtakes hello does not end the session.", async |t| {
            let room = t.room();
            let mut bob = Peer::join(t, "bob", &room).await?;
            let mut ann = Peer::connect(t, "ann", &room).await?;
            ann.presence(json!({ "state": "early" }));
            bob.mark(&mut Peer::join(t, "cat", &room).await?).await?;
            ann.hello();
            ann.snapshot().await?;
            ann.show(json!("in time"), &mut bob).await
        })
        .must("Presence from a session that has not said hello is dropped.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let silent = Peer::connect(t, "silent", &room).await?;
            for round in 0..3 {
                silent.presence(json!({ "state": "early" }));
                ann.show(json!(round), &mut bob).await?;
            }
            ensure_eq("the early state", None, bob.heard.iter().find(|it| it["state"] == "early"))
        })
}

/// Those that a server is apt to take for nothing, or for a part of the protocol.
fn values() -> Vec<Value> {
    let nested = json!({ "t": "bye", "id": "bob", "list": [1.5, null, "\"é🦊\n"] });
    vec![json!(false), json!(0), json!(""), json!([]), json!({}), nested]
}
