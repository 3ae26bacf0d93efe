//! The proofs that have been used and are still young enough to be replayed.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use super::{MAX_AGE_MILLIS, Proof};

/// About 30 MB at most, and more proofs than a core can verify in the time by which one may lead.
/// So a flood of them cannot push the floor up to the present.
const PROOFS_PER_GATEWAY: usize = 1 << 20;

/// The time of a proof, and enough of its signature to tell it from others of that millisecond.
type Stub = (i64, [u8; 8]);

#[derive(Debug)]
pub(super) struct Spent {
    stubs: BTreeSet<Stub>,
    capacity: usize,
    /// The time of the latest proof that has been forgotten. None that is as old can be trusted.
    floor: i64,
}

/// The proofs that name no challenge, and so would be good on any connection.
#[derive(Clone, Debug)]
pub(crate) struct SpentAnywhere(Arc<Mutex<Spent>>);

impl Spent {
    pub(super) fn new(capacity: usize) -> Self {
        Self { stubs: BTreeSet::new(), capacity, floor: i64::MIN }
    }

    /// Whether this is the proof's first use.
    pub(super) fn spend(&mut self, proof: &Proof, now: i64) -> bool {
        let is_new = proof.unix_millis > self.floor && self.stubs.insert(stub(proof));
        while let Some(&(oldest, _)) = self.stubs.first()
            && (self.stubs.len() > self.capacity || oldest < now - MAX_AGE_MILLIS)
        {
            self.stubs.pop_first();
            self.floor = oldest;
        }
        is_new
    }
}

impl SpentAnywhere {
    pub(super) fn spend(&self, proof: &Proof, now: i64) -> bool {
        self.lock().spend(proof, now)
    }

    pub(super) fn has(&self, proof: &Proof) -> bool {
        self.lock().stubs.contains(&stub(proof))
    }

    fn lock(&self) -> MutexGuard<'_, Spent> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for SpentAnywhere {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Spent::new(PROOFS_PER_GATEWAY))))
    }
}

fn stub(proof: &Proof) -> Stub {
    (proof.unix_millis, std::array::from_fn(|index| proof.signature[index]))
}
