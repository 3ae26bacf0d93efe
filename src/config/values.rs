//! Values as people write them: sizes and durations with units, addresses, log levels.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    time::Duration,
};

use bytesize::ByteSize;
use hyper::Uri;
use serde::{Deserialize, Deserializer, de::Error};
use toml::Value;
use tracing::level_filters::LevelFilter;

use super::{limits::MAX_NESTING, mistake};

/// Longer than anyone means, and short enough to add to a clock.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// A URL at which clients reach the gateway.
#[derive(Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PublicUrl(Uri);

impl PublicUrl {
    pub(crate) fn is_secure(&self) -> bool {
        matches!(self.0.scheme_str(), Some("https" | "wss"))
    }

    /// As a browser writes it: in lower case, and without the scheme's default port.
    pub(crate) fn authority(&self) -> String {
        let host = self.0.host().unwrap_or_default().to_ascii_lowercase();
        match (self.0.scheme_str(), self.0.port_u16()) {
            (_, None) | (Some("http" | "ws"), Some(80)) | (Some("https" | "wss"), Some(443)) => {
                host
            }
            (_, Some(port)) => format!("{host}:{port}"),
        }
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let url = text.trim().parse::<Uri>().ok().filter(|url| url.scheme().is_some());
        url.map(Self)
            .ok_or_else(|| format!("{text:?} is not a URL, such as \"https://sync.example\""))
    }
}

pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, String> {
    // `localhost` has an address of each family, and every client can reach the IPv4 one.
    let found =
        text.trim().to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| format!("{text:?} is not an address and port, such as \"127.0.0.1:8787\""))
}

pub(crate) fn parse_level(text: &str) -> Result<LevelFilter, String> {
    text.trim().parse().map_err(|_| {
        let hint = mistake::suggestion(text, ["off", "error", "warn", "info", "debug", "trace"]);
        format!(
            "{text:?} is not off, error, warn, info, debug or trace{}",
            hint.unwrap_or_default()
        )
    })
}

pub(super) fn address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    parse_address(&String::deserialize(input)?).map_err(Error::custom)
}

pub(super) fn level<'de, D: Deserializer<'de>>(input: D) -> Result<LevelFilter, D::Error> {
    parse_level(&String::deserialize(input)?).map_err(Error::custom)
}

pub(super) fn size<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let bytes = match Value::deserialize(input)? {
        Value::Integer(bytes) => usize::try_from(bytes).ok(),
        Value::String(text) => {
            text.trim().parse::<ByteSize>().ok().and_then(|size| size.0.try_into().ok())
        }
        _ => None,
    };
    let expected = || Error::custom("expected a size above zero, such as \"16MiB\" or 65536");
    bytes.filter(|&bytes| bytes > 0).ok_or_else(expected)
}

pub(super) fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let value = Value::deserialize(input)?;
    let duration = value.as_str().and_then(|text| humantime::parse_duration(text.trim()).ok());
    let usable = Duration::from_millis(1)..=MAX_DURATION;
    let expected =
        "expected a duration from \"1ms\" to \"3650days\", with its unit, such as \"30s\"";
    duration.filter(|duration| usable.contains(duration)).ok_or_else(|| Error::custom(expected))
}

/// A duration that may be zero.
pub(super) fn pause<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let value = Value::deserialize(input)?;
    match value.as_str().map(|text| humantime::parse_duration(text.trim())) {
        Some(Ok(Duration::ZERO)) => Ok(Duration::ZERO),
        _ => duration(value).map_err(|error| Error::custom(error.message())),
    }
}

pub(super) fn some_duration<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Duration>, D::Error> {
    duration(input).map(Some)
}

pub(super) fn some_size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    size(input).map(Some)
}

pub(super) fn some_count<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    count(input).map(Some)
}

pub(super) fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let count = Value::deserialize(input)?.as_integer().and_then(|count| count.try_into().ok());
    count
        .filter(|&count| count > 0)
        .ok_or_else(|| Error::custom("expected a whole number above zero"))
}

pub(super) fn nesting<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    match count(input)? {
        depth @ ..=MAX_NESTING => Ok(depth),
        _ => Err(Error::custom(format_args!("expected a depth of at most {MAX_NESTING}"))),
    }
}
