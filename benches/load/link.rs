//! One seat on one WebSocket, spoken by the protocol's own client side.

use std::{
    future::poll_fn,
    sync::atomic::{AtomicU64, Ordering},
    task::{Context, Poll, ready},
    time::Instant,
};

use futures_util::{SinkExt, StreamExt};
use syncmux_bus::{
    Action, Channel, Client, ClientContext, Dial, Frame, Join, Notice, RoomName, Seat,
};
use tokio::net::TcpStream;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, protocol::WebSocketConfig},
};

use crate::{Result, server::Place};

const SEAT: Seat = Seat(0);

pub(crate) struct Link {
    socket: WebSocketStream<TcpStream>,
    client: Box<dyn Client>,
    cx: ClientContext,
    is_flushed: bool,
}

/// tungstenite zeroes its buffer before each read, and by default that is 128 KiB.
pub(crate) fn config() -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default().read_buffer_size(4 << 10);
    Some(config.max_frame_size(None).max_message_size(None))
}

impl Link {
    pub(crate) async fn open(place: Place, room: &str, channel: Channel) -> Result<Self> {
        static OPENED: AtomicU64 = AtomicU64::new(0);

        let stream = TcpStream::connect(place.address).await?;
        stream.set_nodelay(true)?;
        let (socket, _) =
            tokio_tungstenite::client_async_with_config(place.url(room), stream, config()).await?;
        let name = format!("peer-{}", OPENED.fetch_add(1, Ordering::Relaxed));
        let dial = Dial::new(name.into(), format!("http://{}", place.address));
        let mut cx = ClientContext::new(Instant::now());
        let side = place.crdt.front_end().client_side().ok_or("the protocol has no client")?;
        let mut client = side.open(&dial, &mut cx);
        client.handle_join(SEAT, Join::on(RoomName::new(room)?, channel), &mut cx);
        Ok(Self { socket, client, cx, is_flushed: true })
    }

    /// Queues an action. It is written by the next `flush` or `next`.
    pub(crate) fn act(&mut self, action: Action) {
        self.client.handle_action(SEAT, action, &mut self.cx);
    }

    pub(crate) async fn flush(&mut self) -> Result {
        poll_fn(|task| self.poll_flush(task)).await
    }

    /// The next notice that is not a refusal. Dropping the future loses nothing.
    pub(crate) async fn next(&mut self) -> Result<Notice> {
        poll_fn(|task| self.poll_next(task)).await
    }

    fn poll_flush(&mut self, task: &mut Context<'_>) -> Poll<Result> {
        while !self.cx.frames.is_empty() {
            ready!(self.socket.poll_ready_unpin(task))?;
            let message = match self.cx.frames.pop_front().expect("a frame is queued") {
                Frame::Text(text) => Message::Text(text.try_into()?),
                frame => Message::Binary(frame.payload().clone()),
            };
            self.socket.start_send_unpin(message)?;
            self.is_flushed = false;
        }
        if !self.is_flushed {
            ready!(self.socket.poll_flush_unpin(task))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_next(&mut self, task: &mut Context<'_>) -> Poll<Result<Notice>> {
        loop {
            // Reading goes on while a write is blocked.
            _ = self.poll_flush(task)?;
            if let Some(why) = self.cx.failure.take() {
                return Poll::Ready(Err(why.into()));
            }
            match self.cx.notices.pop_front() {
                Some((
                    _,
                    Notice::Refused(why) | Notice::Evicted(why) | Notice::Rejected(_, why),
                )) => {
                    return Poll::Ready(Err(why.into()));
                }
                Some((_, notice)) => return Poll::Ready(Ok(notice)),
                None => {}
            }
            let frame = match ready!(self.socket.poll_next_unpin(task)).transpose()? {
                Some(Message::Binary(bytes)) => Frame::Binary(bytes),
                Some(Message::Text(text)) => Frame::Text(text.into()),
                Some(Message::Close(Some(close))) => {
                    return Poll::Ready(Err(format!("the server closed: {close}").into()));
                }
                Some(Message::Close(None)) | None => {
                    return Poll::Ready(Err("the server closed a connection".into()));
                }
                Some(_) => continue,
            };
            self.client.handle_frame(frame, &mut self.cx);
        }
    }
}
