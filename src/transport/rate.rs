//! How fast one peer is read. Past its rate it waits, so nothing reliable is lost.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until};

use crate::{config::Limits, metrics::METRICS, seldom::Seldom};

/// A token bucket, kept as the time at which it will be full again.
pub(super) struct Rate {
    /// What one message costs.
    interval: Duration,
    /// How far `full_at` may lie ahead while a token is left.
    tolerance: Duration,
    full_at: Instant,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Rate {
    pub(super) fn new(limits: &Limits) -> Self {
        let interval = Duration::from_secs(1) / saturate(limits.message_rate);
        let tolerance = interval * (saturate(limits.message_burst()) - 1);
        Self { interval, tolerance, full_at: Instant::now(), pause: None }
    }

    /// Ready when the next message may be read.
    pub(super) fn poll_ready(&mut self, task: &mut Context<'_>) -> Poll<()> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(task));
            self.pause = None;
        }
        Poll::Ready(())
    }

    pub(super) fn spend(&mut self, messages: u32) {
        static LOG: Seldom = Seldom::new();

        if messages > 0
            && let Some(resume_at) = self.charge(messages, Instant::now())
        {
            self.pause = Some(Box::pin(sleep_until(resume_at)));
            METRICS.throttled.inc();
            if LOG.is_due() {
                tracing::warn!("slowing a connection to limits.message_rate");
            }
        }
    }

    /// Returns when the next token comes, if none is left.
    fn charge(&mut self, messages: u32, now: Instant) -> Option<Instant> {
        self.full_at = self.full_at.max(now) + self.interval * messages;
        (self.full_at - now > self.tolerance).then(|| self.full_at - self.tolerance)
    }
}

fn saturate(count: usize) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_free_and_rest_earns_no_more_than_one() {
        let limits = Limits { message_rate: 10, message_burst: Some(3), ..Limits::default() };
        let (mut rate, tick) = (Rate::new(&limits), Duration::from_millis(100));
        for now in [Instant::now(), Instant::now() + 1000 * tick] {
            assert_eq!([(); 3].map(|()| rate.charge(1, now)), [None, None, Some(now + tick)]);
            assert_eq!(rate.charge(1, now + tick), Some(now + 2 * tick));
            assert_eq!(rate.charge(5, now + 2 * tick), Some(now + 7 * tick));
        }
    }
}
