//! The automerge-repo WebSocket protocol as a syncmux front-end.
//!
//! One connection carries many documents. Each is the room named by its document id, or the
//! bridged room that the id was derived from.

mod cbor;
mod client;
mod id;
mod message;
mod session;

use syncmux_bus::{ClientSide, Context, Frame, FrontEnd, Mount, Opening, RoomName, Session};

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

    fn alias(&self, room: &RoomName) -> Option<RoomName> {
        let needs_one = !id::is_valid(room.as_str());
        needs_one.then(|| RoomName::new(&id::derive(room.as_str())).expect("an id is a short name"))
    }

    fn address(&self, name: &RoomName) -> Option<(&'static str, String)> {
        id::is_valid(name.as_str()).then(|| ("document", format!("automerge:{}", name.as_str())))
    }

    fn client_side(&self) -> Option<&dyn ClientSide> {
        Some(&client::Side)
    }

    fn open(&self, opening: &Opening, cx: &mut Context) -> Box<dyn Session> {
        Box::new(session::Server::new(opening, cx.now))
    }
}
