//! Awareness, and the timers that go with it.

use std::time::Duration;

use super::{
    peer::Peer,
    replica::new_id,
    wire::{Entry, Message},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

/// A client drops a state, or a connection, of which it has heard nothing for this long.
const OUTDATED: Duration = Duration::from_secs(30);

pub(super) fn states() -> Topic<Trial> {
    Topic::new("awareness")
        .must(
            "A state reaches every other member, with its client and clock.",
            async |t: &Trial| {
                let (room, ann, mut bob) = Peer::pair(t).await?;
                let mut cat = Peer::join(t, "cat", &room).await?;
                cat.knows(&ann.appear(1, &mut bob).await?).await
            },
        )
        .should("A newcomer is sent each member's newest state without asking.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            ann.appear(1, &mut bob).await?;
            let newest = ann.appear(2, &mut bob).await?;
            Peer::join(t, "cat", &room).await?.knows(&newest).await
        })
        .must("A state or a removal with an older clock replaces nothing.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let newest = ann.appear(5, &mut bob).await?;
            ann.announce(Entry::present(newest.client, 4));
            ann.announce(Entry::gone(newest.client, 4));
            ann.mark(&mut bob).await?;
            let mut cat = Peer::join(t, "cat", &room).await?;
            ann.mark(&mut cat).await?;
            let is_kept = |entry: &Entry| entry.client != newest.client || *entry == newest;
            let stale = cat.entries().find(|entry| !is_kept(entry));
            ensure_eq("any other entry of Ann's that a newcomer gets", None, stale)
        })
        .interop("A state that a client echoes is not relayed again.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let mut cat = Peer::join(t, "cat", &room).await?;
            let entry = ann.appear(1, &mut bob).await?;
            ann.mark(&mut cat).await?;
            cat.heard.clear();
            bob.announce(entry.clone());
            bob.mark(&mut cat).await?;
            ensure_eq("the number of repeats", 0, cat.entries().filter(|it| **it == entry).count())
        })
        .must("One message may hold the states of several clients.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let tabs = [Entry::present(new_id(), 1), Entry::present(new_id(), 7)];
            ann.send(Message::Awareness(tabs.to_vec()));
            bob.knows(&tabs[0]).await?;
            bob.knows(&tabs[1]).await
        })
        .interop("A new client's state at clock 0 does not block its next one.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            ann.announce(Entry::present(ann.replica.id, 0));
            ann.appear(1, &mut bob).await.map(drop)
        })
        .should("A query, if it is answered, is answered with every state.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let tab = ann.show(Entry::present(new_id(), 1), &mut bob).await?;
            let own = ann.appear(1, &mut bob).await?;
            bob.awareness.clear();
            bob.send(Message::Query);
            bob.sync().await?;
            ann.mark(&mut bob).await?;
            if !bob.shows(own.client) && !bob.shows(tab.client) {
                return Err(unsupported("the server does not answer queries"));
            }
            bob.knows(&own).await?;
            bob.knows(&tab).await
        })
}

pub(super) fn departures() -> Topic<Trial> {
    Topic::new("departure")
        .must("A null state at the same clock removes a client.", async |t: &Trial| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let Entry { client, clock, .. } = ann.appear(3, &mut bob).await?;
            ann.announce(Entry::gone(client, clock));
            bob.misses(client).await
        })
        .should("When a connection ends, every state that it brought is removed.", async |t| {
            let (_, ann, mut bob) = Peer::pair(t).await?;
            let tab = ann.show(Entry::present(new_id(), 1), &mut bob).await?;
            ann.appear(1, &mut bob).await?;
            bob.misses(ann.leave().await.id).await?;
            bob.misses(tab.client).await
        })
        .should("A newcomer is not sent the state of a client that has gone.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let gone = depart(ann, &mut bob).await?;
            let mut cat = Peer::join(t, "cat", &room).await?;
            bob.mark(&mut cat).await?;
            ensure(!cat.shows(gone.client), "no state of Ann's", "her last one")
        })
        .interop("A state does not leave with a connection that only echoed it.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let mut cat = Peer::join(t, "cat", &room).await?;
            let entry = ann.appear(1, &mut bob).await?;
            bob.announce(entry.clone());
            depart(bob, &mut cat).await?;
            ann.mark(&mut cat).await?;
            ensure_eq("Ann's entry", Some(&entry), cat.awareness.get(&entry.client))
        })
        .interop(
            "A client that returns at its old clock is shown, or told that it is gone.",
            async |t| {
                let (room, ann, mut bob) = Peer::pair(t).await?;
                let old = depart(ann, &mut bob).await?;
                let mut ann = Peer::join(t, "ann again", &room).await?;
                ann.announce(old.clone());
                ann.mark(&mut bob).await?;
                bob.mark(&mut ann).await?;
                // A client that is told so announces itself at a higher clock.
                let is_told = ann.entries().any(|it| it.client == old.client && it.state.is_null());
                let expected = "Ann's state for Bob at a higher clock, or her null state for her";
                ensure(
                    is_told || bob.shows(old.client),
                    expected,
                    "neither, so she stays invisible",
                )
            },
        )
        .should("A client that has returned is removed again when it leaves again.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let old = depart(ann, &mut bob).await?;
            let ann = Peer::join(t, "ann again", &room).await?;
            ann.show(Entry::present(old.client, old.clock + 2), &mut bob).await?;
            ann.leave().await;
            bob.misses(old.client).await
        })
}

pub(super) fn timers() -> Topic<Trial> {
    Topic::new("timer")
        .interop(
            "A lone client that renews its state gets a message within 30 s.",
            async |t: &Trial| {
                let mut ann = settle(t).await?;
                ann.announce(Entry::present(ann.replica.id, 1));
                is_kept_alive(&mut ann).await
            },
        )
        .waiting(30)
        .interop("A lone client with no state gets a message within 30 s.", async |t| {
            is_kept_alive(&mut settle(t).await?).await
        })
        .waiting(30)
        .should("A state that has not been renewed for 30 s is dropped.", async |t| {
            let (room, ann, mut bob) = Peer::pair(t).await?;
            let client = ann.appear(1, &mut bob).await?.client;
            // A server need not say so, since each member drops it too.
            if bob.watch(OUTDATED + Duration::from_secs(5), |bob| !bob.shows(client)).await? {
                return Ok(());
            }
            let mut cat = Peer::join(t, "cat", &room).await?;
            bob.mark(&mut cat).await?;
            ensure(!cat.shows(client), "no state of Ann's for a newcomer", "one that is 35 s old")
        })
        .waiting(35)
}

/// `peer` shows a state and disconnects. Returns that state once `witness` has seen it go.
async fn depart(peer: Peer, witness: &mut Peer) -> Outcome<Entry> {
    let entry = peer.appear(1, witness).await?;
    peer.leave().await;
    witness.misses(entry.client).await.map(|()| entry)
}

/// A lone member, to which the server owes no answer.
async fn settle(t: &Trial) -> Outcome<Peer> {
    let mut ann = Peer::join(t, "ann", &t.room()).await?;
    ann.sync().await?;
    ann.heard.clear();
    Ok(ann)
}

async fn is_kept_alive(peer: &mut Peer) -> Outcome {
    let expected = "any message, without which a client reconnects";
    peer.until_within(OUTDATED, expected, |peer| !peer.heard.is_empty()).await
}
