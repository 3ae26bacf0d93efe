//! Who may do what. `docs/access.md` is the manual.
//!
//! The [`Authority`] gives each caller a [`Pass`], and [`Pass::grant`] is the one decision on a
//! room: seats, requests and HTTP routes all ask it before they touch the room.

mod access;
mod callback;
mod claims;
mod fetch;
mod jwks;
mod jwt;
mod keys;
mod origin;
mod pass;
mod places;
#[cfg(test)]
mod tests;

use std::{io, net::SocketAddr, path::PathBuf, sync::Arc};

use syncmux_bus::{Cause, Refusal};

use crate::{
    config::{AuthConfig, Config},
    connection::Caller,
};
pub(crate) use access::{Access, foreign_host, unauthorized};
use callback::Callback;
pub(crate) use claims::{Claims, Rights};
use jwt::Verifier;
pub(crate) use keys::secret;
pub(crate) use origin::{admits_origin, own_authorities, socket_scheme};
pub(crate) use pass::{Grant, Pass, Reach};
pub(crate) use places::{SUBPROTOCOL_PREFIX, split_credentials};

/// The default has no credentials, and asks for none.
#[derive(Default)]
pub(crate) struct Authority {
    judge: Option<Arc<Judge>>,
}

/// What a caller wants of a room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Read,
    Write,
}

/// What tells a good token from a bad one.
enum Judge {
    Keys(Verifier),
    Callback(Box<Callback>),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SetupError {
    #[error(
        "will not listen on {0}: without credentials only loopback addresses are served; \
         set SYNCMUX_AUTH_SECRET or [auth], or pass --allow-anonymous"
    )]
    NotLoopback(SocketAddr),
    #[error("[auth] needs one of `secret`, `secret_file`, `public_keys`, `jwks` and `callback`")]
    NoJudge,
    #[error("[auth] has both {0} and {1}; keep one")]
    Both(&'static str, &'static str),
    #[error(
        "the secret has {0} bytes and needs at least {min}; make one with `openssl rand -hex 32`",
        min = keys::MIN_SECRET_BYTES
    )]
    ShortSecret(usize),
    #[error("the secret is a PEM key; list a public key in `auth.public_keys`")]
    PemSecret,
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, io::Error),
    #[error("cannot use the keys in {0:?}: {1}")]
    Keys(PathBuf, &'static str),
    #[error("`auth.{0}` is not an http or https URL")]
    Url(&'static str),
}

impl Authority {
    /// Reads the key files, and sends no request.
    pub(crate) fn new(config: &Config) -> Result<Self, SetupError> {
        let auth = &config.auth;
        let judge = match &auth.callback {
            Some(_) if auth.has_keys() => return Err(SetupError::Both("`callback`", "keys")),
            Some(url) => Judge::Callback(Box::new(Callback::new(url, auth)?)),
            None if auth.has_keys() => Judge::Keys(Verifier::new(auth)?),
            None if *auth != AuthConfig::default() => return Err(SetupError::NoJudge),
            None if config.allow_anonymous || config.listen.ip().to_canonical().is_loopback() => {
                return Ok(Self::default());
            }
            None => return Err(SetupError::NotLoopback(config.listen)),
        };
        Ok(Self { judge: Some(Arc::new(judge)) })
    }

    /// For a connection or an HTTP request.
    pub(crate) fn pass(&self, caller: &Caller, config: &Config) -> Pass {
        let Some(judge) = &self.judge else {
            return Pass::Open { is_admin: origin::is_operator(caller, config) };
        };
        match places::token(caller, config) {
            Some(token) => Pass::of_token(judge, token.as_bytes()),
            None if config.allow_anonymous => Pass::Open { is_admin: false },
            None => Pass::Refused("a token is needed"),
        }
    }

    /// For a join, whose own credentials stand in for those of its connection.
    pub(crate) fn pass_for_join(&self, credentials: &[u8], connection: &Pass) -> Pass {
        match &self.judge {
            Some(judge) if !credentials.is_empty() => Pass::of_token(judge, credentials),
            _ => connection.clone(),
        }
    }
}

fn forbidden(detail: impl std::fmt::Display) -> Refusal {
    Refusal::new(Cause::Forbidden, detail)
}
