//! The server side of the three transports with no gateway behind it: any path, and anyone.

use std::{io, net::SocketAddr, sync::Arc, time::Instant};

use http_body_util::Full;
use hyper::{
    Request, Response, StatusCode,
    body::{Bytes, Incoming},
    header::SEC_WEBSOCKET_PROTOCOL,
    server::conn::http1,
    service::service_fn,
    upgrade,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Mutex as AsyncMutex, mpsc},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{AnyLink, WebSocket, accept_websocket, quic, tcp, tls::Certificate};
use crate::{config::Limits, connection::Transport};

/// How many handshakes may be under way, and how many links may wait to be taken. This serves one
/// client, and the rest is for strays.
const PENDING: usize = 64;

/// One port, on TCP without TLS and on UDP with a certificate of its own.
pub(crate) struct Acceptor {
    pub(crate) address: SocketAddr,
    /// The certificate's hash, in hex.
    pub(crate) sha256: String,
    pub(crate) opened: Instant,
    arrivals: AsyncMutex<mpsc::Receiver<Arrival>>,
    _listening: AbortOnDropHandle<()>,
}

/// A link that has not been read yet.
pub(crate) struct Arrival {
    pub(crate) link: AnyLink,
    pub(crate) transport: Transport,
    /// As it was sent, without the query.
    pub(crate) path: String,
    /// A WebSocket's subprotocols.
    pub(crate) offered: Vec<String>,
    /// When its handshake began.
    pub(crate) since: Instant,
}

#[derive(Clone, Copy)]
struct Terms {
    subprotocol: Option<&'static str>,
    limits: Limits,
}

impl Acceptor {
    /// A WebSocket gets `subprotocol` if it offers that, and else the first that it offers.
    pub(crate) fn bind(
        address: SocketAddr,
        subprotocol: Option<&'static str>,
        limits: Limits,
    ) -> io::Result<Self> {
        let opened = Instant::now();
        let (tcp, udp) = super::bind(address)?;
        let (address, certificate) = (tcp.local_addr()?, Arc::new(Certificate::temporary()));
        let quic = quic::Listener::new(udp, &certificate, &limits)?;
        let (arrived, arrivals) = mpsc::channel(PENDING);
        let listening = tokio::spawn(listen(tcp, quic, Terms { subprotocol, limits }, arrived));
        Ok(Self {
            address,
            sha256: certificate.sha256(),
            opened,
            arrivals: arrivals.into(),
            _listening: AbortOnDropHandle::new(listening),
        })
    }

    pub(crate) async fn next(&self) -> Option<Arrival> {
        self.arrivals.lock().await.recv().await
    }
}

async fn listen(
    tcp: TcpListener,
    quic: quic::Listener,
    terms: Terms,
    arrived: mpsc::Sender<Arrival>,
) {
    let (mut handshakes, time) = (JoinSet::new(), terms.limits.handshake_time);
    loop {
        let has_space = handshakes.len() < PENDING;
        tokio::select! {
            accepted = tcp.accept(), if has_space => match accepted {
                Ok((stream, _)) => _ = handshakes.spawn(timeout(time, open_websocket(stream, terms))),
                Err(_) => sleep(tcp::ACCEPT_PAUSE).await,
            },
            Some(incoming) = quic.0.accept(), if has_space => {
                handshakes.spawn(timeout(time, open_quic(incoming, terms)));
            }
            Some(ended) = handshakes.join_next() => {
                if let Ok(Ok(Some(arrival))) = ended {
                    let _dropped_if_full = arrived.try_send(arrival);
                }
            }
        }
    }
}

async fn open_quic(incoming: quinn::Incoming, terms: Terms) -> Option<Arrival> {
    let since = Instant::now();
    let (transport, mut path, link) = quic::open_any_path(incoming, &terms.limits).await.ok()?;
    path.truncate(path.find('?').unwrap_or(path.len()));
    Some(Arrival { link: AnyLink::quic(link), transport, path, offered: Vec::new(), since })
}

async fn open_websocket(stream: TcpStream, terms: Terms) -> Option<Arrival> {
    let since = Instant::now();
    tcp::tune(&stream).ok()?;
    let accepted = Mutex::new(None);
    let respond = |request: Request<Incoming>| {
        let offered = offered(&request);
        let ours = offered.iter().find(|it| Some(it.as_str()) == terms.subprotocol);
        let chosen = ours.or(offered.first()).cloned();
        let response =
            match accept_websocket(&request, chosen.as_deref()) {
                Ok(response) => {
                    *accepted.lock() = Some((request, offered, chosen));
                    Ok(response)
                }
                Err(error) => Response::builder().status(StatusCode::UPGRADE_REQUIRED).body(
                    Full::<Bytes>::from(format!("this port takes only WebSocket: {error}\n")),
                ),
            };
        std::future::ready(response)
    };
    let mut http = http1::Builder::new();
    let http = http.max_buf_size(tcp::HEADER_BYTES);
    http.serve_connection(TokioIo::new(stream), service_fn(respond)).with_upgrades().await.ok()?;

    let (request, offered, chosen) = accepted.into_inner()?;
    let path = request.uri().path().to_owned();
    let link = WebSocket::new(upgrade::on(request).await.ok()?, &terms.limits).await;
    let link = AnyLink::websocket(link, chosen);
    Some(Arrival { link, transport: Transport::WebSocket, path, offered, since })
}

fn offered(request: &Request<Incoming>) -> Vec<String> {
    let lines = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter().flat_map(|it| it.to_str());
    let names = lines.flat_map(|line| line.split(',')).map(str::trim);
    names.filter(|name| !name.is_empty()).map(str::to_owned).collect()
}
