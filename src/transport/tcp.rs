//! The TCP port: HTTP, of which some requests become WebSockets.

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::{gateway::Gateway, http::Http};

/// Every client reconnects at once after a restart. The system lowers this to its own maximum.
const BACKLOG: u32 = 4096;

/// The pause after a failed accept. Being out of file descriptors passes, but not at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// The most that a request's line and headers may take: space for cookies and a long token.
const HEADER_BYTES: usize = 64 << 10;

/// How much the kernel may hold unsent. The rest waits in the outbox, where presence is coalesced.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 32 << 10;

pub(crate) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Lets a restart take the port at once. On Windows it would let two processes share it.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Accepts connections until it is dropped.
pub(crate) async fn listen(listener: TcpListener, gateway: Arc<Gateway>) -> Infallible {
    let http = Http::new(Arc::clone(&gateway));
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let deadline = gateway.config.limits.handshake_time;
                let served = serve(stream, http.clone(), deadline);
                tokio::spawn(async move {
                    if let Err(error) = served.await {
                        tracing::debug!(%peer, %error, "an HTTP connection failed");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn serve(stream: TcpStream, http: Http, deadline: Duration) -> io::Result<()> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES)?;

    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(deadline)
        .max_buf_size(HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service_fn(|request| http.respond(request)))
        .with_upgrades()
        .await
        .map_err(io::Error::other)
}
