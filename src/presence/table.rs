//! The latest state of each key, within a size limit.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use crate::{connection::Slot, document::MemberId};

/// Stock clients forget a state after this long without news of it.
pub(crate) const LIFETIME: Duration = Duration::from_secs(30);

/// What a key costs besides its own bytes and its value's.
const ENTRY_BYTES: usize = 128;

pub(crate) struct Table {
    entries: BTreeMap<Box<[u8]>, Entry>,
    size: usize,
    size_limit: usize,
    /// Whether stale entries that still have a value may be dropped to make space.
    drops_values: bool,
}

pub(crate) struct Entry {
    pub(crate) slot: Slot,
    pub(crate) clock: i64,
    /// `None` for a key that was removed. Its clock stays, to refuse older states.
    pub(crate) value: Option<Bytes>,
    /// Whose state was accepted last, while that member is in the room.
    pub(crate) writer: Option<MemberId>,
    pub(crate) written: Instant,
}

impl Entry {
    pub(crate) fn is_fresh(&self, now: Instant) -> bool {
        now < self.written + LIFETIME
    }
}

impl Table {
    pub(crate) fn new(size_limit: usize) -> Self {
        Self { entries: BTreeMap::new(), size: 0, size_limit, drops_values: true }
    }

    /// A table whose user expires the values itself, because others must hear of it.
    pub(crate) fn keeping_values(size_limit: usize) -> Self {
        Self { drops_values: false, ..Self::new(size_limit) }
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &Entry)> {
        self.entries.iter().map(|(key, entry)| (&**key, entry))
    }

    /// Checks that all of `writes` fit, and drops stale entries if that makes them.
    pub(crate) fn reserve<'a, K: AsRef<[u8]>>(
        &mut self,
        writes: impl Iterator<Item = (K, Option<&'a [u8]>)> + Clone,
        now: Instant,
    ) -> Result<(), Refusal> {
        if self.fits(writes.clone()) {
            return Ok(());
        }
        self.entries.retain(|_, entry| {
            entry.is_fresh(now) || (entry.value.is_some() && !self.drops_values)
        });
        self.size = self.iter().map(|(key, entry)| size_of(key, entry.value.as_deref())).sum();
        self.fits(writes).then_some(()).ok_or_else(|| full(self.size_limit))
    }

    /// Refuses an update that could never fit, before it is read.
    pub(crate) fn admit(&self, update: &[u8]) -> Result<(), Refusal> {
        (update.len() <= self.size_limit).then_some(()).ok_or_else(|| full(self.size_limit))
    }

    /// Sets a key, for which [`Self::reserve`] has found space.
    pub(crate) fn set(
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
        let slot = Slot::unique();
        self.entries.insert(key.into(), Entry { slot, clock, value, writer, written: now });
        slot
    }

    pub(crate) fn raise_clocks(&mut self, is_chosen: impl Fn(&Entry) -> bool) {
        self.entries
            .values_mut()
            .filter(|entry| is_chosen(entry))
            .for_each(|entry| entry.clock += 1);
    }

    /// Takes a member's name off the entries that it wrote.
    pub(crate) fn disown(&mut self, member: MemberId) {
        for entry in self.entries.values_mut() {
            entry.writer.take_if(|writer| *writer == member);
        }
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
}

pub(crate) fn full(limit: usize) -> Refusal {
    let detail = format!("the room's presence would pass {limit} bytes (limits.presence_size)");
    Refusal::new(Cause::TooLarge, detail)
}

pub(crate) fn size_of(key: &[u8], value: Option<&[u8]>) -> usize {
    ENTRY_BYTES + key.len() + value.map_or(0, <[u8]>::len)
}
