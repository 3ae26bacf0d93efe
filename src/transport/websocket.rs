//! WebSocket as a [`Link`].

use std::{
    collections::VecDeque,
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::{Request, Response, header::SEC_WEBSOCKET_PROTOCOL, upgrade::Upgraded};
use hyper_util::rt::TokioIo;
use syncmux_bus::{Close, Frame};
use tokio::{
    io::{self, AsyncWriteExt},
    time::{Instant, Sleep, sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        error::ProtocolError,
        handshake::server::create_response_with_body,
        protocol::{
            CloseFrame, Role, WebSocketConfig,
            frame::{
                Frame as Piece,
                coding::{Data, OpCode},
            },
        },
    },
};

use super::{Ended, Link, activity::Watched, rate::Rate, slicer::Slicer};
use crate::config::Limits;

/// Every connection holds a read buffer, however idle it is. This one takes a full TCP segment.
const READ_BUFFER_BYTES: usize = 1536;

/// Frames are gathered into writes of this size. A larger message goes in pieces of it, because
/// the write buffer never shrinks.
const WRITE_BYTES: usize = 64 << 10;

/// Stops pongs from piling up for a peer that pings and never reads.
const MAX_WRITE_BUFFER_BYTES: usize = 16 * WRITE_BYTES;

/// A peer is looked at this often within `limits.silence_time`, and pinged if it has been quiet.
const SILENCE_CHECKS: u32 = 3;

/// RFC 6455, section 5.5: a control frame holds 125 bytes, and the code takes two.
const CLOSE_REASON_BYTES: usize = 123;

/// How long a peer gets to hang up after our close. Hanging up on unread data resets the
/// connection, which can destroy the close frame on its way.
const HANG_UP_TIME: Duration = Duration::from_secs(2);

/// RFC 6455, section 7.4.1: stands for a close that has no code.
const NO_CODE: u16 = 1005;

pub(crate) struct WebSocket {
    socket: WebSocketStream<Slicer<Watched<TokioIo<Upgraded>>>>,
    rate: Rate,
    frame_size_key: &'static str,
    /// The rest of a message that is going out in pieces.
    unsent: Bytes,
    needs_flush: bool,
    needs_ping: bool,
    silence_check: Pin<Box<Sleep>>,
    check_interval: Duration,
    quiet_checks: u32,
    pub(super) peer_close: Option<Close>,
}

/// The answer to an upgrade request, or why it is not a valid one.
pub(crate) fn accept_websocket<B, R: Default>(
    request: &Request<B>,
    subprotocol: Option<&str>,
) -> Result<Response<R>, Error> {
    let mut response = create_response_with_body(request, R::default)?;
    if let Some(chosen) = subprotocol.and_then(|chosen| chosen.parse().ok()) {
        response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, chosen);
    }
    Ok(response)
}

impl WebSocket {
    pub(crate) async fn new(upgraded: Upgraded, limits: &Limits) -> Self {
        Self::in_role(Role::Server, upgraded, limits).await
    }

    pub(super) async fn in_role(role: Role, upgraded: Upgraded, limits: &Limits) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(READ_BUFFER_BYTES)
            .write_buffer_size(WRITE_BYTES)
            .max_write_buffer_size(MAX_WRITE_BUFFER_BYTES)
            .max_frame_size(Some(limits.frame_size()))
            .max_message_size(Some(limits.frame_size()));
        let stream = Slicer::new(Watched::new(TokioIo::new(upgraded)), limits.frame_size());
        let check_interval = limits.silence_time / SILENCE_CHECKS;
        Self {
            socket: WebSocketStream::from_raw_socket(stream, role, Some(config)).await,
            rate: Rate::new(limits),
            frame_size_key: limits.frame_size_key(),
            unsent: Bytes::new(),
            needs_flush: false,
            needs_ping: false,
            silence_check: Box::pin(sleep(check_interval)),
            check_interval,
            quiet_checks: 0,
            peer_close: None,
        }
    }

    fn poll_silence(&mut self, task: &mut Context<'_>) -> Poll<Ended> {
        loop {
            ready!(self.silence_check.as_mut().poll(task));
            self.silence_check.as_mut().reset(Instant::now() + self.check_interval);
            let active = self.socket.get_mut().stream.take_activity();
            self.quiet_checks = if active { 0 } else { self.quiet_checks + 1 };
            self.needs_ping = !active;
            if self.quiet_checks >= SILENCE_CHECKS {
                return Poll::Ready(Ended::with(
                    Close::GOING_AWAY,
                    "silent for limits.silence_time",
                ));
            }
        }
    }

    fn next_piece(&mut self, frames: &mut VecDeque<Frame>) -> Option<Message> {
        if mem::take(&mut self.needs_ping) {
            return Some(Message::Ping(Bytes::new()));
        }
        let mut kind = Data::Continue;
        if self.unsent.is_empty() {
            (kind, self.unsent) = match frames.pop_front()? {
                Frame::Text(text) => (Data::Text, text),
                frame => (Data::Binary, frame.payload().clone()),
            };
        }
        let is_last = self.unsent.len() <= WRITE_BYTES;
        let piece =
            if is_last { mem::take(&mut self.unsent) } else { self.unsent.split_to(WRITE_BYTES) };
        Some(Message::Frame(Piece::message(piece, OpCode::Data(kind), is_last)))
    }

    async fn say_goodbye(&mut self, mut last: VecDeque<Frame>, close: Close) -> Result<(), Ended> {
        poll_fn(|task| self.poll_send(task, &mut last)).await?;
        let reason = close.reason[..close.reason.floor_char_boundary(CLOSE_REASON_BYTES)].into();
        Ok(self.socket.close(Some(CloseFrame { code: close.code.into(), reason })).await?)
    }
}

impl Link for WebSocket {
    fn poll_recv(&mut self, task: &mut Context<'_>) -> Poll<Result<Frame, Ended>> {
        loop {
            ready!(self.rate.poll_ready(task));
            let polled = self.socket.poll_next_unpin(task);
            self.rate.spend(u32::from(polled.is_ready()) + self.socket.get_mut().take_fragments());
            let Poll::Ready(message) = polled else { break };
            if let Some(Err(Error::Capacity(_))) = message {
                let cause = format!("the message passes {}", self.frame_size_key);
                return Poll::Ready(Err(Ended::with(Close::TOO_LARGE, cause)));
            }
            return Poll::Ready(match message.transpose()? {
                Some(Message::Binary(bytes)) => Ok(Frame::Binary(bytes)),
                Some(Message::Text(text)) => Ok(Frame::Text(text.into())),
                Some(Message::Close(frame)) => {
                    let close = frame.map(|it| Close::new(it.code.into(), it.reason.as_str()));
                    self.peer_close = close.or(Some(Close::new(NO_CODE, "")));
                    Err(Ended(None))
                }
                None => Err(Ended(None)),
                Some(Message::Ping(_) | Message::Pong(_) | Message::Frame(_)) => continue,
            });
        }
        self.poll_silence(task).map(Err)
    }

    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>> {
        loop {
            ready!(self.socket.poll_ready_unpin(task))?;
            let Some(piece) = self.next_piece(frames) else { break };
            self.needs_flush = true;
            self.socket.start_send_unpin(piece)?;
        }
        if self.needs_flush {
            ready!(self.socket.poll_flush_unpin(task))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    async fn close(mut self, last: VecDeque<Frame>, close: Option<Close>) {
        let said = match close {
            Some(close) => self.say_goodbye(last, close).await,
            // Sends the reply that tungstenite has queued for the peer's own close.
            None => self.socket.flush().await.map_err(Ended::from),
        };
        let stream = &mut self.socket.get_mut().stream;
        if said.is_ok() && stream.shutdown().await.is_ok() {
            let _either_way = timeout(HANG_UP_TIME, io::copy(stream, &mut io::sink())).await;
        }
    }
}

impl From<Error> for Ended {
    fn from(error: Error) -> Self {
        /// RFC 6455, section 7.4.1.
        const INVALID_DATA: u16 = 1007;
        match error {
            Error::Utf8(_) => Self::with(INVALID_DATA, "a text frame is not valid UTF-8"),
            Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => Self(None),
            Error::Protocol(fault) => Self::with(Close::PROTOCOL_ERROR, fault.to_string()),
            _ => Self(None),
        }
    }
}
