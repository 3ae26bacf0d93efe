//! Atomic Data's `atomicdata-ws.v2`.
//!
//! MUST and SHOULD are the baseline, which the specification describes. What only the later
//! revision has, whose peers begin with HELLO, is INTEROP.

mod agent;
mod auth;
mod blobs;
mod client;
mod commits;
mod connection;
mod host;
mod link;
mod live;
mod peer;
mod resource;
mod resources;
mod rights;
mod scene;
mod subscriptions;
mod sync;
mod versions;
mod wire;

use super::Suite;

const SUBPROTOCOL: &str = "atomicdata-ws.v2";

pub(super) const SUITE: Suite = Suite {
    name: "atomic",
    decode: |frame, _| wire::fields(frame),
    subprotocol: Some(SUBPROTOCOL),
    has_room_in_path: false,
    server_topics: || {
        vec![
            connection::topic(),
            auth::topic(),
            resources::get(),
            resources::write(),
            commits::topic(),
            subscriptions::sub(),
            subscriptions::query(),
            sync::topic(),
            sync::chunk(),
            blobs::topic(),
            live::topic(),
            rights::topic(),
        ]
    },
    client_topics: client::topics,
};

/// The URL of one of Atomic's own properties.
fn property(name: &str) -> String {
    format!("https://atomicdata.dev/properties/{name}")
}

fn class(name: &str) -> String {
    format!("https://atomicdata.dev/classes/{name}")
}
