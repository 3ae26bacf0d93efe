//! The client side of one Silt connection, which is one peer.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use syncmux_bus::{
    Action, Broadcast, Cause, Channel, Client, ClientContext, ClientSide, Close, Dial, EventKind,
    Frame, Join, Joined, Notice, Permission, Presence, PresenceKind, Refusal, Seat, Shared,
};

use crate::{
    limits,
    message::{self, ToClient, ToServer},
};

pub(crate) struct Side;

struct Peer {
    /// Its id if its first join names none, and the stream of events that come without a number.
    name: Arc<str>,
    datagram_size: Option<usize>,
    has_said_hello: bool,
    /// Until the snapshot has come.
    waiting: Option<Waiting>,
    presence: Option<Seat>,
    events: Option<Seat>,
    events_heard: u64,
}

struct Waiting {
    deadline: Instant,
    /// A datagram could overtake the hello, and be dropped.
    state: Option<Bytes>,
    trails: Vec<Notice>,
}

impl ClientSide for Side {
    fn channels(&self) -> &'static [Channel] {
        &[Channel::Presence(PresenceKind::Json), Channel::Events(EventKind::Json)]
    }

    fn open(&self, dial: &Dial, cx: &mut ClientContext) -> Box<dyn Client> {
        let deadline = cx.now + dial.limits.handshake_time;
        Box::new(Peer {
            name: Arc::clone(&dial.name),
            datagram_size: dial.datagram_size,
            has_said_hello: false,
            waiting: Some(Waiting { deadline, state: None, trails: Vec::new() }),
            presence: None,
            events: None,
            events_heard: 0,
        })
    }
}

impl Peer {
    fn handle_message(&mut self, message: ToClient, cx: &mut ClientContext) -> Result<(), Refusal> {
        let (seat, notice) = match (message, &mut self.waiting) {
            (ToClient::Error { message, code: Some(code) }, _) => {
                return Err(refusal(code, message));
            }
            (ToClient::Via(id, trail), Some(waiting)) => {
                waiting.trails.push(Notice::Relayed(id, trail));
                return Ok(());
            }
            (ToClient::Snapshot { peers, .. }, Some(_)) => return self.welcome(peers, cx),
            (ToClient::Snapshot { .. } | ToClient::Error { .. }, _) | (_, Some(_)) => return Ok(()),
            (ToClient::Via(id, trail), _) => (self.presence, Notice::Relayed(id, trail)),
            (ToClient::Join(id), _) => {
                limits::check_id(&id)?;
                (self.presence, Notice::Arrived(Shared::new(id)))
            }
            (ToClient::Leave(id, how), _) => {
                (self.presence, Notice::Departed(Shared::new((id, how))))
            }
            (ToClient::Presence(id, state), _) => {
                let presence =
                    Notice::Presence(Shared::new(Presence::keyed(id, None, state.clone())));
                (self.presence.filter(|_| limits::check_state(&state).is_ok()), presence)
            }
            (ToClient::Event(from, data), _) => {
                self.events_heard += 1;
                let event = Broadcast::new(from, Arc::clone(&self.name), self.events_heard, data);
                return self.handle_message(ToClient::Relay(event), cx);
            }
            (ToClient::Relay(event), _) => {
                limits::check_event(&event.data)?;
                (self.events, Notice::Broadcast(Shared::new(event)))
            }
        };
        cx.notices.extend(seat.map(|seat| (seat, notice)));
        Ok(())
    }

    fn welcome(
        &mut self,
        mut peers: Vec<(Arc<str>, Option<Bytes>)>,
        cx: &mut ClientContext,
    ) -> Result<(), Refusal> {
        for (id, state) in &mut peers {
            limits::check_id(id)?;
            state.take_if(|state| limits::check_state(state).is_err());
        }
        let Some(Waiting { state, trails, .. }) = self.waiting.take() else { return Ok(()) };
        for seat in [self.presence, self.events].into_iter().flatten() {
            cx.notify(seat, joined());
        }
        if let Some(seat) = self.presence {
            cx.notices.extend(trails.into_iter().map(|trail| (seat, trail)));
            cx.notify(seat, Notice::Roster(peers));
        }
        state.into_iter().for_each(|state| self.post(state, cx));
        Ok(())
    }

    fn post(&mut self, state: Bytes, cx: &mut ClientContext) {
        if let Some(waiting) = &mut self.waiting {
            waiting.state = Some(state);
            return;
        }
        let datagram = ToServer::datagram(&state);
        match self.datagram_size {
            Some(size) if datagram.payload().len() <= size => cx.send(datagram),
            // From now on, or a datagram could overtake this state and be undone by it.
            _ => {
                self.datagram_size = None;
                cx.send(ToServer::Presence(state).encode());
            }
        }
    }
}

impl Client for Peer {
    /// Both seats must be taken before the snapshot comes, which is sent only once.
    fn handle_join(&mut self, seat: Seat, join: Join, cx: &mut ClientContext) {
        if self.waiting.is_none() {
            return cx.fail(Refusal::new(Cause::Unavailable, "a peer joins only once"));
        }
        *if join.presence.is_some() { &mut self.presence } else { &mut self.events } = Some(seat);
        if !std::mem::replace(&mut self.has_said_hello, true) {
            let id = join.identity.unwrap_or_else(|| Arc::clone(&self.name));
            cx.send(ToServer::Hello(id).encode());
        }
    }

    fn handle_action(&mut self, _: Seat, action: Action, cx: &mut ClientContext) {
        match action {
            Action::Presence(presence, _) => self.post(presence.data, cx),
            Action::Publish(event) => cx.send(ToServer::Relay(event).encode()),
            Action::Emit(data) => cx.send(ToServer::Event(data).encode()),
            Action::Leave => cx.send(ToServer::Bye.encode()),
            _ => {}
        }
    }

    fn handle_frame(&mut self, frame: Frame, cx: &mut ClientContext) {
        let outcome = match ToClient::decode(&frame) {
            Ok(Some(message)) => self.handle_message(message, cx),
            Err(error) if !message::is_datagram(&frame) => Err(Refusal::invalid(error)),
            Ok(None) | Err(_) => Ok(()),
        };
        outcome.unwrap_or_else(|why| cx.fail(why));
    }

    fn handle_timeout(&mut self, cx: &mut ClientContext) {
        cx.fail(Refusal::new(Cause::Unavailable, "no snapshot within limits.handshake_time"));
    }

    fn deadline(&self) -> Option<Instant> {
        self.waiting.as_ref().map(|waiting| waiting.deadline)
    }
}

fn joined() -> Notice {
    Notice::Joined(Joined::new(Permission::Write, Bytes::new()))
}

fn refusal(code: u16, message: String) -> Refusal {
    Refusal::new(Close::cause_of(code), message)
}

#[cfg(test)]
mod tests {
    use syncmux_bus::RoomName;

    use super::*;

    fn peer(datagram_size: Option<usize>) -> (Box<dyn Client>, ClientContext) {
        let (mut dial, mut cx) =
            (Dial::new("edge".into(), String::new()), ClientContext::new(Instant::now()));
        dial.datagram_size = datagram_size;
        let mut client = Side.open(&dial, &mut cx);
        for (seat, &channel) in (0..).zip(Side.channels()) {
            client.handle_join(Seat(seat), Join::on(RoomName::new("r").unwrap(), channel), &mut cx);
        }
        assert_eq!(cx.frames.pop_front().unwrap().payload(), r#"{"t":"hello","id":"edge"}"#);
        (client, cx)
    }

    fn text(json: &'static str) -> Frame {
        Frame::Text(json.into())
    }

    const SNAPSHOT: &str = r#"{"t":"snapshot","self":"edge","peers":[]}"#;

    #[test]
    fn a_state_waits_for_the_snapshot_and_never_goes_back_to_datagrams() {
        let (mut client, mut cx) = peer(Some(16));
        let state = |json: &'static str| Action::Presence(Presence::new(json.into()), None);
        client.handle_action(Seat(0), state("1"), &mut cx);
        assert!(cx.frames.is_empty());
        client.handle_frame(text(SNAPSHOT), &mut cx);
        client.handle_action(Seat(0), state("123456789"), &mut cx);
        client.handle_action(Seat(0), state("2"), &mut cx);
        let lanes: Vec<_> = cx.frames.iter().map(|it| matches!(it, Frame::Datagram(_))).collect();
        assert_eq!(lanes, [true, false, false]);
    }

    #[test]
    fn events_keep_a_gateways_numbers_and_otherwise_get_ours() {
        let (mut client, mut cx) = peer(None);
        client.handle_frame(text(SNAPSHOT), &mut cx);
        cx.notices.clear();
        client.handle_frame(text(r#"{"t":"event","from":"a","event":1}"#), &mut cx);
        client.handle_frame(
            text(r#"{"t":"event","from":"a","stream":"s","count":9,"event":2}"#),
            &mut cx,
        );
        let heard = |stream: &str, count, data: &'static str| {
            let event = Broadcast::new("a".into(), stream.into(), count, data.into());
            (Seat(1), Notice::Broadcast(Shared::new(event)))
        };
        assert_eq!(cx.notices, [heard("edge", 1, "1"), heard("s", 9, "2")]);
    }

    #[test]
    fn an_error_with_a_code_ends_it_in_the_servers_words() {
        let (mut client, mut cx) = peer(None);
        client.handle_frame(text(r#"{"t":"error","message":"no","code":4403}"#), &mut cx);
        assert_eq!(cx.failure, Some(Refusal::new(Cause::Forbidden, "no")));
    }
}
