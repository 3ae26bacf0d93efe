//! All open connections, and the names that they have claimed.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::SystemTime,
};

use dashmap::DashMap;
use syncmux_bus::{Close, Event};

use super::{Delivery, Outbox};
use crate::front_ends;

#[derive(Default)]
pub(crate) struct Registry {
    open: DashMap<u64, Arc<Outbox>>,
    next_id: AtomicU64,
    /// By protocol and name.
    named: DashMap<(&'static str, Arc<str>), Holder>,
    closed: OnceLock<Close>,
}

struct Holder {
    outbox: Arc<Outbox>,
    since: SystemTime,
}

/// Keeps a connection in the [`Registry`] until it is dropped.
pub(super) struct Registration<'a>(&'a Registry, u64);

impl Registry {
    pub(super) fn register(&self, outbox: &Arc<Outbox>) -> Registration<'_> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        self.open.insert(id, Arc::clone(outbox));
        if let Some(close) = self.closed.get() {
            outbox.close(close.clone());
        }
        Registration(self, id)
    }

    /// Closes any connection that opens from now on, and returns those that are open.
    pub(crate) fn turn_away(&self, close: Close) -> Vec<Arc<Outbox>> {
        self.closed.get_or_init(|| close);
        self.open.iter().map(|outbox| Arc::clone(&outbox)).collect()
    }

    /// What new connections are told, once they are turned away.
    pub(crate) fn farewell(&self) -> Option<Close> {
        self.closed.get().cloned()
    }

    pub(crate) fn close_all(&self, close: &Close) {
        self.open.iter().for_each(|outbox| outbox.close(close.clone()));
    }

    /// Returns the time of the claim, for other nodes.
    pub(super) fn identify(
        &self,
        protocol: &'static str,
        name: Arc<str>,
        outbox: &Arc<Outbox>,
    ) -> SystemTime {
        let since = SystemTime::now().max(SystemTime::UNIX_EPOCH);
        let holder = Holder { outbox: Arc::clone(outbox), since };
        if let Some(older) = self.named.insert((protocol, name), holder) {
            older.outbox.send(Event::Superseded, Delivery::Push);
        }
        since
    }

    /// A connection on another node has claimed the name. Two claims that cross must not end both,
    /// so the clocks decide. If they are wrong, at worst the older connection stays too.
    pub(crate) fn supersede(&self, protocol: &str, name: &str, time: SystemTime) {
        let Some(end) = front_ends::all().find(|end| end.name() == protocol) else { return };
        let older = self.named.remove_if(&(end.name(), name.into()), |_, it| it.since < time);
        older.inspect(|(_, it)| it.outbox.send(Event::Superseded, Delivery::Push));
    }

    /// Gives up a name, unless a newer connection has taken it.
    pub(super) fn release(&self, protocol: &'static str, name: Arc<str>, outbox: &Arc<Outbox>) {
        self.named.remove_if(&(protocol, name), |_, holder| Arc::ptr_eq(&holder.outbox, outbox));
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.open.remove(&self.1);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Limits;

    #[test]
    fn only_a_later_claim_on_another_node_takes_a_name() {
        let (registry, outbox) = (Registry::default(), Arc::new(Outbox::new(&Limits::default())));
        let time = registry.identify("automerge", "ann".into(), &outbox);
        registry.supersede("automerge", "ann", time - Duration::from_micros(1));
        assert_eq!(outbox.take().len(), 0);
        registry.supersede("automerge", "ann", time + Duration::from_micros(1));
        assert_eq!(outbox.take().collect::<Vec<_>>(), [Event::Superseded]);
    }
}
