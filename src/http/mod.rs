//! HTTP: WebSocket upgrades, and the routes for operators.

mod backup;
mod calls;
pub(crate) mod client;
mod cors;
mod failure;
mod links;
mod local;
mod metrics;
mod rooms;

use std::{convert::Infallible, net::IpAddr, sync::Arc};

use axum::{
    Json, Router,
    extract::State,
    http::{Request, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use hyper::{body::Incoming, service::Service};
use hyper_util::service::TowerToHyperService;
use syncmux_bus::Close;

use crate::{
    connection::{self, Caller, Transport},
    console, front_ends,
    gateway::Gateway,
    transport::{self, Pass, WebSocket, accept_websocket, tls::Certificate},
};

pub(crate) use failure::Failure;

/// Any page may read it: the hash is no secret, and a page needs it before it can connect.
const CERTIFICATE_PATH: &str = "/api/cert";

/// Served past a limit on connections too: a full gateway is not a dead one.
const PROBE_PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

/// What all HTTP connections share.
pub(crate) struct Routes {
    gateway: Arc<Gateway>,
    routes: TowerToHyperService<Router>,
}

/// One HTTP connection.
pub(crate) struct Http {
    gateway: Arc<Gateway>,
    routes: TowerToHyperService<Router>,
    address: IpAddr,
    pass: Arc<Pass>,
}

impl Routes {
    pub(crate) fn new(gateway: Arc<Gateway>, certificate: Arc<Certificate>) -> Self {
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics::exposition))
            .route("/api/stats", get(metrics::stats))
            .route("/api/links", get(links::list))
            .route("/api/backup", get(backup::backup))
            .merge(rooms::routes())
            .route("/api/openapi.json", get(description))
            .route(CERTIFICATE_PATH, get(certificate_hash).with_state(certificate))
            .merge(console::routes())
            .fallback(not_a_route)
            .layer(axum::middleware::from_fn_with_state(Arc::clone(&gateway), cors::allow))
            .with_state(Arc::clone(&gateway));
        Self { gateway, routes: TowerToHyperService::new(routes) }
    }

    pub(crate) fn for_peer(&self, address: IpAddr, pass: Pass) -> Http {
        let (gateway, routes) = (Arc::clone(&self.gateway), self.routes.clone());
        Http { gateway, routes, address, pass: Arc::new(pass) }
    }
}

impl Http {
    fn caller(&self, transport: Transport, request: &Request<Incoming>) -> Caller {
        let target = request.uri().path_and_query().map_or("", |it| it.as_str());
        let address = self.gateway.config.trusted_proxies.client(self.address, request.headers());
        Caller::new(transport, address, target, request.headers().clone())
    }

    pub(crate) async fn respond(
        &self,
        mut request: Request<Incoming>,
    ) -> Result<Response, Infallible> {
        let origin = request.headers().get(header::ORIGIN).map(|origin| origin.as_bytes());
        if request.uri().path() != CERTIFICATE_PATH
            && let Err(refusal) = self.gateway.admit_origin(origin)
        {
            return Ok((StatusCode::FORBIDDEN, format!("{refusal}\n")).into_response());
        }
        let upgrade = request.headers().get(header::UPGRADE);
        if upgrade.is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket")) {
            return Ok(self.upgrade(request));
        }
        let caller = Arc::new(self.caller(Transport::Http, &request));
        if !PROBE_PATHS.contains(&request.uri().path())
            && let Err(refusal) = self.pass.admit(caller.address)
        {
            return Ok(try_again(refusal));
        }
        request.extensions_mut().insert(caller);
        if let Some(claim) = calls::Claim::find(&self.gateway, &request) {
            return Ok(claim.serve(&self.gateway, request).await);
        }
        self.routes.call(request).await
    }

    fn upgrade(&self, request: Request<Incoming>) -> Response {
        let Some(mut target) = front_ends::resolve(request.uri().path()) else {
            return (StatusCode::NOT_FOUND, served_paths()).into_response();
        };
        if let Some(Ok(offered)) =
            request.headers().get(header::SEC_WEBSOCKET_PROTOCOL).map(|it| it.to_str())
        {
            target.negotiate(offered);
        }
        let response = match accept_websocket(&request, target.subprotocol.as_deref()) {
            Ok(response) => response,
            Err(error) => return (StatusCode::BAD_REQUEST, format!("{error}\n")).into_response(),
        };
        let caller = self.caller(Transport::WebSocket, &request);
        let refusal = self.pass.admit(caller.address).err();
        let refusal = match refusal.or_else(|| self.gateway.connections.farewell()) {
            Some(refusal) if target.front_end.is_some_and(|end| end.prefers_failed_upgrade()) => {
                return try_again(refusal);
            }
            refusal => refusal,
        };
        let pass = Arc::clone(&self.pass);
        let (gateway, upgraded) = (Arc::clone(&self.gateway), hyper::upgrade::on(request));
        // Boxed, so that a connection does not carry the state of these steps for all of its life.
        let admitted = Box::pin(async move {
            let link = WebSocket::new(upgraded.await.ok()?, &gateway.config.limits).await;
            match refusal {
                None => Some(connection::serve(gateway, target, caller, link)),
                Some(close) => {
                    transport::refuse(link, close).await;
                    None
                }
            }
        });
        self.gateway.tasks.spawn(async move {
            let Some(served) = admitted.await else { return };
            served.await;
            drop(pass);
        });
        response
    }
}

fn try_again(Close { reason, .. }: Close) -> Response {
    let headers = [(header::RETRY_AFTER, "1"), (header::CONNECTION, "close")];
    let body = Json(serde_json::json!({ "error": reason }));
    (StatusCode::SERVICE_UNAVAILABLE, headers, body).into_response()
}

async fn readiness(State(gateway): State<Arc<Gateway>>) -> (StatusCode, String) {
    if gateway.draining.is_cancelled() {
        return (StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping\n".to_owned());
    }
    match gateway.store.health() {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

async fn certificate_hash(State(certificate): State<Arc<Certificate>>) -> impl IntoResponse {
    let headers = [(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (header::CACHE_CONTROL, "no-store")];
    (headers, Json(serde_json::json!({ "sha256": certificate.sha256() })))
}

async fn description() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"))
}

async fn not_a_route(uri: axum::http::Uri) -> Response {
    if uri.path().starts_with("/api/") {
        let cause = "there is no such route; a room's name is one percent-encoded segment";
        return Failure::new(StatusCode::NOT_FOUND, cause).into_response();
    }
    if front_ends::resolve(uri.path()).is_none() {
        return (StatusCode::NOT_FOUND, served_paths()).into_response();
    }
    (StatusCode::UPGRADE_REQUIRED, [(header::UPGRADE, "websocket")], served_paths()).into_response()
}

fn served_paths() -> String {
    let line = |end| format!("  {:<14} {}\n", front_ends::shown_path(end), end.client());
    format!(
        "syncmux serves WebSocket clients at:\n{}",
        front_ends::all().map(line).collect::<String>()
    )
}
