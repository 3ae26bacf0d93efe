//! One connection to an upstream. To a pipe it is a room: orders go in, and notices come out.

use std::{
    collections::{BTreeSet, VecDeque},
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use syncmux_bus::{
    Action, Cause, Client, ClientContext, Close, Dial, Event, Join, Notice, ReceiptId, Refusal,
    Seat,
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Sleep, sleep, timeout},
};

use super::{Protocol, Upstream};
use crate::{
    config::Limits,
    connection::{Credit, Delivery, Outbox},
    presence::Now,
    route::{Greeting, TRANSLATES, pipe::Pipe},
    transport::{AnyLink, Ended, Link},
};

/// How long the last frames may take to leave, once the pipe has lost interest.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

/// And until then: as long as events are held in an outage.
const PARTING_TIME: Duration = Duration::from_secs(30);

/// How many frames are read before other tasks get a turn.
const FRAMES_PER_TURN: usize = 256;

/// How many answers a server may leave unread before it is not read either.
const UNREAD_ANSWERS: usize = 1024;

/// The connection ends with the last clone. Its queue is bounded by each order's credit.
#[derive(Clone)]
pub(in crate::route) struct Connection {
    pub(in crate::route) protocol: Protocol,
    orders: mpsc::UnboundedSender<(Seat, Order, Credit)>,
    pub(in crate::route) interest: Interest,
}

/// While one is kept, the connection is dialled and sends all its orders, even if it has no more.
pub(in crate::route) type Interest = Arc<oneshot::Sender<()>>;

pub(in crate::route) enum Order {
    Join(Box<Join>),
    Act(Action),
    /// Gets this receipt once the server has confirmed every update so far, which reach this version.
    Confirm(ReceiptId, Bytes),
}

/// A connection that has yet to be dialled.
pub(in crate::route) struct Pending {
    pipe: Arc<Pipe>,
    protocol: Protocol,
    greeting: Greeting,
    orders: mpsc::UnboundedReceiver<(Seat, Order, Credit)>,
    abandoned: oneshot::Receiver<()>,
    outbox: Arc<Outbox>,
    seats: Vec<Seat>,
}

struct Driver<'a> {
    pending: &'a mut Pending,
    link: &'a mut AnyLink,
    client: Box<dyn Client>,
    cx: &'a mut ClientContext,
    /// Of the orders whose frames have yet to leave.
    credits: Vec<Credit>,
    answers: usize,
    updates_sent: u64,
    unconfirmed: BTreeSet<(Seat, u64)>,
    /// Each waits for its seat's updates up to this one.
    confirmations: Vec<(Seat, u64, ReceiptId)>,
}

impl Connection {
    pub(in crate::route) fn new(
        pipe: Arc<Pipe>,
        protocol: Protocol,
        greeting: Greeting,
        outbox: Arc<Outbox>,
    ) -> (Self, Pending) {
        let ((sender, orders), (interest, abandoned)) =
            (mpsc::unbounded_channel(), oneshot::channel());
        let pending =
            Pending { pipe, protocol, greeting, orders, abandoned, outbox, seats: Vec::new() };
        (Self { protocol, orders: sender, interest: Arc::new(interest) }, pending)
    }

    /// `false` if the connection has ended.
    pub(in crate::route) fn send(&self, seat: Seat, order: Order, credit: Credit) -> bool {
        self.orders.send((seat, order, credit)).is_ok()
    }

    pub(in crate::route) fn is_open(&self) -> bool {
        !self.orders.is_closed()
    }
}

impl Pending {
    /// Dials, and serves until either side ends it. Every seat is then evicted with the cause.
    pub(in crate::route) async fn run(mut self, limits: Limits) {
        let rule = Arc::clone(&self.pipe.edge.rule);
        let upstream = rule.upstream().expect("only a route with a URL has connections");
        let dialled = tokio::select! {
            dialled = dial(upstream, self.protocol, &self.greeting) => dialled,
            _ = &mut self.abandoned => return,
        };
        let mut link = match dialled {
            Ok(link) => link,
            Err(why) => return self.evict(&why),
        };

        let name = format!("syncmux-{}", uuid::Uuid::new_v4().simple());
        let mut terms = Dial::new(name.into(), upstream.url.origin());
        (terms.token, terms.key) = (upstream.token.clone(), upstream.key.clone());
        (terms.datagram_size, terms.limits) = (link.datagram_size(), limits.for_front_ends());
        let mut cx = ClientContext::new(Now::read().instant);
        set_clocks(&mut cx);
        let client = self.protocol.side.open(&terms, &mut cx);

        let mut driver = Driver {
            pending: &mut self,
            link: &mut link,
            client,
            cx: &mut cx,
            credits: Vec::new(),
            answers: 0,
            updates_sent: 0,
            unconfirmed: BTreeSet::new(),
            confirmations: Vec::new(),
        };
        let mut timer = pin!(sleep(Duration::ZERO));
        let turn = |task: &mut task::Context<'_>| match driver.turn(task, timer.as_mut()) {
            Ok(()) => Poll::Pending,
            Err(end) => Poll::Ready(end),
        };
        let failure = poll_fn(turn).await;
        drop(driver);
        failure.inspect(|why| self.evict(why));
        let close = Close::new(Close::NORMAL, "the link is released");
        tokio::select! {
            _ = timeout(PARTING_TIME, link.close(cx.frames, Some(close))) => {}
            () = self.abandoned.then(|_| sleep(FAREWELL_TIME)) => {}
        }
    }

    fn evict(&mut self, why: &Refusal) {
        self.orders.close();
        while let Ok((seat, order, _)) = self.orders.try_recv() {
            match order {
                Order::Join(_) => self.seats.push(seat),
                Order::Act(Action::Publish(_)) => self.pipe.note_dropped_events(1),
                _ => {}
            }
        }
        for &seat in &self.seats {
            self.tell(seat, Notice::Evicted(why.clone()));
        }
    }

    fn tell(&self, seat: Seat, notice: Notice) {
        self.outbox.forward(Event::Notice(seat, notice), Delivery::Reply);
    }
}

impl Driver<'_> {
    /// The error is `None` if the pipe has let go.
    fn turn(
        &mut self,
        task: &mut task::Context<'_>,
        mut timer: Pin<&mut Sleep>,
    ) -> Result<(), Option<Refusal>> {
        set_clocks(self.cx);
        while let Poll::Ready(order) = self.pending.orders.poll_recv(task) {
            let (seat, order, credit) = order.ok_or(None)?;
            self.obey(seat, order);
            self.credits.push(credit);
            self.report()?;
        }
        if self.client.deadline().is_some_and(|deadline| deadline <= self.cx.now) {
            self.client.handle_timeout(self.cx);
            self.report()?;
        }
        let has_more = self.read(task)?;
        match self.link.poll_send(task, &mut self.cx.frames) {
            Poll::Ready(Ok(())) => (self.answers, self.credits) = (0, Vec::new()),
            // The server's last words may say why.
            Poll::Ready(Err(ended)) => {
                return Err(self.read(task).err().unwrap_or(Some(self.cause(ended))));
            }
            Poll::Pending => {}
        }
        let is_due = self.client.deadline().is_some_and(|deadline| {
            timer.as_mut().reset(deadline.into());
            timer.poll(task).is_ready()
        });
        if is_due || (has_more && self.answers < UNREAD_ANSWERS) {
            task.waker().wake_by_ref();
        }
        Ok(())
    }

    /// Returns whether it stopped with frames perhaps left to read.
    fn read(&mut self, task: &mut task::Context<'_>) -> Result<bool, Option<Refusal>> {
        for _ in 0..FRAMES_PER_TURN {
            if self.answers >= UNREAD_ANSWERS {
                break;
            }
            let Poll::Ready(frame) = self.link.poll_recv(task) else { return Ok(false) };
            let frame = frame.map_err(|ended| self.cause(ended))?;
            let queued = self.cx.frames.len();
            self.client.handle_frame(frame, self.cx);
            self.answers += self.cx.frames.len() - queued;
            self.report()?;
        }
        Ok(true)
    }

    fn obey(&mut self, seat: Seat, order: Order) {
        match order {
            Order::Join(join) => {
                self.pending.seats.push(seat);
                self.client.handle_join(seat, *join, self.cx);
            }
            Order::Act(Action::Update(updates, _)) => {
                self.updates_sent += 1;
                self.unconfirmed.insert((seat, self.updates_sent));
                let receipt = Some(ReceiptId(self.updates_sent));
                self.client.handle_action(seat, Action::Update(updates, receipt), self.cx);
            }
            Order::Act(Action::Leave) => {
                self.pending.seats.retain(|&other| other != seat);
                self.client.handle_action(seat, Action::Leave, self.cx);
            }
            Order::Act(action) => self.client.handle_action(seat, action, self.cx),
            Order::Confirm(receipt, version) => {
                self.confirmations.push((seat, self.updates_sent, receipt));
                if !self.pending.protocol.side.has_receipts() && !self.unconfirmed.is_empty() {
                    self.client.handle_action(seat, Action::Sync(version), self.cx);
                }
            }
        }
    }

    /// Passes on what the client has heard. An update that was rejected stays unconfirmed.
    fn report(&mut self) -> Result<(), Refusal> {
        for (seat, notice) in VecDeque::drain(&mut self.cx.notices, ..) {
            match notice {
                Notice::Receipt(ReceiptId(number)) => _ = self.unconfirmed.remove(&(seat, number)),
                notice => self.pending.tell(seat, notice),
            }
        }
        self.confirmations.retain(|&(seat, last, receipt)| {
            let waits = self.unconfirmed.range((seat, 0)..=(seat, last)).next().is_some();
            if !waits {
                self.pending.tell(seat, Notice::Receipt(receipt));
            }
            waits
        });
        self.cx.failure.take().map_or(Ok(()), Err)
    }

    fn cause(&self, Ended(ours): Ended) -> Refusal {
        match (self.link.peer_close(), ours) {
            (Some(Close { code: TRANSLATES, .. }), _) => {
                Refusal::new(Cause::Exists, Greeting::TAKEN)
            }
            (Some(Close { code, reason, .. }), _) => {
                let said = if reason.is_empty() { String::new() } else { format!(": {reason}") };
                Refusal::new(Close::cause_of(code), format_args!("closed with {code}{said}"))
            }
            (None, Some(Close { code, reason, .. })) => Refusal::new(Close::cause_of(code), reason),
            (None, None) => Refusal::new(Cause::Unavailable, "the connection was lost"),
        }
    }
}

async fn dial(
    upstream: &Upstream,
    protocol: Protocol,
    greeting: &Greeting,
) -> Result<AnyLink, Refusal> {
    let _turn = upstream.handshakes.acquire().await;
    let url = protocol.url(&upstream.url, upstream.protocol, &greeting.room);
    let mut headers = upstream.headers.clone();
    headers.extend([greeting.header()]);
    Box::pin(upstream.dialer.connect(&url, &headers, protocol.side.subprotocol())).await
}

fn set_clocks(cx: &mut ClientContext) {
    Now { instant: cx.now, unix_millis: cx.unix_millis } = Now::read();
}
