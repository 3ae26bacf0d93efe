//! The TCP port: HTTP or HTTPS, of which some requests become WebSockets.

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::tls::Certificate;
use crate::http::Http;

/// Every client reconnects at once after a restart. The system lowers this to its own maximum.
const BACKLOG: u32 = 4096;

/// The pause after a failed accept. Being out of file descriptors passes, but not at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// The most that a request's line and headers may take: space for cookies and a long token.
const HEADER_BYTES: usize = 64 << 10;

/// How much the kernel may hold unsent. The rest waits in the outbox, where presence is coalesced.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 32 << 10;

/// The first byte of every TLS connection.
const TLS_HANDSHAKE: u8 = 0x16;

/// The answer to plain HTTP on a TLS port, where an alert would tell its author nothing.
const USE_TLS: &str =
    "HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nthis port needs https:// or wss://\n";

pub(super) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Lets a restart take the port at once. On Windows it would let two processes share it.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Accepts connections until it is dropped. `deadline` is for TLS, and again for HTTP's headers.
pub(crate) async fn listen(
    listener: TcpListener,
    certificate: Option<&Arc<Certificate>>,
    http: Http,
    deadline: Duration,
) -> Infallible {
    let tls = certificate.map(|own| TlsAcceptor::from(Arc::new(own.server_config(&[b"http/1.1"]))));
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let served = serve(stream, tls.clone(), http.for_address(peer.ip()), deadline);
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

async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    http: Http,
    deadline: Duration,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES)?;

    let Some(tls) = tls else { return serve_http(stream, http, deadline).await };
    let stream = timeout(deadline, accept_tls(stream, tls)).await??;
    serve_http(stream, http, deadline).await
}

async fn accept_tls(mut stream: TcpStream, tls: TlsAcceptor) -> io::Result<TlsStream<TcpStream>> {
    let mut first = [TLS_HANDSHAKE];
    stream.peek(&mut first).await?;
    if first == [TLS_HANDSHAKE] {
        return tls.accept(stream).await;
    }
    stream.write_all(USE_TLS.as_bytes()).await?;
    stream.shutdown().await?;
    // Hanging up on unread data would reset the connection, and the answer with it.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Err(io::Error::other("the client does not speak TLS"))
}

async fn serve_http<S>(stream: S, http: Http, deadline: Duration) -> io::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(deadline)
        .max_buf_size(HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service_fn(|request| http.respond(request)))
        .with_upgrades()
        .await
        .map_err(io::Error::other)
}
