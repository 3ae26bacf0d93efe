//! Where a server is, and on which transport.

use std::{fmt, net::Ipv6Addr, str::FromStr};

use hyper::Uri;
use rustls::pki_types::ServerName;

use crate::connection::Transport;

const EXPECTED: &str = "expected a URL such as wss://example.com/loro, that starts with ws://, \
    wss://, https:// (WebTransport) or quic:// (raw QUIC)";

static SCHEMES: [Scheme; 4] = [
    Scheme { name: "ws", transport: Transport::WebSocket, is_secure: false, port: 80 },
    Scheme { name: "wss", transport: Transport::WebSocket, is_secure: true, port: 443 },
    Scheme { name: "https", transport: Transport::WebTransport, is_secure: true, port: 443 },
    Scheme { name: "quic", transport: Transport::Quic, is_secure: true, port: 443 },
];

/// Its query may hold a token, so neither `Display`, `Debug` nor a parse error shows that.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Url {
    scheme: &'static Scheme,
    /// In lower case. An IPv6 address has its brackets.
    host: String,
    port: u16,
    path: String,
    query: Option<String>,
}

#[derive(PartialEq, Eq)]
struct Scheme {
    name: &'static str,
    transport: Transport,
    is_secure: bool,
    port: u16,
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let uri: Uri = text.parse().map_err(|_| EXPECTED)?;
        let (name, authority) = uri.scheme_str().zip(uri.authority()).ok_or(EXPECTED)?;
        let scheme =
            SCHEMES.iter().find(|it| it.name.eq_ignore_ascii_case(name)).ok_or(EXPECTED)?;
        if authority.as_str().contains('@') {
            return Err("expected a URL with no user or password; use a token or a header".into());
        }
        if text.contains('#') {
            return Err("expected a URL with no fragment; write # as %23".into());
        }
        let host = authority.host().to_ascii_lowercase();
        let is_valid = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(literal) => literal.parse::<Ipv6Addr>().is_ok(),
            None => ServerName::try_from(host.as_str()).is_ok(),
        };
        if !is_valid {
            return Err("expected a host name, an IPv4 address or [an IPv6 address]".into());
        }
        let port = match &authority.as_str()[host.len()..] {
            "" => Some(scheme.port),
            rest => rest.strip_prefix(':').and_then(|port| port.parse().ok()),
        };
        let port = port.filter(|&port| port != 0).ok_or("expected a port from 1 to 65535")?;
        let query = uri.query().filter(|query| !query.is_empty()).map(Into::into);
        Ok(Self { scheme, host, port, path: uri.path().into(), query })
    }
}

impl Url {
    pub(crate) fn is_secure(&self) -> bool {
        self.scheme.is_secure
    }

    pub(crate) fn transport(&self) -> Transport {
        self.scheme.transport
    }

    /// The server as a web origin, which leaves out a default port.
    pub(crate) fn origin(&self) -> String {
        format!("{}://{}", if self.is_secure() { "https" } else { "http" }, self.authority())
    }

    /// Percent-encoded, and at least `/`.
    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    /// The same server and query. `path` is percent-encoded already.
    pub(crate) fn with_path(&self, path: &str) -> Self {
        Self { path: format!("/{}", path.strip_prefix('/').unwrap_or(path)), ..self.clone() }
    }

    /// With one more `name=value` in its query, percent-encoded already.
    pub(crate) fn with_parameter(self, parameter: &str) -> Self {
        let query = self.query().map_or(parameter.into(), |query| format!("{query}&{parameter}"));
        Self { query: Some(query), ..self }
    }

    /// As a resolver and a certificate have it, without brackets.
    pub(super) fn host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }

    pub(super) fn port(&self) -> u16 {
        self.port
    }

    pub(super) fn authority(&self) -> String {
        let Self { scheme, host, port, .. } = self;
        if *port == scheme.port { host.clone() } else { format!("{host}:{port}") }
    }

    pub(crate) fn query(&self) -> Option<&str> {
        self.query.as_deref()
    }

    pub(super) fn path_and_query(&self) -> String {
        self.query().map_or_else(|| self.path.clone(), |query| format!("{}?{query}", self.path))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}{}", self.scheme.name, self.authority(), self.path)
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_scheme_has_its_transport_port_and_origin() {
        for (text, transport, host, port, origin) in [
            ("WS://Example.com", Transport::WebSocket, "example.com", 80, "http://example.com"),
            ("wss://h:443/a", Transport::WebSocket, "h", 443, "https://h"),
            ("https://[::1]:80/a", Transport::WebTransport, "::1", 80, "https://[::1]:80"),
            ("quic://127.0.0.1?a", Transport::Quic, "127.0.0.1", 443, "https://127.0.0.1"),
        ] {
            let url: Url = text.parse().unwrap();
            assert_eq!((url.transport(), url.host(), url.port()), (transport, host, port));
            assert_eq!(url.origin(), origin);
            assert!(url.path().starts_with('/'), "{url}");
        }
    }

    #[test]
    fn the_query_is_kept_and_never_shown() {
        let url = "ws://h:1/yjs?token=secret".parse::<Url>().unwrap().with_path("/yjs/a%20b");
        assert_eq!(url.path_and_query(), "/yjs/a%20b?token=secret");
        assert_eq!(format!("{url} {url:?}"), r#"ws://h:1/yjs/a%20b "ws://h:1/yjs/a%20b""#);
    }

    #[test]
    fn a_bad_url_is_told_what_is_expected() {
        for (text, expected) in [
            ("", "starts with"),
            ("h:1", "starts with"),
            ("http://h", "starts with"),
            ("ws://h/a b?secret", "starts with"),
            ("ws://me:secret@h", "no user"),
            ("ws://h/a#secret", "no fragment"),
            ("ws://:1", "host"),
            ("ws://[h]", "host"),
            ("ws://h:0", "port"),
            ("ws://h:65536", "port"),
            ("ws://h:secret", "port"),
        ] {
            let error = text.parse::<Url>().unwrap_err();
            assert!(error.contains(expected) && !error.contains("secret"), "{text}: {error}");
        }
    }
}
