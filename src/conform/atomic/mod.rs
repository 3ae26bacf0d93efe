//! The atomic protocol.

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "atomic",
    decode: |_, _| Err("no decoder".into()),
    subprotocol: Some("atomicdata-ws.v2"),
    has_room_in_path: false,
    server_topics: Vec::new,
    client_topics: Vec::new,
};
