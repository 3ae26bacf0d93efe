//! Joining, leaving, being put out, and being asked back.

use std::{hash::BuildHasher, mem, time::Duration};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Command, Context, DocumentKind, Join, Permission, Refusal, RoomName, Seat,
    Synced,
};

use super::{
    Server,
    rooms::{Alarm, Phase, Room},
};
use crate::{
    codec::{Address, DecodeError, MAX_ROOM_BYTES, Message, RoomErrorCode},
    lane::Lane,
    outgoing::{self, PAYLOAD_BYTES},
};

/// Clients obey a request to rejoin with no backoff, so the pause has to be ours.
const REJOIN_DELAY: Duration = Duration::from_secs(1);

/// How long a join still counts as the rejoin that we asked for.
const REJOIN_WINDOW: Duration = Duration::from_secs(30);

/// The stock client checks whether it has reached our version before it has decrypted the backfill,
/// and then only when another update comes. So empty ones follow, after each of these pauses.
const NUDGE_PAUSES_MS: [u64; 5] = [50, 200, 750, 3_000, 12_000];

/// A container of no encrypted records.
const NUDGE: Bytes = Bytes::from_static(&[0]);

impl Server {
    pub(super) fn join(
        &mut self,
        address: &Address,
        credentials: Bytes,
        version: Bytes,
        cx: &mut Context,
    ) {
        let seat = match self.seat_for(address, credentials, cx) {
            Ok(seat) => seat,
            Err(refusal) => return self.refuse_request(address, refusal, cx),
        };
        // This join does what any rejoin that we were about to ask for would do.
        self.rooms.clear_alarm(seat);
        let Some(room) = self.rooms.at(seat) else { return };
        room.unanswered += 1;
        match (room.lane, room.phase) {
            (Lane::Document(DocumentKind::Opaque | DocumentKind::KeyValue), _) => {
                cx.act(seat, Action::Sync(Bytes::new()));
            }
            (Lane::Document(_), _) => cx.act(seat, Action::Sync(version)),
            (Lane::Presence(_), Phase::Member(permission)) => {
                admit(room, permission, Bytes::new(), cx);
                cx.act(seat, Action::QueryPresence);
            }
            (Lane::Presence(_), _) => {}
        }
    }

    pub(super) fn leave(&mut self, address: &Address, cx: &mut Context) {
        let Some((seat, room)) = self.rooms.find(address) else { return };
        if room.phase != Phase::Out {
            cx.act(seat, Action::Leave);
        }
        self.rooms.remove(seat);
    }

    /// Refuses a join that never reached the gateway. The client then counts itself out.
    pub(super) fn refuse_request(&mut self, address: &Address, refusal: Refusal, cx: &mut Context) {
        self.leave(address, cx);
        cx.send(join_error(refusal).encode(address));
    }

    pub(super) fn seated(&mut self, seat: Seat, permission: Permission, cx: &mut Context) {
        let Some(room) = self.rooms.at(seat) else { return };
        match (room.phase, room.lane) {
            (Phase::Joining, Lane::Document(_)) => room.phase = Phase::Syncing(permission),
            (Phase::Joining, Lane::Presence(_)) => {
                (0..room.unanswered).for_each(|_| admit(room, permission, Bytes::new(), cx));
            }
            (Phase::Member(_), _) => {
                self.plan_rejoin(seat, "the room or the rights have changed".to_owned(), cx);
            }
            _ => {}
        }
    }

    pub(super) fn synced(&mut self, seat: Seat, synced: Synced, cx: &mut Context) {
        let Some(room) = self.rooms.at(seat) else { return };
        let (Phase::Syncing(permission) | Phase::Member(permission)) = room.phase else { return };
        admit(room, permission, synced.version, cx);
        room.sent_fragments |= synced.updates.iter().any(|update| update.len() > PAYLOAD_BYTES);
        cx.frames.extend(outgoing::frames(&room.address, &synced.updates));
        if room.lane == Lane::Document(DocumentKind::Encrypted) && !synced.updates.is_empty() {
            self.plan_nudge(seat, 0, cx);
        }
    }

    pub(super) fn sync_failed(&mut self, seat: Seat, refusal: Refusal, cx: &mut Context) {
        let Some(room) = self.rooms.at(seat).filter(|room| room.unanswered > 0) else { return };
        if room.unanswered > 1 {
            room.unanswered -= 1;
            cx.send(join_error(refusal).encode(&room.address));
        } else {
            cx.act(seat, Action::Leave);
            self.unseated(seat, refusal, cx);
        }
    }

    /// Tells the peer that it has no seat, in the way that its client acts on.
    pub(super) fn unseated(&mut self, seat: Seat, refusal: Refusal, cx: &mut Context) {
        let Some(room) = self.rooms.at(seat).filter(|room| room.phase != Phase::Out) else {
            return;
        };
        let unanswered = mem::take(&mut room.unanswered);
        if room.established && refusal.is_passing() {
            // A `JoinError` would make the client forget the room.
            room.phase = Phase::Out;
            return self.plan_rejoin(seat, refusal.detail, cx);
        }
        let (message, times) = match unanswered {
            0 => (Message::RoomError { code: (&refusal.cause).into(), message: refusal.detail }, 1),
            _ => (join_error(refusal), unanswered),
        };
        (0..times).for_each(|_| cx.send(message.encode(&room.address)));
        self.rooms.remove(seat);
    }

    /// Clients resend nothing, and ask for nothing. Only a join makes up for a lost batch.
    pub(super) fn plan_rejoin(&mut self, seat: Seat, reason: String, cx: &Context) {
        self.rooms.set_alarm(seat, cx.now + REJOIN_DELAY, Alarm::Rejoin(reason));
    }

    pub(super) fn ring(&mut self, seat: Seat, alarm: Alarm, cx: &mut Context) {
        let Some(room) = self.rooms.at(seat) else { return };
        match alarm {
            Alarm::Nudge(number) => {
                cx.frames.extend(outgoing::frames(&room.address, &[NUDGE]));
                self.plan_nudge(seat, number + 1, cx);
            }
            // The answer to its first join is still to come, and a `RoomError` would hang it.
            Alarm::Rejoin(_) if !room.established => {}
            Alarm::Rejoin(message) => {
                if mem::replace(&mut room.phase, Phase::Out) != Phase::Out {
                    cx.act(seat, Action::Leave);
                }
                room.unanswered = 0;
                let error = Message::RoomError { code: RoomErrorCode::Rejoin, message };
                cx.send(error.encode(&room.address));
                self.rooms.set_alarm(seat, cx.now + REJOIN_WINDOW, Alarm::Forget);
            }
            Alarm::Forget => drop(self.rooms.remove(seat)),
        }
    }

    /// The seat that the peer holds with these credentials, or else a new one. Keeping the seat
    /// keeps the peer's presence.
    fn seat_for(
        &mut self,
        address: &Address,
        credentials: Bytes,
        cx: &mut Context,
    ) -> Result<Seat, Refusal> {
        let digest = self.hasher.hash_one(&credentials);
        let established = match self.rooms.find(address) {
            Some((seat, room)) if room.credentials == digest && room.phase != Phase::Out => {
                return Ok(seat);
            }
            Some((_, room)) => room.established,
            None => false,
        };
        self.leave(address, cx);

        let lane = Lane::of(address.magic).ok_or_else(|| {
            Refusal::invalid(format_args!("{} is not served", address.magic.0.escape_ascii()))
        })?;
        let mut join = Join::new(room_name(&address.room)?);
        join.credentials = credentials;
        match lane {
            Lane::Document(kind) => join.document = Some(kind),
            Lane::Presence(kind) => join.presence = Some(kind),
        }
        let seat = self.rooms.insert(Room::new(address.detached(), lane, digest, established));
        cx.command(Command::Join(seat, join));
        Ok(seat)
    }

    fn plan_nudge(&mut self, seat: Seat, number: usize, cx: &Context) {
        if let Some(&pause) = NUDGE_PAUSES_MS.get(number) {
            self.rooms.set_alarm(seat, cx.now + Duration::from_millis(pause), Alarm::Nudge(number));
        }
    }
}

/// Answers one join request.
fn admit(room: &mut Room, permission: Permission, version: Bytes, cx: &mut Context) {
    room.phase = Phase::Member(permission);
    room.established = true;
    room.unanswered = room.unanswered.saturating_sub(1);
    // A version cannot be fragmented. Claiming less only makes the client upload more.
    let version = match version.len() {
        1..=PAYLOAD_BYTES => version,
        _ => room.lane.empty_version(),
    };
    let answer = Message::JoinResponseOk { permission, version, extra: Bytes::new() };
    cx.send(answer.encode(&room.address));
}

fn join_error(Refusal { cause, detail, .. }: Refusal) -> Message {
    let code = match cause {
        Cause::UnknownVersion(version) if version.len() > PAYLOAD_BYTES => {
            Cause::UnknownVersion(Bytes::new()).into()
        }
        cause => cause.into(),
    };
    Message::JoinError { code, message: detail }
}

fn room_name(id: &[u8]) -> Result<RoomName, Refusal> {
    if id.len() > MAX_ROOM_BYTES {
        return Err(Refusal::new(Cause::TooLarge, DecodeError::LongRoom(id.len())));
    }
    RoomName::new(str::from_utf8(id).map_err(|_| Refusal::invalid("the room id is not UTF-8"))?)
}
