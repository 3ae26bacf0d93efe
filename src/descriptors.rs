//! File descriptors. Sockets may not take them all, or the store could not open its next file.

use std::sync::LazyLock;

/// For the store, the runtime, certificates and the gateway's own requests: a quarter, within these.
const LEAST_RESERVED: usize = 48;
const MOST_RESERVED: usize = 2048;

/// Asking raises the soft limit, which is often 1,024, to the hard one.
static LIMIT: LazyLock<usize> = LazyLock::new(|| {
    let limit = rlimit::increase_nofile_limit(u64::MAX).unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot raise the limit on open files");
        1024
    });
    limit.min(u32::MAX.into()) as usize
});

/// How many sockets may be accepted at once.
pub(crate) fn for_sockets() -> usize {
    LIMIT.saturating_sub(reserved()).max(2)
}

/// How many files the store may keep open for reading.
pub(crate) fn for_store_cache() -> usize {
    reserved() / 3
}

fn reserved() -> usize {
    (*LIMIT / 4).clamp(LEAST_RESERVED, MOST_RESERVED)
}
