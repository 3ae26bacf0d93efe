//! Writes a room's events into a list of a document.

use std::{collections::VecDeque, sync::Arc};

use serde_json::{Value, json};
use syncmux_bus::{Channel, Departure, EventKind, Join, Notice, Refusal, Seat};

use super::tells_of_change;
use crate::{
    bridge,
    config::Crdt,
    presence::Now,
    room::Task,
    route::{
        Relay,
        pipe::{Ports, Report, Side, Wishes, Work},
    },
};

/// What may wait for a target that is slow or failing. Past it, events are dropped and counted.
const WAITING_BYTES: usize = 16 << 20;

/// What is written at once, unless one event is larger.
const BATCH_BYTES: usize = 256 << 10;

/// What an item costs besides its event.
const ITEM_BYTES: usize = 256;

pub(in crate::route) struct Log {
    crdt: Crdt,
    list: Arc<str>,
    listener: Option<Seat>,
    is_listening: bool,
    /// Each with its size.
    waiting: VecDeque<(Value, usize)>,
    waiting_bytes: usize,
    /// The write that is under way, and how many of `waiting` it has.
    writing: Option<(Seat, usize)>,
    /// How many items from the front are written one by one, to find the one that is refused.
    suspects: usize,
    fault: Option<Refusal>,
    needs_retry: bool,
}

impl Log {
    pub(in crate::route) fn new(crdt: Crdt, list: &str, ports: &mut Ports) -> Self {
        let mut log = Self {
            crdt,
            list: list.into(),
            listener: None,
            is_listening: false,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            writing: None,
            suspects: 0,
            fault: None,
            needs_retry: false,
        };
        log.retry(ports);
        log
    }

    fn forget(&mut self, count: usize) {
        self.waiting_bytes -= self.waiting.drain(..count).map(|(_, bytes)| bytes).sum::<usize>();
        self.suspects = self.suspects.saturating_sub(count);
    }

    fn write(&mut self, ports: &mut Ports) {
        let (mut items, mut size) = (Vec::new(), 0);
        for (item, bytes) in &self.waiting {
            if !items.is_empty() && (self.suspects > 0 || size + bytes > BATCH_BYTES) {
                break;
            }
            items.push(item.clone());
            size += bytes;
        }
        let count = items.len();
        let task = Task::Append(self.crdt, Arc::clone(&self.list), items);
        self.writing = Some((ports.ask(Side::Far, task, size), count));
    }
}

impl Work for Log {
    fn advance(&mut self, wishes: &Wishes, ports: &mut Ports) -> Report {
        if self.writing.is_none() && !self.needs_retry && !self.waiting.is_empty() {
            self.write(ports);
        }
        Report {
            served: if self.is_listening { wishes.asked } else { 0 },
            confirmed: wishes.written,
            fault: self.fault.clone(),
            needs_retry: self.needs_retry,
            is_busy: !self.waiting.is_empty(),
            is_away: false,
            deadline: None,
        }
    }

    fn hear(&mut self, seat: Seat, notice: Notice, ports: &mut Ports) {
        let written = self.writing.take_if(|(asked, _)| *asked == seat).map(|(_, count)| count);
        match (notice, written) {
            (Notice::Receipt(_), Some(count)) => {
                self.forget(count);
                self.fault = self.fault.take().filter(|_| !self.is_listening);
            }
            (Notice::Rejected(_, why), Some(count)) => {
                match count {
                    _ if why.is_passing() => self.needs_retry = true,
                    1 => {
                        self.forget(1);
                        ports.pipe.note_dropped_events(1);
                    }
                    _ => self.suspects = count,
                }
                self.fault = Some(why);
            }
            (Notice::Joined(_), _) => (self.is_listening, self.fault) = (true, None),
            (Notice::Refused(why) | Notice::Evicted(why), _) => {
                ports.leave(&mut self.listener, Departure::Lost);
                (self.is_listening, self.needs_retry, self.fault) = (false, true, Some(why));
            }
            (Notice::Broadcast(event), _) if !tells_of_change(&event) => {
                let bytes = ITEM_BYTES + event.sender.len() + event.data.len();
                if self.waiting_bytes + bytes > WAITING_BYTES && !self.waiting.is_empty() {
                    return ports.pipe.note_dropped_events(1);
                }
                let (from, time) = (&*event.sender, Now::read().unix_millis);
                let item =
                    json!({ "from": from, "event": bridge::parse_json(&event.data), "time": time });
                self.waiting.push_back((item, bytes));
                self.waiting_bytes += bytes;
            }
            _ => {}
        }
    }

    fn retry(&mut self, ports: &mut Ports) {
        self.needs_retry = false;
        if self.listener.is_none() {
            let join = Join::on(ports.room(Side::Near), Channel::Events(EventKind::Json));
            self.listener = Some(ports.join(join, Relay { hears_all: true, ..ports.relay() }));
        }
    }
}
