//! The client side of a connection: one room, with a seat for each magic.

mod held;
mod member;
#[cfg(test)]
mod tests;
mod uploads;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Channel, Client, ClientContext, ClientSide, Dial, DocumentKind, Frame, Join,
    Notice, PresenceKind, Refusal, Seat, Synced,
};

use self::member::Member;
use crate::{
    codec::{
        AckStatus, Address, DecodeError, JoinErrorCode, MAX_MESSAGE_BYTES, MAX_ROOM_BYTES, Magic,
        Message, PING, PONG,
    },
    lane::Lane,
    reassembly::Reassembly,
};

/// Stock clients ping every 20 or 30 s.
const KEEP_ALIVE: Duration = Duration::from_secs(25);

/// A server that owes a pong and has said nothing for this long is gone.
const MAX_SILENCE: Duration = Duration::from_secs(60);

/// A ping waits behind our uploads, so the silence may also last as long as they take at this rate.
const SLOWEST_BYTES_PER_SECOND: usize = 16 << 10;

/// A refusal's text is copied for each update that it fails. Real ones are a short sentence.
const MAX_REASON_CHARS: usize = 1024;

pub(crate) struct Side;

impl ClientSide for Side {
    fn channels(&self) -> &'static [Channel] {
        &[Channel::Document(DocumentKind::Loro), Channel::Presence(PresenceKind::Ephemeral)]
    }

    fn further_channels(&self) -> &'static [Channel] {
        &[
            Channel::Document(DocumentKind::Yjs),
            Channel::Presence(PresenceKind::Awareness),
            Channel::Document(DocumentKind::Encrypted),
            Channel::Document(DocumentKind::KeyValue),
            Channel::Document(DocumentKind::Opaque),
        ]
    }

    fn open(&self, dial: &Dial, cx: &mut ClientContext) -> Box<dyn Client> {
        Box::new(Connection {
            token: dial.token.clone(),
            update_size: dial.limits.update_size,
            members: Vec::new(),
            reassembly: Reassembly::new(dial.limits),
            pings: VecDeque::new(),
            last_heard: cx.now,
            keep_alive: cx.now + KEEP_ALIVE,
        })
    }
}

struct Connection {
    token: Bytes,
    update_size: usize,
    /// At most one for each magic.
    members: Vec<Member>,
    reassembly: Reassembly,
    /// Our pings that have had no pong, oldest first.
    pings: VecDeque<Ping>,
    last_heard: Instant,
    keep_alive: Instant,
}

enum Ping {
    KeepAlive,
    /// Nothing marks the end of a backfill, but the pong comes behind it. This is its version.
    Backfill(Seat, Bytes),
}

impl Client for Connection {
    fn handle_join(&mut self, seat: Seat, join: Join, cx: &mut ClientContext) {
        match self.address_for(&join) {
            Ok((address, lane)) => {
                let token = self.token.clone();
                self.members.push(Member::join(seat, address, lane, token, self.update_size, cx));
            }
            Err(why) => cx.notify(seat, Notice::Refused(why)),
        }
    }

    fn handle_action(&mut self, seat: Seat, action: Action, cx: &mut ClientContext) {
        match (self.members.iter().position(|member| member.seat == seat), action) {
            (Some(index), Action::Leave) => self.members.remove(index).leave(cx),
            (Some(index), action) => self.members[index].act(action, cx),
            (None, Action::Leave) => {}
            (None, action) => {
                let why = Refusal::new(Cause::Unavailable, "the seat is not held");
                cx.notify(seat, Notice::Rejected(action.receipt(), why));
            }
        }
    }

    fn handle_frame(&mut self, frame: Frame, cx: &mut ClientContext) {
        self.last_heard = cx.now;
        // By content, since a stream has no text frames.
        let frame = frame.payload();
        match &**frame {
            PING => cx.send(Frame::Text(Bytes::from_static(PONG))),
            PONG => self.handle_pong(cx),
            _ => {
                if let Err(why) = self.handle_message(frame, cx) {
                    cx.fail(why);
                }
            }
        }
    }

    fn handle_timeout(&mut self, cx: &mut ClientContext) {
        for (address, batch) in self.reassembly.overdue(cx.now) {
            self.reassembly.end(&address, batch);
            if self.find(&address).is_some() {
                cx.fail(bad_fragments(AckStatus::FragmentTimeout));
            }
        }
        if cx.now < self.keep_alive {
            return;
        }
        self.keep_alive = cx.now + KEEP_ALIVE;
        if self.pings.is_empty() {
            return self.ping(Ping::KeepAlive, cx);
        }
        let uploading: usize = self.members.iter().map(|member| member.uploads.bytes()).sum();
        let grace = Duration::from_secs((uploading / SLOWEST_BYTES_PER_SECOND) as u64);
        if cx.now >= self.last_heard + MAX_SILENCE + grace {
            cx.fail(Refusal::new(Cause::Unavailable, "the server does not answer pings"));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.reassembly.deadline().into_iter().chain([self.keep_alive]).min()
    }
}

impl Connection {
    fn address_for(&self, join: &Join) -> Result<(Address, Lane), Refusal> {
        let channel = join.channels().next();
        let mut lanes = Magic::ALL.into_iter().filter_map(|magic| Some((magic, Lane::of(magic)?)));
        let (magic, lane) = lanes
            .find(|(_, lane)| Some(lane.channel()) == channel)
            .ok_or_else(|| Refusal::invalid("the Loro protocol has no magic for this channel"))?;
        let room = Bytes::copy_from_slice(join.room.as_str().as_bytes());
        if room.len() > MAX_ROOM_BYTES {
            return Err(Refusal::new(Cause::TooLarge, DecodeError::LongRoom(room.len())));
        }
        let address = Address { magic, room };
        match self.find(&address) {
            Some(_) => Err(Refusal::invalid("the channel already has a seat")),
            None => Ok((address, lane)),
        }
    }

    fn find(&self, address: &Address) -> Option<usize> {
        self.members.iter().position(|member| member.address == *address)
    }

    fn handle_message(&mut self, frame: &Bytes, cx: &mut ClientContext) -> Result<(), Refusal> {
        if frame.len() > MAX_MESSAGE_BYTES {
            let detail =
                format_args!("the server sent a message of over {MAX_MESSAGE_BYTES} bytes");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        let (address, message) = Message::decode(frame)
            .map_err(|error| Refusal::invalid(format_args!("bad Loro frame: {error}")))?;
        // What was on its way when a seat was left still arrives.
        let Some(index) = self.find(&address) else { return Ok(()) };
        let member = &mut self.members[index];
        match message {
            Message::JoinResponseOk { permission, version, .. } => {
                if let Some(version) = member.admit(permission, version, cx) {
                    let ping = Ping::Backfill(member.seat, version);
                    self.ping(ping, cx);
                }
                self.members[index].resume(cx);
            }
            Message::JoinError { code: JoinErrorCode::VersionUnknown(_), .. }
                if member.can_retry() =>
            {
                member.request(Bytes::new(), cx);
            }
            // Also after `JoinResponseOk`: so `SimpleServer` tells of a backfill that it cannot send.
            Message::JoinError { code, message } => self.unseat(index, code.into(), &message, cx),
            Message::RoomError { code, message } => self.unseat(index, code.into(), &message, cx),
            Message::Ack { batch, status } => member.handle_ack(batch, status, cx),
            Message::DocUpdate { updates, .. } => {
                updates.into_iter().try_for_each(|update| member.handle_update(update, cx))?;
            }
            Message::FragmentHeader { batch, count, total } => {
                let begun = self.reassembly.begin(&address, batch, (count, total), cx.now);
                begun.map_err(bad_fragments)?;
            }
            Message::Fragment { batch, index, data } => {
                let added = self.reassembly.add(&address, batch, (index, &data), cx.now);
                if let Some(update) = added.map_err(bad_fragments)? {
                    member.handle_update(update, cx)?;
                }
            }
            Message::JoinRequest { .. } | Message::Leave => {
                return Err(Refusal::invalid("the server sent a message that only clients send"));
            }
        }
        Ok(())
    }

    fn unseat(&mut self, index: usize, cause: Cause, reason: &str, cx: &mut ClientContext) {
        let why = match reason {
            "" => Refusal::new(cause, "the server gave no reason"),
            _ => Refusal::new(cause, reason.chars().take(MAX_REASON_CHARS).collect::<String>()),
        };
        self.members.remove(index).unseat(why, cx);
    }

    fn ping(&mut self, ping: Ping, cx: &mut ClientContext) {
        self.pings.push_back(ping);
        cx.send(Frame::Text(Bytes::from_static(PING)));
    }

    fn handle_pong(&mut self, cx: &mut ClientContext) {
        if let Some(Ping::Backfill(seat, version)) = self.pings.pop_front()
            && self.members.iter().any(|member| member.seat == seat)
        {
            cx.notify(seat, Notice::Synced(Synced::new(version, Vec::new())));
        }
    }
}

/// Servers resend nothing, so only a new connection makes up for an update that was lost.
fn bad_fragments(status: AckStatus) -> Refusal {
    let (cause, fault) = match status {
        AckStatus::PayloadTooLarge => (Cause::TooLarge, "pass update_size"),
        AckStatus::RateLimited => (Cause::Busy, "pass fragmented_updates or update_size"),
        AckStatus::FragmentTimeout => (Cause::Unavailable, "did not arrive in time"),
        _ => (Cause::Invalid, "do not match their header"),
    };
    Refusal::new(cause, format_args!("the server's fragments {fault}"))
}
