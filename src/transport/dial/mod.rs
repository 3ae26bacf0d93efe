//! The client side of the three transports: from a [`Url`] to a [`Link`](super::Link).

mod addresses;
mod failure;
mod quic;
#[cfg(test)]
mod tests;
mod trust;
mod url;
mod websocket;

use hyper::HeaderMap;
use syncmux_bus::Refusal;
use tokio::time::timeout;

use super::AnyLink;
use crate::{config::Limits, connection::Transport};
use failure::Failure;
use quic::Endpoints;
use trust::Tls;
pub(crate) use trust::Trust;
pub(crate) use url::Url;

/// Opens connections to servers that are all trusted in one way.
pub(crate) struct Dialer {
    tls: Tls,
    limits: Limits,
    endpoints: Endpoints,
}

impl Dialer {
    /// It opens no socket, and needs no runtime.
    pub(crate) fn new(trust: &Trust, limits: &Limits) -> Result<Self, String> {
        // A server speaks for all of a room's members, so a rate that suits one client is too low.
        let message_rate = limits.message_rate.max(Limits::default().message_rate);
        let limits = Limits { message_rate, message_burst: None, ..*limits };
        Ok(Self { tls: Tls::new(trust)?, limits, endpoints: Endpoints::default() })
    }

    /// A refusal is `Unavailable` if it may pass, and otherwise `Forbidden`. Only WebSocket has
    /// subprotocols. Raw QUIC has no answer to wait for: there a server refuses by closing the link.
    pub(crate) async fn connect(
        &self,
        url: &Url,
        headers: &HeaderMap,
        subprotocol: Option<&str>,
    ) -> Result<AnyLink, Refusal> {
        // Boxed, so that a caller does not carry this state for all of the connection's life.
        let opening = Box::pin(async {
            match url.transport() {
                Transport::WebSocket => websocket::open(self, url, headers, subprotocol).await,
                Transport::WebTransport => quic::open_session(self, url, headers).await,
                _ => quic::open_raw(self, url, headers).await,
            }
        });
        let late = |_| Err(Failure::passing("no answer within limits.handshake_time"));
        let opened = timeout(self.limits.handshake_time, opening).await.unwrap_or_else(late);
        opened.map_err(|failure| failure.into_refusal(url, headers))
    }
}
