//! What the system says of this process. A figure that it does not give is left out.

use std::fs;

use prometheus_client::registry::Registry;

use super::gauge;

pub(super) fn register(registry: &mut Registry) {
    let open = fs::read_dir("/proc/self/fd").ok().map(Iterator::count);
    for (name, help, value) in [
        ("process_resident_memory_bytes", "Resident memory", resident_bytes()),
        ("process_open_fds", "Open file descriptors", open),
        ("process_max_fds", "The limit on file descriptors", descriptor_limit()),
    ] {
        value.inspect(|&value| gauge(registry, name, help, value));
    }
}

fn resident_bytes() -> Option<usize> {
    Some(number_after("/proc/self/status", "VmRSS:")? << 10)
}

fn descriptor_limit() -> Option<usize> {
    number_after("/proc/self/limits", "Max open files")
}

fn number_after(path: &str, label: &str) -> Option<usize> {
    fs::read_to_string(path).ok()?.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}
