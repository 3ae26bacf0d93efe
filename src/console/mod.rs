//! The console at `/`: a static page on the HTTP API, embedded in the binary.

use axum::{Router, http::header, routing::get};

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 10] = [
    ("/", HTML, include_str!("page/index.html")),
    ("/console/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/console/main.js", SCRIPT, include_str!("page/main.js")),
    ("/console/api.js", SCRIPT, include_str!("page/api.js")),
    ("/console/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/console/links.js", SCRIPT, include_str!("page/links.js")),
    ("/console/room.js", SCRIPT, include_str!("page/room.js")),
    ("/console/rooms.js", SCRIPT, include_str!("page/rooms.js")),
    ("/console/snippets.js", SCRIPT, include_str!("page/snippets.js")),
    ("/console/traffic.js", SCRIPT, include_str!("page/traffic.js")),
];

/// The page shows users' text beside an admin's token. Should markup ever get in, it cannot run,
/// and with Trusted Types the browser refuses to parse a string as markup at all.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

/// They are public: all that the page shows it gets from the API, with the visitor's own rights.
pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, content)))
    })
}
