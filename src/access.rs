//! Who may connect. The gateway has no credentials, so it serves this machine only.

use std::net::IpAddr;

use hyper::Uri;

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
