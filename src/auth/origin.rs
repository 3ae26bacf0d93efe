//! Which web pages, and which names of this machine, are trusted.

use std::net::IpAddr;

use hyper::{HeaderMap, Uri, header, http::uri::Authority};
use syncmux_bus::{Cause, Refusal};

use crate::{
    config::{Config, Proxies, PublicUrl},
    connection::Caller,
};

/// Any of these shows that a proxy has passed the request on.
const PROXY_HEADERS: [&str; 6] =
    ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip", "via"];

/// Whether a page from `origin` may use the gateway. Without this check any web site that the
/// operator visits could read and write every room through the operator's browser.
pub(crate) fn admits_origin(origin: &str, listed: &[String]) -> bool {
    is_listed(origin, listed)
        || origin.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(is_loopback_host))
}

pub(super) fn is_listed(origin: &str, listed: &[String]) -> bool {
    listed.iter().any(|listed| listed.trim_end_matches('/').eq_ignore_ascii_case(origin))
}

/// Whether a request comes from no page, or from a loopback or listed one.
pub(super) fn has_trusted_origin(headers: &HeaderMap, config: &Config) -> bool {
    let origin = headers.get(header::ORIGIN);
    origin.is_none_or(|it| it.to_str().is_ok_and(|it| admits_origin(it, &config.origins)))
}

/// Whether a caller of a gateway without credentials is on this machine. A proxy's connections
/// come from loopback too, and it need not mark them. So where a gateway is open to all and its
/// config speaks of a proxy, nobody is.
pub(super) fn is_operator(caller: &Caller, config: &Config) -> bool {
    let has_proxy = !config.public_urls.is_empty() || config.trusted_proxies != Proxies::default();
    let host = caller.headers.get(header::HOST).and_then(|host| host.to_str().ok());
    caller.address.is_loopback()
        && host.is_some_and(is_loopback_authority)
        && has_trusted_origin(&caller.headers, config)
        && !PROXY_HEADERS.iter().any(|&name| caller.headers.contains_key(name))
        && !(config.allow_anonymous && has_proxy)
}

/// The names by which clients reach the gateway, as `host` or `host:port`.
pub(crate) fn own_authorities(config: &Config) -> Vec<String> {
    let port = config.listen.port();
    let local = ["localhost", "127.0.0.1", "[::1]"].map(|host| format!("{host}:{port}"));
    let named = config.public_urls.iter().map(PublicUrl::authority);
    local.into_iter().chain([config.listen.to_string()]).chain(named).collect()
}

/// The WebSocket scheme for a request that was sent to `host`. A gateway for this machine alone
/// refuses other names: a web site can point its own at this machine, and then sends no `Origin`.
pub(crate) fn socket_scheme(host: &str, config: &Config) -> Result<&'static str, Refusal> {
    let is_secure = match config
        .public_urls
        .iter()
        .find(|url| url.authority().eq_ignore_ascii_case(host))
    {
        Some(url) => url.is_secure(),
        None if !config.is_local_only() || is_loopback_authority(host) => config.tls.cert.is_some(),
        None => {
            return Err(Refusal::new(Cause::Forbidden, "this host is not listed in `public_urls`"));
        }
    };
    Ok(if is_secure { "wss" } else { "ws" })
}

fn is_loopback_authority(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|it| is_loopback_host(it.host()))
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
