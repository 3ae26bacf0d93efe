//! The client's end of a QUIC connection: from a finished TLS handshake to a link.

use std::{
    collections::VecDeque,
    future::{pending, poll_fn},
};

use bytes::Bytes;
use futures_util::FutureExt;
use hyper::StatusCode;
use quinn::{Connection, RecvStream};
use syncmux_bus::{Close, Frame};
use tokio::time::timeout;
use wtransport::proto::{
    frame::{Frame as Http3Frame, FrameKind},
    headers::Headers,
};

use super::{
    attentive::{Attentive, farewell},
    datagrams::Datagrams,
    link::{Lanes, Quic},
    peer::Peer,
    webtransport::{self, fault, read_frame, write_frame},
};
use crate::{
    config::Limits,
    transport::{Ended, Link, REFUSAL_TIME},
};

/// Why there is no link.
pub(in crate::transport) enum Unopened {
    /// The status, and the start of the body.
    Answered(StatusCode, Bytes),
    Closed(Close),
    /// The server has broken HTTP/3 in this way.
    Fault(String),
    Lost,
}

/// Raw QUIC has no answer to its path, so a refusal shows only as the link's close.
pub(in crate::transport) async fn raw(
    connection: Connection,
    path_and_query: String,
    limits: &Limits,
) -> Result<Attentive, Unopened> {
    let opened = async {
        let (send, recv) = connection.open_bi().await?;
        let datagrams = Datagrams::bare(&connection);
        let lanes = Lanes { send, recv, datagrams, session_end: pending().boxed() };
        let mut link = Quic::new(Peer::new(connection.clone()), lanes, limits);
        let mut path = VecDeque::from([Frame::Binary(path_and_query.into())]);
        poll_fn(|task| link.poll_send(task, &mut path)).await.map(|()| link)
    };
    match opened.await {
        Ok(link) => Ok(Attentive::new(link, farewell(connection, pending()).boxed())),
        Err(ended) => Err(explain(ended, connection).await),
    }
}

/// Asks for a WebTransport session, and opens its stream.
pub(in crate::transport) async fn session(
    connection: Connection,
    request: Headers,
    limits: &Limits,
) -> Result<Attentive, Unopened> {
    let mut peer = Peer::new(connection.clone());
    let opened = async {
        let has_datagrams = webtransport::exchange_settings(&mut peer).await?;
        let (mut connect, mut answer) = connection.open_bi().await?;
        write_frame(&mut connect, request.generate_frame()).await?;
        let status = read_status(&mut answer).await?;
        if !status.is_success() {
            return Ok(Err(Unopened::Answered(status, read_body(&mut answer).await)));
        }
        let id = webtransport::session_id(&connect);
        peer.session = Some(connect);
        // This header shows the stream to the server, which may then speak first.
        let (mut send, recv) = connection.open_bi().await?;
        write_frame(&mut send, Http3Frame::new_webtransport(id)).await?;

        let datagrams = has_datagrams.then(|| Datagrams::in_session(&connection, id)).flatten();
        let close = webtransport::session_end(answer).boxed().shared();
        let session_end = close.clone().map(drop).boxed();
        Ok(Ok((Lanes { send, recv, datagrams, session_end }, close)))
    };
    let (lanes, close) = match opened.await {
        Ok(answered) => answered?,
        Err(ended) => return Err(explain(ended, connection).await),
    };
    Ok(Attentive::new(Quic::new(peer, lanes, limits), farewell(connection, close).boxed()))
}

async fn explain(Ended(fault): Ended, connection: Connection) -> Unopened {
    match fault {
        Some(fault) => Unopened::Fault(fault.reason),
        None => farewell(connection, pending()).await.map_or(Unopened::Lost, Unopened::Closed),
    }
}

async fn read_status(answer: &mut RecvStream) -> Result<StatusCode, Ended> {
    loop {
        let frame = read_frame(answer).await?;
        if !matches!(frame.kind(), FrameKind::Headers) {
            return Err(fault("the answer does not start with HEADERS"));
        }
        let headers = Headers::with_frame(&frame).map_err(|_| fault("bad QPACK in the answer"))?;
        let status = headers.get(":status").and_then(|status| status.parse::<StatusCode>().ok());
        let status = status.ok_or_else(|| fault("the answer has no status"))?;
        if !status.is_informational() {
            return Ok(status);
        }
    }
}

async fn read_body(answer: &mut RecvStream) -> Bytes {
    match timeout(REFUSAL_TIME, read_frame(answer)).await {
        Ok(Ok(frame)) if matches!(frame.kind(), FrameKind::Data) => frame.payload().to_vec().into(),
        _ => Bytes::new(),
    }
}
