//! Lets pages use the API. A request that gets this far has an origin that is admitted, or none.
//! Only a loopback or listed origin may send cookies.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use crate::{auth, gateway::Gateway};

const METHODS: &str = "GET, POST, PATCH, DELETE";

/// How many seconds a browser may keep the answer to a preflight.
const PREFLIGHT_SECONDS: &str = "600";

/// Answers preflights, which carry no credentials, and adds to the headers of all under `/api/`.
pub(super) async fn allow(
    State(gateway): State<Arc<Gateway>>,
    request: Request,
    next: Next,
) -> Response {
    if !request.uri().path().starts_with("/api/") {
        return next.run(request).await;
    }
    let headers = headers_for(&request, &gateway.config.origins);
    let mut response = match *request.method() {
        Method::OPTIONS => StatusCode::NO_CONTENT.into_response(),
        _ => next.run(request).await,
    };
    response.headers_mut().extend(headers);
    response
}

fn headers_for(request: &Request, origins: &[String]) -> HeaderMap {
    let asked = |name| request.headers().get(name).cloned();
    let fixed = |value| Some(HeaderValue::from_static(value));
    let mut headers = vec![
        (header::CACHE_CONTROL, fixed("no-store")),
        (header::X_CONTENT_TYPE_OPTIONS, fixed("nosniff")),
        (header::VARY, fixed("origin")),
    ];
    // Any page may ask for the certificate's hash, and that route says so itself.
    if request.uri().path() != super::CERTIFICATE_PATH {
        let origin = asked(header::ORIGIN);
        let named = origin.as_ref().and_then(|origin| origin.to_str().ok());
        let is_listed = named.is_some_and(|origin| auth::admits_origin(origin, origins));
        headers
            .push((header::ACCESS_CONTROL_ALLOW_CREDENTIALS, fixed("true").filter(|_| is_listed)));
        headers.push((header::ACCESS_CONTROL_ALLOW_ORIGIN, origin));
    }
    if request.method() == Method::OPTIONS {
        headers.extend([
            (header::ACCESS_CONTROL_ALLOW_METHODS, fixed(METHODS)),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, asked(header::ACCESS_CONTROL_REQUEST_HEADERS)),
            (header::ACCESS_CONTROL_MAX_AGE, fixed(PREFLIGHT_SECONDS)),
        ]);
    }
    headers.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}
