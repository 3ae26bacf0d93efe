//! syncmux: one relay gateway for unlike sync clients. `docs/architecture.md` is the map.

mod api;
mod auth;
mod bridge;
mod catalog;
mod cli;
mod cluster;
mod config;
mod conform;
mod connection;
mod console;
mod content;
mod convoy;
mod descriptors;
mod document;
mod drain;
mod front_ends;
mod gateway;
mod http;
mod logging;
mod metrics;
mod presence;
mod room;
mod route;
mod router;
mod seldom;
mod store;
mod transport;
mod webhook;

/// Under glibc's allocator, memory goes on growing while rooms come and go.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::run()
}
