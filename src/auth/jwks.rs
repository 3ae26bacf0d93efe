//! A JSON Web Key Set, which is read again when a token finds it stale or wanting.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use hyper::StatusCode;
use parking_lot::Mutex;

use super::{
    SetupError,
    fetch::Endpoint,
    keys::{self, Key},
};
use crate::config::AuthConfig;

/// Anyone can send a token of an unknown key, and must not cause a fetch with each.
const MIN_PAUSE: Duration = Duration::from_secs(3);

pub(super) struct KeySet {
    source: Source,
    refresh_time: Duration,
    state: Mutex<State>,
}

enum Source {
    File(PathBuf),
    Url(Box<Endpoint>),
}

struct State {
    loaded: Loaded,
    /// When the last attempt ended.
    tried: Option<Instant>,
    loading: Option<Shared<BoxFuture<'static, ()>>>,
}

#[derive(Clone)]
pub(super) struct Loaded {
    pub(super) keys: Arc<[Key]>,
    /// When they are stale.
    pub(super) until: Instant,
    /// Whether the last attempt failed, so that these are the keys from before it.
    pub(super) has_failed: bool,
}

impl KeySet {
    pub(super) fn new(source: &str, config: &AuthConfig) -> Result<Arc<Self>, SetupError> {
        let (source, keys) = if source.contains("://") {
            (Source::Url(Box::new(Endpoint::new("jwks", source, config)?)), Vec::new())
        } else {
            match read_file(source.as_ref())? {
                keys if keys.is_empty() => {
                    return Err(SetupError::Keys(source.into(), "it has no public signing key"));
                }
                keys => (Source::File(source.into()), keys),
            }
        };
        let loaded = Loaded { keys: keys.into(), until: Instant::now(), has_failed: false };
        let state = Mutex::new(State { loaded, tried: None, loading: None });
        Ok(Arc::new(Self { source, refresh_time: config.jwks_refresh_time, state }))
    }

    pub(super) fn at_hand(&self) -> Arc<[Key]> {
        Arc::clone(&self.state.lock().loaded.keys)
    }

    /// `is_wanting` says that the keys at hand have not served.
    pub(super) async fn load(self: &Arc<Self>, is_wanting: bool) -> Loaded {
        let loading = {
            let mut state = self.state.lock();
            let may_retry = is_wanting && state.tried.is_none_or(|it| it.elapsed() >= MIN_PAUSE);
            if !may_retry && state.loaded.until > Instant::now() {
                return state.loaded.clone();
            }
            let start = || tokio::spawn(Arc::clone(self).refresh()).map(drop).boxed().shared();
            state.loading.get_or_insert_with(start).clone()
        };
        loading.await;
        self.state.lock().loaded.clone()
    }

    async fn refresh(self: Arc<Self>) {
        let fetched = self.fetch().await;
        let (mut state, now) = (self.state.lock(), Instant::now());
        (state.tried, state.loading) = (Some(now), None);
        (state.loaded.until, state.loaded.has_failed) = (now + self.refresh_time, fetched.is_err());
        match fetched {
            Ok(keys) => state.loaded.keys = keys.into(),
            Err(cause) => tracing::warn!(?cause, "cannot read auth.jwks; its last keys stay"),
        }
    }

    async fn fetch(&self) -> Result<Vec<Key>, String> {
        match &self.source {
            Source::File(path) => {
                let path = path.clone();
                let read = tokio::task::spawn_blocking(move || read_file(&path)).await;
                read.map_err(|why| why.to_string())?.map_err(|why| why.to_string())
            }
            Source::Url(endpoint) => match endpoint.ask(None).await? {
                (StatusCode::OK, body) => Ok(keys::parse_jwks(&body)?),
                (status, _) => Err(format!("it answered {status}")),
            },
        }
    }
}

fn read_file(path: &Path) -> Result<Vec<Key>, SetupError> {
    keys::parse_jwks(keys::read(path)?.as_bytes())
        .map_err(|why| SetupError::Keys(path.to_owned(), why))
}
