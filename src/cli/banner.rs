//! What `syncmux serve` prints once it is listening.

use std::net::SocketAddr;

use crate::{front_ends, transport::quic};

pub(super) fn banner(address: SocketAddr, has_tls: bool) -> String {
    let line = |name: &str, place: String| format!("  {name:<16} {place}\n");
    let secure = if has_tls { "s" } else { "" };

    let mut banner = format!("syncmux listening on {address}\n");
    for end in front_ends::all() {
        let path = front_ends::shown_path(end);
        banner += &line(end.client(), format!("ws{secure}://{address}{path}"));
    }
    banner += "the same paths over UDP\n";
    banner += &line("WebTransport", format!("https://{address}"));
    banner += &line("QUIC", format!("{address} with ALPN {}", quic::ALPN));
    banner + &line("certificate hash", format!("http{secure}://{address}/api/cert"))
}
