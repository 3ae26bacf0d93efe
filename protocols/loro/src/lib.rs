//! The Loro protocol: many rooms on one connection, each named by a magic and an id.

mod client;
mod codec;
mod lane;
mod outgoing;
mod reassembly;
mod session;

use syncmux_bus::{ClientSide, Context, Frame, FrontEnd, Mount, Opening, RoomName, Session};

/// The front-end for `loro-websocket` clients.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Loro;

impl FrontEnd for Loro {
    fn name(&self) -> &'static str {
        "loro"
    }

    fn client(&self) -> &'static str {
        "loro-websocket"
    }

    /// The client sends a first join only once, on the first socket that opens.
    fn prefers_failed_upgrade(&self) -> bool {
        true
    }

    fn mounts(&self) -> &'static [Mount] {
        &[Mount::Exact("/loro")]
    }

    fn recognises(&self, first: &Frame) -> bool {
        // A client that has joined nothing yet opens with its keepalive.
        let first = first.payload();
        first == codec::PING || codec::Magic::ALL.iter().any(|magic| first.starts_with(&magic.0))
    }

    fn address(&self, name: &RoomName) -> Option<(&'static str, String)> {
        (name.as_str().len() <= codec::MAX_ROOM_BYTES).then(|| ("room", name.as_str().to_owned()))
    }

    fn client_side(&self) -> Option<&dyn ClientSide> {
        Some(&client::Side)
    }

    fn open(&self, opening: &Opening, _cx: &mut Context) -> Box<dyn Session> {
        Box::new(session::Server::new(opening.limits))
    }
}
