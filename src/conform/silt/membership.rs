//! Who is in a room: hello, join, leave, and one session taking another's place.

use futures_util::future::try_join_all;
use serde_json::{Value, json};

use super::peer::{Peer, text};
use crate::conform::{
    Topic, Trial,
    case::{ensure, ensure_eq},
};

pub(super) fn hello() -> Topic<Trial> {
    Topic::new("hello")
        .must(
            "The first frame after hello is a snapshot, whose `self` is the id.",
            async |t: &Trial| {
                let ann = Peer::join(t, "ann", &t.room()).await?;
                ensure(ann.heard[0]["self"] == "ann", "a snapshot for ann", &ann.heard[0])
            },
        )
        .must("A snapshot lists every other member once.", async |t| {
            let (room, mut ann, _bob) = Peer::pair(t).await?;
            ann.lists(&[]).await?;
            Peer::join(t, "cat", &room).await?.lists(&["ann", "bob"]).await
        })
        .must("A member that has sent no presence has the state null in a snapshot.", async |t| {
            let (_, _ann, mut bob) = Peer::pair(t).await?;
            ensure_eq("the peers", vec![("ann".to_owned(), Value::Null)], bob.roster().await?)
        })
        .must("A snapshot has each member's last presence.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            ann.show(json!({ "x": 1 }), &mut bob).await?;
            ann.show(json!({ "y": 2 }), &mut bob).await?;
            let roster = Peer::join(t, "cat", &room).await?.roster().await?;
            ensure_eq(
                "the first peer",
                Some(&("ann".to_owned(), json!({ "y": 2 }))),
                roster.first(),
            )
        })
        .must("An id is the client's own choice, and is kept as it is.", async |t| {
            let (room, id) = (t.room(), " Zoë \"🦊\" \\/");
            let _zoe = Peer::join(t, id, &room).await?;
            Peer::join(t, "bob", &room).await?.lists(&[id]).await
        })
        .must("A session that has not said hello is no member.", async |t| {
            let room = t.room();
            let mut ann = Peer::join(t, "ann", &room).await?;
            let _silent = Peer::connect(t, "silent", &room).await?;
            let mut bob = Peer::join(t, "bob", &room).await?;
            bob.lists(&["ann"]).await?;
            bob.mark(&mut ann).await?;
            ann.has_seen(&["join bob"])
        })
}

pub(super) fn join() -> Topic<Trial> {
    Topic::new("join")
        .must(
            "Each member gets one join for a newcomer, before the newcomer's events.",
            async |t: &Trial| {
                let (room, mut ann, mut bob) = Peer::pair(t).await?;
                let cat = Peer::join(t, "cat", &room).await?;
                cat.mark(&mut ann).await?;
                cat.mark(&mut bob).await?;
                ann.has_seen(&["join bob", "join cat"])?;
                bob.has_seen(&["join cat"])
            },
        )
        .must("Of peers that join at once, each learns of each other exactly once.", async |t| {
            let (room, ids) = (t.room(), Vec::from_iter((1..=8).map(|it| format!("peer {it}"))));
            let mut peers = try_join_all(ids.iter().map(|id| Peer::connect(t, id, &room))).await?;
            peers.iter().for_each(Peer::hello);
            try_join_all(peers.iter_mut().map(Peer::snapshot)).await?;
            let last = Peer::join(t, "~last", &room).await?;
            for peer in &mut peers {
                last.mark(peer).await?;
                let mut known: Vec<_> = peer.roster().await?.into_iter().map(|it| it.0).collect();
                let joins = peer.heard.iter().filter(|it| it["t"] == "join" && it["id"] != last.id);
                known.extend(joins.map(|it| text(&it["id"])).chain([peer.id.clone()]));
                known.sort();
                ensure_eq("its own id, its snapshot and its joins", &ids, &known)?;
            }
            Ok(())
        })
        .must("Nothing crosses between rooms, even where their ids are the same.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let (_, other_ann, mut other_bob) = Peer::pair(t).await?;
            ann.show(json!("here"), &mut bob).await?;
            ann.emit("here");
            ann.bye();
            bob.sees_leave("ann", "left").await?;
            other_ann.mark(&mut other_bob).await?;
            let stray =
                other_bob.heard.iter().find(|it| it["state"] == "here" || it["event"] == "here");
            ensure_eq("what came from the other room", None, stray)?;
            other_bob.has_seen(&[])
        })
}

pub(super) fn leave() -> Topic<Trial> {
    Topic::new("leave")
        .must("A bye is announced with the reason \"left\".", async |t: &Trial| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            ann.bye();
            bob.sees_leave("ann", "left").await
        })
        .must(
            "A bye and the end of the stream behind it make one leave, which is \"left\".",
            async |t| {
                let (room, ann, mut bob) = Peer::pair(t).await?;
                ann.bye();
                ann.socket.close(1000, "").await;
                bob.sees_leave("ann", "left").await?;
                Peer::join(t, "cat", &room).await?.mark(&mut bob).await?;
                bob.has_seen(&["leave ann", "join cat"])
            },
        )
        .must(
            "A session that ends without a bye is announced with the reason \"timeout\".",
            async |t| {
                let (_, ann, mut bob) = Peer::pair(t).await?;
                ann.socket.close(1000, "").await;
                bob.sees_leave("ann", "timeout").await
            },
        )
        .must("A member that has left is in no later snapshot.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            ann.bye();
            bob.sees_leave("ann", "left").await?;
            Peer::join(t, "cat", &room).await?.lists(&["bob"]).await
        })
        .must("An id that returns after its timeout is announced with a join.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            ann.socket.close(1001, "").await;
            bob.sees_leave("ann", "timeout").await?;
            Peer::join(t, "ann", &room).await?.mark(&mut bob).await?;
            bob.has_seen(&["leave ann", "join ann"])
        })
}

pub(super) fn supersede() -> Topic<Trial> {
    Topic::new("supersede")
        .must(
            "A hello with an id that is in the room gets a snapshot of the others.",
            async |t: &Trial| {
                let (room, _old, _bob) = Peer::pair(t).await?;
                Peer::join(t, "ann", &room).await?.lists(&["bob"]).await
            },
        )
        .must("The others get no leave and no join when a session is replaced.", async |t| {
            let (room, _old, mut bob) = Peer::pair(t).await?;
            Peer::join(t, "ann", &room).await?.mark(&mut bob).await?;
            bob.has_seen(&[])
        })
        .must("Events and presence resume on the new session, both ways.", async |t| {
            let (room, _old, mut bob) = Peer::pair(t).await?;
            let mut ann = Peer::join(t, "ann", &room).await?;
            ann.mark(&mut bob).await?;
            bob.mark(&mut ann).await?;
            ann.show(json!("ann"), &mut bob).await?;
            bob.show(json!("bob"), &mut ann).await
        })
        .must("The old session's end neither is announced nor removes the id.", async |t| {
            let (room, old, mut bob) = Peer::pair(t).await?;
            let ann = Peer::join(t, "ann", &room).await?;
            old.socket.close(1001, "").await;
            let mut cat = Peer::join(t, "cat", &room).await?;
            cat.lists(&["ann", "bob"]).await?;
            ann.mark(&mut bob).await?;
            bob.has_seen(&["join cat"])
        })
        .must("The new session's own end is announced.", async |t| {
            let (room, _old, mut bob) = Peer::pair(t).await?;
            Peer::join(t, "ann", &room).await?.socket.close(1001, "").await;
            bob.sees_leave("ann", "timeout").await
        })
}
