//! Runs one session on one link: frames in, commands out; events in, frames out.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{self, Poll},
};

use syncmux_bus::{Close, Context, Event, Response, Session};
use tokio::time::{Sleep, sleep_until};

use super::{Outbox, Seats, bell::Bell, outbox::size_of_event};
use crate::presence::Now;
use crate::transport::{Ended, Link};
use crate::{convoy, gateway::stopping};

/// How many frames are read before other tasks get a turn.
const FRAMES_PER_TURN: usize = 256;

/// How many answers a peer may leave unread before it is not read either. These are the small
/// ones that a session gives without asking a room, such as a pong.
const UNREAD_ANSWERS: usize = 1024;

/// A queue that has grown past this many entries gives its memory back once it is empty.
const IDLE_CAPACITY: usize = 16;

/// A session may check a frame's signature or hash a drive's listing. Past these sizes that takes
/// milliseconds.
const QUICK_FRAME_BYTES: usize = 512 << 10;
const QUICK_LISTING: usize = 256;

/// So does copying this much, as a session does to join fragments or to frame a document.
const QUICK_COPY_BYTES: usize = 4 << 20;

pub(super) struct Driver<'a, L> {
    link: &'a mut L,
    session: Box<dyn Session>,
    cx: &'a mut Context,
    seats: Box<Seats>,
    outbox: Arc<Outbox>,
    /// Frames that reading has queued since the link was last drained.
    answers: usize,
    /// What the session has read since its last command, and may be holding as fragments.
    gathered_bytes: usize,
    /// The rooms have been asked for their last receipts.
    is_flushed: bool,
}

impl<'a, L: Link> Driver<'a, L> {
    pub(super) fn new(
        link: &'a mut L,
        (session, seats): (Box<dyn Session>, Box<Seats>),
        cx: &'a mut Context,
        outbox: Arc<Outbox>,
    ) -> Self {
        Self { link, session, cx, seats, outbox, answers: 0, gathered_bytes: 0, is_flushed: false }
    }

    /// Returns the close that the peer is owed, if it is still there to hear one.
    pub(super) async fn run(mut self) -> Option<Close> {
        let mut timer = pin!(sleep_until(self.cx.now.into()));
        let reading = Bell::new();
        let Ended(close) = poll_fn(|task| match self.turn(task, &reading, timer.as_mut()) {
            Ok(()) => Poll::Pending,
            Err(ended) => Poll::Ready(ended),
        })
        .await;
        self.cx.commands.drain(..).for_each(|command| self.seats.run(command));
        close
    }

    /// Does all that can be done now, and arranges to be woken for the rest.
    fn turn(
        &mut self,
        task: &mut task::Context<'_>,
        reading: &Bell,
        timer: Pin<&mut Sleep>,
    ) -> Result<(), Ended> {
        self.outbox.register(task);
        set_clocks(self.cx);
        if let Some(close) = self.outbox.closed() {
            return Err(Ended(Some(close)));
        }
        if self.session.deadline().is_some_and(|deadline| deadline <= self.cx.now) {
            self.session.handle_timeout(self.cx);
        }
        self.forward()?;
        if self.outbox.is_dismissed() {
            return self.wind_down(task);
        }
        let paused = reading.answer(task).map_or(Ok(false), |mut own| self.read(&mut own))?;
        if paused {
            reading.keep_ringing();
        }
        self.write(task)?;
        if paused && self.may_read() {
            task.waker().wake_by_ref();
        }
        self.seats.poll(task);
        self.arm(task, timer);
        Ok(())
    }

    /// Ends the connection once all that has been read has its answer.
    fn wind_down(&mut self, task: &mut task::Context<'_>) -> Result<(), Ended> {
        self.seats.poll(task);
        if !self.is_flushed && self.cx.commands.is_empty() {
            self.is_flushed = true;
            self.seats.flush();
        }
        // An answer is queued before its command is settled, and may lead to another command.
        let was_settled = self.is_flushed && self.seats.is_settled();
        if was_settled && !self.deliver()? {
            return Err(Ended(Some(stopping())));
        }
        if was_settled {
            task.waker().wake_by_ref();
        }
        self.write(task)
    }

    /// Returns whether it stopped with frames perhaps left to read.
    fn read(&mut self, task: &mut task::Context<'_>) -> Result<bool, Ended> {
        for _ in 0..FRAMES_PER_TURN {
            if !self.may_read() {
                break;
            }
            let Poll::Ready(frame) = self.link.poll_recv(task)? else { return Ok(false) };
            let queued = self.cx.frames.len();
            let size = frame.payload().len();
            let is_long = size > QUICK_FRAME_BYTES || self.gathered_bytes > QUICK_COPY_BYTES;
            work(is_long, || self.session.handle_frame(frame, self.cx));
            let has_asked = !self.cx.commands.is_empty();
            self.gathered_bytes = if has_asked { 0 } else { self.gathered_bytes + size };
            self.answers += self.cx.frames.len() - queued;
            self.forward()?;
        }
        Ok(true)
    }

    fn may_read(&self) -> bool {
        self.seats.may_read() && self.cx.commands.is_empty() && self.answers < UNREAD_ANSWERS
    }

    /// Events stay in the outbox while the link is busy: there they are counted and coalesced.
    fn write(&mut self, task: &mut task::Context<'_>) -> Result<(), Ended> {
        if self.link.poll_send(task, &mut self.cx.frames)?.is_pending() {
            return Ok(());
        }
        self.answers = 0;
        self.deliver()?;
        if self.link.poll_send(task, &mut self.cx.frames)?.is_ready() {
            self.cx.frames.shrink_to(IDLE_CAPACITY);
            self.cx.commands.shrink_to(1);
        }
        Ok(())
    }

    /// Gives the session what is in the outbox, and returns whether that has led to any command.
    fn deliver(&mut self) -> Result<bool, Ended> {
        let mut has_asked = false;
        for event in self.outbox.take() {
            self.seats.observe(&event);
            let is_long = size_of_event(&event) > QUICK_COPY_BYTES
                || matches!(&event, Event::Response(_, Ok(Response::Listing(listing)))
                if listing.resources.len() > QUICK_LISTING);
            work(is_long, || self.session.handle_event(event, self.cx));
            has_asked |= !self.cx.commands.is_empty();
            self.forward()?;
        }
        Ok(has_asked)
    }

    /// Passes on what the session has asked for.
    fn forward(&mut self) -> Result<(), Ended> {
        self.seats.dispatch(&mut self.cx.commands);
        self.cx.close.take().map_or(Ok(()), |close| Err(Ended(Some(close))))
    }

    /// A deadline that moves later, as most do with every frame, leaves the timer alone: it fires
    /// early once, which costs less than moving it each time.
    fn arm(&self, task: &mut task::Context<'_>, mut timer: Pin<&mut Sleep>) {
        let Some(deadline) = self.session.deadline() else { return };
        let armed = timer.deadline().into_std();
        if armed > self.cx.now && deadline >= armed {
            return;
        }
        timer.as_mut().reset(deadline.into());
        if timer.poll(task).is_ready() {
            task.waker().wake_by_ref();
        }
    }
}

/// While a long call runs, another thread takes over this one's tasks and sockets.
fn work(is_long: bool, call: impl FnOnce()) {
    if is_long { convoy::block(call) } else { call() }
}

pub(crate) fn set_clocks(cx: &mut Context) {
    Now { instant: cx.now, unix_millis: cx.unix_millis } = Now::read();
}
