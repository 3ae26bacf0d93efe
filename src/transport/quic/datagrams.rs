//! A connection's datagrams, both ways.

use std::{
    mem,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use quinn::{Connection, SendDatagramError};
use wtransport::{
    SessionId,
    proto::{datagram::Datagram, ids::QStreamId},
};

use crate::transport::rate::Rate;

/// Fits QUIC's smallest packet, so it holds on every path and through every change of path.
const DATAGRAM_BYTES: usize = 1100;

pub(super) struct Datagrams {
    connection: Connection,
    /// On WebTransport each datagram starts with its session.
    session: Option<QStreamId>,
    size: usize,
    incoming: BoxStream<'static, Bytes>,
    /// The datagram that waits for space in the send buffer.
    waiting: Option<BoxFuture<'static, Result<(), SendDatagramError>>>,
    has_warned: bool,
}

impl Datagrams {
    /// Raw QUIC's datagrams, if the peer takes any.
    pub(super) fn bare(connection: &Connection) -> Option<Self> {
        Self::new(connection, None)
    }

    /// A WebTransport session's datagrams, if the peer takes any.
    pub(super) fn in_session(connection: &Connection, session: SessionId) -> Option<Self> {
        Self::new(connection, Some(QStreamId::from_session_id(session)))
    }

    fn new(connection: &Connection, session: Option<QStreamId>) -> Option<Self> {
        let header = session.map_or(0, Datagram::header_size);
        let size = connection.max_datagram_size()?.checked_sub(header)?.min(DATAGRAM_BYTES);
        let incoming = stream::unfold(connection.clone(), async |connection| {
            Some((connection.read_datagram().await.ok()?, connection))
        });
        let (connection, incoming) = (connection.clone(), incoming.fuse().boxed());
        Some(Self { connection, session, size, incoming, waiting: None, has_warned: false })
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// It stays pending once the connection is over: the stream reports that, after its frames.
    pub(super) fn poll_recv(&mut self, task: &mut Context<'_>, rate: &mut Rate) -> Poll<Bytes> {
        while rate.poll_ready(task).is_ready()
            && let Some(bytes) = ready!(self.incoming.poll_next_unpin(task))
        {
            rate.spend(1);
            // A copy, because a room may keep it and it shares a buffer with other packets.
            let payload = match (self.session, Datagram::read(&bytes)) {
                (None, _) => Bytes::copy_from_slice(&bytes),
                (Some(ours), Ok(datagram)) if datagram.qstream_id() == ours => {
                    Bytes::copy_from_slice(datagram.payload())
                }
                _ => continue,
            };
            return Poll::Ready(payload);
        }
        Poll::Pending
    }

    /// Ready once the last datagram is in the send buffer, so that another may be sent.
    pub(super) fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<()> {
        if let Some(waiting) = &mut self.waiting {
            let sent = ready!(waiting.poll_unpin(task));
            self.waiting = None;
            self.note(sent);
        }
        Poll::Ready(())
    }

    pub(super) fn send(&mut self, payload: Bytes) {
        let bytes = self.session.map_or(payload.clone(), |session| {
            let datagram = Datagram::new(session, &payload);
            let mut bytes = vec![0; datagram.write_size()];
            datagram.write(&mut bytes).expect("the buffer has the datagram's size");
            bytes.into()
        });
        if payload.len() > self.size {
            // It might be taken now and dropped in silence later, when the path narrows.
            self.note(Err(SendDatagramError::TooLarge));
        } else if bytes.len() < self.connection.datagram_send_buffer_space() {
            self.note(self.connection.send_datagram(bytes));
        } else {
            let connection = self.connection.clone();
            self.waiting = Some(async move { connection.send_datagram_wait(bytes).await }.boxed());
        }
    }

    /// Logs a datagram that could not be sent: a connection's first as a warning.
    fn note(&mut self, sent: Result<(), SendDatagramError>) {
        let error = match sent {
            Ok(()) | Err(SendDatagramError::ConnectionLost(_)) => return,
            Err(error) => error,
        };
        let (peer, limit) = (self.connection.remote_address(), self.size);
        if mem::replace(&mut self.has_warned, true) {
            tracing::debug!(%peer, limit, %error, "dropped a datagram");
        } else {
            tracing::warn!(%peer, limit, %error, "dropped a datagram");
        }
    }
}
