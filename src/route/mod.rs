//! Routes from room to room, and to upstream servers. `docs/routes.md` describes them.
//!
//! The [`table`] says which routes concern a room. For each, while the room is in use, a [`pipe`]
//! holds seats at both ends and carries what it hears from one to the other. The far end is a room,
//! or an [`upstream`] connection that behaves like one. Rooms drop what they have seen before, which
//! is what ends a cycle.

mod convert;
mod ledger;
mod pipe;
mod plan;
mod relay;
mod rule;
mod table;
mod upstream;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};
use syncmux_bus::RoomName;

use crate::{
    router::Router,
    store::{Store, StoreError},
};
pub(crate) use convert::tells_of_change;
pub(crate) use ledger::Ledger;
use pipe::Pipe;
pub(crate) use pipe::{Backlog, LinkState, LinkStatus};
pub(crate) use plan::{Hold, Plan, Readiness};
pub(crate) use relay::{Greeting, Relay, TRANSLATES};
use table::Edge;
pub(crate) use table::{RouteError, Table};

pub(crate) struct Routes {
    pub(crate) ledger: Ledger,
    table: RwLock<Arc<Table>>,
    /// Rises with each new table.
    epoch: AtomicU64,
    /// Held from the end of an old table's pipes until the new one's have taken up what was owed.
    installing: Mutex<()>,
    /// By the room that they start from, and their rule.
    pipes: Mutex<BTreeMap<(RoomName, u64), Arc<Pipe>>>,
    /// Makes the numbers on a trail differ from every other gateway's.
    salt: [u8; 32],
}

impl Routes {
    /// There are none until a table is installed.
    pub(crate) async fn load(
        store: &Arc<dyn Store>,
        is_clustered: bool,
    ) -> Result<Self, StoreError> {
        // Gateways that were started from copies of one directory have the same id.
        let mut salt = *blake3::hash(store.id().as_bytes()).as_bytes();
        if !is_clustered {
            getrandom::fill(&mut salt).expect("the system has random bytes");
        }
        let (table, epoch, installing, pipes) = Default::default();
        Ok(Self { ledger: Ledger::load(store).await?, table, epoch, installing, pipes, salt })
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    /// The room's number on a [`Trail`](syncmux_bus::Trail). JavaScript can hold it exactly.
    pub(crate) fn mark(&self, room: &str) -> u64 {
        let hash = blake3::keyed_hash(&self.salt, room.as_bytes());
        u64::from_le_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes")) >> 11
    }

    /// The open pipes, in the order of their rooms.
    pub(crate) fn statuses(&self) -> Vec<LinkStatus> {
        self.statuses_where(|_| true)
    }

    /// Those that start or end at `room`.
    pub(crate) fn statuses_of(&self, room: &RoomName) -> Vec<LinkStatus> {
        self.statuses_where(|edge| edge.rooms().any(|end| end == room))
    }

    pub(crate) fn count(&self) -> usize {
        self.table().rules.len()
    }

    /// Closes every pipe. The ledger keeps what they had yet to send.
    pub(crate) fn stop(&self) {
        std::mem::take(&mut *self.pipes.lock()).into_values().for_each(|pipe| pipe.cancel());
    }

    fn table(&self) -> Arc<Table> {
        Arc::clone(&self.table.read())
    }

    fn statuses_where(&self, is_chosen: impl Fn(&Edge) -> bool) -> Vec<LinkStatus> {
        let chosen: Vec<_> = self
            .pipes
            .lock()
            .values()
            .filter(|pipe| is_chosen(&pipe.edge) && !pipe.is_away())
            .cloned()
            .collect();
        let table = self.table();
        chosen.iter().filter_map(|pipe| Some(pipe.status(table.number(&pipe.edge.rule)?))).collect()
    }

    /// Forgets a pipe, unless it has been wanted again. So an edge never has two.
    fn release(&self, pipe: &Pipe) -> bool {
        let mut pipes = self.pipes.lock();
        let is_spent = pipe.cancel_if_spent();
        if is_spent && pipes.get(&pipe.edge.key()).is_some_and(|it| std::ptr::eq(&**it, pipe)) {
            pipes.remove(&pipe.edge.key());
        }
        is_spent
    }
}

impl Router {
    /// Puts `table` in force, and takes up what rooms still owe under it.
    pub(crate) fn install_routes(self: &Arc<Self>, mut table: Table) {
        let routes = &self.routes;
        let _installing = routes.installing.lock();
        table.inherit(&routes.table());
        let table = Arc::new(table);
        *routes.table.write() = Arc::clone(&table);
        routes.epoch.fetch_add(1, Ordering::AcqRel);
        routes.pipes.lock().retain(|_, pipe| {
            let stays = table.number(&pipe.edge.rule).is_some();
            if stays {
                pipe.replan()
            } else {
                pipe.cancel()
            }
            stays
        });
        self.wake_all();
        self.resume_routes();
    }

    /// Opens the routes of the rooms that may have edits to pass on.
    pub(crate) fn resume_routes(self: &Arc<Self>) {
        for room in self.routes.ledger.debtors() {
            if let Some(plan) = Plan::new(self, &room) {
                plan.resume(self);
            }
        }
    }

    fn opens_pipes(&self) -> bool {
        !self.is_stopping() && !self.config.is_for_command
    }

    /// Holds the pipe of an edge open, and starts it if need be.
    fn hold_pipe(self: &Arc<Self>, edge: &Edge) -> Option<pipe::Held> {
        let mut pipes = self.routes.pipes.lock();
        // Under the lock, so that a stop or a reload misses none.
        let is_in_force = self.routes.table().number(&edge.rule).is_some();
        if !is_in_force || !self.opens_pipes() {
            return None;
        }
        let pipe = pipes.entry(edge.key()).or_insert_with(|| {
            let pipe = Arc::new(Pipe::new(edge.clone()));
            self.spawn(pipe::run(Arc::clone(&pipe), Arc::clone(self)));
            pipe
        });
        Some(pipe.hold())
    }
}
