//! What a case for a client is given: the client's next connections.

use super::{
    case::{Outcome, unsupported},
    socket::Socket,
};
use crate::connection::Transport;

/// Cases run one after another on one client, which keeps its documents between them. When a case
/// ends, its connections are closed with 1013, and the client is expected to come back.
pub(super) struct Visit;

/// A client's connection, and how it came.
pub(super) struct Guest {
    pub(super) socket: Socket,
    pub(super) transport: Transport,
    /// As it was sent, without the query.
    pub(super) path: String,
    /// The WebSocket subprotocols that it has offered.
    pub(super) offered: Vec<String>,
}

impl Visit {
    /// The case's first connection is there already. A later one must come in time, or it fails.
    pub(super) async fn accept(&self, _name: &str) -> Outcome<Guest> {
        Err(unsupported("no listener"))
    }

    /// `None` if the client has not connected within `time`.
    pub(super) async fn accept_within(
        &self,
        _name: &str,
        _time: std::time::Duration,
    ) -> Option<Guest> {
        None
    }
}
