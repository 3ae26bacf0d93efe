//! Cases for a client. They write in a root text of their own in its document.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    peer::Peer,
    replica::{Replica, new_id},
    update::{deletion, typing},
    wire::{Entry, Message},
};
use crate::conform::{
    Topic, Visit,
    case::{Outcome, ensure, ensure_eq, failed, unsupported},
};

/// y-websocket waits 2.5 s at most.
const LONGEST_RETRY: Duration = Duration::from_secs(3);

pub(super) fn sync() -> Topic<Visit> {
    Topic::new("client-sync")
        .must("The client sends step 1 without being prompted.", async |v: &Visit| {
            accept(v).await?.asked().await.map(drop)
        })
        .must("Its step 2 has all that its state vector claims and the server lacks.", async |v| {
            let mut client = accept(v).await?;
            let claimed = client.asked().await?;
            let ends = client.ask([].into()).await?.ends();
            let lacking = claimed.iter().find(|(id, clock)| ends.get(id).unwrap_or(&0) < clock);
            ensure_eq("any client and clock that step 2 does not reach", None, lacking)
        })
        .must("It applies a step 2.", async |v| {
            let (mut client, author) = (accept(v).await?, new_id());
            client.send(Message::Step2(typing(author, 0, "é🦊")));
            ensure_eq("its clock for the text", Some(3), clock_of(&mut client, author).await?)
        })
        .must("It applies an update, and claims it after a reconnect.", async |v| {
            let (mut client, author) = (greet(v).await?, new_id());
            client.push(typing(author, 0, "hello"));
            client.sync().await?;
            let vector = reconnect(v, client).await?.asked().await?;
            ensure_eq("its clock for the text", Some(&5), vector.get(&author))
        })
        .should("Its step 2 leaves out what the server's state vector covers.", async |v| {
            let (mut client, author) = (greet(v).await?, new_id());
            client.push(typing(author, 0, "hello"));
            let answer = client.ask([(author, 3)].into()).await?;
            let first = answer.blocks.iter().find(|block| block.client == author);
            ensure_eq("the first clock in step 2", Some(3), first.map(|it| it.clocks.start))
        })
        .must("Its step 2 has its deletions even when the state vectors are equal.", async |v| {
            let (mut client, author) = (greet(v).await?, new_id());
            client.push(typing(author, 0, "hello"));
            client.push(deletion(author, 1..3));
            let all = client.ask([].into()).await?.ends();
            let answer = client.ask(all).await?;
            ensure(answer.deleted.contains(&(author, 1..3)), "the deletion", answer.fields())
        })
        .must("It keeps an update that comes before its dependency.", async |v| {
            let (mut client, author) = (greet(v).await?, new_id());
            client.push(typing(author, 3, "two"));
            client.push(typing(author, 0, "one"));
            ensure_eq("its clock for the text", Some(6), clock_of(&mut client, author).await?)
        })
        .should("It does not send the server's updates back.", async |v| {
            let (mut client, author) = (greet(v).await?, new_id());
            client.push(typing(author, 0, "hello"));
            client.ask([(author, 5)].into()).await?;
            ensure(!client.has_heard_from(author), "no echo", "the same update")
        })
}

pub(super) fn awareness() -> Topic<Visit> {
    Topic::new("client-awareness")
        .should(
            "It answers a query with the newest state of each client that it knows.",
            async |v: &Visit| {
                let (mut client, other) = (greet(v).await?, new_id());
                client.announce(Entry::present(other, 5));
                client.announce(Entry::present(other, 4));
                ensure_eq(
                    "the other's entry",
                    Some(Entry::present(other, 5)),
                    query(&mut client, other).await?,
                )
            },
        )
        .must("It forgets a client on a null state at the same clock.", async |v| {
            let (mut client, other) = (greet(v).await?, new_id());
            client.announce(Entry::present(other, 5));
            client.announce(Entry::gone(other, 5));
            let shown = query(&mut client, other).await?.filter(|it| !it.state.is_null());
            ensure_eq("the other's entry", None, shown)
        })
        .should("Told that it is gone, it announces itself at a higher clock.", async |v| {
            let mut client = greet(v).await?;
            let own = own_entry(&client)?;
            client.announce(Entry::gone(own.client, own.clock));
            is_renewed(&mut client, &own, Duration::ZERO).await
        })
        .should("It renews its state within 30 s, before others drop it.", async |v| {
            let mut client = greet(v).await?;
            let own = own_entry(&client)?;
            is_renewed(&mut client, &own, Duration::from_secs(30)).await
        })
        .waiting(30)
        .interop(
            "After a reconnect its clock is higher, or else others ignore its state.",
            async |v| {
                let mut client = greet(v).await?;
                // A renewal may fall between two connections by chance, but not each time.
                for _ in 0..3 {
                    let old = own_entry(&client)?;
                    client = answer(reconnect(v, client).await?).await?;
                    let new = own_entry(&client)?;
                    let holds = new.client != old.client || new.clock > old.clock;
                    ensure(holds, format_args!("a clock above {}", old.clock), new.clock)?;
                }
                Ok(())
            },
        )
}

pub(super) fn connection() -> Topic<Visit> {
    Topic::new("client-connection")
        .should("It waits between retries while its connections are closed.", async |v: &Visit| {
            let (mut client, started) = (accept(v).await?, Instant::now());
            for _ in 0..3 {
                client = reconnect(v, client).await?;
            }
            let time = started.elapsed();
            let expected = "three retries to take half a second or more";
            ensure(time >= Duration::from_millis(500), expected, format_args!("{time:?}"))
        })
        .interop("It takes the empty messages with which servers keep it connected.", async |v| {
            let mut client = greet(v).await?;
            client.send(Message::Awareness(Vec::new()));
            client.push(vec![0, 0]);
            client.sync().await.map(drop)
        })
        .should("It goes on after a message of an unknown type.", async |v| {
            let mut client = greet(v).await?;
            client.send(Message::Other(99, vec![1, 2]));
            client.sync().await.map(drop)
        })
        .malformed()
        .should("It goes on, or reconnects, after an update that it cannot read.", async |v| {
            let mut client = greet(v).await?;
            client.push(vec![1, 1]);
            match client.sync().await {
                Ok(_) => Ok(()),
                Err(_) => greet(v).await.map(drop),
            }
        })
        .malformed()
        .should("It does not come back after a close from 4400 to 4499.", async |v| {
            let client = greet(v).await?;
            client.send(Message::Denied("the run is over".into()));
            client.socket.close(4403, "the run is over").await;
            let again = v.accept_within("client again", LONGEST_RETRY).await;
            ensure(again.is_none(), "no further connection", "another one")
        })
        .dismissing()
}

async fn accept(v: &Visit) -> Outcome<Peer> {
    Ok(Peer { applies: false, ..Peer::new(v.accept("client").await?.socket, Replica::new()) })
}

/// A client that has been through both sync steps.
async fn greet(v: &Visit) -> Outcome<Peer> {
    answer(accept(v).await?).await
}

async fn answer(mut client: Peer) -> Outcome<Peer> {
    client.asked().await?;
    client.sync().await?;
    Ok(client)
}

async fn reconnect(v: &Visit, client: Peer) -> Outcome<Peer> {
    client.socket.close(1013, "try again").await;
    accept(v).await
}

async fn clock_of(client: &mut Peer, author: u64) -> Outcome<Option<u64>> {
    Ok(client.ask([].into()).await?.ends().get(&author).copied())
}

/// The newest entry of the client that it announced first.
fn own_entry(client: &Peer) -> Outcome<Entry> {
    let first = client.entries().next().map(|entry| entry.client);
    let own = client.entries().filter(|entry| Some(entry.client) == first).last();
    own.cloned().ok_or_else(|| unsupported("the client announces no state"))
}

/// What the client's answer to a query has for `other`.
async fn query(client: &mut Peer, other: u64) -> Outcome<Option<Entry>> {
    let witness = Entry::present(new_id(), 1);
    client.announce(witness.clone());
    client.sync().await?;
    client.heard.clear();
    client.send(Message::Query);
    client.sync().await?;
    if !client.entries().any(|entry| *entry == witness) {
        return Err(unsupported("the client does not tell which states it knows"));
    }
    Ok(client.entries().find(|entry| entry.client == other).cloned())
}

/// With no `time`, it must be so once the client has answered a step 1.
async fn is_renewed(client: &mut Peer, own: &Entry, time: Duration) -> Outcome {
    let is_newer = |it: &Entry| it.client == own.client && it.clock > own.clock;
    client.sync().await?;
    match client.watch(time, |client| client.entries().any(is_newer)).await? {
        true => Ok(()),
        false => Err(failed(format_args!("its state at a clock above {}", own.clock), "none")),
    }
}
