use std::collections::VecDeque;

/// About what it costs to hold an item, so that many tiny ones count against the limit.
const ITEM_COST: usize = 128;

/// What waits for the answer to a join. The item that crosses the limit is the last to be taken.
pub(super) struct Held<T> {
    items: VecDeque<T>,
    cost: usize,
    limit: usize,
}

impl<T> Held<T> {
    pub(super) fn new(limit: usize) -> Self {
        Self { items: VecDeque::new(), cost: 0, limit }
    }

    pub(super) fn is_full(&self) -> bool {
        self.cost > self.limit
    }

    pub(super) fn push(&mut self, item: T, bytes: usize) {
        self.cost += ITEM_COST + bytes;
        self.items.push_back(item);
    }

    pub(super) fn take(&mut self) -> VecDeque<T> {
        self.cost = 0;
        std::mem::take(&mut self.items)
    }
}
