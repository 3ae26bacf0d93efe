//! Why a server was not reached, in words that are safe to log.

use std::fmt::Display;

use hyper::{HeaderMap, StatusCode};
use syncmux_bus::{Cause, Close, Refusal};

use super::Url;
use crate::transport::quic::client::Unopened;

/// Enough for a sentence, and not for a proxy's whole error page.
const QUOTED_BYTES: usize = 200;

/// A credential is known by its start, because a server may repeat only part of it.
const TELLING_CHARS: usize = 8;

/// A shorter value is no credential, and would be found in any text.
const SHORTEST_SECRET: usize = 4;

pub(super) struct Failure {
    pub(super) is_passing: bool,
    what: String,
    /// The server's own words, which may repeat the request.
    said: String,
}

impl Failure {
    pub(super) fn passing(what: impl Display) -> Self {
        Self { is_passing: true, what: what.to_string(), said: String::new() }
    }

    pub(super) fn lasting(what: impl Display) -> Self {
        Self { is_passing: false, ..Self::passing(what) }
    }

    pub(super) fn answered(status: StatusCode, body: &[u8]) -> Self {
        let is_passing = status.is_server_error()
            || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT);
        let said = String::from_utf8_lossy(body).into();
        Self { is_passing, what: format!("HTTP {status}"), said }
    }

    pub(super) fn into_refusal(self, url: &Url, headers: &HeaderMap) -> Refusal {
        let cause = if self.is_passing { Cause::Unavailable } else { Cause::Forbidden };
        match quote(&self.said, url, headers).as_str() {
            "" => Refusal::new(cause, self.what),
            said => Refusal::new(cause, format_args!("{}: {said}", self.what)),
        }
    }
}

impl From<Unopened> for Failure {
    fn from(unopened: Unopened) -> Self {
        match unopened {
            Unopened::Answered(status, body) => Self::answered(status, &body),
            Unopened::Closed(Close { code, reason, .. }) => Self {
                is_passing: !matches!(code, Close::PROTOCOL_ERROR | Close::TOO_LARGE | 4400..4500),
                what: format!("closed with {code}"),
                said: reason,
            },
            Unopened::Fault(fault) => Self::lasting(fault),
            Unopened::Lost => Self::passing("the connection was lost"),
        }
    }
}

/// The start of `said` on one line. It stops before anything from the query or the headers.
fn quote(said: &str, url: &Url, headers: &HeaderMap) -> String {
    let lines = headers.values().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
    let parts = lines.chain(url.query()).flat_map(|line| line.split(['&', ';']));
    // What follows the name of a parameter, a cookie or a scheme such as `Bearer`.
    let values = parts.map(str::trim).flat_map(|part| {
        [part.split_once([' ', '=']).map(|(_, value)| value), Some(part).filter(|it| is_bare(it))]
    });
    let starts = values.flatten().filter(|value| value.len() >= SHORTEST_SECRET).map(|value| {
        value.char_indices().nth(TELLING_CHARS).map_or(value, |(end, _)| &value[..end])
    });
    let query = url.query().and_then(|query| said.find(&format!("?{query}")));
    let end =
        starts.filter_map(|start| said.find(start)).chain(query).fold(QUOTED_BYTES, usize::min);

    let words = said[..said.floor_char_boundary(end)].split(|c: char| c == ' ' || c.is_control());
    let line = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    if end < said.len() { line + "…" } else { line }
}

/// Whether it is a value with no name in front. Base64 may end in `=`.
fn is_bare(part: &str) -> bool {
    !part.trim_end_matches('=').contains([' ', '='])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_quoted_up_to_the_first_credential_that_it_repeats() {
        let url = "ws://host/doc?v=1&token=in-the-query".parse().unwrap();
        let headers = [
            ("authorization", "Bearer in-a-header"),
            ("cookie", "a=b; id=crumb"),
            ("key", "a2V5cw=="),
        ];
        let headers = headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let headers = HeaderMap::from_iter(headers);
        for (said, quoted) in [
            ("1 token\r\n  is missing\n", "1 token is missing"),
            ("Cannot GET /doc?v=1&token=in-the-query", "Cannot GET /doc…"),
            ("bad token in-the-qu", "bad token…"),
            ("Bearer in-a-header has expired", "Bearer…"),
            ("who is crumb?", "who is…"),
            ("unknown key a2V5cw==", "unknown key…"),
            (&"€".repeat(100), &("€".repeat(66) + "…")),
        ] {
            assert_eq!(quote(said, &url, &headers), quoted);
        }
    }

    #[test]
    fn only_a_busy_or_failing_server_is_worth_waiting_for() {
        let passes =
            |status| Failure::answered(StatusCode::from_u16(status).unwrap(), b"").is_passing;
        assert_eq!([408, 429, 500, 503].map(passes), [true; 4]);
        assert_eq!([200, 302, 401, 404].map(passes), [false; 4]);
    }
}
