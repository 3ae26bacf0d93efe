//! Many gateways as one, on NATS. `docs/cluster.md` describes it.
//!
//! Each room runs on one node, its *host*, so all that a room guarantees holds as it does alone.
//! Another node with members there keeps a [`proxy`], which carries their letters to the host over
//! a [`line`]. JetStream says who the host is, and refuses the writes of any other.

mod gathering;
mod guests;
mod item;
mod life;
mod line;
mod place;
mod proxy;
mod switchboard;
mod tables;
mod view;
mod wire;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::RwLock;
use syncmux_bus::RoomName;
use tokio::{task::JoinHandle, time::timeout};

use crate::{config::ClusterConfig, gateway::Gateway, store::JetStream};
use item::Bulletin;
use life::Life;
pub(crate) use place::serve;
use tables::Follower;

/// How long a node that stops waits for the others to take its last words.
const FAREWELL_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Cluster {
    config: ClusterConfig,
    store: Arc<JetStream>,
    life: RwLock<Arc<Life>>,
    tables: Follower,
}

/// A node's part in the cluster, for as long as it serves.
pub(crate) struct Membership {
    cluster: Arc<Cluster>,
    tasks: [JoinHandle<()>; 4],
}

/// A node from its start, or from when it was last given up for dead.
pub(crate) type NodeId = u64;

impl Cluster {
    pub(crate) fn new(config: ClusterConfig, store: Arc<JetStream>) -> Arc<Self> {
        let life = RwLock::new(Arc::new(Life::new(None)));
        Arc::new(Self { config, store, life, tables: Follower::new() })
    }

    pub(crate) fn join(self: &Arc<Self>, gateway: &Arc<Gateway>) -> Membership {
        let tasks = [
            tokio::spawn(switchboard::run(Arc::clone(self), Arc::clone(gateway))),
            tokio::spawn(tables::follow(Arc::clone(self), Arc::clone(gateway))),
            tokio::spawn(tables::depose(Arc::clone(self))),
            tokio::spawn(tables::deliver(Arc::clone(self), Arc::clone(gateway))),
        ];
        Membership { cluster: Arc::clone(self), tasks }
    }

    pub(crate) fn hosts(&self, room: &RoomName) -> bool {
        self.life().guests.lock().hosts(room)
    }

    /// This node, and how many it hears besides.
    pub(crate) fn nodes(&self) -> (NodeId, usize) {
        let life = self.life();
        (life.id, life.view.lock().others())
    }

    pub(crate) fn hosted_count(&self) -> usize {
        self.life().guests.lock().room_count()
    }

    /// A connection here has claimed a name, which any earlier one on another node loses.
    pub(crate) fn identify(&self, protocol: &str, name: &str, time: SystemTime) {
        self.life().post(Bulletin::Identified(protocol.to_owned(), name.to_owned(), time));
    }

    fn life(&self) -> Arc<Life> {
        Arc::clone(&self.life.read())
    }
}

impl Membership {
    /// The rooms have ended. Telling the others spares them the wait for a silence.
    pub(crate) async fn leave(self) {
        let [switchboard, others @ ..] = self.tasks;
        others.iter().for_each(JoinHandle::abort);
        self.cluster.life().leave();
        let _either_way = timeout(FAREWELL_TIME, switchboard).await;
    }
}
