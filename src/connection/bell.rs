//! Tells a task which of its sources has woken it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// Most connections are woken to write. Asking the whole stack of a socket whether there is anything
/// to read as well would cost nearly as much again.
pub(super) struct Bell {
    state: Arc<State>,
    waker: Waker,
}

struct State {
    has_rung: AtomicBool,
    task: AtomicWaker,
}

impl Bell {
    /// It has rung already.
    pub(super) fn new() -> Self {
        let state = Arc::new(State { has_rung: AtomicBool::new(true), task: AtomicWaker::new() });
        Self { waker: Arc::clone(&state).into(), state }
    }

    /// If it has rung, the context to poll its source with until that is pending.
    pub(super) fn answer(&self, task: &Context<'_>) -> Option<Context<'_>> {
        if !self.state.has_rung.load(Ordering::Acquire) {
            return None;
        }
        self.state.task.register(task.waker());
        self.state.has_rung.swap(false, Ordering::AcqRel).then(|| Context::from_waker(&self.waker))
    }

    /// For a source that was left before it was pending. It wakes nobody.
    pub(super) fn keep_ringing(&self) {
        self.state.has_rung.store(true, Ordering::Release);
    }
}

impl Wake for State {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.task.wake();
    }
}
