//! `/api/rooms`. Rights are checked before a body is read or a room is loaded.

mod follow;
mod request;

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::{delete, get},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Failure;
use crate::{
    api,
    auth::{Access, Need},
    config::Crdt,
    gateway::Gateway,
};
use request::{Choice, Params, Target, socket_base};

/// The rooms on a page: unless the caller says otherwise, and at most.
const PAGE_ROOMS: usize = 100;
const MAX_PAGE_ROOMS: usize = 1000;

/// Parsed, a patch can take a hundred times its size. A whole book is a quarter of this.
const PATCH_BYTES: usize = 8 << 20;

/// The sender of an event that names none.
const SENDER: &str = "api";

type Done = Result<StatusCode, Failure>;

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    prefix: String,
    after: Option<String>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
struct Signature {
    from: Option<String>,
}

pub(super) fn routes() -> Router<Arc<Gateway>> {
    let wrong_method =
        async || Failure::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method");
    Router::new()
        .route("/api/rooms", get(list))
        .route("/api/rooms/{name}", get(status).delete(delete_room))
        .route("/api/rooms/{name}/json", get(read_json).patch(patch))
        .route("/api/rooms/{name}/documents/{part}", get(export).post(import))
        .route("/api/rooms/{name}/events", get(follow::follow).post(publish))
        .route("/api/rooms/{name}/members", delete(kick_all))
        .route("/api/rooms/{name}/members/{part}", delete(kick))
        .method_not_allowed_fallback(wrong_method)
}

async fn list(
    State(gateway): State<Arc<Gateway>>,
    access: Access,
    Params(Paging { prefix, after, limit }): Params<Paging>,
    headers: HeaderMap,
) -> Result<Json<Value>, Failure> {
    access.require_admin()?;
    let limit = limit.unwrap_or(PAGE_ROOMS);
    if !(1..=MAX_PAGE_ROOMS).contains(&limit) {
        return Err(Failure::invalid(format_args!("the limit is from 1 to {MAX_PAGE_ROOMS}")));
    }
    let base = socket_base(&gateway, &headers)?;
    let page = api::list(&gateway, &prefix, after.as_deref(), limit).await?;
    let rooms = page.rooms.iter().map(|room| {
        json!({
            "name": room.name.as_str(),
            "loaded": room.loaded,
            "members": room.members,
            "bridged": room.bridged,
            "addresses": api::addresses(&gateway, &room.name, &base),
        })
    });
    let next = page.next.as_ref().map(|name| name.as_str());
    Ok(Json(json!({ "rooms": rooms.collect::<Value>(), "next": next })))
}

async fn status(target: Target, headers: HeaderMap) -> Result<Json<Value>, Failure> {
    let (actor, Target { gateway, room, .. }) = (target.require(Need::Read).await?, &target);
    let base = socket_base(gateway, &headers)?;
    let mut status = api::status(gateway, room, actor).await?;
    status["addresses"] = api::addresses(gateway, room, &base).into();
    Ok(Json(status))
}

async fn read_json(
    target: Target,
    Params(Choice { document }): Params<Choice>,
) -> Result<impl IntoResponse, Failure> {
    let actor = target.require(Need::Read).await?;
    let json = api::json(&target.gateway, &target.room, actor, document).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], json))
}

async fn patch(target: Target, Params(Choice { document }): Params<Choice>, body: Body) -> Done {
    let actor = target.require(Need::Write).await?;
    let patch = match target.gateway.config.limits.update_size {
        limit @ ..PATCH_BYTES => target.read(body, limit, "limits.update_size").await?,
        _ => target.read(body, PATCH_BYTES, "the most for a patch").await?,
    };
    api::patch(&target.gateway, &target.room, actor, document, &patch).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn export(target: Target) -> Result<impl IntoResponse, Failure> {
    let actor = target.require(Need::Read).await?;
    let unknown =
        || Failure::invalid("the kinds are loro, yjs, automerge, encrypted and key-value");
    let kind = api::kind_named(&target.part).ok_or_else(unknown)?;
    let file = api::export(&target.gateway, &target.room, actor, kind).await?;
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], file))
}

async fn import(target: Target, body: Body) -> Done {
    let actor = target.require(Need::Write).await?;
    let unknown = || Failure::invalid("the kinds that can be posted are loro, yjs and automerge");
    let crdt = api::kind_named(&target.part).and_then(Crdt::of).ok_or_else(unknown)?;
    let limit = target.gateway.config.limits.update_size;
    let update = target.read(body, limit, "limits.update_size").await?;
    api::import(&target.gateway, &target.room, actor, crdt, update).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn publish(
    target: Target,
    Params(Signature { from }): Params<Signature>,
    body: Body,
) -> Done {
    let actor = target.require(Need::Write).await?;
    let limit = target.gateway.config.limits.event_size;
    let event = target.read(body, limit, "limits.event_size").await?;
    let sender = from.as_deref().filter(|name| !name.is_empty()).unwrap_or(SENDER);
    api::publish(&target.gateway, &target.room, actor, sender, &event).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn kick(target: Target) -> Done {
    target.access.require_admin()?;
    let id = target.part.parse().map_err(|_| Failure::invalid("a member's id is a number"))?;
    api::kick(&target.gateway, &target.room, Some(id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn kick_all(target: Target) -> Done {
    target.access.require_admin()?;
    api::kick(&target.gateway, &target.room, None).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete_room(Target { gateway, room, access, .. }: Target) -> Done {
    access.require_admin()?;
    // A caller that hangs up must not leave a destroyed drive half purged.
    let tasks = gateway.tasks.clone();
    let deleted = tasks.spawn(async move { api::delete(&gateway, &room).await }).await;
    deleted.map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error))??;
    Ok(StatusCode::NO_CONTENT)
}
