//! What a JWT says.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use jsonwebtoken::{EncodingKey, Header};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Number;
use syncmux_bus::{Permission, Refusal, RoomName};

use super::forbidden;
use crate::config::{AuthConfig, Pattern, Secret};

/// How far the issuer's clock may be ahead, so that a fresh token works at once.
const SKEW_SECONDS: f64 = 30.0;

#[derive(Deserialize, Serialize)]
pub(crate) struct Claims {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sub: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    iss: Option<String>,
    #[serde(default, deserialize_with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
    aud: Vec<String>,
    exp: Number,
    #[serde(skip_serializing_if = "Option::is_none")]
    nbf: Option<Number>,
    /// Under a name of our own, so that another service's `admin` claim means nothing here.
    #[serde(default, rename = "syncmux")]
    pub(super) rights: Rights,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Rights {
    #[serde(deserialize_with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
    pub(crate) read: Vec<Pattern>,
    #[serde(deserialize_with = "one_or_many", skip_serializing_if = "Vec::is_empty")]
    pub(crate) write: Vec<Pattern>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) admin: bool,
}

impl Claims {
    /// For a gateway with this config, from now on.
    pub(crate) fn new(config: &AuthConfig, rights: Rights, lifetime: Duration) -> Self {
        let end = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_add(lifetime);
        let (iss, aud) = (config.issuer.clone(), Vec::from_iter(config.audience.clone()));
        Self { sub: None, iss, aud, exp: end.as_secs().saturating_add(1).into(), nbf: None, rights }
    }

    pub(crate) fn sign(&self, secret: &Secret) -> String {
        let key = EncodingKey::from_secret(secret.0.as_bytes());
        jsonwebtoken::encode(&Header::default(), self, &key).expect("any secret signs")
    }

    pub(super) fn subject(&self) -> Option<Arc<str>> {
        self.sub.as_deref().filter(|subject| !subject.is_empty()).map(Arc::from)
    }

    /// How long it is still good for, at `now` seconds since 1970.
    pub(super) fn time_left(&self, now: f64) -> Result<Duration, Refusal> {
        let ahead = |time: &Number| time.as_f64().unwrap_or_default() - now;
        if self.nbf.as_ref().is_some_and(|start| ahead(start) > SKEW_SECONDS) {
            return Err(forbidden("the token is not valid yet"));
        }
        match ahead(&self.exp) {
            ..=0.0 => Err(forbidden("the token has expired")),
            left => Ok(Duration::try_from_secs_f64(left).unwrap_or(Duration::MAX)),
        }
    }

    /// A token that names an audience is for nobody else (RFC 7519, section 4.1.3).
    pub(super) fn check_parties(
        &self,
        issuer: Option<&String>,
        audience: Option<&String>,
    ) -> Result<(), Refusal> {
        if issuer.is_some() && self.iss.as_ref() != issuer {
            return Err(forbidden("the token's issuer is not `auth.issuer`"));
        }
        match audience.map_or(self.aud.is_empty(), |audience| self.aud.contains(audience)) {
            true => Ok(()),
            false => Err(forbidden("the token's audience is not `auth.audience`")),
        }
    }
}

impl Rights {
    pub(super) fn permission(&self, room: &RoomName) -> Option<Permission> {
        let names = |patterns: &[Pattern]| patterns.iter().any(|it| it.matches(room.as_str()));
        match self.admin || names(&self.write) {
            true => Some(Permission::Write),
            false => names(&self.read).then_some(Permission::Read),
        }
    }
}

fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum OneOrMany<T> {
        One(T),
        Many(Vec<T>),
    }
    Ok(match OneOrMany::deserialize(input)? {
        OneOrMany::One(one) => vec![one],
        OneOrMany::Many(many) => many,
    })
}
