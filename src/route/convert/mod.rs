//! Routes from one lane to another.

mod changes;
mod log;
mod patch;

use syncmux_bus::Broadcast;

pub(super) use changes::Changes;
pub(super) use log::Log;

/// Starts the stream of events that tell of a document's changes. They are never written to a list,
/// which would be another change.
const CHANGES_STREAM: &str = "syncmux-changes-";

pub(crate) fn tells_of_change(event: &Broadcast) -> bool {
    event.stream.starts_with(CHANGES_STREAM)
}
