//! A QUIC link that waits to hear why its peer has ended it.

use std::{
    collections::VecDeque,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use quinn::{Connection, ConnectionError};
use syncmux_bus::{Close, Frame};
use tokio::time::timeout;

use super::{link::Quic, peer::their_close};
use crate::transport::{Ended, Link};

/// How long after the end of its stream a peer gets to say why. A gateway takes 250 ms and a
/// round trip.
const CLOSE_TIME: Duration = Duration::from_secs(5);

pub(in crate::transport) struct Attentive {
    link: Quic,
    /// Polled once the stream has ended, which is before the peer says why.
    farewell: BoxFuture<'static, Option<Close>>,
    has_stream_ended: bool,
    pub(in crate::transport) peer_close: Option<Close>,
}

impl Attentive {
    pub(super) fn new(link: Quic, farewell: BoxFuture<'static, Option<Close>>) -> Self {
        Self { link, farewell, has_stream_ended: false, peer_close: None }
    }
}

impl Link for Attentive {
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
pub(super) async fn farewell(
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
