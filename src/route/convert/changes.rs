//! Tells of a document as JSON events: all of it to a newcomer, and then each change.

use std::{mem, sync::Arc, time::Duration};

use bytes::Bytes;
use serde_json::{Value, json};
use syncmux_bus::{
    Broadcast, Cause, Channel, Departure, Join, Notice, PresenceKind, Refusal, Seat,
};
use tokio::time::Instant;

use super::{CHANGES_STREAM, patch};
use crate::{
    config::Crdt,
    convoy,
    room::Task,
    route::pipe::{Ports, Report, Side, Wishes, Work},
};

const SENDER: &str = "syncmux";

/// Each reading costs the whole document, so one follows another only after this pause, and after
/// a rest of this many times as long as it took.
const LEAST_PAUSE: Duration = Duration::from_millis(20);
const REST: u32 = 4;

/// A document of this size takes milliseconds to compare.
const QUICK_BYTES: usize = 64 << 10;

pub(in crate::route) struct Changes {
    crdt: Option<Crdt>,
    follower: Option<Seat>,
    /// Hears who arrives in the target room.
    doorman: Option<Seat>,
    has_roster: bool,
    reading: Option<(Seat, Instant)>,
    next_reading: Instant,
    is_stale: bool,
    /// [`Wishes::asked`] when the latest reading began, and when the latest that has ended did.
    asked: u64,
    served: u64,
    /// As it was last told.
    document: Option<Value>,
    /// How many patches have been told.
    seq: u64,
    stream: Arc<str>,
    count: u64,
    /// Whether whoever is about to arrive is in the room itself, and can be told alone.
    is_local: bool,
    /// Everyone is to be told the whole document.
    owes_all: bool,
    fault: Option<Refusal>,
    needs_retry: bool,
}

impl Changes {
    pub(in crate::route) fn new(crdt: Option<Crdt>, ports: &mut Ports) -> Self {
        let mut changes = Self {
            crdt,
            follower: None,
            doorman: None,
            has_roster: false,
            reading: None,
            next_reading: Instant::now(),
            is_stale: true,
            asked: 0,
            served: 0,
            document: None,
            seq: 0,
            stream: format!("{CHANGES_STREAM}{}", uuid::Uuid::new_v4().simple()).into(),
            count: 0,
            is_local: false,
            owes_all: true,
            fault: None,
            needs_retry: false,
        };
        changes.retry(ports);
        changes
    }

    fn compare(&mut self, json: &[u8], ports: &mut Ports) {
        let new = crate::bridge::parse_json(json);
        let operations = self.document.as_ref().map(|old| patch::between(old, &new));
        self.document = Some(new);
        if let Some(operations) = operations.filter(|it| !it.is_empty()) {
            self.seq += 1;
            self.tell(None, "patch", &operations.into(), ports);
        }
    }

    fn tell_document(&mut self, to: Option<Arc<str>>, ports: &mut Ports) {
        if let Some(document) = self.document.take() {
            self.tell(to, "document", &document, ports);
            self.document = Some(document);
        }
    }

    fn tell(&mut self, to: Option<Arc<str>>, key: &str, content: &Value, ports: &mut Ports) {
        let room = json!(ports.edge().from.as_str());
        let data =
            Bytes::from(format!(r#"{{"room":{room},"seq":{},"{key}":{content}}}"#, self.seq));
        self.count += 1;
        let bytes = data.len();
        let event = Broadcast::new(SENDER.into(), Arc::clone(&self.stream), self.count, data);
        ports.ask(Side::Far, Task::Tell(to, event), bytes);
    }

    fn fail(&mut self, why: Refusal, ports: &mut Ports) {
        ports.leave(&mut self.follower, Departure::Lost);
        ports.leave(&mut self.doorman, Departure::Lost);
        (self.fault, self.needs_retry, self.has_roster) = (Some(why), true, false);
    }
}

impl Work for Changes {
    fn advance(&mut self, wishes: &Wishes, ports: &mut Ports) -> Report {
        // A newcomer must not be told the document as it was before a link brought it.
        self.is_stale |= self.asked < wishes.asked;
        let is_due = self.is_stale && self.reading.is_none() && !self.needs_retry;
        if is_due && self.next_reading <= Instant::now() {
            let seat = ports.ask(Side::Near, Task::Json(self.crdt), 0);
            (self.reading, self.is_stale) = (Some((seat, Instant::now())), false);
            self.asked = wishes.asked;
        }
        let is_serving = self.has_roster && self.document.is_some();
        if is_serving && mem::take(&mut self.owes_all) {
            self.tell_document(None, ports);
        }
        Report {
            served: if is_serving { self.served } else { 0 },
            confirmed: wishes.written,
            fault: self.fault.clone(),
            needs_retry: self.needs_retry,
            is_busy: self.reading.is_some(),
            is_away: false,
            deadline: (is_due && self.is_stale).then_some(self.next_reading),
        }
    }

    fn hear(&mut self, seat: Seat, notice: Notice, ports: &mut Ports) {
        if let Some((_, started)) = self.reading.take_if(|(asked, ..)| *asked == seat) {
            let json = match notice {
                Notice::Rejected(_, why) if why.cause != Cause::NotFound => {
                    return self.fail(why, ports);
                }
                Notice::Synced(mut answer) => answer.updates.pop().unwrap_or_default(),
                _ => Bytes::from_static(b"{}"),
            };
            let mut compare = || self.compare(&json, ports);
            if json.len() > QUICK_BYTES {
                convoy::block(compare)
            } else {
                compare()
            }
            self.next_reading = Instant::now() + LEAST_PAUSE.max(started.elapsed() * REST);
            (self.served, self.fault) = (self.asked, None);
            return;
        }
        let is_doorman = Some(seat) == self.doorman;
        match notice {
            Notice::Update(_) => self.is_stale = true,
            Notice::Roster(_) if is_doorman => (self.has_roster, self.owes_all) = (true, true),
            Notice::Relayed(_, trail) => self.is_local = trail.len() == 1,
            Notice::Arrived(id) if mem::take(&mut self.is_local) => {
                self.tell_document(Some(Arc::clone(&id)), ports)
            }
            Notice::Arrived(_) => self.owes_all = true,
            Notice::Refused(why) | Notice::Evicted(why) | Notice::Rejected(_, why) => {
                self.fail(why, ports)
            }
            _ => {}
        }
    }

    fn retry(&mut self, ports: &mut Ports) {
        (self.needs_retry, self.is_stale) = (false, true);
        let join = Join::on(ports.room(Side::Far), Channel::Presence(PresenceKind::Json));
        self.doorman = Some(ports.join(join, ports.relay()));
        self.follower = Some(ports.follow(Side::Near));
    }
}
