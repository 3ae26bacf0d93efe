//! y-websocket. It has no specification: a MUST is what sync cannot work without.

mod access;
mod awareness;
mod client;
mod content;
mod malformed;
mod peer;
mod replica;
mod room;
mod sync;
mod update;
mod wire;

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "yjs",
    decode: |frame, _| wire::Message::decode(frame)?.fields(),
    subprotocol: None,
    has_room_in_path: true,
    server_topics: || {
        vec![
            sync::handshake(),
            sync::updates(),
            content::topic(),
            room::topic(),
            awareness::states(),
            awareness::departures(),
            awareness::timers(),
            access::topic(),
            malformed::topic(),
        ]
    },
    client_topics: || vec![client::sync(), client::awareness(), client::connection()],
};
