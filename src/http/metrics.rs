//! `GET /metrics` and `GET /api/stats`.

use std::sync::Arc;

use axum::{Json, extract::State, http::header, response::IntoResponse};

use super::Failure;
use crate::{auth::Access, convoy, gateway::Gateway, metrics};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) async fn exposition(
    State(gateway): State<Arc<Gateway>>,
    access: Access,
) -> Result<impl IntoResponse, Failure> {
    access.require_admin()?;
    let page = convoy::block(|| metrics::exposition(&gateway));
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS), (header::CACHE_CONTROL, "no-store")], page))
}

pub(super) async fn stats(
    State(gateway): State<Arc<Gateway>>,
    access: Access,
) -> Result<impl IntoResponse, Failure> {
    access.require_admin()?;
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(metrics::stats(&gateway))))
}
