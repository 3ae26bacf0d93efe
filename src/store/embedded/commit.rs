//! Group commit: one thread writes every room's appends with one sync, and reopens the database
//! once a failed disk works again.

use std::{
    collections::HashMap,
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, RwLock};

use super::{
    directory::Directory,
    tables::{RoomKey, Tables},
};
use crate::{
    metrics::METRICS,
    store::{Done, Haste, Put, StoreError},
};

/// How long an append that nobody waits for may gather company. The promise is 100 ms on disk,
/// which leaves the rest for the commit before it and for its own.
const COMMIT_WINDOW: Duration = Duration::from_millis(50);

/// Appends have gone from one room to another this often within a window. A few rooms that write
/// in turn, each waiting for its receipt, do not come near it while they are held to the window.
const CROWD: u32 = 16;

/// More than this in the queue is committed at once: a sync costs little beside writing it.
const COMMIT_BYTES: usize = 512 << 10;

/// How often a failed disk is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// How long reopening waits for readers. New ones wait behind it, and a backup can take minutes.
const REOPEN_WAIT: Duration = Duration::from_millis(200);

pub(super) struct Committer {
    /// `None` if reopening has failed.
    tables: RwLock<Option<Tables>>,
    failure: RwLock<Option<StoreError>>,
    /// Rooms whose deletion failed. It may yet take effect when the database is reopened.
    in_doubt: Mutex<Vec<RoomKey>>,
    queue: Mutex<Queue>,
    wake: Condvar,
    /// Last, so that the lock outlives the database.
    directory: Directory,
}

pub(super) struct Append {
    pub(super) key: Vec<u8>,
    pub(super) record: Vec<u8>,
    pub(super) resource: Option<Put>,
    /// Set once any append to the same log has failed.
    pub(super) broken: Arc<AtomicBool>,
    pub(super) done: Done,
}

/// How to take back a write that was tried and failed.
#[derive(Default)]
struct Undo {
    records: Vec<Vec<u8>>,
    /// The values from before it.
    resources: Vec<Put>,
}

#[derive(Default)]
struct Queue {
    appends: Vec<Append>,
    bytes: usize,
    /// When the thread next has work.
    due: Option<Instant>,
    stopping: bool,
    crowd: Crowd,
}

/// Tells a gateway with many writing rooms, where a sync for each edit would cost more than all else.
#[derive(Default)]
struct Crowd {
    last_log: usize,
    turns: u32,
    since: Option<Instant>,
    is_there: bool,
}

impl Committer {
    pub(super) fn new(directory: Directory) -> Result<Self, StoreError> {
        Ok(Self {
            tables: RwLock::new(Some(Tables::open(&directory.database())?)),
            failure: RwLock::default(),
            in_doubt: Mutex::default(),
            queue: Mutex::default(),
            wake: Condvar::new(),
            directory,
        })
    }

    pub(super) fn directory(&self) -> &Directory {
        &self.directory
    }

    pub(super) fn health(&self) -> Result<(), StoreError> {
        self.failure.read().clone().map_or(Ok(()), Err)
    }

    pub(super) fn submit(&self, append: Append) {
        let mut queue = self.queue.lock();
        queue.bytes += append.record.len();
        queue.crowd.note(Arc::as_ptr(&append.broken).addr(), Instant::now());
        queue.appends.push(append);
        let wait = if queue.bytes < COMMIT_BYTES { COMMIT_WINDOW } else { Duration::ZERO };
        self.work_within(&mut queue, wait);
    }

    pub(super) fn hurry(&self, haste: Haste) {
        let mut queue = self.queue.lock();
        if !queue.appends.is_empty() && (haste == Haste::Full || !queue.crowd.is_there) {
            self.work_within(&mut queue, Duration::ZERO);
        }
    }

    pub(super) fn stop(&self) {
        let mut queue = self.queue.lock();
        queue.stopping = true;
        self.work_within(&mut queue, Duration::ZERO);
    }

    /// Reads go on while writes fail, so that a full disk still serves its documents.
    pub(super) fn read<T>(
        &self,
        read: impl FnOnce(&Tables) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let closed = || StoreError::Failing("the database is closed".into());
        read(self.tables.read().as_ref().ok_or_else(closed)?)
    }

    /// A write that fails stops all others until the database has been reopened.
    pub(super) fn write(
        &self,
        write: impl FnOnce(&Tables) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        self.health()?;
        let result = self.read(write);
        if let Err(error @ StoreError::Failing(cause)) = &result {
            tracing::error!(%cause, "the store has failed; refusing updates until the disk works");
            METRICS.store_failures.inc();
            *self.failure.write() = Some(error.clone());
            self.work_within(&mut self.queue.lock(), RETRY_INTERVAL);
        }
        result
    }

    pub(super) fn delete(&self, room: RoomKey) -> Result<(), StoreError> {
        self.write(|tables| tables.delete(&room).inspect_err(|_| self.in_doubt.lock().push(room)))
    }

    /// A room that went on from records which then vanished would leave a gap in its log.
    pub(super) fn check_settled(&self, room: &RoomKey) -> Result<(), StoreError> {
        match self.in_doubt.lock().contains(room) {
            true => Err(StoreError::Failing("the room's deletion may yet take effect".into())),
            false => Ok(()),
        }
    }

    /// The thread's work, until [`Self::stop`].
    pub(super) fn run(&self) {
        let mut refused = Undo::default();
        let mut last_try = Instant::now();
        loop {
            let (appends, stopping) = self.next_group();
            self.commit(appends, &mut refused);
            if stopping {
                *self.tables.write() = None;
                return;
            }
            if self.health().is_ok() {
                continue;
            }
            if last_try.elapsed() >= RETRY_INTERVAL {
                last_try = Instant::now();
                if let Err(error) = self.recover(&mut refused) {
                    tracing::debug!(%error, "the disk does not work yet");
                }
            }
            self.work_within(&mut self.queue.lock(), RETRY_INTERVAL);
        }
    }

    fn work_within(&self, queue: &mut Queue, wait: Duration) {
        let due = Instant::now() + wait;
        if queue.due.is_none_or(|earlier| due < earlier) {
            queue.due = Some(due);
            self.wake.notify_one();
        }
    }

    fn next_group(&self) -> (Vec<Append>, bool) {
        let mut queue = self.queue.lock();
        loop {
            match queue.due {
                None => self.wake.wait(&mut queue),
                Some(due) if due > Instant::now() => drop(self.wake.wait_until(&mut queue, due)),
                Some(_) => break,
            }
        }
        (queue.due, queue.bytes) = (None, 0);
        (mem::take(&mut queue.appends), queue.stopping)
    }

    /// Adds a write that was tried and failed to `refused`.
    fn commit(&self, appends: Vec<Append>, refused: &mut Undo) {
        let (after_gap, mut appends): (Vec<_>, Vec<_>) =
            appends.into_iter().partition(|append| append.broken.load(Ordering::Relaxed));
        for append in after_gap {
            (append.done)(Err(StoreError::Failing("an earlier write was lost".into())));
        }
        let (start, bytes) = (Instant::now(), appends.iter().map(|it| it.record.len()).sum());
        let result = self.write(|tables| {
            let mut batch = tables.batch();
            for append in &mut appends {
                batch.insert(&tables.rooms, &*append.key, mem::take(&mut append.record));
            }
            // Within one batch a key's values have no order, so only each room's last is written.
            let resources = appends.iter().filter_map(|append| append.resource.as_ref());
            let resources: HashMap<_, _> = resources.map(|put| (&put.key, put)).collect();
            resources.values().for_each(|put| tables.stage(&mut batch, put));

            let Err(error) = batch.commit() else { return Ok(()) };
            refused.records.extend(appends.iter().map(|append| append.key.clone()));
            for &Put { table, ref key, .. } in resources.into_values() {
                let value = tables.table(table).get(key)?.map(Bytes::from_owner);
                refused.resources.push(Put { table, key: key.clone(), value });
            }
            Err(error.into())
        });
        if result.is_ok() && !appends.is_empty() {
            METRICS.committed(start.elapsed(), bytes);
        }
        for append in appends {
            append.broken.store(result.is_err(), Ordering::Relaxed);
            (append.done)(result.clone());
        }
    }

    /// fjall takes no write after a failed one, so the database is closed and opened again.
    fn recover(&self, refused: &mut Undo) -> Result<(), super::OpenError> {
        self.directory.probe()?;
        let busy = || StoreError::Failing("a backup is reading the database".into());
        let mut slot = self.tables.try_write_for(REOPEN_WAIT).ok_or_else(busy)?;
        *slot = None;
        let tables = Tables::open(&self.directory.database())?;

        // Closing flushes fjall's buffer, so the refused write may have landed after all. Rooms
        // have gone on without it, and will use its record numbers again.
        let mut batch = tables.batch();
        refused.records.iter().for_each(|key| batch.remove(&tables.rooms, &**key));
        refused.resources.iter().for_each(|put| tables.stage(&mut batch, put));
        batch.commit().map_err(StoreError::from)?;
        *refused = Undo::default();

        *slot = Some(tables);
        self.in_doubt.lock().clear();
        *self.failure.write() = None;
        tracing::info!("the store has recovered");
        Ok(())
    }
}

impl Crowd {
    fn note(&mut self, log: usize, now: Instant) {
        self.turns += u32::from(mem::replace(&mut self.last_log, log) != log);
        let time = now - *self.since.get_or_insert(now);
        if time >= COMMIT_WINDOW {
            self.is_there = COMMIT_WINDOW * self.turns >= time * CROWD;
            (self.turns, self.since) = (0, Some(now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_rooms_are_a_crowd_and_neither_one_busy_room_nor_a_few_slow_ones_are() {
        let (mut crowd, mut now) = (Crowd::default(), Instant::now());
        let mut after = |rooms: usize, per_window: u32| {
            for turn in 0..3 * per_window as usize {
                now += COMMIT_WINDOW / per_window;
                crowd.note(turn % rooms, now);
            }
            crowd.is_there
        };
        assert_eq!(
            [after(1, 1000), after(100, 2 * CROWD), after(100, CROWD / 2)],
            [false, true, false]
        );
    }
}
