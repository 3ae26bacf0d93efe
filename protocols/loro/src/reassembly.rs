//! Puts the peer's fragmented updates back together.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::Limits;

use crate::codec::{AckStatus, Address, BatchId, MAX_MESSAGE_BYTES};

/// How long a batch may take, by the spec.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A fragment of this size restarts the timeout. Otherwise a client on a slow link could never
/// upload a large document; a trickle of small fragments still runs out of time.
const PROGRESS_BYTES: usize = MAX_MESSAGE_BYTES / 4;

/// About what it costs to hold a fragment, so that many tiny ones count against the size limit.
const MIN_FRAGMENT_COST: u64 = 64;

/// The unfinished batches of one connection. Each batch ends once: with its update, or with the
/// status to acknowledge it with.
pub(crate) struct Reassembly {
    limits: Limits,
    open: Vec<Batch>,
    /// The batches that ended last. Their remaining fragments get no second acknowledgement.
    ended: VecDeque<BatchId>,
}

struct Batch {
    address: Address,
    id: BatchId,
    count: u64,
    total: u64,
    parts: BTreeMap<u64, Box<[u8]>>,
    received: u64,
    deadline: Instant,
}

impl Reassembly {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, open: Vec::new(), ended: VecDeque::new() }
    }

    /// Starts a batch, or starts it again. What it claims is counted, but not allocated.
    pub(crate) fn begin(
        &mut self,
        address: &Address,
        id: BatchId,
        (count, total): (u64, u64),
        now: Instant,
    ) -> Result<(), AckStatus> {
        self.open.retain(|batch| !batch.is(address, id));
        let (address, parts, deadline) = (address.detached(), BTreeMap::new(), now + TIMEOUT);
        let batch = Batch { address, id, count, total, parts, received: 0, deadline };
        let limit = self.limits.update_size as u64;
        let free = limit - self.open.iter().map(Batch::cost).sum::<u64>();
        if count == 0 || count > total {
            Err(AckStatus::InvalidUpdate)
        } else if batch.cost() > limit {
            Err(AckStatus::PayloadTooLarge)
        } else if batch.cost() > free || self.open.len() >= self.limits.fragmented_updates {
            Err(AckStatus::RateLimited)
        } else {
            self.open.push(batch);
            Ok(())
        }
    }

    /// Takes a fragment, and returns the update once it is whole.
    pub(crate) fn add(
        &mut self,
        address: &Address,
        id: BatchId,
        (index, data): (u64, &[u8]),
        now: Instant,
    ) -> Result<Option<Bytes>, AckStatus> {
        let batch = self.open.iter_mut().find(|batch| batch.is(address, id));
        let update = batch.ok_or(AckStatus::InvalidUpdate)?.add(index, data, now)?;
        if update.is_some() {
            self.end(address, id);
        }
        Ok(update)
    }

    /// Drops a batch, and remembers for a while that it has had its answer.
    pub(crate) fn end(&mut self, address: &Address, id: BatchId) {
        self.open.retain(|batch| !batch.is(address, id));
        if self.ended.len() > self.limits.fragmented_updates {
            self.ended.pop_front();
        }
        self.ended.push_back(id);
    }

    /// Whether a fragment is a late part of a batch that has had its answer.
    pub(crate) fn has_ended(&self, address: &Address, id: BatchId) -> bool {
        self.ended.contains(&id) && !self.open.iter().any(|batch| batch.is(address, id))
    }

    /// The batches whose time has run out. The caller must [`end`](Self::end) them.
    pub(crate) fn overdue(&self, now: Instant) -> Vec<(Address, BatchId)> {
        let overdue = self.open.iter().filter(|batch| batch.deadline <= now);
        overdue.map(|batch| (batch.address.clone(), batch.id)).collect()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.open.iter().map(|batch| batch.deadline).min()
    }
}

impl Batch {
    fn is(&self, address: &Address, id: BatchId) -> bool {
        self.id == id && self.address == *address
    }

    fn cost(&self) -> u64 {
        self.total.max(self.count.saturating_mul(MIN_FRAGMENT_COST))
    }

    fn add(&mut self, index: u64, data: &[u8], now: Instant) -> Result<Option<Bytes>, AckStatus> {
        if let Some(known) = self.parts.get(&index) {
            return if **known == *data { Ok(None) } else { Err(AckStatus::InvalidUpdate) };
        }
        self.received += data.len() as u64;
        let is_last = self.parts.len() as u64 + 1 == self.count;
        if index >= self.count
            || self.received > self.total
            || (is_last && self.received < self.total)
        {
            return Err(AckStatus::InvalidUpdate);
        }
        // A copy, because a slice would keep the whole of the socket's buffer alive.
        self.parts.insert(index, data.into());
        if data.len() >= PROGRESS_BYTES {
            self.deadline = now + TIMEOUT;
        }
        let parts = || self.parts.values().map(|part| &**part).collect::<Vec<_>>();
        Ok(is_last.then(|| parts().concat().into()))
    }
}
