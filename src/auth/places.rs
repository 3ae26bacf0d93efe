//! Where a request may carry its token.

use std::borrow::Cow;

use hyper::{
    HeaderMap,
    header::{self, HeaderName},
};
use percent_encoding::percent_decode_str;

use super::origin;
use crate::{config::Config, connection::Caller};

/// A page can set no header on a WebSocket but the list of subprotocols.
pub(crate) const SUBPROTOCOL_PREFIX: &str = "bearer.";

/// The first of: the query, a subprotocol, the `Authorization` header, the cookie.
pub(super) fn token<'a>(caller: &'a Caller, config: &Config) -> Option<Cow<'a, str>> {
    let headers = &caller.headers;
    let decode = |text| percent_decode_str(text).decode_utf8_lossy();
    let in_query = caller.query.split('&').filter_map(|pair| pair.strip_prefix("token="));
    let in_subprotocol = items(headers, header::SEC_WEBSOCKET_PROTOCOL, ',')
        .filter_map(|offer| offer.strip_prefix(SUBPROTOCOL_PREFIX));
    let in_header = lines(headers, header::AUTHORIZATION).filter_map(bearer);
    // A browser sends its cookies for whichever page asks.
    let is_listed = lines(headers, header::ORIGIN)
        .next()
        .is_some_and(|it| origin::is_listed(it, &config.origins));
    let in_cookie = items(headers, header::COOKIE, ';')
        .filter_map(|pair| pair.split_once('='))
        .filter(|(name, _)| is_listed && *name == config.auth.cookie)
        .map(|(_, value)| value.trim_matches('"'));

    let explicit = in_query.chain(in_subprotocol).map(decode).chain(in_header.map(Cow::from));
    explicit.chain(in_cookie.map(decode)).find(|token| !token.is_empty())
}

/// A front-end's HTTP routes have credentials of their own. This leaves only those in `headers`,
/// and returns the caller with only the gateway's. A bearer token with a dot is the gateway's: a
/// JWT has two, and base64 has none.
pub(crate) fn split_credentials(
    caller: &Caller,
    headers: &mut HeaderMap,
    config: &Config,
) -> Caller {
    let mut ours = Caller::new(caller.transport, caller.address, "", caller.headers.clone());
    ours.query.clone_from(&caller.query);
    let is_ours = lines(headers, header::AUTHORIZATION).any(|it| it.contains('.'));
    if is_ours { &mut *headers } else { &mut ours.headers }.remove(header::AUTHORIZATION);
    if !origin::has_trusted_origin(headers, config) {
        headers.remove(header::COOKIE);
    }
    ours
}

pub(super) fn bearer(value: &str) -> Option<&str> {
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Another cookie on the same line may hold UTF-8, which `HeaderValue::to_str` would refuse.
fn lines(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    headers.get_all(name).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok())
}

fn items(headers: &HeaderMap, name: HeaderName, separator: char) -> impl Iterator<Item = &str> {
    lines(headers, name).flat_map(move |line| line.split(separator)).map(str::trim)
}
