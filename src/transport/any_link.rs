//! A connection on any transport, for those who need to know how its peer has ended it.

use std::{
    collections::VecDeque,
    task::{Context, Poll, ready},
};

use syncmux_bus::{Close, Frame};

use super::{Ended, Link, WebSocket, quic::Attentive};

/// Its end is reported by reading, after every frame that the peer has sent. What is sent to a
/// peer that has gone is dropped.
pub(crate) struct AnyLink {
    link: Kind,
    subprotocol: Option<String>,
    has_ended: bool,
}

enum Kind {
    WebSocket(Box<WebSocket>),
    Quic(Box<Attentive>),
}

impl AnyLink {
    pub(super) fn websocket(link: WebSocket, subprotocol: Option<String>) -> Self {
        Self { link: Kind::WebSocket(link.into()), subprotocol, has_ended: false }
    }

    pub(super) fn quic(link: Attentive) -> Self {
        Self { link: Kind::Quic(link.into()), subprotocol: None, has_ended: false }
    }

    /// How the peer has ended the link, once reading has reported the end. There is none if the
    /// peer has just vanished.
    pub(crate) fn peer_close(&self) -> Option<Close> {
        match &self.link {
            Kind::WebSocket(link) => link.peer_close.clone(),
            Kind::Quic(link) => link.peer_close.clone(),
        }
    }

    /// The one that a WebSocket server has chosen.
    pub(crate) fn subprotocol(&self) -> Option<&str> {
        self.subprotocol.as_deref()
    }
}

impl Link for AnyLink {
    fn datagram_size(&self) -> Option<usize> {
        match &self.link {
            Kind::WebSocket(link) => link.datagram_size(),
            Kind::Quic(link) => link.datagram_size(),
        }
    }

    fn poll_recv(&mut self, task: &mut Context<'_>) -> Poll<Result<Frame, Ended>> {
        if self.has_ended {
            return Poll::Ready(Err(Ended(None)));
        }
        let polled = match &mut self.link {
            Kind::WebSocket(link) => {
                let polled = link.poll_recv(task);
                if polled.is_pending() {
                    // A ping that is due goes out even if the caller only reads.
                    let _reading_will_tell = link.poll_send(task, &mut VecDeque::new());
                }
                polled
            }
            Kind::Quic(link) => link.poll_recv(task),
        };
        self.has_ended = matches!(polled, Poll::Ready(Err(_)));
        polled
    }

    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>> {
        match &mut self.link {
            Kind::WebSocket(link) => {
                if ready!(link.poll_send(task, frames)).is_err() {
                    frames.clear();
                }
                Poll::Ready(Ok(()))
            }
            Kind::Quic(link) => link.poll_send(task, frames),
        }
    }

    async fn close(self, last: VecDeque<Frame>, close: Option<Close>) {
        match self.link {
            Kind::WebSocket(link) => link.close(last, close).await,
            Kind::Quic(link) => link.close(last, close).await,
        }
    }
}
