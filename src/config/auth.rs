//! The `[auth]` table. `docs/access.md` describes it.

use std::{fmt, path::PathBuf, time::Duration};

use serde::Deserialize;

use super::values;

#[derive(Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AuthConfig {
    pub(crate) secret: Option<Secret>,
    pub(crate) secret_file: Option<PathBuf>,
    /// PEM files.
    pub(crate) public_keys: Vec<PathBuf>,
    /// A file or a URL.
    pub(crate) jwks: Option<String>,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) jwks_refresh_time: Duration,
    pub(crate) issuer: Option<String>,
    pub(crate) audience: Option<String>,
    /// The URL of a backend that judges tokens, in place of keys.
    pub(crate) callback: Option<String>,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) callback_cache_time: Duration,
    /// For one request to the callback or the JWKS.
    #[serde(deserialize_with = "values::duration")]
    pub(crate) request_time: Duration,
    /// The name of the cookie that may hold a token.
    pub(crate) cookie: String,
}

/// Text that `Debug` does not show.
#[derive(Clone, PartialEq, Deserialize)]
pub(crate) struct Secret(pub(crate) String);

impl AuthConfig {
    pub(crate) fn has_keys(&self) -> bool {
        self.secret.is_some()
            || self.secret_file.is_some()
            || !self.public_keys.is_empty()
            || self.jwks.is_some()
    }

    /// Whether tokens can be judged.
    pub(crate) fn is_set(&self) -> bool {
        self.has_keys() || self.callback.is_some()
    }
}

impl Default for AuthConfig {
    fn default() -> Self {
        Self {
            secret: None,
            secret_file: None,
            public_keys: Vec::new(),
            jwks: None,
            jwks_refresh_time: Duration::from_secs(5 * 60),
            issuer: None,
            audience: None,
            callback: None,
            callback_cache_time: Duration::from_secs(30),
            request_time: Duration::from_secs(5),
            cookie: "syncmux_token".to_owned(),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
