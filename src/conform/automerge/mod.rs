//! automerge-repo's network protocol.

mod cbor;
mod client;
mod ephemeral;
mod gossip;
mod handshake;
mod malformed;
mod peer;
mod reconnect;
mod replica;
mod rights;
mod sync;
mod wire;

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "automerge",
    decode: |frame, _| wire::describe(frame),
    subprotocol: None,
    has_room_in_path: false,
    server_topics: || {
        vec![
            handshake::handshake(),
            handshake::encoding(),
            sync::sync(),
            sync::unavailable(),
            sync::converge(),
            reconnect::reconnect(),
            ephemeral::ephemeral(),
            gossip::gossip(),
            rights::rights(),
            malformed::malformed(),
        ]
    },
    client_topics: || {
        vec![client::handshake(), client::sync(), client::ephemeral(), client::recovery()]
    },
};
