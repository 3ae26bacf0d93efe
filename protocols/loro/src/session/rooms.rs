//! The rooms of one connection, found by address, by seat, or by their next alarm.

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use syncmux_bus::{Permission, Seat};

use crate::{codec::Address, lane::Lane};

/// One magic and id that the peer has asked to join.
pub(super) struct Room {
    pub(super) address: Address,
    pub(super) lane: Lane,
    pub(super) phase: Phase,
    /// A digest of what the peer offered to prove its rights.
    pub(super) credentials: u64,
    /// Join requests that have had no answer yet.
    pub(super) unanswered: usize,
    /// Whether the peer has been let in before, on this seat or on the one that it replaces. Only
    /// then does it understand a `RoomError`.
    pub(super) established: bool,
    /// Whether we have sent fragments, which the peer may fail to get in time.
    pub(super) sent_fragments: bool,
    alarm: Option<(Instant, Alarm)>,
}

impl Room {
    pub(super) fn new(address: Address, lane: Lane, credentials: u64, established: bool) -> Self {
        Self {
            address,
            lane,
            phase: Phase::Joining,
            credentials,
            unanswered: 0,
            established,
            sent_fragments: false,
            alarm: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The gateway has not given the seat yet.
    Joining,
    /// The seat is ours, and the first backfill is on its way.
    Syncing(Permission),
    /// The peer has its `JoinResponseOk`.
    Member(Permission),
    /// The seat is gone, and the peer is to join again.
    Out,
}

/// What to do for a room when its time comes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Alarm {
    /// Send this nudge, counted from 0, to a client that is decrypting a backfill.
    Nudge(usize),
    /// Ask the peer to join again, for this reason.
    Rejoin(String),
    /// Stop waiting for the peer to join again.
    Forget,
}

#[derive(Default)]
pub(super) struct Rooms {
    rooms: HashMap<Seat, Room>,
    seats: HashMap<Address, Seat>,
    alarms: BTreeSet<(Instant, Seat)>,
    seats_used: u64,
}

impl Rooms {
    /// Gives a new seat to a room whose address is free.
    pub(super) fn insert(&mut self, room: Room) -> Seat {
        let seat = Seat(self.seats_used);
        self.seats_used += 1;
        self.seats.insert(room.address.clone(), seat);
        self.rooms.insert(seat, room);
        seat
    }

    pub(super) fn remove(&mut self, seat: Seat) -> Option<Room> {
        self.clear_alarm(seat);
        let room = self.rooms.remove(&seat)?;
        self.seats.remove(&room.address);
        Some(room)
    }

    pub(super) fn at(&mut self, seat: Seat) -> Option<&mut Room> {
        self.rooms.get_mut(&seat)
    }

    pub(super) fn find(&mut self, address: &Address) -> Option<(Seat, &mut Room)> {
        let seat = *self.seats.get(address)?;
        Some((seat, self.at(seat)?))
    }

    /// Replaces the room's alarm, unless that would put off a rejoin.
    pub(super) fn set_alarm(&mut self, seat: Seat, time: Instant, alarm: Alarm) {
        let Some(room) = self.rooms.get_mut(&seat) else { return };
        if matches!(room.alarm, Some((_, Alarm::Rejoin(_)))) {
            return;
        }
        if let Some((earlier, _)) = room.alarm.replace((time, alarm)) {
            self.alarms.remove(&(earlier, seat));
        }
        self.alarms.insert((time, seat));
    }

    pub(super) fn clear_alarm(&mut self, seat: Seat) -> Option<Alarm> {
        let (time, alarm) = self.at(seat)?.alarm.take()?;
        self.alarms.remove(&(time, seat));
        Some(alarm)
    }

    /// Takes the earliest alarm, if it is due.
    pub(super) fn due(&mut self, now: Instant) -> Option<(Seat, Alarm)> {
        let &(_, seat) = self.alarms.first().filter(|(time, _)| *time <= now)?;
        Some((seat, self.clear_alarm(seat)?))
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.alarms.first().map(|&(time, _)| time)
    }
}
