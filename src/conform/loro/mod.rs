//! The Loro protocol, with its encrypted extension and its other magics.

mod client;
mod describe;
mod doc;
mod elo;
mod fragment;
mod frame;
mod inbox;
mod join;
mod magics;
mod payload;
mod peer;
mod rights;
mod room;
#[cfg(test)]
mod tests;
mod update;
mod wire;

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "loro",
    decode: |frame, _| describe::frame(frame.payload()),
    subprotocol: None,
    has_room_in_path: false,
    server_topics: || {
        vec![
            frame::keepalive(),
            join::topic(),
            room::topic(),
            update::topic(),
            room::convergence(),
            fragment::topic(),
            rights::topic(),
            elo::topic(),
            magics::ephemeral(),
            magics::others(),
            frame::topic(),
        ]
    },
    client_topics: client::topics,
};
