//! A process's CPU time and memory, from Linux's `/proc`.

use std::{collections::HashMap, ffi::OsString, fs, time::Duration};

use crate::Result;

/// `USER_HZ` is 100 on every architecture in use.
const TICK: Duration = Duration::from_millis(10);

/// How much CPU a process had used at one moment.
pub(crate) struct Cpu {
    pid: u32,
    /// To the nanosecond, but only for threads that live.
    threads: HashMap<OsString, Duration>,
    /// For all threads that there have been, but user and system time are each cut to a tick.
    whole: Duration,
}

impl Cpu {
    pub(crate) fn read(pid: u32) -> Result<Self> {
        let mut threads = HashMap::new();
        for thread in fs::read_dir(format!("/proc/{pid}/task"))?.flatten() {
            // A thread may have ended since it was listed.
            if let Ok(schedstat) = fs::read_to_string(thread.path().join("schedstat")) {
                threads.insert(thread.file_name(), Duration::from_nanos(field(&schedstat, 0)?));
            }
        }
        if threads.is_empty() {
            return Err("this kernel has no /proc/PID/task/TID/schedstat".into());
        }
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let after_name = stat.rsplit(')').next().unwrap_or_default();
        let ticks = field(after_name, 11)? + field(after_name, 12)?;
        Ok(Self { pid, threads, whole: TICK * u32::try_from(ticks)? })
    }

    /// What the process has used since.
    pub(crate) fn elapsed(&self) -> Result<Duration> {
        let now = Self::read(self.pid)?;
        let before = |id| self.threads.get(id).copied().unwrap_or_default();
        let living = now.threads.iter().map(|(id, time)| time.saturating_sub(before(id))).sum();
        // A gap that rounding cannot explain is the work of threads that have ended.
        let whole = now.whole - self.whole;
        Ok(if whole > living + 2 * TICK { whole } else { living })
    }
}

/// How long this thread has been running or waiting for a core, and so not idle.
pub(crate) fn busy_time() -> Result<Duration> {
    let schedstat = fs::read_to_string("/proc/thread-self/schedstat")?;
    Ok(Duration::from_nanos(field(&schedstat, 0)? + field(&schedstat, 1)?))
}

/// How long a hypervisor has kept the average core from work that it had.
pub(crate) fn stolen_time() -> Result<Duration> {
    let stat = fs::read_to_string("/proc/stat")?;
    let cores = stat.lines().skip(1).take_while(|line| line.starts_with("cpu")).count().max(1);
    Ok(TICK.mul_f64(field(&stat, 8)? as f64 / cores as f64))
}

/// A line of the process's status, such as `VmRSS`.
pub(crate) fn memory_kib(pid: u32, name: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find(|line| line.starts_with(name));
    Ok(field(line.ok_or("the process has ended")?, 1)? as f64)
}

fn field(text: &str, index: usize) -> Result<u64> {
    Ok(text.split_whitespace().nth(index).ok_or("a line of /proc is too short")?.parse()?)
}
