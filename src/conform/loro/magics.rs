//! Ephemeral stores, Yjs and Flock. A server may serve any of them or none.

use std::{
    collections::HashMap,
    time::{SystemTime, UNIX_EPOCH},
};

use serde_json::{Value, json};
use syncmux_bus::wire::Writer;
use yrs::{GetString, Text, Transact, Update, updates::decoder::Decode};

use super::{
    payload::Entry,
    peer::Peer,
    wire::{EPH, EPS, FLO, Magic, Status, YAW, YJS},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure_eq, failed},
};

pub(super) fn ephemeral() -> Topic<Trial> {
    Topic::new("ephemeral")
        .must("An %EPH write is acknowledged and relayed, and so is its deletion.", relayed)
        .interop("The empty store that a client uploads on joining is acknowledged as ok.", empty)
        .interop("A joiner is sent the entries of those who are there.", backfill)
        .interop("Of two writes to a key, a joiner gets the one with the later time.", later_wins)
        .interop("A joiner does not get a value that was deleted.", deleted)
        .interop("An %EPS entry outlasts the connection that wrote it.", persisted)
        .must("A corrupt %EPH update gets the status invalid_update.", corrupt)
        .malformed()
}

pub(super) fn others() -> Topic<Trial> {
    Topic::new("magic")
        .must("A %YJS update reaches members and joiners.", yjs)
        .must("A %YAW state reaches the other members.", awareness)
        .interop("A %FLO update reaches members and joiners.", flock)
}

/// An update that sets a key now.
pub(super) fn presence(key: &str, value: &str) -> Vec<u8> {
    Entry::update(key, Some(value), now())
}

async fn relayed(t: &Trial) -> Outcome {
    let ((mut ann, mut bob), time) = (Peer::pair(t, EPH).await?, now());
    ann.publish(&Entry::update("cursor", Some("here"), time - 1)).await?;
    store_with(&mut bob, "cursor", Some("here")).await?;
    ann.publish(&Entry::update("cursor", None, time)).await?;
    store_with(&mut bob, "cursor", None).await.map(drop)
}

async fn empty(t: &Trial) -> Outcome {
    Peer::founder(t, EPH).await?.publish(&[0]).await
}

async fn backfill(t: &Trial) -> Outcome {
    ensure_eq("the cursor", Some(json!("here")), cursor_after(t, &[(Some("here"), 0)]).await?)
}

async fn later_wins(t: &Trial) -> Outcome {
    let cursor = cursor_after(t, &[(Some("old"), 2), (Some("new"), 0), (Some("late"), 1)]).await?;
    ensure_eq("the cursor", Some(json!("new")), cursor)
}

async fn deleted(t: &Trial) -> Outcome {
    ensure_eq("the cursor", None, cursor_after(t, &[(Some("here"), 1), (None, 0)]).await?)
}

async fn persisted(t: &Trial) -> Outcome {
    let mut ann = Peer::founder(t, EPS).await?;
    ann.publish(&presence("topic", "kept")).await?;
    ann.socket.close(1000, "").await;
    store_with(&mut Peer::member(t, "bob", &ann.room).await?, "topic", Some("kept")).await.map(drop)
}

async fn corrupt(t: &Trial) -> Outcome {
    let update = presence("cursor", "here");
    Peer::founder(t, EPH).await?.submit(&update[..update.len() / 2], Status::INVALID_UPDATE).await
}

async fn yjs(t: &Trial) -> Outcome {
    let doc = yrs::Doc::with_client_id(7);
    let update = {
        let (text, mut edit) = (doc.get_or_insert_text("text"), doc.transact_mut());
        text.push(&mut edit, "hello");
        edit.encode_update_v1()
    };
    reaches_all(t, YJS, &update, |updates| {
        let copy = yrs::Doc::new();
        let text = copy.get_or_insert_text("text");
        for update in updates {
            let update = Update::decode_v1(update).map_err(|why| failed("a Yjs update", why))?;
            copy.transact_mut().apply_update(update).map_err(|why| failed("a Yjs update", why))?;
        }
        Ok(text.get_string(&copy.transact()) == "hello")
    })
    .await
}

async fn awareness(t: &Trial) -> Outcome {
    let (mut ann, mut bob) = Peer::pair(t, YAW).await?;
    // One state: client 7 at clock 1.
    let mut update = vec![1, 7, 1];
    update.put_var_bytes(br#"{"name":"ann"}"#);
    ann.publish(&update).await?;
    bob.updates_until("ann's state", |all| Ok(mention(all, &update[1..]).then_some(()))).await
}

async fn flock(t: &Trial) -> Outcome {
    let entry = json!({ "c": format!("{},0,ann", now()), "d": "hello" });
    let update = json!({ "version": 0, "entries": { r#"["greeting"]"#: entry } }).to_string();
    reaches_all(t, FLO, update.as_bytes(), |updates| Ok(mention(updates, br#""hello""#))).await
}

async fn reaches_all(
    t: &Trial,
    magic: Magic,
    update: &[u8],
    has_it: impl Fn(&[Vec<u8>]) -> Outcome<bool>,
) -> Outcome {
    let (mut ann, bob) = Peer::pair(t, magic).await?;
    ann.publish(update).await?;
    for mut peer in [bob, Peer::member(t, "cat", &ann.room).await?] {
        peer.updates_until("ann's update", |updates| Ok(has_it(updates)?.then_some(()))).await?;
    }
    Ok(())
}

/// What a joiner holds after these writes, each with its age in milliseconds.
async fn cursor_after(t: &Trial, writes: &[(Option<&str>, i64)]) -> Outcome<Option<Value>> {
    let mut ann = Peer::founder(t, EPH).await?;
    let (mut bob, time) = (Peer::connect(t, "bob", &ann.room).await?, now());
    // Entries expire, so nothing waits that does not have to.
    let send = |&(value, age): &_| ann.send_update(&Entry::update("cursor", value, time - age));
    for batch in writes.iter().map(send).collect::<Vec<_>>() {
        ann.expect_ack(batch, Status::OK).await?;
    }
    bob.join().await?;
    ann.publish(&presence("marker", "end")).await?;
    let mut store = store_with(&mut bob, "marker", Some("end")).await?;
    Ok(store.remove("cursor").and_then(|entry| entry.value))
}

/// Applies updates as a client does, until the key has been given that value.
async fn store_with(
    peer: &mut Peer,
    key: &str,
    value: Option<&str>,
) -> Outcome<HashMap<String, Entry>> {
    peer.updates_until(format!("a write of {value:?} to {key:?}"), |updates| {
        let mut store = HashMap::<_, Entry>::new();
        for update in updates {
            let entries = Entry::decode_update(update);
            for entry in entries.map_err(|why| failed("the entries of a store", why))? {
                if store.get(&entry.key).is_none_or(|known| known.millis < entry.millis) {
                    store.insert(entry.key.clone(), entry);
                }
            }
        }
        let has_it = store.get(key).is_some_and(|entry| entry.value == value.map(Value::from));
        Ok(has_it.then_some(store))
    })
    .await
}

/// A server may merge updates, so only a part of one is looked for.
fn mention(updates: &[Vec<u8>], part: &[u8]) -> bool {
    updates.iter().any(|update| update.windows(part.len()).any(|window| window == part))
}

fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64
}
