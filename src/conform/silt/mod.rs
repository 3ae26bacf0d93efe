//! Silt. Its specification has only WebTransport; on WebSocket the gateway's mapping is used.

mod client;
mod lanes;
mod malformed;
mod membership;
mod peer;
mod wire;

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "silt",
    decode: wire::fields,
    subprotocol: None,
    has_room_in_path: true,
    server_topics: || {
        vec![
            membership::hello(),
            membership::join(),
            lanes::events(),
            lanes::presence(),
            membership::leave(),
            membership::supersede(),
            malformed::topic(),
        ]
    },
    client_topics: || vec![client::hello(), client::lanes()],
};
