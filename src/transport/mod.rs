//! Turns each kind of socket into one thing, a [`Link`]. Nothing here knows a sync protocol.

pub(crate) mod accept;
mod activity;
mod admission;
mod any_link;
pub(crate) mod dial;
mod port;
pub(crate) mod quic;
mod rate;
mod slicer;
pub(crate) mod tcp;
pub(crate) mod tls;
mod websocket;

use std::{
    collections::VecDeque,
    task::{Context, Poll},
    time::Duration,
};

use syncmux_bus::{Close, Frame};

pub(crate) use admission::{Admission, Pass};
pub(crate) use any_link::AnyLink;
pub(crate) use port::bind;
pub(crate) use websocket::{WebSocket, accept_websocket};

/// How long a peer past a limit on connections gets to ask, and again to take the answer.
const REFUSAL_TIME: Duration = Duration::from_secs(2);

/// Ordered frames to and from one peer. A link notices by itself when its peer has gone silent.
pub(crate) trait Link: Send + 'static {
    /// The largest datagram that is sure to fit, if the link has datagrams.
    fn datagram_size(&self) -> Option<usize> {
        None
    }

    fn poll_recv(&mut self, task: &mut Context<'_>) -> Poll<Result<Frame, Ended>>;

    /// Takes frames from the front of `frames`, in as few writes as it can. It is ready once all
    /// of them are with the kernel or the QUIC stack, whose buffers are bounded.
    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>>;

    /// Sends the `last` frames and the `close`, if one is owed, and hangs up. It waits for the
    /// peer to take them, so the caller sets a deadline.
    fn close(self, last: VecDeque<Frame>, close: Option<Close>) -> impl Future<Output = ()> + Send;
}

/// The connection is over. This is the close that the peer is owed, if it is there to hear one.
#[derive(Debug)]
pub(crate) struct Ended(pub(crate) Option<Close>);

impl Ended {
    pub(crate) fn with(code: u16, reason: impl Into<String>) -> Self {
        Self(Some(Close::new(code, reason)))
    }
}

/// Closes a link that has not been admitted.
pub(crate) async fn refuse(link: impl Link, close: Close) {
    let farewell = Box::pin(link.close(VecDeque::new(), Some(close)));
    let _either_way = tokio::time::timeout(REFUSAL_TIME, farewell).await;
}
