//! Atomic Data's `atomicdata-ws.v2`: signed writes to resources, which live in drives.
//!
//! Two revisions are served together. A peer that sends HELLO speaks the later one; any other speaks
//! the baseline.

mod auth;
mod client;
mod codec;
mod commit;
mod drive;
mod fault;
#[cfg(test)]
mod fixtures;
mod names;
mod routes;
mod schema;
mod session;
mod site;
mod vocabulary;

use std::sync::Arc;

use syncmux_bus::{
    Call, ClientSide, Context, FrontEnd, HttpRequest, Limits, Mount, Opening, RoomName, Schema,
    Session,
};

const SUBPROTOCOL: &str = "atomicdata-ws.v2";
const LEGACY_SUBPROTOCOL: &str = "atomicdata-ws.v0.1";

/// The capability by which a client asks for only the id in a COMMIT_OK.
const SLIM_RECEIPTS: &str = "commit-ok-slim";

/// The protocol's limit on cursors and presence. Drafts are under the operator's limit on events.
const MAX_STATE_BYTES: usize = 64 << 10;

/// The front-end for Atomic Data clients.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Atomic {
    spent: auth::SpentAnywhere,
}

impl FrontEnd for Atomic {
    fn name(&self) -> &'static str {
        "atomic"
    }

    fn client(&self) -> &'static str {
        "@tomic/lib"
    }

    fn mounts(&self) -> &'static [Mount] {
        &[Mount::Exact("/atomic"), Mount::Exact("/ws")]
    }

    /// The legacy one is chosen too, or its client would never hear why it is refused.
    fn subprotocol<'a>(&self, offered: &[&'a str]) -> Option<&'a str> {
        let known = [SUBPROTOCOL, LEGACY_SUBPROTOCOL].into_iter().find(|it| offered.contains(it));
        known.or(offered.first().copied())
    }

    fn address(&self, name: &RoomName) -> Option<(&'static str, String)> {
        Some(("subject", name.as_str().to_owned()))
    }

    fn schema(&self, authorities: &Arc<[String]>) -> Option<Arc<dyn Schema>> {
        Some(Arc::new(schema::Properties(site::Site(Arc::clone(authorities)))))
    }

    fn claims(&self, method: &http::Method, path: &str, limits: &Limits) -> Option<usize> {
        routes::Route::find(method, path).map(|route| route.body_size(limits))
    }

    fn call(&self, request: HttpRequest, opening: &Opening, cx: &Context) -> Call {
        routes::serve(&request, &auth::Guard::new(opening, &self.spent), cx.unix_millis)
    }

    fn client_side(&self) -> Option<&dyn ClientSide> {
        Some(&client::Dialler)
    }

    fn open(&self, opening: &Opening, cx: &mut Context) -> Box<dyn Session> {
        if opening.subprotocol.as_deref() == Some(LEGACY_SUBPROTOCOL) {
            session::refuse_legacy(cx);
        }
        Box::new(session::Server::new(auth::Guard::new(opening, &self.spent), &opening.limits))
    }
}
