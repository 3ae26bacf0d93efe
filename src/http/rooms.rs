//! `/api/rooms/<name>`.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};
use syncmux_bus::{Cause, FrontEnd, Mount, Refusal, RoomName};

use crate::{auth, connection::run_errand, front_ends, gateway::Gateway, room::Errand};

/// Slashes are escaped too, or a URL parser would tidy `a/../b` into another name.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(super) async fn room(
    State(gateway): State<Arc<Gateway>>,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Response {
    let mut response = match describe(&gateway, &name, &headers).await {
        Ok(room) => Json(room).into_response(),
        Err(refusal) => {
            (status_of(&refusal), Json(json!({ "error": refusal.detail }))).into_response()
        }
    };
    // The origin has been admitted.
    let origin = headers.get(header::ORIGIN).cloned();
    response
        .headers_mut()
        .extend(origin.map(|origin| (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin)));
    ([(header::CACHE_CONTROL, "no-store")], response).into_response()
}

async fn describe(gateway: &Gateway, name: &str, headers: &HeaderMap) -> Result<Value, Refusal> {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let scheme = auth::socket_scheme(host, &gateway.config)?;
    let name = RoomName::new(name)?;
    let status = run_errand(gateway, name.clone(), None, Errand::Status).await?;
    let mut room: Value = serde_json::from_slice(&status).expect("the room wrote it");

    let address = |end: &dyn FrontEnd| {
        let alias = end
            .alias(&name)
            .filter(|alias| gateway.router.aliases.resolve(end.name(), alias) == name);
        let (field, value) = end.address(alias.as_ref().unwrap_or(&name))?;
        let path = match end.mounts().first()? {
            Mount::Rooms(prefix) => {
                format!("{prefix}/{}", utf8_percent_encode(name.as_str(), ESCAPED))
            }
            _ => front_ends::shown_path(end),
        };
        Some((
            end.name().to_owned(),
            json!({ "url": format!("{scheme}://{host}{path}"), field: value }),
        ))
    };
    room["addresses"] = front_ends::all().filter_map(address).collect::<Map<_, _>>().into();
    Ok(room)
}

fn status_of(refusal: &Refusal) -> StatusCode {
    match refusal.cause {
        Cause::Invalid | Cause::TooLarge => StatusCode::BAD_REQUEST,
        Cause::Forbidden => StatusCode::FORBIDDEN,
        Cause::NotFound => StatusCode::NOT_FOUND,
        Cause::Gone => StatusCode::GONE,
        Cause::Busy | Cause::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
