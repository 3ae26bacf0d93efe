//! y-websocket.

use serde_json::json;

use super::{Suite, Topic, Trial, case::ensure_eq};

pub(super) const SUITE: Suite = Suite {
    name: "yjs",
    decode: |frame, _| Ok(json!({ "bytes": hex::encode(frame.payload()) })),
    subprotocol: None,
    has_room_in_path: true,
    client_topics: Vec::new,
    server_topics: || {
        vec![Topic::new("sync").must("The server opens with its own step 1.", async |t: &Trial| {
            let frame = t.connect("ann", &t.room()).await?.next("step 1").await?;
            ensure_eq("the first frame", &[0, 0, 1, 0][..], frame.payload())
        })]
    },
};
