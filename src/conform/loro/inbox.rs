//! All that one connection has received. Whatever a case is about, every frame must be a message
//! within the size limit, and fragments must add up.

use std::collections::{BTreeMap, HashMap};

use super::wire::{BatchId, MAX_MESSAGE_BYTES, Message, Room, Status};
use crate::conform::case::{Outcome, ensure, ensure_eq, failed};

#[derive(Default)]
pub(super) struct Inbox {
    pub(super) pings: usize,
    pub(super) pongs: usize,
    /// The messages that carry no update, until a case takes them.
    pub(super) messages: Vec<(Room, Message)>,
    updates: HashMap<Room, Vec<Vec<u8>>>,
    unfinished: HashMap<(Room, BatchId), Unfinished>,
}

struct Unfinished {
    count: u64,
    total: u64,
    parts: BTreeMap<u64, Vec<u8>>,
}

impl Inbox {
    /// Returns the batch that the frame completes.
    pub(super) fn add(&mut self, frame: &[u8]) -> Outcome<Option<(Room, BatchId)>> {
        let size = frame.len();
        ensure(size <= MAX_MESSAGE_BYTES, "at most 256 KiB in a message", format!("{size} bytes"))?;
        let (room, message) = Message::decode(frame)
            .map_err(|why| failed("every frame to be a message", format!("one where {why}")))?;
        let (batch, updates) = match message {
            Message::DocUpdate { updates, batch } => (batch, updates),
            Message::FragmentHeader { batch, count, total } => {
                ensure(count > 0, "a header to announce fragments", "a count of 0")?;
                let unfinished = Unfinished { count, total, parts: BTreeMap::new() };
                self.unfinished.insert((room, batch), unfinished);
                return Ok(None);
            }
            Message::Fragment { batch, index, data } => {
                match self.add_fragment(&(room.clone(), batch), index, data)? {
                    Some(update) => (batch, vec![update]),
                    None => return Ok(None),
                }
            }
            other => {
                self.messages.push((room, other));
                return Ok(None);
            }
        };
        self.updates.entry(room.clone()).or_default().extend(updates);
        Ok(Some((room, batch)))
    }

    /// Whole updates, in the order of their arrival.
    pub(super) fn updates(&self, room: &Room) -> &[Vec<u8>] {
        self.updates.get(room).map_or(&[], Vec::as_slice)
    }

    pub(super) fn forget_updates(&mut self) {
        self.updates.clear();
    }

    /// Removes the room's first message that is `wanted`.
    pub(super) fn take(
        &mut self,
        room: &Room,
        wanted: impl Fn(&Message) -> bool,
    ) -> Option<Message> {
        let index = self.messages.iter().position(|it| it.0 == *room && wanted(&it.1))?;
        Some(self.messages.remove(index).1)
    }

    pub(super) fn take_ack(&mut self, room: &Room, id: BatchId) -> Option<Status> {
        match self.take(room, |it| matches!(it, Message::Ack { batch, .. } if *batch == id)) {
            Some(Message::Ack { status, .. }) => Some(status),
            _ => None,
        }
    }

    fn add_fragment(
        &mut self,
        key: &(Room, BatchId),
        index: u64,
        data: Vec<u8>,
    ) -> Outcome<Option<Vec<u8>>> {
        let Some(Unfinished { count, total, parts }) = self.unfinished.get_mut(key) else {
            return Err(failed("a header before its fragments", "a fragment of no open batch"));
        };
        ensure(index < *count, format!("a fragment's index to be below {count}"), index)?;
        parts.insert(index, data);
        if (parts.len() as u64) < *count {
            return Ok(None);
        }
        let update = parts.values().map(Vec::as_slice).collect::<Vec<_>>().concat();
        ensure_eq("the size of the fragments", *total, update.len() as u64)?;
        self.unfinished.remove(key);
        Ok(Some(update))
    }
}
