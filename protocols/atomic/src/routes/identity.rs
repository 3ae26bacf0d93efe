//! Who an HTTP request is from.

use http::header::{AUTHORIZATION, COOKIE};
use percent_encoding::percent_decode_str;
use syncmux_bus::{Agent, HttpRequest};

use crate::{
    auth::{Guard, MAX_AGE_MILLIS, Proof},
    fault::Fault,
    names,
};

const SIGNED_HEADERS: [&str; 4] =
    ["x-atomic-agent", "x-atomic-public-key", "x-atomic-timestamp", "x-atomic-signature"];

/// A browser keeps its cookie for a day and makes no new one before then. Nothing else can say who
/// is loading an image.
const COOKIE_AGE_MILLIS: i64 = 24 * 60 * 60_000;

/// A browser has one for the host, and perhaps a few for the domains above it.
const MAX_COOKIES: usize = 8;

/// `None` is the public.
pub(super) fn identify(
    request: &HttpRequest,
    guard: &Guard,
    now: i64,
) -> Result<Option<Agent>, Fault> {
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
    let header = |name: &str| request.headers().get(name).map(|it| it.to_str().unwrap_or_default());
    let by_token = |token: &str, max_age| {
        let json =
            names::base64(token).ok_or_else(|| Fault::auth_failed("the token is not base64"))?;
        guard.admit_token(&Proof::parse(&json)?, path, (now, max_age))
    };

    if let Some(token) = header(AUTHORIZATION.as_str()).and_then(|it| it.strip_prefix("Bearer ")) {
        return by_token(token, MAX_AGE_MILLIS).map(Some);
    }
    match SIGNED_HEADERS.map(header) {
        [Some(agent), Some(key), Some(time), Some(signature)] => {
            let time =
                time.parse().map_err(|_| Fault::auth_failed("the timestamp is no number"))?;
            by_signed_url(Proof::new("", (agent, key), time, signature)?, guard, path, now)
                .map(Some)
        }
        // A cookie that fails may be another server's on the same host, and was not sent by choice.
        [None, None, None, None] => Ok(session_cookies(request).find_map(|cookie| {
            by_token(&percent_decode_str(cookie).decode_utf8_lossy(), COOKIE_AGE_MILLIS).ok()
        })),
        _ => Err(Fault::auth_failed(format_args!("send all of {}", SIGNED_HEADERS.join(", ")))),
    }
}

/// The headers do not say which of the gateway's names was signed, and a proxy may change `Host`.
fn by_signed_url(mut proof: Proof, guard: &Guard, path: &str, now: i64) -> Result<Agent, Fault> {
    let mut outcome = Err(Fault::auth_failed("the gateway has no name"));
    for url in guard.site.urls(path) {
        proof.url = url;
        outcome = outcome.or_else(|_| proof.verify(now, MAX_AGE_MILLIS));
    }
    outcome
}

fn session_cookies(request: &HttpRequest) -> impl Iterator<Item = &str> {
    let lines = request.headers().get_all(COOKIE).iter().filter_map(|line| line.to_str().ok());
    let cookies = lines.flat_map(|line| line.split(';'));
    cookies.filter_map(|cookie| cookie.trim().strip_prefix("atomic_session=")).take(MAX_COOKIES)
}
