//! What operators and backends do to rooms, over HTTP or on a data directory. The caller has
//! checked their credentials. A write returns once it is on disk.

mod listing;

use bytes::Bytes;
use serde_json::{Value, value::RawValue};
use syncmux_bus::{Cause, DocumentKind, Refusal, RoomName};

pub(crate) use crate::room::Actor;
use crate::{
    catalog,
    config::Crdt,
    connection::run_errand,
    content::Patch,
    convoy,
    document::{KIND_NAMES, MemberId},
    gateway::Gateway,
    room::{Errand, Task},
};
pub(crate) use listing::{addresses, list};

pub(crate) fn kind_named(name: &str) -> Option<DocumentKind> {
    KIND_NAMES.into_iter().find_map(|(kind, known)| (known == name).then_some(kind))
}

pub(crate) async fn status(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
) -> Result<Value, Refusal> {
    serde_json::from_slice(&ask(gateway, room, actor, Task::Status).await?)
        .map_err(Refusal::invalid)
}

pub(crate) async fn members(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
) -> Result<Bytes, Refusal> {
    ask(gateway, room, actor, Task::Members).await
}

/// A document as JSON text. It need be named only if the room has several that differ.
pub(crate) async fn json(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    document: Option<Crdt>,
) -> Result<Bytes, Refusal> {
    ask(gateway, room, actor, Task::Json(document)).await
}

/// A stored document as one file of its own format.
pub(crate) async fn export(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    kind: DocumentKind,
) -> Result<Bytes, Refusal> {
    ask(gateway, room, actor, Task::Export(kind)).await
}

/// Merges a native update or saved file into a document.
pub(crate) async fn import(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    document: Crdt,
    update: Bytes,
) -> Result<(), Refusal> {
    if update.is_empty() {
        return Err(Refusal::invalid("the update is empty"));
    }
    run(gateway, room, actor, Task::Import(document, update)).await
}

/// Applies a JSON Patch: all of it, or nothing.
pub(crate) async fn patch(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    document: Option<Crdt>,
    patch: &[u8],
) -> Result<(), Refusal> {
    let patch = convoy::block(|| Patch::parse(patch))?;
    run(gateway, room, actor, Task::Patch(document, patch)).await
}

/// Sends one JSON value to the members that hear events.
pub(crate) async fn publish(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    sender: &str,
    event: &[u8],
) -> Result<(), Refusal> {
    let event: &RawValue = serde_json::from_slice(event)
        .map_err(|error| Refusal::invalid(format_args!("the event is not JSON: {error}")))?;
    run(gateway, room, actor, Task::Publish(sender.into(), event.get().to_owned().into())).await
}

/// Sends one member away, or all.
pub(crate) async fn kick(
    gateway: &Gateway,
    room: &RoomName,
    member: Option<u64>,
) -> Result<(), Refusal> {
    run(gateway, room, Actor::Admin, Task::Kick(member.map(MemberId))).await
}

/// Sends the members away and removes all that is stored. A resource is destroyed, with all below.
pub(crate) async fn delete(gateway: &Gateway, room: &RoomName) -> Result<(), Refusal> {
    match answer(gateway, room, Actor::Admin, Task::Delete).await {
        Ok(parts) if parts.is_empty() => Ok(()),
        Ok(_) => catalog::purge(gateway, room.clone()).await,
        // A crash may have come between its destruction and its purge.
        Err(why) if why.cause == Cause::Gone => {
            catalog::purge(gateway, room.clone()).await.and(Err(why))
        }
        Err(why) => Err(why),
    }
}

async fn ask(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    task: Task,
) -> Result<Bytes, Refusal> {
    Ok(answer(gateway, room, actor, task).await?.pop().expect("this task has an answer"))
}

async fn run(gateway: &Gateway, room: &RoomName, actor: Actor, task: Task) -> Result<(), Refusal> {
    answer(gateway, room, actor, task).await.map(drop)
}

async fn answer(
    gateway: &Gateway,
    room: &RoomName,
    actor: Actor,
    task: Task,
) -> Result<Vec<Bytes>, Refusal> {
    let _holds_off_stop = gateway.tasks.token();
    run_errand(gateway, room.clone(), None, Errand::Task(actor, task)).await
}
