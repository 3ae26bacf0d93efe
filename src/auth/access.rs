//! The rights of one HTTP request.

use std::sync::Arc;

use axum::{
    Json,
    extract::FromRequestParts,
    http::{HeaderMap, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use syncmux_bus::{Refusal, RoomName};

use super::{Grant, Need, Pass};
use crate::{config::Config, connection::Caller, gateway::Gateway, metrics::METRICS};

/// Extracting it answers a request that has no usable token.
#[derive(Clone)]
pub(crate) struct Access {
    pass: Pass,
    admin: Result<(), Refusal>,
}

impl Access {
    pub(crate) async fn require(&self, room: &RoomName, need: Need) -> Result<(), Refusal> {
        self.grant(room, need).await.map(drop)
    }

    pub(crate) async fn grant(
        &self,
        room: &RoomName,
        need: Need,
    ) -> Result<Option<Arc<Grant>>, Refusal> {
        self.pass.grant(room, need).await.inspect_err(|why| METRICS.refused(why))
    }

    pub(crate) fn require_admin(&self) -> Result<(), Refusal> {
        self.admin.clone().inspect_err(|why| METRICS.refused(why))
    }

    pub(crate) fn is_admin(&self) -> bool {
        self.admin.is_ok()
    }

    /// Returns once the caller's right to the room has ended or changed. A stream ends on it.
    pub(crate) async fn revoked(&self, room: &RoomName) -> Refusal {
        match self.pass.grant(room, Need::Read).await {
            Ok(grant) => self.pass.lapse(room, grant).await,
            Err(why) => why,
        }
    }
}

impl FromRequestParts<Arc<Gateway>> for Access {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        gateway: &Arc<Gateway>,
    ) -> Result<Self, Response> {
        if let Some(refusal) = foreign_host(&parts.headers, &gateway.config) {
            return Err(refusal);
        }
        let caller = parts.extensions.get::<Arc<Caller>>().expect("every request is given one");
        let pass = gateway.authority.pass(caller, &gateway.config);
        pass.screen().await.map_err(|why| unauthorized(&why))?;
        let admin = pass.require_admin().await;
        Ok(Self { pass, admin })
    }
}

/// The answer to a request for a name that is not the gateway's. Every route that serves a room
/// needs this: a web site can point its own name at this machine, and then sends no `Origin`.
pub(crate) fn foreign_host(headers: &HeaderMap, config: &Config) -> Option<Response> {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let refusal = super::socket_scheme(host.unwrap_or_default(), config).err()?;
    Some(error(StatusCode::FORBIDDEN, &refusal))
}

/// The answer to a request whose pass has failed [`Pass::screen`].
pub(crate) fn unauthorized(why: &Refusal) -> Response {
    if why.is_passing() {
        return error(StatusCode::SERVICE_UNAVAILABLE, why);
    }
    ([(header::WWW_AUTHENTICATE, "Bearer")], error(StatusCode::UNAUTHORIZED, why)).into_response()
}

fn error(status: StatusCode, why: &Refusal) -> Response {
    METRICS.refused(why);
    (status, Json(serde_json::json!({ "error": why.detail }))).into_response()
}
