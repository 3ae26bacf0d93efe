//! The `[[webhook]]` tables. `docs/operations.md` describes them.

use std::{fmt, path::PathBuf, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use hyper::Uri;
use serde::Deserialize;

use super::{Pattern, values};

/// The least that Standard Webhooks allows.
const LEAST_KEY_BYTES: usize = 24;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    pub(crate) rooms: Pattern,
    pub(crate) url: WebhookUrl,
    pub(crate) secret: Option<WebhookSecret>,
    pub(crate) secret_file: Option<PathBuf>,
    /// How long a room must be quiet before its change is sent.
    #[serde(default = "seconds::<2>", deserialize_with = "values::duration")]
    pub(crate) debounce_time: Duration,
    /// How long a change waits at most in a room that is never quiet.
    #[serde(default = "seconds::<10>", deserialize_with = "values::duration")]
    pub(crate) longest_wait: Duration,
    #[serde(default = "seconds::<15>", deserialize_with = "values::duration")]
    pub(crate) request_time: Duration,
    /// The wait after a first failure. It doubles with each one.
    #[serde(default = "seconds::<1>", deserialize_with = "values::duration")]
    pub(crate) retry_time: Duration,
    #[serde(default = "default_attempts", deserialize_with = "values::count")]
    pub(crate) attempts: usize,
    #[serde(default)]
    pub(crate) include_document: bool,
}

/// It may hold a token, so neither `Debug` nor an error shows it.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct WebhookUrl(pub(crate) Uri);

/// The bytes of a signing key.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct WebhookSecret(pub(crate) Vec<u8>);

impl TryFrom<String> for WebhookUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let expected = "expected an http or https URL, such as \"https://app.example/hook\"";
        let url: Uri = text.trim().parse().map_err(|_| expected)?;
        let (Some("http" | "https"), Some(authority)) = (url.scheme_str(), url.authority()) else {
            return Err(expected);
        };
        if authority.as_str().contains('@') {
            return Err("a user and password are not sent; the endpoint checks the signature");
        }
        // A port that is no number would be taken for the scheme's default.
        let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
        if has_bad_port || authority.host().is_empty() { Err(expected) } else { Ok(Self(url)) }
    }
}

impl TryFrom<String> for WebhookSecret {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let encoded = text.trim().strip_prefix("whsec_").map(|it| it.trim_end_matches('='));
        let key = encoded.and_then(|encoded| BASE64_STANDARD_NO_PAD.decode(encoded).ok());
        key.filter(|key| key.len() >= LEAST_KEY_BYTES).map(Self).ok_or(
            "expected whsec_ and 24 or more bytes in base64; \
             make one with: echo whsec_$(openssl rand -base64 32)",
        )
    }
}

impl fmt::Debug for WebhookUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WebhookUrl(..)")
    }
}

impl fmt::Debug for WebhookSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WebhookSecret(..)")
    }
}

fn seconds<const COUNT: u64>() -> Duration {
    Duration::from_secs(COUNT)
}

/// With the default `retry_time` these outlast an outage of half an hour.
fn default_attempts() -> usize {
    20
}
