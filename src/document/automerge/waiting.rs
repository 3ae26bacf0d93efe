//! Changes that arrived before a dependency. They are kept here and not in the library's queue,
//! because each must be judged when its turn comes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use automerge::{Change, ChangeHash};
use syncmux_bus::Refusal;

use super::{budget::Budget, chunk, ledger::Ledger, operations::Operations};

#[derive(Default)]
pub(super) struct Waiting {
    changes: HashMap<ChangeHash, Parked>,
    /// Each change, under one dependency that it lacks.
    by_dependency: BTreeMap<ChangeHash, BTreeSet<ChangeHash>>,
    size: u64,
    /// What each changed entry was at the last commit, oldest first.
    undo: Vec<(ChangeHash, Option<Parked>)>,
}

struct Parked {
    change: Change,
    lacks: ChangeHash,
    size: u64,
}

impl Waiting {
    /// What the changes take now, and what their runs will expand to.
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn contains(&self, hash: &ChangeHash) -> bool {
        self.changes.contains_key(hash)
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = &Change> {
        self.by_dependency.values().flatten().map(|hash| &self.changes[hash].change)
    }

    pub(super) fn park(&mut self, change: Change, lacks: ChangeHash) -> Result<(), Refusal> {
        let mut budget = Budget::unlimited();
        budget.spend_bytes(size_of::<Parked>() + change.raw_bytes().len())?;
        budget.spend_columns(Operations::of(chunk::body_of(&change)?)?.columns(), 1)?;
        let hash = change.hash();
        let before = self.replace(hash, Some(Parked { change, lacks, size: budget.spent() }));
        self.undo.push((hash, before));
        Ok(())
    }

    /// Takes out the changes that were waiting for `dependency`. They may lack another.
    pub(super) fn release(&mut self, dependency: &ChangeHash) -> Vec<Change> {
        let hashes = self.by_dependency.get(dependency).cloned().unwrap_or_default();
        let changes = hashes.iter().map(|hash| self.changes[hash].change.clone()).collect();
        for hash in hashes {
            let before = self.replace(hash, None);
            self.undo.push((hash, before));
        }
        changes
    }

    pub(super) fn commit(&mut self) {
        self.undo = Vec::new();
    }

    pub(super) fn roll_back(&mut self) {
        while let Some((hash, before)) = self.undo.pop() {
            self.replace(hash, before);
        }
    }

    /// The changes to ask for in order to reach `heads`, sorted.
    pub(super) fn missing(&self, mut heads: Vec<ChangeHash>, ledger: &Ledger) -> Vec<ChangeHash> {
        let (mut seen, mut missing) = (HashSet::new(), Vec::new());
        while let Some(hash) = heads.pop() {
            if !ledger.contains(&hash) && seen.insert(hash) {
                match self.changes.get(&hash) {
                    Some(parked) => heads.extend(parked.change.deps()),
                    None => missing.push(hash),
                }
            }
        }
        missing.sort_unstable();
        missing
    }

    fn replace(&mut self, hash: ChangeHash, parked: Option<Parked>) -> Option<Parked> {
        let before = self.changes.remove(&hash);
        if let Some(Parked { lacks, size, .. }) = &before {
            self.size -= size;
            let siblings = self.by_dependency.entry(*lacks).or_default();
            siblings.remove(&hash);
            if siblings.is_empty() {
                self.by_dependency.remove(lacks);
            }
        }
        if let Some(parked) = parked {
            self.size += parked.size;
            self.by_dependency.entry(parked.lacks).or_default().insert(hash);
            self.changes.insert(hash, parked);
        }
        before
    }
}
