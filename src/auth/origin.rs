//! Which web pages, and which names of this machine, are trusted.

use std::net::IpAddr;

use hyper::{Uri, http::uri::Authority};
use syncmux_bus::{Cause, Refusal};

use crate::config::{Config, PublicUrl};

/// Whether a page from `origin` may use the gateway. Without this check any web site that the
/// operator visits could read and write every room through the operator's browser.
pub(crate) fn admits_origin(origin: &str, listed: &[String]) -> bool {
    listed.iter().any(|listed| listed.trim_end_matches('/').eq_ignore_ascii_case(origin))
        || origin.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(is_loopback_host))
}

/// The names by which clients reach the gateway, as `host` or `host:port`.
pub(crate) fn own_authorities(config: &Config) -> Vec<String> {
    let port = config.listen.port();
    let local = ["localhost", "127.0.0.1", "[::1]"].map(|host| format!("{host}:{port}"));
    let named = config.public_urls.iter().map(PublicUrl::authority);
    local.into_iter().chain([config.listen.to_string()]).chain(named).collect()
}

/// The WebSocket scheme for a request that was sent to `host`. A name that is not the gateway's is
/// refused: a web site can point its own name at this machine, and then sends no `Origin`.
pub(crate) fn socket_scheme(host: &str, config: &Config) -> Result<&'static str, Refusal> {
    let is_local = || host.parse::<Authority>().is_ok_and(|it| is_loopback_host(it.host()));
    let is_secure = match config
        .public_urls
        .iter()
        .find(|url| url.authority().eq_ignore_ascii_case(host))
    {
        Some(url) => url.is_secure(),
        None if is_local() => config.tls.cert.is_some(),
        None => {
            return Err(Refusal::new(Cause::Forbidden, "this host is not listed in `public_urls`"));
        }
    };
    Ok(if is_secure { "wss" } else { "ws" })
}

fn is_loopback_host(host: &str) -> bool {
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback(),
        // RFC 6761, section 6.3.
        Err(_) => {
            host.rsplit('.').next().is_some_and(|last| last.eq_ignore_ascii_case("localhost"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_and_listed_origins_are_admitted() {
        let listed = ["https://app.example/".to_owned()];
        for origin in [
            "http://localhost:5173",
            "https://app.localhost",
            "http://127.0.0.2",
            "http://[::1]:3000",
            "https://app.example",
        ] {
            assert!(admits_origin(origin, &listed), "{origin}");
        }
        for origin in [
            "null",
            "",
            "http://app.example",
            "https://app.example:444",
            "http://localhost.example",
            "http://notlocalhost",
            "http://127.0.0.1.example",
        ] {
            assert!(!admits_origin(origin, &listed), "{origin}");
        }
    }
}
