//! The UDP port: WebTransport and raw QUIC, told apart by ALPN.

mod attentive;
pub(super) mod client;
mod datagrams;
mod framing;
mod handshake;
mod link;
mod peer;
#[cfg(test)]
mod tests;
mod webtransport;

use std::{convert::Infallible, future::pending, io, net::UdpSocket, sync::Arc, time::Duration};

use quinn::{
    Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig, VarInt,
    crypto::rustls::QuicServerConfig,
};
use syncmux_bus::Close;
use tokio::{sync::Semaphore, time::timeout};
use wtransport::tls::WEBTRANSPORT_ALPN;

use super::tls::Certificate;
use crate::{config::Limits, gateway::Gateway};
pub(super) use attentive::Attentive;
pub(super) use handshake::open_any_path;

/// The ALPN of raw QUIC.
pub(crate) const ALPN: &str = "syncmux/1";

/// A client needs two each way at most: HTTP/3 takes one bidirectional and three unidirectional.
const STREAMS: u32 = 8;

/// How much of its stream a peer may send unread, and we may send unconfirmed. At a round trip of
/// 100 ms this allows 20 MiB a second.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;

/// Space beside a full stream for HTTP/3's own frames, such as a close.
const CONTROL_BYTES: u32 = 64 << 10;

/// Datagrams that wait to be read. Past this the oldest is dropped.
const DATAGRAMS_IN_BYTES: usize = 64 << 10;

/// Datagrams that wait to be sent. The rest wait in the outbox, where presence is coalesced.
const DATAGRAMS_OUT_BYTES: usize = 4 << 10;

/// All peers share one socket, whose default buffers drop packets in a burst. The system lowers
/// this to its own maximum.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// A quiet peer is pinged this often within the time that it may be silent.
const SILENCE_CHECKS: u32 = 5;

/// Anyone can send a first packet in another's name. Past this many handshakes with addresses that
/// are not proven, a client must first answer a Retry, which costs it a round trip and us nothing.
const UNPROVEN_HANDSHAKES: usize = 64;

/// First packets that wait to be looked at, and the bytes that may follow them meanwhile.
const WAITING_HANDSHAKES: usize = 4096;
const WAITING_BYTES: u64 = 16 << 20;

/// How long the last close packets get to leave when the gateway stops.
const FLUSH_TIME: Duration = Duration::from_millis(250);

pub(crate) struct Listener(pub(super) Endpoint);

impl Listener {
    pub(crate) fn new(
        socket: UdpSocket,
        certificate: &Arc<Certificate>,
        limits: &Limits,
    ) -> io::Result<Self> {
        let tls = certificate.server_config(&[WEBTRANSPORT_ALPN, ALPN.as_bytes()]);
        let crypto = QuicServerConfig::try_from(tls).map_err(io::Error::other)?;
        let mut config = ServerConfig::with_crypto(Arc::new(crypto));
        config.max_incoming(WAITING_HANDSHAKES).incoming_buffer_size_total(WAITING_BYTES);
        config.transport_config(Arc::new(transport_config(limits)));
        endpoint(socket, Some(config)).map(Self)
    }

    /// Accepts connections until it is dropped.
    pub(crate) async fn listen(&self, gateway: &Arc<Gateway>) -> Infallible {
        let unproven = Arc::new(Semaphore::new(UNPROVEN_HANDSHAKES));
        while let Some(incoming) = self.0.accept().await {
            tokio::task::consume_budget().await;
            let is_proven = incoming.remote_address_validated();
            let trust = Arc::clone(&unproven).try_acquire_owned().ok().filter(|_| !is_proven);
            let may_enter = is_proven || trust.is_some();
            match may_enter
                .then(|| gateway.admission.enter(incoming.remote_address().ip()))
                .flatten()
            {
                Some(pass) if is_proven || pass.refusal().is_none() => {
                    tokio::spawn(handshake::greet(incoming, trust, pass, Arc::clone(gateway)));
                }
                _ if is_proven => incoming.refuse(),
                _ => _ = incoming.retry(),
            }
        }
        tracing::error!("the UDP port has failed; only WebSocket is served until a restart");
        pending().await
    }

    /// Closes the connections that are left. Unlike on TCP, the kernel would tell them nothing.
    pub(crate) async fn stop(self, close: &Close) {
        self.0.close(close.code.into(), close.reason.as_bytes());
        let _either_way = timeout(FLUSH_TIME, self.0.wait_idle()).await;
    }
}

pub(super) fn endpoint(socket: UdpSocket, server: Option<ServerConfig>) -> io::Result<Endpoint> {
    let options = socket2::SockRef::from(&socket);
    // Some systems refuse a size past their maximum, and the default still works.
    let _ = options.set_recv_buffer_size(SOCKET_BUFFER_BYTES);
    let _ = options.set_send_buffer_size(SOCKET_BUFFER_BYTES);
    Endpoint::new(EndpointConfig::default(), server, socket, Arc::new(TokioRuntime))
}

pub(super) fn transport_config(limits: &Limits) -> TransportConfig {
    let silence = limits.silence_time.min(limits.quic_silence_time);
    // The first unanswered ping restarts the idle timer, so the two add up to `silence`.
    let ping = (silence / SILENCE_CHECKS).max(Duration::from_millis(1));
    let idle = VarInt::try_from((ping * (SILENCE_CHECKS - 1)).as_millis()).unwrap_or(VarInt::MAX);

    let mut config = TransportConfig::default();
    config
        .keep_alive_interval(Some(ping))
        .max_idle_timeout(Some(idle.into()))
        .max_concurrent_bidi_streams(STREAMS.into())
        .max_concurrent_uni_streams(STREAMS.into())
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window((STREAM_WINDOW_BYTES + CONTROL_BYTES).into())
        .send_window(STREAM_WINDOW_BYTES.into())
        .datagram_receive_buffer_size(Some(DATAGRAMS_IN_BYTES))
        .datagram_send_buffer_size(DATAGRAMS_OUT_BYTES);
    config
}
