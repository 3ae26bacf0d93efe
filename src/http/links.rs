//! `GET /api/links`.

use std::{cmp::Reverse, sync::Arc};

use axum::{Json, extract::State, http::header, response::IntoResponse};
use serde_json::json;

use super::Failure;
use crate::{auth::Access, gateway::Gateway};

/// Those in trouble come first, and a room's own are in its status.
const MAX_LINKS: usize = 1000;

pub(super) async fn list(
    State(gateway): State<Arc<Gateway>>,
    access: Access,
) -> Result<impl IntoResponse, Failure> {
    access.require_admin()?;
    let mut links = gateway.router.routes.statuses();
    let total = links.len();
    links.sort_by_key(|link| Reverse(link.state));
    links.truncate(MAX_LINKS);
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(json!({ "links": links, "total": total }))))
}
