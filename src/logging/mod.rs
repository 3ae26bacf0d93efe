//! The log, on stderr.

mod json;

use std::io;

use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

use crate::config::LogFormat;

/// Libraries report every bad input at length, so they are heard only at `trace`.
pub(crate) fn start(level: LevelFilter, format: LogFormat) {
    let libraries = if level == Level::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(libraries).with_target("syncmux", level);
    let filtered = tracing_subscriber::registry().with(filter);
    match format {
        LogFormat::Text => {
            let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
            // A log on the disk that is full must not take the gateway down.
            filtered.with(lines.log_internal_errors(false)).init();
        }
        LogFormat::Json => filtered.with(json::Lines).init(),
    }
    // Panics are caught, and their messages can quote users' text.
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(ToString::to_string);
        tracing::error!(cause = ?panic.payload_as_str().unwrap_or_default(), place, "panic");
    }));
}
