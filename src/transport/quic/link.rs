//! One bidirectional stream and the datagrams beside it, as a [`Link`].

use std::{
    collections::VecDeque,
    future::poll_fn,
    mem,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use quinn::{Connection, ConnectionError, RecvStream, SendStream, VarInt, WriteError};
use syncmux_bus::{Close, Frame};

use super::{
    datagrams::Datagrams,
    framing::{FrameReader, FrameWriter, SizeLimit},
    peer::Peer,
};
use crate::{
    config::Limits,
    transport::{Ended, Link, rate::Rate},
};

/// The close of a session travels on another stream, and can overtake the last frames.
const LAST_FRAMES_TIME: Duration = Duration::from_millis(100);

/// H3_REQUEST_REJECTED, with which every stream after the first is reset.
const STREAM_REFUSED: VarInt = VarInt::from_u32(0x10b);

pub(super) struct Quic {
    // First, so that the connection closes with its code before the streams end without one.
    peer: Peer,
    input: Input,
    output: Output,
    rate: Rate,
}

/// What a handshake has opened.
pub(super) struct Lanes {
    pub(super) send: SendStream,
    pub(super) recv: RecvStream,
    pub(super) datagrams: Option<Datagrams>,
    /// Resolves when the peer closes its WebTransport session.
    pub(super) session_end: BoxFuture<'static, ()>,
}

struct Input {
    stream: RecvStream,
    reader: FrameReader,
    /// The lanes take turns, so that neither starves the other. The stream goes first.
    datagram_is_next: bool,
    departure: BoxFuture<'static, ()>,
}

struct Output {
    stream: SendStream,
    writer: FrameWriter,
    datagrams: Option<Datagrams>,
}

impl Quic {
    pub(super) fn new(peer: Peer, lanes: Lanes, limits: &Limits) -> Self {
        let Lanes { send, recv, datagrams, session_end } = lanes;
        let (connection, stopped) = (peer.connection.clone(), send.stopped());
        let stream_rate = Rate::new(limits);
        let departure = async move {
            tokio::select! {
                () = session_end => {}
                _ = stopped => {}
                () = refuse_streams(&connection, stream_rate) => {}
            }
            tokio::time::sleep(LAST_FRAMES_TIME).await;
        };
        let limit = SizeLimit { bytes: limits.frame_size(), name: limits.frame_size_key() };
        let (reader, departure) = (FrameReader::new(limit), departure.boxed());
        Self {
            peer,
            rate: Rate::new(limits),
            input: Input { stream: recv, reader, datagram_is_next: false, departure },
            output: Output { stream: send, writer: FrameWriter::default(), datagrams },
        }
    }

    fn poll_datagram(&mut self, task: &mut Context<'_>) -> Poll<Frame> {
        let Some(datagrams) = &mut self.output.datagrams else { return Poll::Pending };
        datagrams.poll_recv(task, &mut self.rate).map(Frame::Datagram)
    }
}

impl Link for Quic {
    fn datagram_size(&self) -> Option<usize> {
        self.output.datagrams.as_ref().map(Datagrams::size)
    }

    fn poll_recv(&mut self, task: &mut Context<'_>) -> Poll<Result<Frame, Ended>> {
        ready!(self.rate.poll_ready(task));
        if mem::take(&mut self.input.datagram_is_next)
            && let Poll::Ready(datagram) = self.poll_datagram(task)
        {
            return Poll::Ready(Ok(datagram));
        }
        if let Poll::Ready(frame) = self.input.reader.poll_frame(task, &mut self.input.stream)? {
            self.rate.spend(1);
            self.input.datagram_is_next = true;
            return Poll::Ready(Ok(Frame::Binary(frame)));
        }
        if let Poll::Ready(datagram) = self.poll_datagram(task) {
            return Poll::Ready(Ok(datagram));
        }
        // Datagrams for no session may have used it up.
        ready!(self.rate.poll_ready(task));
        self.input.departure.poll_unpin(task).map(|()| Err(Ended(None)))
    }

    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>> {
        self.output.poll_send(task, frames)
    }

    async fn close(self, mut last: VecDeque<Frame>, close: Option<Close>) {
        let Some(close) = close else { return };
        let Self { peer, input: _open_to_the_end, mut output, .. } = self;
        // Closing the connection abandons what the peer has not confirmed.
        let last_words = async {
            let sent = poll_fn(|task| output.poll_send(task, &mut last)).await;
            if sent.is_ok() && output.stream.finish().is_ok() {
                let _either_way = output.stream.stopped().await;
            }
        };
        peer.close(close, last_words).await;
    }
}

impl Output {
    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>> {
        loop {
            if ready!(self.writer.poll_flush(task, &mut self.stream)).is_err() {
                // The peer has left. Reading reports that, after all that it sent before.
                self.writer = FrameWriter::default();
                frames.clear();
            }
            if let Some(datagrams) = &mut self.datagrams {
                ready!(datagrams.poll_ready(task));
            }
            match (frames.front_mut(), &mut self.datagrams) {
                (None, _) => return Poll::Ready(Ok(())),
                (Some(Frame::Datagram(payload)), Some(datagrams)) => {
                    datagrams.send(mem::take(payload));
                    frames.pop_front();
                }
                // As on a WebSocket.
                (Some(frame @ Frame::Datagram(_)), None) => {
                    *frame = Frame::Binary(frame.payload().clone());
                }
                _ => self.writer.gather(frames)?,
            }
        }
    }
}

async fn refuse_streams(connection: &Connection, mut rate: Rate) {
    while let Ok((mut send, mut recv)) = connection.accept_bi().await {
        let _already_ended = (send.reset(STREAM_REFUSED), recv.stop(STREAM_REFUSED));
        rate.spend(1);
        poll_fn(|task| rate.poll_ready(task)).await;
    }
}

impl From<ConnectionError> for Ended {
    fn from(_: ConnectionError) -> Self {
        Self(None)
    }
}

impl From<WriteError> for Ended {
    fn from(_: WriteError) -> Self {
        Self(None)
    }
}
