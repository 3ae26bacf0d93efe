//! The rights of one HTTP request.

use std::sync::Arc;

use axum::{
    Json,
    extract::FromRequestParts,
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use syncmux_bus::{Refusal, RoomName};

use super::Need;
use crate::gateway::Gateway;

#[derive(Clone)]
pub(crate) struct Access {}

impl Access {
    pub(crate) async fn require(&self, _room: &RoomName, _need: Need) -> Result<(), Refusal> {
        Ok(())
    }

    pub(crate) fn require_admin(&self) -> Result<(), Refusal> {
        Ok(())
    }

    pub(crate) fn is_admin(&self) -> bool {
        self.require_admin().is_ok()
    }

    /// Returns once the caller may no longer read the room. A stream ends on it.
    pub(crate) async fn revoked(&self, _room: &RoomName) -> Refusal {
        std::future::pending().await
    }
}

impl FromRequestParts<Arc<Gateway>> for Access {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        gateway: &Arc<Gateway>,
    ) -> Result<Self, Response> {
        let host = parts.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        match super::socket_scheme(host.unwrap_or_default(), &gateway.config) {
            Ok(_) => Ok(Self {}),
            Err(why) => {
                let body = Json(serde_json::json!({ "error": why.detail }));
                Err((StatusCode::FORBIDDEN, body).into_response())
            }
        }
    }
}
