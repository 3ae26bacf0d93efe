//! All open connections, and the names that they have claimed.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering},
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
    named: DashMap<(&'static str, Arc<str>), Arc<Outbox>>,
    closed: OnceLock<Close>,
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

    pub(super) fn identify(&self, protocol: &'static str, name: Arc<str>, outbox: &Arc<Outbox>) {
        if let Some(older) = self.named.insert((protocol, name), Arc::clone(outbox)) {
            older.send(Event::Superseded, Delivery::Push);
        }
    }

    /// A connection on another node has claimed the name.
    pub(crate) fn supersede(&self, protocol: &str, name: &str) {
        let known = front_ends::all().find(|end| end.name() == protocol);
        if let Some((_, older)) =
            known.and_then(|end| self.named.remove(&(end.name(), name.into())))
        {
            older.send(Event::Superseded, Delivery::Push);
        }
    }

    /// Gives up a name, unless a newer connection has taken it.
    pub(super) fn release(&self, protocol: &'static str, name: Arc<str>, outbox: &Arc<Outbox>) {
        self.named.remove_if(&(protocol, name), |_, holder| Arc::ptr_eq(holder, outbox));
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.open.remove(&self.1);
    }
}
