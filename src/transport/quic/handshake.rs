//! From a first packet to a link and the path that it asks for.

use std::{
    convert::Infallible,
    future::{pending, poll_fn},
    net::IpAddr,
    sync::Arc,
};

use futures_util::{FutureExt, future::BoxFuture};
use hyper::{HeaderMap, StatusCode};
use quinn::{Connection, Incoming, crypto::rustls::HandshakeData};
use syncmux_bus::Close;
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Instant, timeout_at},
};

use super::{
    ALPN,
    attentive::{Attentive, farewell},
    datagrams::Datagrams,
    framing::{FrameReader, SizeLimit},
    link::{Lanes, Quic},
    peer::Peer,
    webtransport::{self, Request},
};
use crate::{
    config::Limits,
    connection::{self, Caller, Transport},
    front_ends::{self, Target},
    gateway::Gateway,
    transport::{self, Ended, Pass, REFUSAL_TIME},
};

/// Raw QUIC's first frame: space for a percent-encoded room name and a long token.
const PATH_SIZE: SizeLimit = SizeLimit { bytes: 16 << 10, name: "the 16 KiB that a path may take" };

/// A refusal closes with this plus its HTTP status.
const REFUSED: u16 = 4000;

/// Serves the connection if it gets as far as its stream within `limits.handshake_time`.
/// `trust` is held until the handshake has proven the peer's address.
pub(super) async fn greet(
    incoming: Incoming,
    trust: Option<OwnedSemaphorePermit>,
    pass: Pass,
    gateway: Arc<Gateway>,
) {
    let time = pass.refusal().map_or(gateway.config.limits.handshake_time, |_| REFUSAL_TIME);
    let deadline = Instant::now() + time;
    let address = incoming.remote_address();
    let connected = timeout_at(deadline, incoming).await;
    drop(trust);
    let mut peer = match connected.unwrap_or(Err(quinn::ConnectionError::TimedOut)) {
        Ok(connection) => Peer::new(connection),
        Err(error) => return tracing::debug!(peer = %address, ?error, "a QUIC handshake failed"),
    };

    let connection = peer.connection.clone();
    let opened = tokio::select! {
        biased;
        opened = timeout_at(deadline, open(&mut peer, &gateway)) => opened.unwrap_or_else(|_| {
            let late = || Close::new(Close::GOING_AWAY, "no stream within limits.handshake_time");
            Err(Ended(Some(pass.refusal().cloned().unwrap_or_else(late))))
        }),
        never = discard_datagrams(&connection) => match never {},
    };
    match opened {
        Ok((target, caller, lanes)) => {
            let link = Quic::new(peer, lanes, &gateway.config.limits);
            gateway.tasks.clone().spawn(async move {
                match pass.admit(caller.address) {
                    Ok(()) => connection::serve(gateway, target, caller, link).await,
                    Err(close) => transport::refuse(link, close).await,
                }
            });
        }
        Err(Ended(close)) => {
            tracing::debug!(peer = %address, ?close, "a QUIC connection ended before its stream");
            if let Some(close) = close {
                peer.close(close, async {}).await;
            }
        }
    }
}

/// Takes a connection for whatever path it asks, with no gateway behind it. The caller sets a
/// deadline.
pub(in crate::transport) async fn open_any_path(
    incoming: Incoming,
    limits: &Limits,
) -> Result<(Transport, String, Attentive), Ended> {
    let connection = incoming.await?;
    let mut peer = Peer::new(connection.clone());
    let (transport, path, lanes, close) = if is_raw(&connection) {
        let (path, lanes) = open_raw(&connection).await?;
        (Transport::Quic, path, lanes, pending().boxed())
    } else {
        let has_datagrams = webtransport::exchange_settings(&mut peer).await?;
        let request = Request::read(&connection).await?;
        let session = request.session.as_ref();
        let path = session.map_err(|_| webtransport::fault("not WebTransport"))?.path().to_owned();
        let (lanes, close) = accept_session(&mut peer, request, has_datagrams).await?;
        (Transport::WebTransport, path, lanes, close)
    };
    let link = Attentive::new(Quic::new(peer, lanes, limits), farewell(connection, close).boxed());
    Ok((transport, path, link))
}

async fn open(peer: &mut Peer, gateway: &Gateway) -> Result<(Target, Caller, Lanes), Ended> {
    if !is_raw(&peer.connection) {
        return open_session(peer, gateway).await;
    }
    let (path, lanes) = open_raw(&peer.connection).await?;
    let address = peer.connection.remote_address().ip();
    let target = resolve(&path).ok_or_else(|| refusal(StatusCode::NOT_FOUND, unknown_path()))?;
    Ok((target, Caller::new(Transport::Quic, address, &path, HeaderMap::new()), lanes))
}

/// If not, it is HTTP/3: TLS has refused all but the two that are offered.
fn is_raw(connection: &Connection) -> bool {
    let handshake = connection.handshake_data().and_then(|data| data.downcast().ok());
    let alpn = handshake.and_then(|data: Box<HandshakeData>| data.protocol);
    alpn.is_some_and(|alpn| alpn == ALPN.as_bytes())
}

/// Returns the path and query too.
async fn open_raw(connection: &Connection) -> Result<(String, Lanes), Ended> {
    let (send, mut recv) = connection.accept_bi().await?;
    let mut reader = FrameReader::new(PATH_SIZE);
    let path = poll_fn(|task| reader.poll_frame(task, &mut recv)).await?;
    let path = str::from_utf8(&path).unwrap_or_default().to_owned();
    let datagrams = Datagrams::bare(connection);
    Ok((path, Lanes { send, recv, datagrams, session_end: pending().boxed() }))
}

async fn open_session(
    peer: &mut Peer,
    gateway: &Gateway,
) -> Result<(Target, Caller, Lanes), Ended> {
    let has_datagrams = webtransport::exchange_settings(peer).await?;
    let mut request = Request::read(&peer.connection).await?;
    let (target, caller) = match admit(&request, peer.connection.remote_address().ip(), gateway) {
        Ok(admitted) => admitted,
        Err((status, cause)) => {
            request.refuse(status, &cause).await?;
            return Err(refusal(status, cause));
        }
    };
    let (lanes, _their_close) = accept_session(peer, request, has_datagrams).await?;
    Ok((target, caller, lanes))
}

/// Returns a future for the peer's close of the session too.
async fn accept_session(
    peer: &mut Peer,
    request: Request,
    has_datagrams: bool,
) -> Result<(Lanes, BoxFuture<'static, Option<Close>>), Ended> {
    let (session, close) = request.accept(peer).await?;
    let (send, recv) = webtransport::accept_stream(&peer.connection, session).await?;
    let datagrams =
        has_datagrams.then(|| Datagrams::in_session(&peer.connection, session)).flatten();
    let close = close.shared();
    let session_end = close.clone().map(drop).boxed();
    Ok((Lanes { send, recv, datagrams, session_end }, close.boxed()))
}

fn admit(
    request: &Request,
    address: IpAddr,
    gateway: &Gateway,
) -> Result<(Target, Caller), (StatusCode, String)> {
    let session = request.session.as_ref().map_err(|fault| {
        (StatusCode::BAD_REQUEST, format!("HTTP/3 serves only WebTransport here: {fault}"))
    })?;
    let admitted = gateway.admit_origin(session.origin().map(str::as_bytes));
    admitted.map_err(|refusal| (StatusCode::FORBIDDEN, refusal.detail))?;
    let target = resolve(session.path()).ok_or_else(|| (StatusCode::NOT_FOUND, unknown_path()))?;
    let header =
        |(name, value): (&String, &String)| Some((name.parse().ok()?, value.parse().ok()?));
    let headers = session.headers().as_ref().iter().filter_map(header).collect();
    let address = gateway.config.trusted_proxies.client(address, &headers);
    Ok((target, Caller::new(Transport::WebTransport, address, session.path(), headers)))
}

fn resolve(path_and_query: &str) -> Option<Target> {
    front_ends::resolve(path_and_query.split_once('?').map_or(path_and_query, |(path, _)| path))
}

fn unknown_path() -> String {
    let paths: Vec<_> = front_ends::all().map(front_ends::shown_path).collect();
    format!("unknown path; syncmux serves {}", paths.join(", "))
}

fn refusal(status: StatusCode, cause: String) -> Ended {
    Ended::with(REFUSED + status.as_u16(), cause)
}

/// A datagram that comes before the stream must not be read as if it came after the first frame.
async fn discard_datagrams(connection: &Connection) -> Infallible {
    while connection.read_datagram().await.is_ok() {
        // Gives the stream its turn, so that what follows it is kept.
        tokio::task::yield_now().await;
    }
    // The connection is over, but its stream may still hold frames.
    pending().await
}
