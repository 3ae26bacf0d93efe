//! The far end of a route with a URL.

mod connection;
mod protocol;

use std::{fmt::Display, fs, path::Path, sync::Arc};

use bytes::Bytes;
use hyper::{
    HeaderMap,
    header::{AUTHORIZATION, HeaderName, HeaderValue},
};
use syncmux_bus::{Agent, RoomName};
use tokio::sync::Semaphore;

use crate::{
    config::{self, Config, Route, Translator},
    transport::dial::{Dialer, Trust, Url},
};
pub(super) use connection::{Connection, Interest, Order, Pending};
pub(super) use protocol::Protocol;

/// Handshakes at once, so that an upstream that comes back is not met by every room together.
const HANDSHAKES: usize = 64;

pub(super) struct Upstream {
    pub(super) url: Url,
    pub(super) protocol: Protocol,
    pub(super) translator: Option<Translator>,
    /// Who its key signs as.
    pub(super) agent: Option<Agent>,
    /// A hash of the files that it has read.
    pub(super) files: blake3::Hash,
    dialer: Dialer,
    handshakes: Arc<Semaphore>,
    headers: HeaderMap,
    token: Bytes,
    key: Option<String>,
}

impl Upstream {
    pub(super) fn new(route: &Route, config: &Config) -> Result<Self, String> {
        let url: Url = route.to.0.parse()?;
        let protocol = Protocol::named(route.protocol.as_deref())?;
        if url.path().contains('*') {
            return Err("a URL takes no `*`; each room keeps its name upstream".to_owned());
        }
        let only_room = RoomName::new(route.from.as_str()).ok().filter(|_| route.from.stars() == 0);
        if only_room
            .is_some_and(|room| protocol.room_id(&room, config.bridge(&room).is_some()).is_none())
        {
            return Err(format!("the {} protocol cannot name this room", protocol.name()));
        }

        let mut files = blake3::Hasher::new();
        let mut read = |key: &str, path: &Path| {
            let unread = |why: &dyn Display| format!("cannot read the `{key}` {path:?}: {why}");
            let bytes = fs::read(path).map_err(|why| unread(&why))?;
            files.update(blake3::hash(&bytes).as_bytes());
            let text = config::decode_text(&bytes).map_err(|why| unread(&why))?;
            Some(text.trim().to_owned())
                .filter(|it| !it.is_empty())
                .ok_or_else(|| unread(&"it is empty"))
        };
        let token = match (&route.token, &route.token_file) {
            (Some(_), Some(_)) => return Err("give `token` or `token_file`, not both".to_owned()),
            (_, Some(path)) => Some(read("token_file", path)?),
            (token, None) => token.as_ref().map(|token| token.0.trim().to_owned()),
        };
        let key = route.key_file.as_deref().map(|path| read("key_file", path)).transpose()?;
        let agent = key.as_deref().map(|key| protocol.side.agent(key)).transpose();
        let trust = trust(route, &url)?;
        route.ca_file.as_deref().map(|path| read("ca_file", path)).transpose()?;

        Ok(Self {
            protocol,
            translator: route.translator,
            agent: agent.map_err(|why| format!("`key_file` is of no use: {why}"))?,
            files: files.finalize(),
            dialer: Dialer::new(&trust, &config.limits)?,
            handshakes: Arc::new(Semaphore::new(HANDSHAKES)),
            headers: headers(route, token.as_deref())?,
            token: token.unwrap_or_default().into(),
            key,
            url,
        })
    }
}

fn trust(route: &Route, url: &Url) -> Result<Trust, &'static str> {
    match (&route.ca_file, &route.cert_sha256) {
        (None, None) => Ok(Trust::Roots),
        _ if !url.is_secure() => Err("a ws:// URL has no TLS, and so no certificate to check"),
        (Some(_), Some(_)) => Err("give `ca_file` or `cert_sha256`, not both"),
        (Some(path), _) => Ok(Trust::CaFile(path.clone())),
        (_, Some(hash)) => {
            Trust::parse_pin(hash).map(Trust::Pinned).or(Err("`cert_sha256` takes 64 hex digits"))
        }
    }
}

/// No error repeats a value, which may be a secret.
fn headers(route: &Route, token: Option<&str>) -> Result<HeaderMap, String> {
    let secret = |text: &str| {
        let mut value = HeaderValue::from_str(text).ok()?;
        value.set_sensitive(true);
        Some(value)
    };
    let mut headers = HeaderMap::new();
    if let Some(token) = token {
        let value = secret(&format!("Bearer {token}"));
        headers.insert(AUTHORIZATION, value.ok_or("the token has a character that none has")?);
    }
    for (name, value) in route.headers.iter().flatten() {
        let header = HeaderName::try_from(name).ok().zip(secret(&value.0));
        let (name, value) = header.ok_or_else(|| format!("{name:?} is not a valid header"))?;
        headers.insert(name, value);
    }
    Ok(headers)
}
