//! The Silt front-end of syncmux.
//!
//! A connection serves the one room that its path names. States and events are JSON, and pass
//! through byte for byte.

mod client;
mod limits;
mod message;
mod session;

use syncmux_bus::{ClientSide, Context, FrontEnd, Mount, Opening, Session};

use crate::session::Server;

/// The Silt protocol: presence on datagrams, and membership and events on a reliable lane.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Silt;

impl FrontEnd for Silt {
    fn name(&self) -> &'static str {
        "silt"
    }

    fn client(&self) -> &'static str {
        "Silt clients"
    }

    fn mounts(&self) -> &'static [Mount] {
        &[Mount::Rooms("/silt")]
    }

    fn client_side(&self) -> Option<&dyn ClientSide> {
        Some(&client::Side)
    }

    fn open(&self, opening: &Opening, cx: &mut Context) -> Box<dyn Session> {
        Box::new(Server::open(opening, cx))
    }
}
