//! A route at work for one room: the state that its task shares with the rooms and the API.

mod anchor;
mod dialogue;
mod document;
mod events;
mod lanes;
mod ports;
mod roster;
mod strand;
mod task;
mod terms;

use std::{
    ops::Deref,
    sync::Arc,
    task::{Context, Waker},
    time::Duration,
};

use parking_lot::Mutex;
use serde::Serialize;
use syncmux_bus::{Channel, Refusal};
use tokio::time::Instant;

use super::table::Edge;
use crate::{metrics::METRICS, room::Mailbox};
pub(super) use ports::{Ports, Side};
pub(super) use task::{Report, Work, run};

pub(super) struct Pipe {
    pub(super) edge: Edge,
    state: Mutex<State>,
}

/// Keeps a pipe open.
pub(super) struct Held(Arc<Pipe>);

struct State {
    holders: usize,
    last_held: Instant,
    wishes: Wishes,
    /// How many of [`Wishes::asked`] have been served.
    served: u64,
    /// When those who wait for the rest stop waiting.
    patience: Instant,
    waiting: Vec<Arc<Mailbox>>,
    /// How much of [`Wishes::written`] the far end has.
    confirmed: Backlog,
    link: LinkState,
    reason: Option<String>,
    dropped_events: u64,
    is_away: bool,
    task: Option<Waker>,
}

/// What the rooms have asked of a pipe so far.
#[derive(Clone, Default)]
pub(super) struct Wishes {
    /// It only grows.
    pub(super) channels: Vec<Channel>,
    /// Rises whenever there is more for a join to wait for.
    pub(super) asked: u64,
    pub(super) written: Backlog,
    /// Rises when the other routes have changed.
    pub(super) plans: u64,
    pub(super) is_cancelled: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Backlog {
    pub(crate) updates: u64,
    pub(crate) bytes: u64,
}

/// From good to bad.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LinkState {
    Linked,
    Connecting,
    Down,
    Refused,
}

#[derive(Serialize)]
pub(crate) struct LinkStatus {
    pub(crate) room: String,
    pub(crate) route: usize,
    /// A room, or a URL without its query.
    pub(crate) to: String,
    protocol: Option<&'static str>,
    pub(crate) state: LinkState,
    pub(crate) reason: Option<String>,
    pub(crate) backlog: Backlog,
    dropped_events: u64,
}

impl Pipe {
    pub(super) fn new(edge: Edge) -> Self {
        let now = Instant::now();
        let state = State {
            holders: 0,
            last_held: now,
            wishes: Wishes { asked: 1, ..Wishes::default() },
            served: 0,
            patience: now + edge.rule.join_time,
            waiting: Vec::new(),
            confirmed: Backlog::default(),
            link: LinkState::Connecting,
            reason: None,
            dropped_events: 0,
            is_away: false,
            task: None,
        };
        Self { edge, state: Mutex::new(state) }
    }

    pub(super) fn hold(self: &Arc<Self>) -> Held {
        self.state.lock().holders += 1;
        Held(Arc::clone(self))
    }

    pub(super) fn want(&self, channel: Option<Channel>) {
        let mut state = self.state.lock();
        if let Some(new) = channel.filter(|it| !state.wishes.channels.contains(it)) {
            state.wishes.channels.push(new);
            state.ask(self.edge.rule.join_time);
        }
    }

    /// An end has lost what was brought to it, so joins must wait again.
    pub(super) fn want_again(&self) {
        self.state.lock().ask(self.edge.rule.join_time);
    }

    pub(super) fn note_edits(&self, amount: Backlog, is_awaited: bool) {
        let mut state = self.state.lock();
        let was_level = state.is_level();
        state.wishes.written.updates += amount.updates;
        state.wishes.written.bytes += amount.bytes;
        state.wishes.asked += u64::from(is_awaited);
        if was_level || is_awaited {
            state.wake();
        }
    }

    /// How much is unsent is not stored, so it counts as one update.
    pub(super) fn resume(&self) {
        self.note_edits(Backlog { updates: 1, bytes: 0 }, false);
    }

    /// Whether another node does its work.
    pub(super) fn is_away(&self) -> bool {
        self.state.lock().is_away
    }

    /// Whether a join may be waiting for it.
    pub(super) fn is_cold(&self) -> bool {
        let state = self.state.lock();
        state.served < state.wishes.asked && Instant::now() < state.patience
    }

    /// `None` if a join need not wait for it. Otherwise `room` is woken when that may have changed.
    pub(super) fn awaited_until(&self, patient: bool, room: &Arc<Mailbox>) -> Option<Instant> {
        let mut state = self.state.lock();
        let has_failed =
            state.link == LinkState::Refused || (state.link == LinkState::Down && !patient);
        let is_over = state.wishes.is_cancelled || has_failed || state.patience <= Instant::now();
        if is_over || state.served >= state.wishes.asked {
            return None;
        }
        if !state.waiting.iter().any(|known| Arc::ptr_eq(known, room)) {
            state.waiting.push(Arc::clone(room));
        }
        Some(state.patience)
    }

    pub(super) fn replan(&self) {
        let mut state = self.state.lock();
        state.wishes.plans += 1;
        state.wake();
    }

    pub(super) fn cancel(&self) {
        let mut state = self.state.lock();
        state.wishes.is_cancelled = true;
        state.wake();
        state.wake_rooms();
    }

    pub(super) fn cancel_if_spent(&self) -> bool {
        let is_spent = self.idle_until().is_some_and(|end| end <= Instant::now());
        self.state.lock().wishes.is_cancelled |= is_spent;
        is_spent
    }

    pub(super) fn status(&self, route: usize) -> LinkStatus {
        let (state, upstream) = (self.state.lock(), self.edge.rule.upstream());
        let (written, confirmed) = (state.wishes.written, state.confirmed);
        let room = self.edge.to.as_ref().map(|room| room.as_str().to_owned());
        LinkStatus {
            room: self.edge.from.as_str().to_owned(),
            route,
            to: room.or(upstream.map(|it| it.url.to_string())).unwrap_or_default(),
            protocol: upstream.map(|it| it.protocol.name()),
            state: state.link,
            reason: state.reason.clone(),
            backlog: Backlog {
                updates: written.updates - confirmed.updates,
                bytes: written.bytes - confirmed.bytes,
            },
            dropped_events: state.dropped_events,
        }
    }

    pub(super) fn note_dropped_events(&self, count: usize) {
        self.state.lock().dropped_events += count as u64;
        METRICS.dropped_events.inc_by(count as u64);
    }

    /// When it may be released, if nothing holds it and nothing is left to send.
    fn idle_until(&self) -> Option<Instant> {
        let state = self.state.lock();
        (state.holders == 0 && state.is_level()).then(|| state.last_held + self.edge.rule.idle_time)
    }

    fn wishes(&self, task: &Context<'_>) -> Wishes {
        let mut state = self.state.lock();
        state.task = Some(task.waker().clone());
        state.wishes.clone()
    }

    /// Takes the task's word for how things stand. Returns whether the state or its reason is new.
    fn publish(&self, report: &Report, link: LinkState, fault: Option<&Refusal>) -> bool {
        let mut state = self.state.lock();
        let reason = fault.map(|why| why.detail.as_str());
        let is_new = (state.link, state.reason.as_deref()) != (link, reason);
        if is_new {
            (state.link, state.reason) = (link, reason.map(str::to_owned));
        }
        if is_new || state.served < report.served {
            state.wake_rooms();
        }
        state.is_away = report.is_away;
        state.served = state.served.max(report.served);
        if report.confirmed.updates > state.confirmed.updates {
            state.confirmed = report.confirmed;
            // An edit that came meanwhile has woken nobody.
            if !state.is_level() {
                state.wake();
            }
        }
        is_new
    }
}

impl LinkStatus {
    /// Takes out what someone who may read only `room` has no business knowing.
    pub(crate) fn conceal(&mut self, room: &str) {
        [&mut self.room, &mut self.to]
            .into_iter()
            .filter(|end| *end != room)
            .for_each(String::clear);
        self.reason = None;
    }
}

impl LinkState {
    pub(crate) const ALL: [Self; 4] = [Self::Linked, Self::Connecting, Self::Down, Self::Refused];

    pub(crate) fn name(self) -> &'static str {
        ["linked", "connecting", "down", "refused"][self as usize]
    }
}

impl State {
    fn ask(&mut self, join_time: Duration) {
        self.wishes.asked += 1;
        // In an outage, the first to come has done the waiting for all.
        if self.link != LinkState::Down {
            self.patience = Instant::now() + join_time;
        }
        self.wake();
    }

    fn is_level(&self) -> bool {
        self.wishes.written == self.confirmed
    }

    fn wake(&self) {
        self.task.iter().for_each(Waker::wake_by_ref);
    }

    fn wake_rooms(&mut self) {
        self.waiting.drain(..).for_each(|room| room.wake());
    }
}

impl Deref for Held {
    type Target = Pipe;

    fn deref(&self) -> &Pipe {
        &self.0
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        (state.holders, state.last_held) = (state.holders - 1, Instant::now());
        if state.holders == 0 {
            state.wake();
        }
    }
}
