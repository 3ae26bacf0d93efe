//! One connection of a case, on any transport. A task of its own keeps it read and answers pings.

use std::{
    collections::VecDeque,
    fmt::Display,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use syncmux_bus::{Close, Frame};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::{Instant, timeout, timeout_at},
};
use tokio_util::task::TaskTracker;

use super::{
    case::{Outcome, failed},
    log::{Log, Sender},
};
use crate::transport::{AnyLink, Ended, Link};

/// What may wait for a case to look at it, and what each frame costs besides its bytes.
const UNREAD_BYTES: usize = 256 << 20;
const FRAME_BYTES: usize = 256;

/// Dropping it closes it after all that was sent: with 1000 for a server, and with 1013 for a client,
/// which should come back.
pub(super) struct Socket {
    name: Arc<str>,
    peer: Sender,
    log: Log,
    /// How long an answer may take.
    pub(super) patience: Duration,
    /// The largest datagram that is sure to fit, if it has datagrams.
    pub(super) datagram_size: Option<usize>,
    /// The WebSocket subprotocol that was chosen.
    pub(super) subprotocol: Option<String>,
    orders: mpsc::UnboundedSender<Order>,
    heard: mpsc::UnboundedReceiver<(Heard, Option<OwnedSemaphorePermit>)>,
    end: Option<Option<Close>>,
}

/// What the sockets of one case share.
pub(super) struct Wiring<'a> {
    /// The side under test.
    pub(super) peer: Sender,
    pub(super) log: &'a Log,
    pub(super) patience: Duration,
    /// The run waits for these at its end, so that its last closes are delivered.
    pub(super) pumps: &'a TaskTracker,
}

pub(super) enum Heard {
    Frame(Frame),
    /// With the peer's close, unless it has just vanished.
    End(Option<Close>),
    /// The time is up.
    Nothing,
}

enum Order {
    Send(Frame),
    /// Without a close, it just hangs up.
    End(Option<Close>),
}

struct Pump {
    link: AnyLink,
    orders: mpsc::UnboundedReceiver<Order>,
    heard: mpsc::UnboundedSender<(Heard, Option<OwnedSemaphorePermit>)>,
    space: Arc<Semaphore>,
    unsent: VecDeque<Frame>,
    /// Our own end, once it is ordered.
    end: Option<Option<Close>>,
    log: Log,
    name: Arc<str>,
    peer: Sender,
}

impl Socket {
    pub(super) fn new(name: &str, link: AnyLink, wiring: Wiring<'_>) -> Self {
        let Wiring { peer, log, patience, pumps } = wiring;
        let subprotocol = link.subprotocol().map(str::to_owned);
        let ((orders, ordered), (tell, heard)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (name, datagram_size) = (Arc::<str>::from(name), link.datagram_size());
        let pump = Pump {
            link,
            orders: ordered,
            heard: tell,
            space: Arc::new(Semaphore::new(UNREAD_BYTES)),
            unsent: VecDeque::new(),
            end: None,
            log: log.clone(),
            name: Arc::clone(&name),
            peer,
        };
        pumps.spawn(pump.run(patience));
        Self {
            name,
            peer,
            log: log.clone(),
            patience,
            datagram_size,
            subprotocol,
            orders,
            heard,
            end: None,
        }
    }

    /// What is sent to a peer that has gone is lost, and the next read says so.
    pub(super) fn send(&self, frame: Frame) {
        self.log.frame(&self.name, self.peer.other(), &frame);
        let _reading_will_tell = self.orders.send(Order::Send(frame));
    }

    pub(super) fn binary(&self, bytes: impl Into<Bytes>) {
        self.send(Frame::Binary(bytes.into()));
    }

    pub(super) fn text(&self, text: impl Into<String>) {
        self.send(Frame::Text(text.into().into()));
    }

    pub(super) async fn hear_until(&mut self, deadline: Instant) -> Heard {
        if let Some(end) = &self.end {
            return Heard::End(end.clone());
        }
        let heard = timeout_at(deadline, self.heard.recv()).await;
        let heard =
            heard.map_or(Heard::Nothing, |it| it.map_or(Heard::End(None), |(heard, _)| heard));
        if let Heard::End(close) = &heard {
            self.end = Some(close.clone());
        }
        heard
    }

    /// Reads until `pick` takes a frame, or objects to one.
    pub(super) async fn find<T>(
        &mut self,
        expected: impl Display,
        pick: impl FnMut(Frame) -> Outcome<Option<T>>,
    ) -> Outcome<T> {
        self.find_within(self.patience, expected, pick).await
    }

    pub(super) async fn find_within<T>(
        &mut self,
        time: Duration,
        expected: impl Display,
        mut pick: impl FnMut(Frame) -> Outcome<Option<T>>,
    ) -> Outcome<T> {
        let (deadline, mut last) = (Instant::now() + time, None);
        let got = loop {
            match self.hear_until(deadline).await {
                Heard::Frame(frame) => match pick(last.insert(frame).clone())? {
                    Some(found) => return Ok(found),
                    None => continue,
                },
                Heard::End(close) => break ending(close.as_ref()),
                Heard::Nothing => break format!("nothing like it within {time:?}"),
            }
        };
        let after = last.map(|it| format!(", after {}", self.describe(&it))).unwrap_or_default();
        Err(failed(format_args!("{expected} (on {})", self.name), got + &after))
    }

    /// Skips frames until the peer ends the connection.
    pub(super) async fn closed(&mut self, expected: impl Display) -> Outcome<Option<Close>> {
        let deadline = Instant::now() + self.patience;
        loop {
            match self.hear_until(deadline).await {
                Heard::Frame(_) => {}
                Heard::End(close) => return Ok(close),
                Heard::Nothing => {
                    let expected = format_args!("{expected} (on {})", self.name);
                    return Err(failed(
                        expected,
                        format_args!("it was still open after {:?}", self.patience),
                    ));
                }
            }
        }
    }

    /// A frame from the peer, for a failure's `got`.
    pub(super) fn describe(&self, frame: &Frame) -> String {
        self.log.describe(frame, self.peer).to_string()
    }

    /// Returns once the peer has taken the close, or has had its time.
    pub(super) async fn close(self, code: u16, reason: &str) {
        self.finish(Some(Close::new(code, reason))).await;
    }

    /// Hangs up without a close, as when a process dies.
    pub(super) async fn hang_up(self) {
        self.finish(None).await;
    }

    async fn finish(mut self, close: Option<Close>) {
        self.log.remark(&self.name, self.peer.other(), ending(close.as_ref()));
        let _ended_already = self.orders.send(Order::End(close));
        let _either_way =
            timeout(self.patience, async { while self.heard.recv().await.is_some() {} }).await;
    }
}

impl Pump {
    async fn run(mut self, patience: Duration) {
        let close = poll_fn(|task| self.turn(task)).await;
        let _either_way = timeout(patience, self.link.close(self.unsent, close)).await;
    }

    /// Ready with the close that is owed.
    fn turn(&mut self, task: &mut Context<'_>) -> Poll<Option<Close>> {
        while self.end.is_none()
            && let Poll::Ready(order) = self.orders.poll_recv(task)
        {
            match order {
                Some(Order::Send(frame)) => self.unsent.push_back(frame),
                Some(Order::End(close)) => self.end = Some(close),
                None => return Poll::Ready(Some(parting(self.peer))),
            }
        }
        while let Poll::Ready(received) = self.link.poll_recv(task) {
            let frame = match received {
                Ok(frame) => frame,
                Err(Ended(ours)) => return Poll::Ready(self.note_end(ours)),
            };
            self.log.frame(&self.name, self.peer, &frame);
            let cost = u32::try_from(FRAME_BYTES + frame.payload().len()).unwrap_or(u32::MAX);
            let Ok(space) = Arc::clone(&self.space).try_acquire_many_owned(cost) else {
                return Poll::Ready(
                    self.note_end(Some(Close::new(Close::TOO_LARGE, "too much is unread"))),
                );
            };
            let _case_is_over = self.heard.send((Heard::Frame(frame), Some(space)));
        }
        match self.link.poll_send(task, &mut self.unsent) {
            Poll::Ready(Err(Ended(ours))) => Poll::Ready(self.note_end(ours)),
            Poll::Ready(Ok(())) => self.end.take().map_or(Poll::Pending, Poll::Ready),
            Poll::Pending => Poll::Pending,
        }
    }

    fn note_end(&mut self, ours: Option<Close>) -> Option<Close> {
        let theirs = self.link.peer_close();
        match &ours {
            Some(close) => self.log.remark(&self.name, self.peer.other(), ending(Some(close))),
            None => self.log.remark(&self.name, self.peer, ending(theirs.as_ref())),
        }
        let _case_is_over = self.heard.send((Heard::End(theirs), None));
        ours
    }
}

pub(super) fn parting(peer: Sender) -> Close {
    match peer {
        Sender::Server => Close::new(Close::NORMAL, ""),
        Sender::Client => Close::new(Close::TRY_AGAIN, "come back for the next case"),
    }
}

pub(super) fn ending(close: Option<&Close>) -> String {
    match close {
        Some(Close { code, reason, .. }) if reason.is_empty() => format!("a close with {code}"),
        Some(Close { code, reason, .. }) => format!("a close with {code} {reason:?}"),
        None => "the connection ended without a close".to_owned(),
    }
}
