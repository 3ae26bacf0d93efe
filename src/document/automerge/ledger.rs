//! Decides whether a change fits the document. The library assumes that it does: given one that
//! does not, it panics halfway, or applies it and then saves something that cannot be loaded.

use std::collections::{BTreeSet, HashMap};

use automerge::{ActorId, Change, ChangeHash};
use syncmux_bus::{Cause, Refusal};

use super::{
    budget::ROWS_PER_CHANGE, chunk, hazards::Care, operations::Operations, outline::Outline,
};

/// The library's cost is quadratic in a change's dependencies, which are the heads that its author
/// saw. A real document has one for each unmerged writer.
pub(super) const MAX_HEADS: usize = 10_000;

/// Runs compress so well that a limit in bytes does not bound what a document takes to load. This
/// is some six million keystrokes, or 33 million pasted characters.
const MAX_ROWS: u64 = 1 << 25;

/// The library keeps four bytes for every actor at every 16th change. This is a gibibyte of them.
const MAX_ACTORS_TIMES_CHANGES: u64 = 1 << 32;

/// Counters skip ahead by the operations that their author had and we lack. Without a bound, one
/// change could use up the 32 bits for everyone.
const MAX_COUNTER_LEAD: u64 = 1 << 30;

/// Times are stored as differences, which must not overflow. Nanoseconds since 1970 still fit.
const MAX_TIME: u64 = (1 << 62) - 1;

/// The library walks a history of up to this many rows and bytes in about half a millisecond.
const SHORT_ROWS: u64 = 512;
const SHORT_BYTES: usize = 16 << 10;

/// Every change in the document, with just enough about it to judge the next.
#[derive(Default)]
pub(super) struct Ledger {
    /// Changes are numbered in the order in which they were admitted.
    numbers: HashMap<ChangeHash, u32>,
    entries: Vec<Entry>,
    actors: HashMap<ActorId, Actor>,
    heads: BTreeSet<ChangeHash>,
    operations: u64,
    bytes: usize,
    outline: Outline,
}

struct Entry {
    dependencies: Box<[u32]>,
    dependents: u32,
    last_counter: u32,
}

struct Actor {
    /// Its place in the outline.
    index: u32,
    changes: Vec<u32>,
}

impl Ledger {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn contains(&self, hash: &ChangeHash) -> bool {
        self.numbers.contains_key(hash)
    }

    pub(super) fn outline(&self) -> &Outline {
        &self.outline
    }

    /// In order.
    pub(super) fn heads(&self) -> Vec<ChangeHash> {
        self.heads.iter().copied().collect()
    }

    pub(super) fn head_count(&self) -> usize {
        self.heads.len()
    }

    pub(super) fn is_long(&self) -> bool {
        self.rows() > SHORT_ROWS || self.bytes > SHORT_BYTES
    }

    /// What the changes since the last call ask of the library.
    pub(super) fn take_care(&mut self) -> Care {
        self.outline.hazards.take_care()
    }

    /// Whether an admitted change has the dependencies and the first counter that the library would
    /// give it in a document with these heads.
    pub(super) fn is_made_at(&self, change: &Change, heads: &[ChangeHash]) -> bool {
        let earlier = &self.actors[change.actor_id()].changes[..change.seq() as usize - 1];
        let seen = heads.iter().map(|head| self.numbers[head]).chain(earlier.last().copied());
        let seen: BTreeSet<u32> = seen.collect();
        let counter = seen.iter().map(|&it| self.entries[it as usize].last_counter).max();
        seen.iter().eq(&self.entries[self.numbers[&change.hash()] as usize].dependencies)
            && change.deps().is_sorted()
            && change.start_op().get() == u64::from(counter.unwrap_or(0)) + 1
    }

    /// An actor's place in the outline, if it has made a change.
    pub(super) fn index_of(&self, actor: &ActorId) -> Option<u32> {
        self.actors.get(actor).map(|actor| actor.index)
    }

    /// How many changes had been admitted once these were, or `None` if any is unknown.
    pub(super) fn reach(&self, hashes: &[ChangeHash]) -> Option<u32> {
        hashes.iter().try_fold(0, |reach, hash| Some(reach.max(self.numbers.get(hash)? + 1)))
    }

    /// The document's size as a budget counts it.
    pub(super) fn rows(&self) -> u64 {
        self.operations + self.entries.len() as u64 * ROWS_PER_CHANGE
    }

    /// Records a peer's change whose dependencies are here, unless it does not fit.
    pub(super) fn admit(&mut self, change: &Change, nesting: usize) -> Result<(), Refusal> {
        // An author may add its own last change to the heads.
        if change.deps().len() > MAX_HEADS + 1 {
            return Err(too_many(MAX_HEADS, "dependencies"));
        }
        if self.rows() + change.len() as u64 > MAX_ROWS {
            return Err(too_many(MAX_ROWS, "operations in a document"));
        }
        if change.start_op().get() > self.operations + MAX_COUNTER_LEAD {
            return Err(too_many(MAX_COUNTER_LEAD, "skipped counters"));
        }
        check_clocks(self.actors.len() as u64, self.entries.len() as u64)?;
        self.record(change, nesting)
    }

    /// Records a stored change or one of the gateway's own, to which no limit applies.
    pub(super) fn readmit(&mut self, change: &Change) -> Result<(), Refusal> {
        self.record(change, usize::MAX)
    }

    /// Takes back the latest changes, given in the order in which they were admitted.
    pub(super) fn retract(&mut self, changes: &[Change]) {
        for change in changes.iter().rev() {
            let actor = self.actors.get_mut(change.actor_id()).expect("its change was admitted");
            self.outline.retract(change, actor.index);
            actor.changes.pop();
            if actor.changes.is_empty() {
                self.actors.remove(change.actor_id());
            }
            self.numbers.remove(&change.hash());
            self.entries.pop();
            self.operations -= change.len() as u64;
            self.bytes -= change.raw_bytes().len();
            self.heads.remove(&change.hash());
            for hash in change.deps() {
                let entry = &mut self.entries[self.numbers[hash] as usize];
                entry.dependents -= 1;
                self.heads.extend((entry.dependents == 0).then_some(hash));
            }
        }
    }

    fn record(&mut self, change: &Change, nesting: usize) -> Result<(), Refusal> {
        let known = change.deps().iter().filter_map(|hash| self.numbers.get(hash));
        let dependencies: BTreeSet<u32> = known.copied().collect();
        self.check_history(change, &dependencies)?;

        let operations = Operations::of(chunk::body_of(change)?)?;
        let index = self.index_of(change.actor_id()).unwrap_or(self.actors.len() as u32);
        let others = change.other_actor_ids().iter().map(|actor| self.index_of(actor));
        let actors: Option<Vec<_>> = [Some(index)].into_iter().chain(others).collect();
        let actors = actors.ok_or_else(|| Refusal::invalid("a change names an unknown actor"))?;
        self.outline.extend(change, &operations, &actors, nesting)?;

        let number = self.entries.len() as u32;
        let actor = self.actors.entry(change.actor_id().clone());
        actor.or_insert(Actor { index, changes: Vec::new() }).changes.push(number);
        self.numbers.insert(change.hash(), number);
        self.heads.insert(change.hash());
        change.deps().iter().for_each(|hash| _ = self.heads.remove(hash));
        dependencies.iter().for_each(|&it| self.entries[it as usize].dependents += 1);
        let dependencies = dependencies.into_iter().collect();
        let last_counter = change.max_op() as u32;
        self.entries.push(Entry { dependencies, dependents: 0, last_counter });
        self.bytes += change.raw_bytes().len();
        self.operations += change.len() as u64;
        Ok(())
    }

    fn check_history(&self, change: &Change, dependencies: &BTreeSet<u32>) -> Result<(), Refusal> {
        let earlier = self.actors.get(change.actor_id()).map_or(&[][..], |actor| &actor.changes);
        let seen = dependencies.iter().map(|&it| self.entries[it as usize].last_counter).max();
        let skipped = change.start_op().get().checked_sub(u64::from(seen.unwrap_or(0)) + 1);

        let fault = if change.seq() != earlier.len() as u64 + 1 {
            "reuses or skips a sequence number of its actor"
        } else if dependencies.len() < change.deps().len() {
            "lists a dependency twice"
        } else if earlier.last().is_some_and(|&own| !self.descends(dependencies, own)) {
            "does not follow the last change of its actor"
        } else if skipped.is_none_or(|skipped| skipped > 0 && change.is_empty()) {
            "starts at a counter that does not follow its dependencies"
        } else if change.timestamp().unsigned_abs() > MAX_TIME {
            "has an impossible time"
        } else if change.author().is_some() && change.seq() > 1 {
            "names an author, but is not the first of its actor"
        } else {
            return Ok(());
        };
        Err(Refusal::invalid(format_args!("a change {fault}")))
    }

    /// An actor lists its last change as a dependency, so only an edit of the past needs a walk.
    fn descends(&self, dependencies: &BTreeSet<u32>, ancestor: u32) -> bool {
        let mut frontier = dependencies.clone();
        while !frontier.contains(&ancestor) {
            match frontier.pop_last() {
                Some(latest) if latest > ancestor => {
                    frontier.extend(&self.entries[latest as usize].dependencies);
                }
                _ => return false,
            }
        }
        true
    }
}

pub(super) fn check_clocks(actors: u64, changes: u64) -> Result<(), Refusal> {
    match actors.saturating_mul(changes) {
        ..=MAX_ACTORS_TIMES_CHANGES => Ok(()),
        _ => Err(too_many(MAX_ACTORS_TIMES_CHANGES, "actors times changes in a document")),
    }
}

pub(super) fn too_many(limit: impl std::fmt::Display, what: &str) -> Refusal {
    Refusal::new(Cause::TooLarge, format_args!("the limit of {limit} {what} is passed"))
}
