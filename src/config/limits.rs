use std::{net::IpAddr, time::Duration};

use serde::Deserialize;

use super::values;
use crate::document;

/// The deepest `nesting` that the threads' stacks are sized for.
pub(super) const MAX_NESTING: usize = 256;

/// What a protocol may wrap around an update of the largest size.
const ENVELOPE_BYTES: usize = 64 << 10;

/// y-websocket opens a connection for each document, and a whole office may share an address.
const CONNECTIONS_PER_ADDRESS: usize = 2000;

/// By default a burst is this many seconds' worth of messages: a long editing trace at once.
const BURST_SECONDS: usize = 10;

/// The `[limits]` table. Each default is well above what real clients do.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    #[serde(deserialize_with = "values::some_size")]
    pub(crate) frame_size: Option<usize>,
    #[serde(deserialize_with = "values::size")]
    pub(crate) update_size: usize,
    #[serde(deserialize_with = "values::size")]
    pub(crate) document_size: usize,
    #[serde(deserialize_with = "values::size")]
    pub(crate) waiting_size: usize,
    #[serde(deserialize_with = "values::size")]
    pub(crate) backlog_size: usize,
    #[serde(deserialize_with = "values::size")]
    pub(crate) presence_size: usize,
    #[serde(deserialize_with = "values::size")]
    pub(crate) event_size: usize,
    #[serde(deserialize_with = "values::size")]
    pub(crate) blob_size: usize,
    #[serde(deserialize_with = "values::nesting")]
    pub(crate) nesting: usize,
    #[serde(deserialize_with = "values::count")]
    pub(crate) translation_size: usize,
    #[serde(deserialize_with = "values::count")]
    pub(crate) rooms_per_connection: usize,
    #[serde(deserialize_with = "values::count")]
    pub(crate) fragmented_updates: usize,
    #[serde(deserialize_with = "values::count")]
    pub(crate) connections: usize,
    #[serde(deserialize_with = "values::some_count")]
    pub(crate) connections_per_address: Option<usize>,
    #[serde(deserialize_with = "values::count")]
    pub(crate) message_rate: usize,
    #[serde(deserialize_with = "values::some_count")]
    pub(crate) message_burst: Option<usize>,
    #[serde(deserialize_with = "values::size")]
    pub(crate) room_memory: usize,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) handshake_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) auth_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) silence_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) quic_silence_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let (front_ends, replicas) = (syncmux_bus::Limits::default(), document::Limits::default());
        Self {
            frame_size: None,
            update_size: front_ends.update_size,
            document_size: 256 << 20,
            waiting_size: replicas.waiting_size,
            backlog_size: 16 << 20,
            presence_size: 4 << 20,
            event_size: 1 << 20,
            blob_size: front_ends.blob_size,
            nesting: replicas.nesting,
            // Automerge needs hundreds of bytes for each while it takes them in.
            translation_size: 8_000_000,
            // An automerge-repo client offers every document that it has open.
            rooms_per_connection: 10_000,
            fragmented_updates: front_ends.fragmented_updates,
            connections: 50_000,
            connections_per_address: None,
            // y-websocket echoes every member's awareness, and a script types without a pause.
            message_rate: 50_000,
            message_burst: None,
            room_memory: (4_u64 << 30).try_into().unwrap_or(1 << 30),
            handshake_time: front_ends.handshake_time,
            // A Loro client shows its token only when its app first joins a room.
            auth_time: Duration::from_secs(30),
            silence_time: Duration::from_secs(60),
            // When a process dies nothing closes its QUIC connections, and it stays in rosters.
            quic_silence_time: Duration::from_secs(15),
        }
    }
}

impl Limits {
    /// The largest frame that a transport takes.
    pub(crate) fn frame_size(&self) -> usize {
        self.frame_size.unwrap_or(self.update_size.saturating_add(ENVELOPE_BYTES))
    }

    /// The key that has set it.
    pub(crate) fn frame_size_key(&self) -> &'static str {
        if self.frame_size.is_some() { "limits.frame_size" } else { "limits.update_size" }
    }

    /// Loopback has no limit by default: a proxy or a backend there speaks for many.
    pub(crate) fn connections_from(&self, address: IpAddr) -> usize {
        let default = if address.is_loopback() { usize::MAX } else { CONNECTIONS_PER_ADDRESS };
        self.connections_per_address.unwrap_or(default)
    }

    pub(crate) fn message_burst(&self) -> usize {
        self.message_burst.unwrap_or(self.message_rate.saturating_mul(BURST_SECONDS))
    }

    pub(crate) fn for_front_ends(&self) -> syncmux_bus::Limits {
        let mut limits = syncmux_bus::Limits::default();
        limits.update_size = self.update_size;
        limits.blob_size = self.blob_size;
        limits.fragmented_updates = self.fragmented_updates;
        limits.handshake_time = self.handshake_time;
        limits
    }

    pub(crate) fn for_replicas(&self) -> document::Limits {
        let Self { nesting, update_size, waiting_size, .. } = *self;
        document::Limits { nesting, update_size, waiting_size }
    }
}
