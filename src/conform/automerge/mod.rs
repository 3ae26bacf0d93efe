//! The automerge protocol.

use super::Suite;

pub(super) const SUITE: Suite = Suite {
    name: "automerge",
    decode: |_, _| Err("no decoder".into()),
    subprotocol: None,
    has_room_in_path: false,
    server_topics: Vec::new,
    client_topics: Vec::new,
};
