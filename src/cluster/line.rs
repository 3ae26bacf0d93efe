//! The queue of items for one other node.

use std::{mem, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::item::Item;

pub(super) struct Line {
    queue: Mutex<Queue>,
    switchboard: Arc<Notify>,
}

#[derive(Default)]
struct Queue {
    items: Vec<Item>,
    bytes: usize,
    is_cut: bool,
}

impl Line {
    pub(super) fn new(switchboard: Arc<Notify>) -> Self {
        Self { queue: Mutex::default(), switchboard }
    }

    /// What is sent on a line that has been cut is dropped.
    pub(super) fn send(&self, item: Item) {
        let mut queue = self.queue.lock();
        if queue.is_cut || queue.items.last_mut().is_some_and(|last| last.absorb(&item)) {
            return;
        }
        queue.bytes += item.size();
        queue.items.push(item);
        if queue.items.len() == 1 {
            self.switchboard.notify_one();
        }
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.queue.lock().bytes
    }

    pub(super) fn take(&self) -> Vec<Item> {
        let mut queue = self.queue.lock();
        queue.bytes = 0;
        mem::take(&mut queue.items)
    }

    pub(super) fn cut(&self) {
        let _dropped_unlocked =
            mem::replace(&mut *self.queue.lock(), Queue { is_cut: true, ..Queue::default() });
    }
}
