//! The TCP port: HTTP or HTTPS, of which some requests become WebSockets.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{REFUSAL_TIME, tls::Certificate};
use crate::{
    gateway::Gateway,
    http::{Http, Routes},
    seldom::Seldom,
};

/// Every client reconnects at once after a restart. The system lowers this to its own maximum.
const BACKLOG: u32 = 4096;

/// The pause after a failed accept. Being out of file descriptors passes, but not at once.
pub(super) const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// The most that a request's line and headers may take: space for cookies and a long token.
pub(super) const HEADER_BYTES: usize = 64 << 10;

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

pub(super) fn tune(stream: &TcpStream) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_BYTES)?;
    stream.set_nodelay(true)
}

/// Accepts connections until it is dropped.
pub(crate) async fn listen(
    listener: TcpListener,
    certificate: Option<&Arc<Certificate>>,
    routes: Routes,
    gateway: &Arc<Gateway>,
) -> Infallible {
    let tls = certificate.map(|own| TlsAcceptor::from(Arc::new(own.server_config(&[b"http/1.1"]))));
    let log = Seldom::new();
    loop {
        // Meanwhile newcomers wait in the kernel's backlog, which costs no file descriptor.
        gateway.admission.vacancy().await;
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            // That peer has left already, and the next need not wait for it.
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                if log.is_due() {
                    tracing::warn!(%error, "cannot accept connections");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let Some(pass) = gateway.admission.enter(peer.ip()) else { continue };
        let time = pass.refusal().map_or(Duration::MAX, |_| REFUSAL_TIME);
        let served =
            serve(stream, tls.clone(), routes.for_peer(peer.ip(), pass), Arc::clone(gateway));
        gateway.tasks.spawn(async move {
            if let Err(error) = timeout(time, served).await.unwrap_or_else(|late| Err(late.into()))
            {
                tracing::debug!(%peer, %error, "an HTTP connection failed");
            }
        });
    }
}

/// `limits.handshake_time` is for TLS, and again for each request's headers.
async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    http: Http,
    gateway: Arc<Gateway>,
) -> io::Result<()> {
    tune(&stream)?;
    let Some(tls) = tls else { return serve_http(stream, http, &gateway).await };
    let accepted = timeout(gateway.config.limits.handshake_time, accept_tls(stream, tls));
    let Some(stream) = gateway.stopping.run_until_cancelled(accepted).await else { return Ok(()) };
    serve_http(stream??, http, &gateway).await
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

async fn serve_http<S>(stream: S, http: Http, gateway: &Gateway) -> io::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(gateway.config.limits.handshake_time)
            .max_buf_size(HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), service_fn(|request| http.respond(request)))
            .with_upgrades()
    );
    tokio::select! {
        biased;
        served = &mut connection => return served.map_err(io::Error::other),
        () = gateway.stopping.cancelled() => connection.as_mut().graceful_shutdown(),
    }
    // It ends at once, unless a request is in flight.
    connection.await.map_err(io::Error::other)
}
