//! Which nodes are alive, as one of them sees it.
//!
//! Time is counted in this node's own heartbeats that have come back promptly. So a node that was
//! paused, or cut off from NATS, does not take its own deafness for the death of all the others.

use std::collections::{HashMap, VecDeque};

use super::NodeId;

/// The heartbeats in `cluster.failure_time`.
pub(super) const HEARTBEATS: u32 = 10;

/// A node that has only just started may be named as a host before its first heartbeat is heard.
const BENEFIT_OF_DOUBT: u64 = 3;

/// One that has been forgotten is found dead again, by its silence.
const REMEMBERED_DEAD: usize = 1024;

#[derive(Default)]
pub(super) struct View {
    echoes: u64,
    /// When each was last heard.
    heard: HashMap<NodeId, u64>,
    dead: VecDeque<NodeId>,
}

impl View {
    pub(super) fn is_dead(&self, node: NodeId) -> bool {
        self.dead.contains(&node)
    }

    pub(super) fn knows(&self, node: NodeId) -> bool {
        self.heard.contains_key(&node)
    }

    pub(super) fn others(&self) -> usize {
        self.heard.len()
    }

    /// Whether `own` is the one to do what must be done once.
    pub(super) fn is_first(&self, own: NodeId) -> bool {
        self.heard.keys().all(|&other| own < other)
    }

    /// Returns false for one that is dead, and stays so.
    pub(super) fn hear(&mut self, node: NodeId) -> bool {
        let is_alive = self.heard.contains_key(&node) || !self.is_dead(node);
        self.heard.extend(is_alive.then_some((node, self.echoes)));
        is_alive
    }

    /// Starts watching a node that JetStream has named.
    pub(super) fn expect(&mut self, node: NodeId) {
        if !self.is_dead(node) {
            let since = (self.echoes + BENEFIT_OF_DOUBT).saturating_sub(HEARTBEATS.into());
            self.heard.entry(node).or_insert(since);
        }
    }

    /// Counts an echo, and returns the nodes that have now been silent for too long.
    pub(super) fn echo(&mut self) -> Vec<NodeId> {
        self.echoes += 1;
        let silent = self.heard.iter().filter(|&(_, &at)| self.echoes - at > HEARTBEATS.into());
        silent.map(|(&node, _)| node).collect()
    }

    /// Returns whether that is news.
    pub(super) fn bury(&mut self, node: NodeId) -> bool {
        if self.is_dead(node) {
            return false;
        }
        self.heard.remove(&node);
        if self.dead.len() == REMEMBERED_DEAD {
            self.dead.pop_front();
        }
        self.dead.push_back(node);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn echoes_until_silent(view: &mut View, node: NodeId) -> usize {
        (1..).find(|_| view.hear(9) && view.echo() == [node]).unwrap()
    }

    #[test]
    fn a_node_dies_of_silence_and_never_comes_back() {
        let mut view = View::default();
        view.hear(1);
        assert_eq!(echoes_until_silent(&mut view, 1), HEARTBEATS as usize + 1);
        assert!(view.bury(1) && !view.bury(1) && !view.hear(1));
        assert_eq!(view.others(), 1);
    }

    #[test]
    fn an_unknown_host_is_waited_for_only_as_long_as_we_may_have_missed_it() {
        let mut view = View::default();
        view.expect(1);
        assert_eq!(echoes_until_silent(&mut view, 1), HEARTBEATS as usize + 1);
        view.bury(1);
        view.expect(2);
        assert_eq!(echoes_until_silent(&mut view, 2), BENEFIT_OF_DOUBT as usize + 1);
    }
}
