//! Percentiles of delays.

use std::time::Duration;

/// In microseconds, since a room of 200 yields millions.
#[derive(Default)]
pub(crate) struct Latencies(Vec<u32>);

impl Latencies {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// The least delay that `percent` of them do not exceed. There must be one.
    pub(crate) fn millis(&mut self, percent: usize) -> f64 {
        let rank = (self.0.len() * percent).div_ceil(100);
        f64::from(*self.0.select_nth_unstable(rank - 1).1) / 1e3
    }
}

impl Extend<Duration> for Latencies {
    fn extend<T: IntoIterator<Item = Duration>>(&mut self, delays: T) {
        let micros = |delay: Duration| delay.as_micros().try_into().unwrap_or(u32::MAX);
        self.0.extend(delays.into_iter().map(micros));
    }
}
