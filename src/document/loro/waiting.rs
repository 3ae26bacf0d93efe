//! Updates that wait for a dependency.
//!
//! The library holds their changes too, but leaves them out of what it exports and sets no bound.

use std::collections::HashSet;

use bytes::Bytes;
use loro::VersionVector;
use syncmux_bus::{Cause, Refusal};

use super::screen::Update;

/// The library looks at each waiting update in every import, which takes about a millisecond for
/// this many. It is a quarter of an hour of typing after an update was lost.
pub(super) const MAX_UPDATES: usize = 4096;

#[derive(Default)]
pub(super) struct Waiting {
    updates: Vec<(Update, Place)>,
    known: HashSet<Bytes>,
    weight: usize,
}

/// Where an update waits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// The library applies each of its changes as soon as it can.
    Library,
    /// It uses a container that no update has made yet. The library would take that on trust, and
    /// fail on a later update or snapshot.
    Outside,
}

impl Waiting {
    pub(super) fn updates(&self) -> impl ExactSizeIterator<Item = &Update> {
        self.updates.iter().map(|(update, _)| update)
    }

    pub(super) fn contains(&self, update: &Update) -> bool {
        !self.known.is_empty() && self.known.contains(&update.bytes)
    }

    /// What is left now under `limit`, which is in bytes.
    pub(super) fn space(&self, limit: usize) -> Space {
        let updates = MAX_UPDATES.saturating_sub(self.updates.len());
        Space { updates, weight: limit.saturating_sub(self.weight), limit }
    }

    pub(super) fn add(&mut self, update: &Update, place: Place) {
        // A copy, because a slice would keep the whole of the socket's buffer alive.
        let bytes = Bytes::copy_from_slice(&update.bytes);
        if self.known.insert(bytes.clone()) {
            self.weight += update.weight;
            self.updates.push((Update { bytes, links: Vec::new(), ..update.clone() }, place));
        }
    }

    /// Removes and returns the updates in `place` that are `wanted`.
    pub(super) fn take(&mut self, place: Place, wanted: impl Fn(&Update) -> bool) -> Vec<Update> {
        let taken = self.updates.extract_if(.., |(update, at)| *at == place && wanted(update));
        let forget = |(update, _): (Update, _)| {
            self.weight -= update.weight;
            self.known.remove(&update.bytes);
            update
        };
        taken.map(forget).collect()
    }
}

/// How much more may wait.
pub(super) struct Space {
    updates: usize,
    weight: usize,
    limit: usize,
}

impl Space {
    /// Checks that these updates may wait.
    pub(super) fn check(&self, updates: &[&Update]) -> Result<(), Refusal> {
        if updates.iter().any(|update| update.must_apply) {
            return Err(Refusal::invalid("the shallow snapshot does not join the room's history"));
        }
        let weight: usize = updates.iter().map(|update| update.weight).sum();
        if weight > self.weight || updates.len() > self.updates {
            let detail = format_args!(
                "updates that wait for others would pass waiting_size ({} bytes) \
                 or number over {MAX_UPDATES}",
                self.limit
            );
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(())
    }
}

/// The updates that need more than a document at `version` and all of `updates` hold.
pub(super) fn sure_to_wait<'a>(version: &VersionVector, updates: &[&'a Update]) -> Vec<&'a Update> {
    let is_ready = |update: &&Update| version.includes_vv(&update.needs);
    if updates.iter().all(is_ready) || updates.iter().any(|update| update.is_snapshot) {
        return Vec::new();
    }
    let mut reach = version.clone();
    let mut spans: Vec<_> = updates.iter().flat_map(|update| &update.spans).collect();
    spans.sort_unstable_by_key(|span| span.counter.start);
    for span in spans {
        if span.counter.start <= reach.get(&span.peer).copied().unwrap_or(0) {
            reach.extend_to_include(*span);
        }
    }
    updates.iter().copied().filter(|update| !reach.includes_vv(&update.needs)).collect()
}
