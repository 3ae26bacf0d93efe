use std::time::Duration;

use serde::Deserialize;

use super::values;
use crate::document;

/// The deepest `nesting` that the threads' stacks are sized for.
pub(super) const MAX_NESTING: usize = 256;

/// What a protocol may wrap around an update of the largest size.
const ENVELOPE_BYTES: usize = 64 << 10;

/// The `[limits]` table. Each default is well above what real clients do.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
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
    #[serde(deserialize_with = "values::duration")]
    pub(crate) handshake_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) silence_time: Duration,
    #[serde(deserialize_with = "values::duration")]
    pub(crate) quic_silence_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let (front_ends, replicas) = (syncmux_bus::Limits::default(), document::Limits::default());
        Self {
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
            handshake_time: front_ends.handshake_time,
            silence_time: Duration::from_secs(60),
            // When a process dies nothing closes its QUIC connections, and it stays in rosters.
            quic_silence_time: Duration::from_secs(15),
        }
    }
}

impl Limits {
    /// The largest frame that a transport takes.
    pub(crate) fn frame_size(&self) -> usize {
        self.update_size.saturating_add(ENVELOPE_BYTES)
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
