//! When each room's changes are due at one webhook. It does no I/O and reads no clock.

use std::{
    collections::{BTreeSet, HashMap},
    mem,
    time::{Duration, Instant, SystemTime},
};

use syncmux_bus::{DocumentKind, RoomName};
use uuid::Uuid;

use super::message::Message;
use crate::config::Webhook;

/// How many rooms may wait for one webhook. Each costs its name and about 300 bytes.
pub(super) const MAX_ROOMS: usize = 100_000;

/// Waits stop doubling here, so that an endpoint which is back hears soon.
const LONGEST_BACKOFF: Duration = Duration::from_secs(5 * 60);

pub(super) struct Backlog {
    config: Webhook,
    rooms: HashMap<RoomName, Room>,
    /// Every room with no request in flight, at or before the time when it is due.
    schedule: BTreeSet<(Instant, RoomName)>,
    is_closed: bool,
}

/// [`MAX_ROOMS`] others are waiting.
#[derive(Debug, PartialEq)]
pub(super) struct Full;

/// What becomes of a message that has failed.
#[derive(Debug, PartialEq)]
pub(super) enum Fate {
    RetriedIn(Duration),
    Abandoned,
}

#[derive(Default)]
struct Room {
    /// A message that waits for its next attempt.
    retry: Option<Message>,
    /// What has changed since the last message was made.
    changes: Option<Changes>,
}

struct Changes {
    kinds: Vec<DocumentKind>,
    first: Instant,
    last: Instant,
    time: SystemTime,
}

impl Backlog {
    pub(super) fn new(config: &Webhook) -> Self {
        let (rooms, schedule) = Default::default();
        Self { config: config.clone(), rooms, schedule, is_closed: false }
    }

    pub(super) fn len(&self) -> usize {
        self.rooms.len()
    }

    /// Returns whether the room is new here, so that [`Self::deadline`] may have moved.
    pub(super) fn note(
        &mut self,
        name: &RoomName,
        kind: DocumentKind,
        now: Instant,
        time: SystemTime,
    ) -> Result<bool, Full> {
        let is_new = !self.rooms.contains_key(name);
        if is_new && self.rooms.len() >= MAX_ROOMS {
            return Err(Full);
        }
        let room = self.rooms.entry(name.clone()).or_default();
        let changes =
            room.changes.get_or_insert(Changes { kinds: Vec::new(), first: now, last: now, time });
        (changes.last, changes.time) = (now, time);
        if !changes.kinds.contains(&kind) {
            changes.kinds.push(kind);
        }
        if is_new {
            self.plan(name.clone(), now);
        }
        Ok(is_new)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.schedule.first().map(|&(due, _)| due)
    }

    /// A message that is due. Its room has no other until this one is delivered or abandoned.
    pub(super) fn next(&mut self, now: Instant) -> Option<Message> {
        while self.deadline()? <= now {
            let (_, name) = self.schedule.pop_first()?;
            let room = self.rooms.get_mut(&name).expect("a scheduled room is listed");
            if let Some(message) = room.retry.take() {
                return Some(message);
            }
            match room.changes.take_if(|it| self.is_closed || it.due(&self.config) <= now) {
                Some(Changes { kinds, time, .. }) => {
                    return Some(Message {
                        id: Uuid::new_v4(),
                        room: name,
                        kinds,
                        time,
                        failures: 0,
                    });
                }
                None => self.plan(name, now),
            }
        }
        None
    }

    pub(super) fn delivered(&mut self, message: Message, now: Instant) {
        self.plan(message.room, now);
    }

    /// The wait is cut by up to half, by `chance`, so that rooms do not all come back at once.
    pub(super) fn failed(&mut self, mut message: Message, now: Instant, chance: u8) -> Fate {
        let factor = 2_u32.saturating_pow(message.failures.try_into().unwrap_or(u32::MAX));
        message.failures += 1;
        if self.is_closed || message.failures >= self.config.attempts {
            self.plan(message.room, now);
            return Fate::Abandoned;
        }
        let first = self.config.retry_time;
        let full = first.saturating_mul(factor).min(LONGEST_BACKOFF.max(first));
        let wait = full - full * u32::from(chance) / (2 * u32::from(u8::MAX));
        self.schedule.insert((now + wait, message.room.clone()));
        let room = self.rooms.get_mut(&message.room).expect("a room in flight is listed");
        room.retry = Some(message);
        Fate::RetriedIn(wait)
    }

    /// From now on all is due at once, and nothing is tried again.
    pub(super) fn close(&mut self, now: Instant) {
        self.is_closed = true;
        let planned = mem::take(&mut self.schedule).into_iter();
        self.schedule = planned.map(|(due, name)| (due.min(now), name)).collect();
    }

    pub(super) fn is_finished(&self) -> bool {
        self.is_closed && self.rooms.is_empty()
    }

    /// Schedules a room's changes, or forgets a room that has none.
    fn plan(&mut self, name: RoomName, now: Instant) {
        match self.rooms.get(&name).and_then(|room| room.changes.as_ref()) {
            Some(changes) => {
                let due = if self.is_closed { now } else { changes.due(&self.config).max(now) };
                self.schedule.insert((due, name));
            }
            None => drop(self.rooms.remove(&name)),
        }
    }
}

impl Changes {
    fn due(&self, config: &Webhook) -> Instant {
        (self.last + config.debounce_time).min(self.first + config.longest_wait)
    }
}
