//! Calls the HTTP API. A stopped gateway is started in this process, without a port, so that both
//! kinds check, translate and store alike.

use std::{
    io::{self, Read},
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::body::Body;
use bytes::{Buf, Bytes};
use http_body_util::{BodyExt, Full};
use hyper::{Method, Request, Response, StatusCode, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use tokio::{runtime::Runtime, time::timeout};

use super::local_url;
use crate::{
    cli::{failure::Failure, runtime, terminal::remark},
    config::{Config, StoreConfig},
    drain,
    gateway::Gateway,
    http::{Routes, client},
    store::EmbeddedStore,
    transport::tls::Keeper,
};

/// How long the gateway may be silent. Importing a document of the largest size takes a minute.
const ANSWER_TIME: Duration = Duration::from_secs(300);

/// Of a refusal, which a proxy may have turned into a whole page.
const REFUSAL_BYTES: u64 = 4096;

/// A command uses each room once, so none is kept for long.
const IDLE_TIME: Duration = Duration::from_millis(100);

pub(in crate::cli) struct Client {
    url: String,
    way: Way,
    runtime: Runtime,
}

enum Way {
    Running { http: Box<client::Client>, credentials: Credentials },
    Stopped { gateway: Arc<Gateway>, http: Routes },
}

/// Gives the token for the next request. A minted one does not last through a long import.
pub(super) type Credentials = Box<dyn Fn() -> Option<String>>;

/// The body of a successful answer.
pub(in crate::cli) struct Answer<'a> {
    body: Body,
    unread: Bytes,
    runtime: &'a Runtime,
}

/// What the commands read of a room's description.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::cli) struct Room {
    pub(in crate::cli) bridged: bool,
    pub(in crate::cli) documents: Map<String, Value>,
    pub(in crate::cli) addresses: Map<String, Value>,
}

#[derive(Debug, thiserror::Error)]
pub(in crate::cli) enum Error {
    #[error("cannot reach a gateway at {0}: {1}")]
    Unreachable(String, String),
    #[error("{0}; give a token with --token, or the gateway's config with --config")]
    Denied(String),
    #[error("{0}")]
    Refused(String),
    #[error("{0} does not answer as syncmux does")]
    Foreign(String),
}

#[derive(Deserialize)]
struct Page {
    rooms: Vec<Value>,
    next: Option<String>,
}

impl Client {
    pub(super) fn running(
        url: &str,
        http: client::Client,
        credentials: Credentials,
    ) -> Result<Self, Failure> {
        let way = Way::Running { http: http.into(), credentials };
        Ok(Self { url: url.to_owned(), way, runtime: runtime()? })
    }

    /// Whoever can open the data needs no token, and nothing is sent to any webhook.
    pub(super) fn stopped(config: Config, store: EmbeddedStore) -> Result<Self, Failure> {
        // No link is opened. Mirrors stay read-only, and an import is sent on after the next start.
        let route_table = crate::route::Table::new(&config.routes, &config)?;
        let Config { listen, data, public_urls, tls, store: compaction, limits, bridges, .. } =
            config;
        remark(format_args!("no gateway is running on {data:?}; using the directory itself"));
        let certificate = Keeper::self_signed(&data, SystemTime::now()).certificate();
        let listen = match listen.ip().is_loopback() {
            true => listen,
            false => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        };
        let url = local_url(listen, tls.cert.is_some());
        let config = Config {
            store: StoreConfig { idle_time: IDLE_TIME, ..compaction },
            listen,
            data,
            public_urls,
            tls,
            limits,
            bridges,
            is_for_command: true,
            ..Config::default()
        };
        let runtime = runtime()?;
        let gateway = runtime.block_on(Gateway::open(config, Arc::new(store)))?;
        gateway.router.install_routes(route_table);
        let http = Routes::new(Arc::clone(&gateway), certificate);
        Ok(Self { url, way: Way::Stopped { gateway, http }, runtime })
    }

    /// Checks that something answers.
    pub(super) fn probe(&self) -> Result<(), Error> {
        self.get("/healthz").map(drop)
    }

    pub(in crate::cli) fn stream(&self, path: &str) -> Result<Answer<'_>, Error> {
        self.call(Method::GET, path, Bytes::new())
    }

    pub(in crate::cli) fn get(&self, path: &str) -> Result<Vec<u8>, Error> {
        let mut body = Vec::new();
        self.stream(path)?.read_to_end(&mut body).map_err(|error| self.unreachable(&error))?;
        Ok(body)
    }

    pub(in crate::cli) fn post(&self, path: &str, body: Bytes) -> Result<(), Error> {
        let size = body.len();
        match self.call(Method::POST, path, body) {
            // A refusal that comes before the body has been read can be lost with the connection.
            Err(Error::Unreachable(_, cause)) if self.probe().is_ok() => {
                Err(Error::Refused(format!(
                    "the gateway broke off ({cause}); do {size} bytes pass its limits.update_size?"
                )))
            }
            posted => posted.map(drop),
        }
    }

    pub(in crate::cli) fn room(&self, name: &str) -> Result<Room, Error> {
        self.json(&format!("/api/rooms/{}", encoded(name)))
    }

    /// The rooms whose names start with `prefix`, a page at a time.
    pub(in crate::cli) fn pages(
        &self,
        prefix: &str,
    ) -> impl Iterator<Item = Result<Vec<Value>, Error>> {
        let first = format!("/api/rooms?prefix={}", encoded(prefix));
        let mut next = Some(first.clone());
        std::iter::from_fn(move || {
            Some(self.json(&next.take()?).map(|page: Page| {
                next = page.next.map(|after| format!("{first}&after={}", encoded(&after)));
                page.rooms
            }))
        })
    }

    fn json<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        serde_json::from_slice(&self.get(path)?).map_err(|_| Error::Foreign(self.url.clone()))
    }

    fn call(&self, method: Method, path: &str, body: Bytes) -> Result<Answer<'_>, Error> {
        let sent = async { timeout(ANSWER_TIME, self.send(method, path, body)).await };
        let response = self.runtime.block_on(sent).map_err(|error| self.unreachable(&error))??;
        let status = response.status();
        let answer =
            Answer { body: response.into_body(), unread: Bytes::new(), runtime: &self.runtime };
        if status.is_success() {
            return Ok(answer);
        }
        let said: Option<Value> = serde_json::from_reader(answer.take(REFUSAL_BYTES)).ok();
        let cause = match said.as_ref().and_then(|said| said["error"].as_str()) {
            Some(cause) => cause.to_owned(),
            None => format!("{} answered {status}", self.url),
        };
        Err(match status {
            StatusCode::UNAUTHORIZED => Error::Denied(cause),
            _ => Error::Refused(cause),
        })
    }

    async fn send(&self, method: Method, path: &str, body: Bytes) -> Result<Response<Body>, Error> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        if !body.is_empty() {
            request = request.header(header::CONTENT_TYPE, "application/octet-stream");
        }
        match &self.way {
            Way::Running { http, credentials } => {
                if let Some(token) = credentials() {
                    request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
                }
                let malformed = |_| Error::Denied("the token has a character that none has".into());
                let response =
                    http.request(request.body(Full::new(body)).map_err(malformed)?).await;
                Ok(response.map_err(|error| self.unreachable(&error))?.map(Body::new))
            }
            Way::Stopped { http, .. } => {
                let host = self.url.rsplit('/').next().unwrap_or_default();
                let request = request.header(header::HOST, host).body(Body::from(body));
                Ok(http.respond_locally(request.map_err(|error| self.unreachable(&error))?).await)
            }
        }
    }

    fn unreachable(&self, error: &dyn std::error::Error) -> Error {
        Error::Unreachable(self.url.clone(), client::cause(error))
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Way::Stopped { gateway, .. } = &self.way {
            self.runtime.block_on(drain::stop(gateway, futures_util::stream::pending()));
        }
    }
}

impl Error {
    /// Whether the next room would fail in the same way.
    pub(in crate::cli) fn is_final(&self) -> bool {
        !matches!(self, Self::Refused(..))
    }
}

impl Read for Answer<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let next = async { timeout(ANSWER_TIME, self.body.frame()).await };
            let Some(frame) = self.runtime.block_on(next)? else { return Ok(0) };
            let broken = |error| format!("the answer broke off: {}", client::cause(&error));
            let frame = frame.map_err(broken).map_err(io::Error::other)?;
            self.unread = frame.into_data().unwrap_or_default();
        }
        (&mut self.unread).reader().read(buffer)
    }
}

/// A name as one segment of a path, or as a value in a query.
pub(in crate::cli) fn encoded(name: &str) -> String {
    utf8_percent_encode(name, NON_ALPHANUMERIC).to_string()
}
