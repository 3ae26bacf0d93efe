//! The automerge-repo WebSocket protocol as a syncmux front-end.
//!
//! One connection carries many documents. Each is the room named by its document id.

mod cbor;
mod message;
mod session;

use syncmux_bus::{Context, Frame, FrontEnd, Mount, Opening, Session};

/// Serves `@automerge/automerge-repo` clients.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Automerge;

impl FrontEnd for Automerge {
    fn name(&self) -> &'static str {
        "automerge"
    }

    fn client(&self) -> &'static str {
        "automerge-repo"
    }

    fn mounts(&self) -> &'static [Mount] {
        &[Mount::Exact("/automerge")]
    }

    fn recognises(&self, first: &Frame) -> bool {
        matches!(first, Frame::Binary(bytes) if cbor::starts_with_map(bytes))
    }

    fn open(&self, opening: &Opening, cx: &mut Context) -> Box<dyn Session> {
        Box::new(session::Server::new(opening, cx.now))
    }
}
