//! The parts of a request about rooms. Every fault in them is answered in JSON.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{FromRequestParts, Path, Query},
    http::{HeaderMap, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::StreamExt;
use hyper::body::Body as _;
use serde::{Deserialize, de::DeserializeOwned};
use syncmux_bus::{Refusal, RoomName};
use tokio::time::timeout;

use crate::{
    api::Actor,
    auth::{self, Access, Need},
    config::Crdt,
    gateway::Gateway,
    http::Failure,
};

/// The room that a path names, and who is asking.
pub(super) struct Target {
    pub(super) gateway: Arc<Gateway>,
    pub(super) room: RoomName,
    /// The path's last variable, on the routes that have two.
    pub(super) part: String,
    pub(super) access: Access,
}

/// A query string.
pub(super) struct Params<T>(pub(super) T);

#[derive(Deserialize)]
pub(super) struct Choice {
    pub(super) document: Option<Crdt>,
}

#[derive(Deserialize)]
struct Segments {
    name: String,
    #[serde(default)]
    part: String,
}

impl Target {
    pub(super) async fn require(&self, need: Need) -> Result<Actor, Refusal> {
        self.access.require(&self.room, need).await.map(|()| self.actor())
    }

    pub(super) fn actor(&self) -> Actor {
        if self.access.is_admin() { Actor::Admin } else { Actor::Public }
    }

    /// Reads a body of up to `limit` bytes. `rule` says where that limit comes from.
    pub(super) async fn read(
        &self,
        body: Body,
        limit: usize,
        rule: &str,
    ) -> Result<Bytes, Failure> {
        let too_large = || {
            let cause = format_args!("the body passes {limit} bytes ({rule})");
            Failure::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let patience = self.gateway.config.limits.silence_time;
        let silent =
            |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "silent for limits.silence_time");
        let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
        while let Some(chunk) = timeout(patience, chunks.next()).await.map_err(silent)? {
            bytes.extend_from_slice(&chunk.map_err(Failure::invalid)?);
            if bytes.len() > limit {
                return Err(too_large());
            }
        }
        Ok(bytes.into())
    }
}

impl FromRequestParts<Arc<Gateway>> for Target {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        gateway: &Arc<Gateway>,
    ) -> Result<Self, Response> {
        let access = Access::from_request_parts(parts, gateway).await?;
        let invalid = |cause: String| Failure::invalid(cause).into_response();
        let segments = Path::from_request_parts(parts, gateway).await;
        let Path(Segments { name, part }) = segments.map_err(|why| invalid(why.body_text()))?;
        let room = RoomName::new(&name).map_err(|why| invalid(why.detail))?;
        Ok(Self { gateway: Arc::clone(gateway), room, part, access })
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let query = Query::try_from_uri(&parts.uri);
        query.map(|Query(params)| Self(params)).map_err(|why| Failure::invalid(why.body_text()))
    }
}

/// Where the caller would open a socket, like `ws://host`.
pub(super) fn socket_base(gateway: &Gateway, headers: &HeaderMap) -> Result<String, Refusal> {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    Ok(format!("{}://{host}", auth::socket_scheme(host, &gateway.config)?))
}
