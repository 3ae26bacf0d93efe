//! Calls into a CRDT library, kept off the I/O threads when they are long, and fenced in when they
//! panic.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::{Duration, Instant},
};

use syncmux_bus::Refusal;

use crate::convoy;

/// Handing an I/O thread's tasks to another thread costs more than a keystroke does. Work on more
/// bytes than this, or of a sort that last took longer than this, is worth it.
const QUICK_BYTES: usize = 8 << 10;
const QUICK_TIME: Duration = Duration::from_micros(500);

/// The library panicked. The replica that it was working on must be rebuilt.
#[derive(Debug)]
pub(super) struct Panicked;

impl From<Panicked> for Refusal {
    fn from(_: Panicked) -> Self {
        Self::invalid("the CRDT library failed on it")
    }
}

/// Remembers whether a recurring job is slow, as imports become in a long document.
#[derive(Default)]
pub(super) struct Pace {
    was_slow: bool,
}

impl Pace {
    pub(super) fn run<T>(&mut self, bytes: usize, work: impl FnOnce() -> T) -> Result<T, Panicked> {
        let is_heavy = self.was_slow || bytes > QUICK_BYTES;
        let timed = || {
            let start = Instant::now();
            let result = work();
            self.was_slow = start.elapsed() > QUICK_TIME;
            result
        };
        if is_heavy { heavy(timed) } else { light(timed) }
    }

    /// More work on what has just been run. If it is slow, so is the job.
    pub(super) fn extend<T>(&mut self, work: impl FnOnce() -> T) -> Result<T, Panicked> {
        let was_slow = self.was_slow;
        self.run(0, work).inspect(|_| self.was_slow |= was_slow)
    }
}

/// For work that grows with `bytes` and nothing else.
pub(super) fn sized<T>(bytes: usize, work: impl FnOnce() -> T) -> Result<T, Panicked> {
    if bytes > QUICK_BYTES { heavy(work) } else { light(work) }
}

/// This thread stops being an I/O thread: another takes over its tasks and sockets.
pub(super) fn heavy<T>(work: impl FnOnce() -> T) -> Result<T, Panicked> {
    convoy::block(|| light(work))
}

pub(super) fn light<T>(work: impl FnOnce() -> T) -> Result<T, Panicked> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| Panicked)
}
