//! Keeps the catalog, the aliases and the routes' ledger up with what other nodes have stored.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use futures_util::StreamExt;
use syncmux_bus::Refusal;
use tokio::{
    sync::{Mutex, mpsc},
    time::timeout,
};

use super::{Cluster, view::HEARTBEATS};
use crate::{
    catalog::Unfetched,
    gateway::Gateway,
    router::Router,
    store::{Changed, Store, Table},
};

/// Changes whose followers wait for the updates to be fetched. Past it, they are told to resync.
const UNFETCHED: usize = 1 << 16;

pub(super) struct Follower {
    /// Held while changes are read and applied, so that they are applied in order.
    turn: Mutex<()>,
    /// How many readings have begun, and the number of the last that succeeded.
    begun: AtomicU64,
    succeeded: AtomicU64,
    unfetched: mpsc::Sender<Unfetched>,
    to_fetch: Mutex<mpsc::Receiver<Unfetched>>,
}

impl Follower {
    pub(super) fn new() -> Self {
        let ((unfetched, to_fetch), (turn, begun, succeeded)) =
            (mpsc::channel(UNFETCHED), Default::default());
        Self { turn, begun, succeeded, unfetched, to_fetch: Mutex::new(to_fetch) }
    }
}

impl Cluster {
    /// Returns once this node knows all that any node had stored at the time of the call.
    pub(crate) async fn catch_up(self: &Arc<Self>, router: &Arc<Router>) -> Result<(), Refusal> {
        // On a task of its own: a caller that gives up must not lose changes that have been read.
        let (cluster, router) = (Arc::clone(self), Arc::clone(router));
        let begun = self.tables.begun.load(Ordering::SeqCst);
        tokio::spawn(async move { cluster.read_changes(&router, begun).await })
            .await
            .map_err(Refusal::invalid)?
    }

    async fn read_changes(&self, router: &Router, begun_before: u64) -> Result<(), Refusal> {
        let tables = &self.tables;
        let _turn = tables.turn.lock().await;
        if tables.succeeded.load(Ordering::SeqCst) > begun_before {
            return Ok(());
        }
        self.store.health()?;
        let number = tables.begun.fetch_add(1, Ordering::SeqCst) + 1;
        for Changed { table, key, value, note } in self.store.changes().await? {
            match table {
                Table::Resources => {
                    let Some((below, unfetched)) = router.catalog.adopt(&key, value, note) else {
                        continue;
                    };
                    below.iter().for_each(|name| router.wake(name));
                    if let Some(Err(full)) = unfetched.map(|it| tables.unfetched.try_send(it)) {
                        full.into_inner().abandon();
                    }
                }
                Table::Holders => router.catalog.adopt_holder(&key, value.is_some()).await,
                Table::Aliases => router.adopt_alias(&key, value.as_deref()),
                Table::Routes => router.routes.ledger.adopt(&key, value.is_some()),
                Table::Blobs => {}
            }
        }
        tables.succeeded.store(number, Ordering::SeqCst);
        Ok(())
    }
}

/// A hint from the writer may be lost, so it also looks at every heartbeat.
pub(super) async fn follow(cluster: Arc<Cluster>, gateway: Arc<Gateway>) {
    let (pause, mut hints) =
        (cluster.config.failure_time / HEARTBEATS, cluster.store.hints().await.ready_chunks(1024));
    loop {
        let _either_way = timeout(pause, hints.next()).await;
        let _shown_by_readiness = cluster.catch_up(&gateway.router).await;
    }
}

/// Tells the rooms whose writes JetStream has refused that they are hosts no more.
pub(super) async fn depose(cluster: Arc<Cluster>) {
    loop {
        let room = cluster.store.next_fenced().await;
        cluster.life().guests.lock().depose(&room);
    }
}

pub(super) async fn deliver(cluster: Arc<Cluster>, gateway: Arc<Gateway>) {
    let mut changes = cluster.tables.to_fetch.lock().await;
    while let Some(change) = changes.recv().await {
        change.deliver(&gateway).await;
    }
}
