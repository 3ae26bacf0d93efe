//! Who is at the other end of a connection.

use std::net::IpAddr;

use hyper::HeaderMap;
use serde::Serialize;

/// What came with the request that opened a connection. It may hold credentials, so it has no
/// `Debug`.
pub(crate) struct Caller {
    pub(crate) transport: Transport,
    pub(crate) address: IpAddr,
    pub(crate) query: String,
    pub(crate) headers: HeaderMap,
}

/// What is kept of a connection while it is open.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Peer {
    pub(crate) protocol: &'static str,
    pub(crate) transport: Transport,
    pub(crate) address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(clippy::enum_variant_names, reason = "WebTransport is its name")]
pub(crate) enum Transport {
    WebSocket,
    WebTransport,
    Quic,
    Http,
}

impl Caller {
    pub(crate) fn new(
        transport: Transport,
        address: IpAddr,
        path_and_query: &str,
        headers: HeaderMap,
    ) -> Self {
        let query = path_and_query.split_once('?').map_or("", |(_, query)| query).to_owned();
        Self { transport, address: address.to_canonical(), query, headers }
    }
}
