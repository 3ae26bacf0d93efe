//! The server side of one Silt connection.

mod presence_lane;
#[cfg(test)]
mod tests;

use std::{mem, sync::Arc, time::Instant};

use syncmux_bus::{
    Action, Cause, Close, Command, Context, Event, EventKind, Frame, Join, Notice, Opening,
    Presence, PresenceKind, ReceiptId, Refusal, RoomName, Seat, Session, Shared,
};

use crate::{
    limits,
    message::{self, ToClient, ToServer},
};
use presence_lane::PresenceLane;

/// A connection has one room, and so one seat.
const SEAT: Seat = Seat(0);

/// Marks a state, so that its rejection is not taken for that of an event.
const STATE: ReceiptId = ReceiptId(0);

pub(crate) struct Server {
    phase: Phase,
    presence: PresenceLane,
    /// Whether the client has been told of a dropped state since the room last took one.
    warned: bool,
    /// Gateways keep each other's numbers and trails, so that nothing goes round a ring twice.
    is_relay: bool,
}

enum Phase {
    AwaitingHello {
        room: RoomName,
        deadline: Instant,
    },
    /// The room takes the client's messages in order, so they need not wait for the snapshot.
    Member(Arc<str>),
    Closed,
}

impl Server {
    pub(crate) fn open(opening: &Opening, cx: &mut Context) -> Self {
        // A state that a relay misses would be missed by everyone behind it.
        let presence = PresenceLane::new(opening.datagram_size.filter(|_| !opening.is_relay));
        let mut server =
            Self { phase: Phase::Closed, presence, warned: false, is_relay: opening.is_relay };
        match opening.room.clone() {
            Ok(room) => {
                let deadline = cx.now + opening.limits.handshake_time;
                server.phase = Phase::AwaitingHello { room, deadline };
            }
            Err(refusal) => server.refuse(refusal, cx),
        }
        server
    }

    fn handle_message(&mut self, message: ToServer, cx: &mut Context) -> Result<(), Refusal> {
        match (&self.phase, message) {
            (Phase::Closed, _) => {}
            (Phase::AwaitingHello { room, .. }, ToServer::Hello(id)) => {
                limits::check_id(&id)?;
                let mut join = Join::new(room.clone());
                join.identity = Some(Arc::clone(&id));
                join.presence = Some(PresenceKind::Json);
                join.events = Some(EventKind::Json);
                cx.command(Command::Join(SEAT, join));
                self.phase = Phase::Member(id);
            }
            // A datagram may overtake the hello. The next one makes up for it.
            (Phase::AwaitingHello { .. }, ToServer::Presence(_)) => {}
            (Phase::AwaitingHello { .. }, ToServer::Event(_) | ToServer::Relay(_)) => {
                return Err(Refusal::invalid("the first frame must be hello"));
            }
            (Phase::Member(_), ToServer::Hello(_)) => {
                return Err(Refusal::invalid("this connection has already said hello"));
            }
            (Phase::Member(_), ToServer::Presence(state)) => match limits::check_state(&state) {
                Ok(()) => cx.act(SEAT, Action::Presence(Presence::new(state), Some(STATE))),
                Err(refusal) => self.warn(&refusal, cx),
            },
            (Phase::Member(_), ToServer::Event(event)) => match limits::check_event(&event) {
                Ok(()) => cx.act(SEAT, Action::Emit(event)),
                Err(refusal) => self.reject_event(refusal, cx),
            },
            (Phase::Member(_), ToServer::Relay(event)) if self.is_relay => {
                match limits::check_event(&event.data) {
                    Ok(()) => cx.act(SEAT, Action::Publish(event)),
                    Err(refusal) => self.reject_event(refusal, cx),
                }
            }
            (Phase::Member(_), ToServer::Relay(event)) => {
                return self.handle_message(ToServer::Event(event.data), cx);
            }
            (phase, ToServer::Bye) => {
                if matches!(phase, Phase::Member(_)) {
                    cx.act(SEAT, Action::Leave);
                }
                cx.close(Close::NORMAL, "bye");
                self.phase = Phase::Closed;
            }
        }
        Ok(())
    }

    fn handle_notice(&mut self, notice: Notice, cx: &mut Context) {
        let Phase::Member(own_id) = &self.phase else { return };
        match notice {
            Notice::Roster(peers) => {
                cx.send(ToClient::Snapshot { own_id: Arc::clone(own_id), peers }.encode());
            }
            Notice::Arrived(id) => relay(&id, |id| ToClient::Join(Arc::clone(id)), cx),
            Notice::Departed(departed) => {
                self.presence.forget(&departed.0);
                relay(&departed, |(id, how)| ToClient::Leave(Arc::clone(id), *how), cx);
            }
            Notice::Presence(presence) => self.presence.send(&presence, cx),
            Notice::Relayed(id, trail) => cx.send(ToClient::Via(id, trail).encode()),
            Notice::Broadcast(event) if self.is_relay => {
                cx.send(ToClient::Relay((*event).clone()).encode());
            }
            Notice::Broadcast(event) => {
                relay(&event, |it| ToClient::Event(Arc::clone(&it.sender), it.data.clone()), cx);
            }
            Notice::Receipt(STATE) => self.warned = false,
            Notice::Rejected(Some(STATE), refusal) => self.warn(&refusal, cx),
            Notice::Rejected(_, refusal) => self.reject_event(refusal, cx),
            Notice::Refused(refusal) | Notice::Evicted(refusal) => self.refuse(refusal, cx),
            _ => {}
        }
    }

    /// Presence is droppable, so the connection stays. A client sends its state many times a
    /// second, and one error is enough for a run of them.
    fn warn(&mut self, refusal: &Refusal, cx: &mut Context) {
        if matches!(self.phase, Phase::Member(_)) && !mem::replace(&mut self.warned, true) {
            let message = format!("presence was dropped: {refusal}");
            cx.send(ToClient::Error { message, code: None }.encode());
        }
    }

    /// The reliable lane never drops, so losing an event ends the connection. A client may come
    /// back after one that was too large, since it does not send it again.
    fn reject_event(&mut self, refusal: Refusal, cx: &mut Context) {
        match refusal.cause {
            Cause::TooLarge => self.close(Close::TOO_LARGE, refusal.detail, cx),
            _ => self.refuse(refusal, cx),
        }
    }

    fn refuse(&mut self, refusal: Refusal, cx: &mut Context) {
        self.close(Close::code_for(&refusal), refusal.detail, cx);
    }

    /// There was no bye, so the seat is not given up: the others hear of a timeout.
    fn close(&mut self, code: u16, message: String, cx: &mut Context) {
        cx.close(code, &message);
        cx.send(ToClient::Error { message, code: Some(code) }.encode());
        self.phase = Phase::Closed;
    }
}

impl Session for Server {
    fn handle_frame(&mut self, frame: Frame, cx: &mut Context) {
        let outcome = match ToServer::decode(&frame).map_err(Refusal::invalid) {
            Ok(Some(message)) => self.handle_message(message, cx),
            Ok(None) => Ok(()),
            Err(refusal) if message::is_datagram(&frame) => return self.warn(&refusal, cx),
            Err(refusal) => Err(refusal),
        };
        if let Err(refusal) = outcome {
            self.refuse(refusal, cx);
        }
    }

    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        if let Event::Notice(SEAT, notice) = event {
            self.handle_notice(notice, cx);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        self.close(Close::GOING_AWAY, "no hello within limits.handshake_time".into(), cx);
    }

    fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::AwaitingHello { deadline, .. } => Some(deadline),
            Phase::Member(_) | Phase::Closed => None,
        }
    }
}

/// Sends a frame of the reliable lane that is the same for every receiver.
fn relay<T>(shared: &Shared<T>, message: impl Fn(&T) -> ToClient, cx: &mut Context) {
    cx.frames.extend(shared.frames("silt", |it| vec![message(it).encode()]).iter().cloned());
}
