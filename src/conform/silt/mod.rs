//! The silt protocol.

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "silt",
    decode: |_, _| Err("no decoder".into()),
    subprotocol: None,
    has_room_in_path: true,
    server_topics: Vec::new,
    client_topics: Vec::new,
};
