//! The server side of one y-websocket connection.

#[cfg(test)]
mod tests;

use std::{
    mem,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Close, Command, Context, DocumentKind, Event, Frame, Join, Notice, Opening,
    Permission, Presence, PresenceKind, ReceiptId, Refusal, Seat, Session, Shared,
};

use crate::message::{EMPTY_AWARENESS, EMPTY_UPDATE, Message};

/// A client that gets no message for 30 s reconnects, and WebSocket pings do not count.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// The wait before a close. A client retries at once after a connection that opened or synced, and
/// those before y-websocket 3.1 do so whatever the code.
const CLOSE_PAUSE: Duration = Duration::from_secs(2);

/// Each step 1 may cost a copy of the document. A client sends one, or one for each
/// `resyncInterval`.
const MAX_UNANSWERED: usize = 64;

/// A connection has one room, and so one seat.
const SEAT: Seat = Seat(0);

/// Marks awareness, so that its rejection is not taken for that of an update.
const AWARENESS: ReceiptId = ReceiptId(0);

pub(crate) struct Server {
    state: State,
    update_size: usize,
    is_relay: bool,
    /// How many of the client's step 1 messages the room has yet to answer.
    unanswered: usize,
    last_sent: Instant,
    /// When to look at `last_sent`, or to close. Traffic leaves it alone, to spare the timer.
    deadline: Instant,
}

enum State {
    /// The room is loading. It takes the client's messages in order once it has.
    Joining,
    Writing,
    /// `warned` is whether the client has been told that its edits are not taken.
    Reading {
        warned: bool,
    },
    /// The client has been refused, and this close goes out at the deadline.
    Closing(Close),
}

impl Server {
    pub(crate) fn open(opening: &Opening, cx: &mut Context) -> Self {
        let mut server = Self {
            state: State::Joining,
            update_size: opening.limits.update_size,
            is_relay: opening.is_relay,
            unanswered: 0,
            last_sent: cx.now,
            deadline: cx.now + KEEP_ALIVE,
        };
        match &opening.room {
            Ok(room) => {
                let mut join = Join::new(room.clone());
                join.document = Some(DocumentKind::Yjs);
                join.presence = Some(PresenceKind::Awareness);
                join.presence_echo = true;
                cx.command(Command::Join(SEAT, join));
            }
            Err(refusal) => server.refuse(refusal, cx),
        }
        server
    }

    fn handle_message(&mut self, message: Message, cx: &mut Context) -> Result<(), Refusal> {
        match message {
            Message::Step1(_) if self.unanswered == MAX_UNANSWERED => {
                let detail = format!("more than {MAX_UNANSWERED} sync requests are unanswered");
                return Err(Refusal::new(Cause::Busy, detail));
            }
            Message::Step1(version) => {
                self.unanswered += 1;
                cx.act(SEAT, Action::Sync(version));
            }
            // Every client answers our step 1, whether or not it may write or has anything to say.
            Message::Step2(_) if matches!(self.state, State::Reading { .. }) && !self.is_relay => {}
            Message::Step2(update) | Message::Update(update) if update == EMPTY_UPDATE => {}
            Message::Step2(update) | Message::Update(update) => {
                let (size, limit) = (update.len(), self.update_size);
                if size > limit {
                    let detail = format!("the update has {size} bytes; update_size is {limit}");
                    return Err(Refusal::new(Cause::TooLarge, detail));
                }
                cx.act(SEAT, Action::Update(vec![update], None));
            }
            Message::Awareness(update) => {
                cx.act(SEAT, Action::Presence(Presence::new(update), Some(AWARENESS)));
            }
            Message::QueryAwareness => cx.act(SEAT, Action::QueryPresence),
            Message::Denied(_) => return Err(Refusal::invalid("only a server denies permission")),
        }
        Ok(())
    }

    fn handle_notice(&mut self, notice: Notice, cx: &mut Context) {
        match notice {
            Notice::Joined(joined) => {
                self.state = match joined.permission {
                    Permission::Write => State::Writing,
                    _ => State::Reading { warned: false },
                };
                // The answer is the only way in which a client uploads its offline edits.
                self.send(&Message::Step1(joined.version), cx);
            }
            Notice::Synced(mut synced) => {
                self.unanswered = self.unanswered.saturating_sub(1);
                // Step 2 tells the client that it has everything, so it goes last, and only once.
                let last = synced.updates.pop().unwrap_or(Bytes::from_static(EMPTY_UPDATE));
                for update in synced.updates {
                    self.send(&Message::Update(update), cx);
                }
                self.send(&Message::Step2(last), cx);
            }
            Notice::Update(update) => self.relay(&update, |it| Message::Update(it.clone()), cx),
            Notice::Presence(presence) => {
                self.relay(&presence, |it| Message::Awareness(it.data.clone()), cx);
            }
            Notice::Rejected(receipt, refusal) => self.handle_rejection(receipt, refusal, cx),
            Notice::Refused(refusal) | Notice::Evicted(refusal) => self.refuse(&refusal, cx),
            _ => {}
        }
    }

    /// The protocol cannot refuse one message, so losing an update has to end the connection.
    fn handle_rejection(&mut self, receipt: Option<ReceiptId>, refusal: Refusal, cx: &mut Context) {
        match (&mut self.state, &refusal.cause) {
            // The room's presence may be full through no fault of this client, which will renew.
            (_, cause) if receipt == Some(AWARENESS) && *cause != Cause::Invalid => {}
            // Editors and local caches write of their own accord, and a reader must go on reading.
            (State::Reading { warned }, Cause::Forbidden) => {
                if !mem::replace(warned, true) {
                    self.send(&Message::Denied(refusal.detail), cx);
                }
            }
            _ => self.leave(&refusal, cx),
        }
    }

    fn leave(&mut self, refusal: &Refusal, cx: &mut Context) {
        cx.act(SEAT, Action::Leave);
        self.refuse(refusal, cx);
    }

    fn refuse(&mut self, refusal: &Refusal, cx: &mut Context) {
        if !refusal.is_passing() {
            self.send(&Message::Denied(refusal.detail.clone()), cx);
        }
        self.state = State::Closing(Close::new(Close::code_for(refusal), &refusal.detail));
        self.deadline = cx.now + CLOSE_PAUSE;
    }

    fn relay<T>(&mut self, shared: &Shared<T>, message: fn(&T) -> Message, cx: &mut Context) {
        self.last_sent = cx.now;
        let frames = shared.frames("yjs", |payload| vec![message(payload).encode()]);
        cx.frames.extend(frames.iter().cloned());
    }

    fn send(&mut self, message: &Message, cx: &mut Context) {
        self.last_sent = cx.now;
        cx.send(message.encode());
    }
}

impl Session for Server {
    fn handle_frame(&mut self, frame: Frame, cx: &mut Context) {
        if matches!(self.state, State::Closing(_)) {
            return;
        }
        let message = Message::decode(&frame).map_err(Refusal::invalid);
        if let Err(refusal) = message.and_then(|message| self.handle_message(message, cx)) {
            self.leave(&refusal, cx);
        }
    }

    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        if let Event::Notice(SEAT, notice) = event
            && !matches!(self.state, State::Closing(_))
        {
            self.handle_notice(notice, cx);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        if let State::Closing(close) = &self.state {
            return cx.close(close.code, &close.reason);
        }
        if cx.now >= self.last_sent + KEEP_ALIVE {
            self.send(&Message::Awareness(Bytes::from_static(EMPTY_AWARENESS)), cx);
        }
        self.deadline = self.last_sent + KEEP_ALIVE;
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.deadline)
    }
}
