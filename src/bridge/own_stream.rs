//! Numbers the events that the gateway sends in others' names.

use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::Broadcast;

const PREFIX: &str = "syncmux-";

/// Receivers remember the highest count of each sender's stream, in all rooms and across our
/// restarts, so every stream gets a name that has never been used.
#[derive(Default)]
pub(crate) struct OwnStream {
    name: Option<Arc<str>>,
    count: u64,
}

impl OwnStream {
    /// Whether a gateway numbered this event. If a client sends it, it is an echo.
    pub(crate) fn numbered(event: &Broadcast) -> bool {
        event.stream.starts_with(PREFIX)
    }

    pub(crate) fn has_numbered(&self, event: &Broadcast) -> bool {
        self.name.as_ref() == Some(&event.stream)
    }

    pub(crate) fn next(&mut self, sender: Arc<str>, data: Bytes) -> Broadcast {
        let fresh = || format!("{PREFIX}{}", uuid::Uuid::new_v4().simple()).into();
        self.count += 1;
        Broadcast::new(sender, Arc::clone(self.name.get_or_insert_with(fresh)), self.count, data)
    }
}
