//! The client's end of a QUIC connection: from a finished TLS handshake to a link.

use std::{
    collections::VecDeque,
    future::{pending, poll_fn},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use hyper::StatusCode;
use quinn::{Connection, ConnectionError, RecvStream};
use syncmux_bus::{Close, Frame};
use tokio::time::timeout;
use wtransport::proto::{
    frame::{Frame as Http3Frame, FrameKind},
    headers::Headers,
};

use super::{
    datagrams::Datagrams,
    link::{Lanes, Quic},
    peer::{Peer, their_close},
    webtransport::{self, fault, read_frame, write_frame},
};
use crate::{
    config::Limits,
    transport::{Ended, Link, REFUSAL_TIME},
};

/// How long after the end of its stream a server gets to say why. A gateway takes 250 ms and a
/// round trip.
const CLOSE_TIME: Duration = Duration::from_secs(5);

pub(in crate::transport) struct Client {
    link: Quic,
    /// Polled once the stream has ended, which is before the server says why.
    farewell: BoxFuture<'static, Option<Close>>,
    has_stream_ended: bool,
    pub(in crate::transport) peer_close: Option<Close>,
}

/// Why there is no link.
pub(in crate::transport) enum Unopened {
    /// The status, and the start of the body.
    Answered(StatusCode, Bytes),
    Closed(Close),
    /// The server has broken HTTP/3 in this way.
    Fault(String),
    Lost,
}

impl Client {
    /// Raw QUIC has no answer to its path, so a refusal shows only as the link's close.
    pub(in crate::transport) async fn raw(
        connection: Connection,
        path_and_query: String,
        limits: &Limits,
    ) -> Result<Self, Unopened> {
        let opened = async {
            let (send, recv) = connection.open_bi().await?;
            let datagrams = Datagrams::bare(&connection);
            let lanes = Lanes { send, recv, datagrams, session_end: pending().boxed() };
            let mut link = Quic::new(Peer::new(connection.clone()), lanes, limits);
            let mut path = VecDeque::from([Frame::Binary(path_and_query.into())]);
            poll_fn(|task| link.poll_send(task, &mut path)).await.map(|()| link)
        };
        match opened.await {
            Ok(link) => Ok(Self::new(link, farewell(connection, pending()).boxed())),
            Err(ended) => Err(explain(ended, connection).await),
        }
    }

    /// Asks for a WebTransport session, and opens its stream.
    pub(in crate::transport) async fn session(
        connection: Connection,
        request: Headers,
        limits: &Limits,
    ) -> Result<Self, Unopened> {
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
        Ok(Self::new(Quic::new(peer, lanes, limits), farewell(connection, close).boxed()))
    }

    fn new(link: Quic, farewell: BoxFuture<'static, Option<Close>>) -> Self {
        Self { link, farewell, has_stream_ended: false, peer_close: None }
    }
}

impl Link for Client {
    fn datagram_size(&self) -> Option<usize> {
        self.link.datagram_size()
    }

    fn poll_recv(&mut self, task: &mut Context<'_>) -> Poll<Result<Frame, Ended>> {
        if !self.has_stream_ended {
            match ready!(self.link.poll_recv(task)) {
                Err(Ended(None | Some(Close { code: Close::NORMAL, .. }))) => {
                    self.has_stream_ended = true;
                }
                frame_or_fault => return Poll::Ready(frame_or_fault),
            }
        }
        self.peer_close = ready!(self.farewell.poll_unpin(task));
        Poll::Ready(Err(Ended(None)))
    }

    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>> {
        self.link.poll_send(task, frames)
    }

    async fn close(self, last: VecDeque<Frame>, close: Option<Close>) {
        self.link.close(last, close).await;
    }
}

/// The code and reason of the session's close, or else of the connection's.
async fn farewell(
    connection: Connection,
    session_end: impl Future<Output = Option<Close>>,
) -> Option<Close> {
    let said = async {
        tokio::select! {
            biased;
            Some(close) = session_end => Some(close),
            error = connection.closed() => match error {
                ConnectionError::ApplicationClosed(close) => {
                    Some(their_close(close.error_code.into_inner(), &close.reason))
                }
                _ => None,
            },
        }
    };
    timeout(CLOSE_TIME, said).await.ok()?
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
