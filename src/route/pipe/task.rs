//! A pipe's task: it feeds the work what the seats hear, retries after a fault, and ends when idle.

use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use syncmux_bus::{Cause, Notice, Refusal, Seat};
use tokio::time::{Instant, sleep};

use super::{
    Backlog, LinkState, Pipe, Ports, Wishes, anchor::Anchor, lanes::Lanes, terms::Setting,
};
use crate::{
    metrics::METRICS,
    route::{
        convert::{Changes, Log},
        rule::Cargo,
    },
    router::Router,
};

/// A link that has held for this long starts its next backoff afresh.
const STEADY_TIME: Duration = Duration::from_secs(2);

/// What a pipe carries.
pub(in crate::route) trait Work: Send {
    /// Does all that needs no further news. It is called after every batch of notices.
    fn advance(&mut self, wishes: &Wishes, ports: &mut Ports) -> Report;

    fn hear(&mut self, seat: Seat, notice: Notice, ports: &mut Ports);

    /// Tries again whatever has failed.
    fn retry(&mut self, ports: &mut Ports);
}

/// How the work stands.
#[derive(Default)]
pub(in crate::route) struct Report {
    /// Of [`Wishes::asked`].
    pub(in crate::route) served: u64,
    /// Of [`Wishes::written`].
    pub(in crate::route) confirmed: Backlog,
    /// It stands until what failed has succeeded.
    pub(in crate::route) fault: Option<Refusal>,
    pub(in crate::route) needs_retry: bool,
    /// It holds events that have yet to be sent.
    pub(in crate::route) is_busy: bool,
    /// Another node does the work.
    pub(in crate::route) is_away: bool,
    pub(in crate::route) deadline: Option<Instant>,
}

struct Task {
    pipe: Arc<Pipe>,
    router: Arc<Router>,
    ports: Ports,
    work: Box<dyn Work>,
    plans: u64,
    /// The routes around it, as far as its work depends on them.
    setting: Setting,
    failures: u32,
    retry_at: Option<Instant>,
    linked_since: Option<Instant>,
}

pub(in crate::route) async fn run(pipe: Arc<Pipe>, router: Arc<Router>) {
    let setting = Setting::new(&pipe.edge, &router);
    let mut ports = Ports::new(Arc::clone(&pipe), Arc::clone(&router));
    let work = begin(&pipe, &setting, &mut ports);
    let (plans, failures, retry_at, linked_since) = Default::default();
    let mut task =
        Task { pipe, router, ports, work, plans, setting, failures, retry_at, linked_since };
    let mut timer = pin!(sleep(Duration::ZERO));
    poll_fn(|cx| {
        let Some(deadline) = task.turn(cx) else { return Poll::Ready(()) };
        if let Some(deadline) = deadline {
            timer.as_mut().reset(deadline);
            if timer.as_mut().poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        Poll::Pending
    })
    .await;
    tracing::debug!(room = ?task.pipe.edge.from, "link released");
}

impl Task {
    /// Returns when it next has something to do by itself, or `None` once it has ended.
    fn turn(&mut self, cx: &Context<'_>) -> Option<Option<Instant>> {
        let wishes = self.pipe.wishes(cx);
        if wishes.is_cancelled {
            return None;
        }
        if std::mem::replace(&mut self.plans, wishes.plans) != wishes.plans {
            let setting = Setting::new(&self.pipe.edge, &self.router);
            if setting != std::mem::replace(&mut self.setting, setting.clone()) {
                self.restart();
            }
        }
        match self.ports.take(cx) {
            Ok(notices) => notices.for_each(|(seat, it)| self.work.hear(seat, it, &mut self.ports)),
            Err(close) => {
                tracing::warn!(room = ?self.pipe.edge.from, cause = ?close.reason, "a link starts over");
                METRICS.link_failures.count("behind");
                self.restart();
                cx.waker().wake_by_ref();
            }
        }
        let now = Instant::now();
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            self.work.retry(&mut self.ports);
        }

        let report = self.work.advance(&wishes, &mut self.ports);
        self.ports.dial();
        if report.needs_retry && self.retry_at.is_none() {
            self.retry_at = Some(now + self.back_off(report.fault.as_ref()));
        }
        self.publish(&report);

        let idle_until = self.pipe.idle_until().filter(|_| !report.is_busy);
        if idle_until.is_some_and(|end| end <= now) && self.router.routes.release(&self.pipe) {
            return None;
        }
        Some([report.deadline, self.retry_at, idle_until].into_iter().flatten().min())
    }

    fn restart(&mut self) {
        self.ports = Ports::new(Arc::clone(&self.pipe), Arc::clone(&self.router));
        self.work = begin(&self.pipe, &self.setting, &mut self.ports);
        self.retry_at = None;
    }

    /// From half of the wait to all of it, so that rooms which failed together come back apart.
    fn back_off(&mut self, fault: Option<&Refusal>) -> Duration {
        let is_refusal = fault.is_some_and(|why| !why.is_passing());
        METRICS.link_failures.count(if is_refusal { "refused" } else { "down" });
        if self.linked_since.take().is_some_and(|since| since.elapsed() >= STEADY_TIME) {
            self.failures = 0;
        }
        let rule = &self.pipe.edge.rule;
        let wait =
            backoff(rule.retry_time, rule.longest_retry, self.failures, self.router.random());
        self.failures = self.failures.saturating_add(1);
        wait
    }

    fn publish(&mut self, report: &Report) {
        let state = match report.fault.as_ref().map(|why| &why.cause) {
            Some(Cause::Busy | Cause::Unavailable) => LinkState::Down,
            Some(_) => LinkState::Refused,
            None if report.served == 0 => LinkState::Connecting,
            None => LinkState::Linked,
        };
        if !self.pipe.publish(report, state, report.fault.as_ref()) {
            return;
        }
        let has_failed = self.failures > 0;
        let status = self.pipe.status(0);
        let (room, to, cause) = (&status.room, &status.to, status.reason.unwrap_or_default());
        match state {
            LinkState::Down => tracing::warn!(?room, ?to, ?cause, "a link is down"),
            LinkState::Refused => tracing::warn!(?room, ?to, ?cause, "a link is refused"),
            LinkState::Linked if has_failed => tracing::info!(?room, ?to, "a link is up again"),
            LinkState::Linked => tracing::debug!(?room, ?to, "a link is up"),
            LinkState::Connecting => {}
        }
        self.linked_since = (state == LinkState::Linked).then(Instant::now).or(self.linked_since);
    }
}

fn begin(pipe: &Pipe, setting: &Setting, ports: &mut Ports) -> Box<dyn Work> {
    match ports.router.cluster {
        Some(_) => Box::new(Anchor::new(setting.clone(), ports)),
        None => start(pipe, setting, ports),
    }
}

pub(super) fn start(pipe: &Pipe, setting: &Setting, ports: &mut Ports) -> Box<dyn Work> {
    match &pipe.edge.rule.cargo {
        Cargo::Lanes(_) => Box::new(Lanes::new(setting.clone(), ports)),
        Cargo::EventsToList { crdt, list } => Box::new(Log::new(*crdt, list, ports)),
        Cargo::ChangesToEvents(crdt) => Box::new(Changes::new(*crdt, ports)),
    }
}

fn backoff(first: Duration, longest: Duration, failures: u32, random: u64) -> Duration {
    let wait = first.saturating_mul(2u32.saturating_pow(failures)).min(longest.max(first));
    wait.mul_f64(0.5 + 0.5 * (random as f64 / u64::MAX as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_its_limit_and_jitter_takes_off_up_to_half() {
        let wait = |failures, random| {
            backoff(Duration::from_secs(2), Duration::from_secs(10), failures, random).as_secs()
        };
        assert_eq!([0, 1, 2, 3, u32::MAX].map(|it| wait(it, u64::MAX)), [2, 4, 8, 10, 10]);
        assert_eq!([0, 1, 2, 3, u32::MAX].map(|it| wait(it, 0)), [1, 2, 4, 5, 5]);
    }
}
