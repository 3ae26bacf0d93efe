//! The y-websocket front-end of syncmux.
//!
//! A connection serves the one room that its path names. Updates, state vectors and awareness
//! pass through unread: the room judges them.

mod client;
mod message;
mod session;

use syncmux_bus::{ClientSide, Context, FrontEnd, Mount, Opening, Session};

use crate::session::Server;

/// The y-websocket protocol: sync and awareness for one Yjs document on each connection.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Yjs;

impl FrontEnd for Yjs {
    fn name(&self) -> &'static str {
        "yjs"
    }

    fn client(&self) -> &'static str {
        "y-websocket"
    }

    fn mounts(&self) -> &'static [Mount] {
        &[Mount::Rooms("/yjs")]
    }

    fn client_side(&self) -> Option<&dyn ClientSide> {
        Some(&client::Side)
    }

    fn open(&self, opening: &Opening, cx: &mut Context) -> Box<dyn Session> {
        Box::new(Server::open(opening, cx))
    }
}
