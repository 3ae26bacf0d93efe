//! The latest state of each key, within a size limit.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use crate::{connection::Slot, document::MemberId};

/// Stock clients forget a state after this long without news of it.
pub(super) const LIFETIME: Duration = Duration::from_secs(30);

/// What a key costs besides its own bytes and its value's.
const ENTRY_BYTES: usize = 128;

pub(super) struct Table {
    entries: BTreeMap<Box<[u8]>, Entry>,
    size: usize,
    size_limit: usize,
    next_slot: u64,
}

pub(super) struct Entry {
    pub(super) slot: Slot,
    pub(super) clock: i64,
    /// `None` for a key that was removed. Its clock stays, to refuse older states.
    pub(super) value: Option<Bytes>,
    /// Whose state was accepted last, while that member is in the room.
    pub(super) writer: Option<MemberId>,
    written: Instant,
}

impl Entry {
    pub(super) fn is_fresh(&self, now: Instant) -> bool {
        now < self.written + LIFETIME
    }
}

impl Table {
    pub(super) fn new(size_limit: usize) -> Self {
        Self { entries: BTreeMap::new(), size: 0, size_limit, next_slot: 0 }
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &Entry)> {
        self.entries.iter().map(|(key, entry)| (&**key, entry))
    }

    /// Checks that all of `writes` fit, and drops stale entries if that makes them.
    pub(super) fn reserve<'a, K: AsRef<[u8]>>(
        &mut self,
        writes: impl Iterator<Item = (K, Option<&'a [u8]>)> + Clone,
        now: Instant,
    ) -> Result<(), Refusal> {
        if self.fits(writes.clone()) {
            return Ok(());
        }
        self.entries.retain(|_, entry| entry.is_fresh(now));
        self.size = self.iter().map(|(key, entry)| size_of(key, entry.value.as_deref())).sum();
        self.fits(writes).then_some(()).ok_or_else(|| self.full())
    }

    /// Refuses an update that could never fit, before it is read.
    pub(super) fn admit(&self, update: &[u8]) -> Result<(), Refusal> {
        (update.len() <= self.size_limit).then_some(()).ok_or_else(|| self.full())
    }

    /// Sets a key, for which [`Self::reserve`] has found space.
    pub(super) fn set(
        &mut self,
        key: &[u8],
        clock: i64,
        value: Option<&[u8]>,
        writer: Option<MemberId>,
        now: Instant,
    ) -> Slot {
        self.size += size_of(key, value);
        // A copy, because a slice of a frame keeps the socket's whole buffer alive.
        let value = value.map(Bytes::copy_from_slice);
        if let Some(entry) = self.entries.get_mut(key) {
            self.size -= size_of(key, entry.value.as_deref());
            *entry = Entry { slot: entry.slot, clock, value, writer, written: now };
            return entry.slot;
        }
        let slot = Slot(self.next_slot);
        self.next_slot += 1;
        self.entries.insert(key.into(), Entry { slot, clock, value, writer, written: now });
        slot
    }

    /// Takes a member's name off the entries that it wrote, and returns their keys.
    pub(super) fn disown(&mut self, member: MemberId) -> Vec<Box<[u8]>> {
        let written = self.entries.iter_mut().filter_map(|(key, entry)| {
            entry.writer.take_if(|writer| *writer == member).map(|_| key.clone())
        });
        written.collect()
    }

    fn fits<'a, K: AsRef<[u8]>>(
        &self,
        writes: impl Iterator<Item = (K, Option<&'a [u8]>)>,
    ) -> bool {
        let growth = writes.map(|(key, value)| {
            let key = key.as_ref();
            let held = self.get(key).map_or(0, |entry| size_of(key, entry.value.as_deref()));
            size_of(key, value).saturating_sub(held)
        });
        self.size + growth.sum::<usize>() <= self.size_limit
    }

    fn full(&self) -> Refusal {
        let limit = self.size_limit;
        let detail = format!("the room's presence would pass {limit} bytes (limits.presence_size)");
        Refusal::new(Cause::TooLarge, detail)
    }
}

fn size_of(key: &[u8], value: Option<&[u8]>) -> usize {
    ENTRY_BYTES + key.len() + value.map_or(0, <[u8]>::len)
}
