//! Names to rooms. A room is started by its first join and forgotten when it unloads.

mod aliases;
mod memory;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

use dashmap::DashMap;
use syncmux_bus::{Refusal, RoomName};
use tokio_util::task::TaskTracker;

use crate::{
    catalog::Catalog,
    cluster::{self, Cluster},
    config::Config,
    convoy,
    presence::Now,
    room::{self, Letter, Mailbox},
    route::Routes,
    store::Store,
    webhook::Webhooks,
};

pub(crate) use aliases::Aliases;
use memory::Memory;
pub(crate) use memory::Share;

pub(crate) struct Router {
    pub(crate) config: Arc<Config>,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) catalog: Catalog,
    pub(crate) aliases: Aliases,
    pub(crate) routes: Routes,
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) memory: Arc<Memory>,
    pub(crate) webhooks: Webhooks,
    pub(crate) started: Now,
    rooms: DashMap<RoomName, Arc<Mailbox>>,
    tasks: TaskTracker,
    stopping: AtomicBool,
    /// Random, unless a test has seeded it.
    pub(crate) entropy: AtomicU64,
}

impl Router {
    pub(crate) fn new(
        config: Arc<Config>,
        store: Arc<dyn Store>,
        catalog: Catalog,
        aliases: Aliases,
        routes: Routes,
        cluster: Option<Arc<Cluster>>,
    ) -> Arc<Self> {
        let (rooms, tasks, stopping) = Default::default();
        let entropy = getrandom::u64().expect("the system has random bytes").into();
        Arc::new(Self {
            entropy,
            memory: Memory::new(config.limits.room_memory),
            webhooks: Webhooks::new(&config),
            config,
            store,
            catalog,
            aliases,
            routes,
            cluster,
            started: Now::read(),
            rooms,
            tasks,
            stopping,
        })
    }

    /// Posts a letter to the room called `name`, and returns the mailbox for the ones after it.
    pub(crate) fn deliver(self: &Arc<Self>, name: RoomName, letter: Letter) -> Arc<Mailbox> {
        // The entry stays locked while the letter is posted, so the room cannot retire in between.
        let mailbox = self.rooms.entry(name.clone()).or_insert_with(|| {
            let mailbox = Arc::<Mailbox>::default();
            let (own, router) = (Arc::clone(&mailbox), Arc::clone(self));
            match self.cluster.clone() {
                Some(cluster) => {
                    self.spawn(convoy::enlist(cluster::serve(name, own, router, cluster)))
                }
                None => _ = self.tasks.spawn(convoy::enlist(room::run(name, own, router, |_| {}))),
            }
            mailbox
        });
        mailbox.post(letter);
        Arc::clone(&mailbox)
    }

    /// Forgets a room, unless a letter has come for it. So a name never has two owners at once.
    pub(crate) fn retire(&self, name: &RoomName) -> bool {
        self.rooms.remove_if(name, |_, mailbox| mailbox.close_if_empty()).is_some()
    }

    /// Makes a bridged room's aliases lead to it. Clients that asked for one too early start again.
    pub(crate) async fn give_aliases(&self, room: &RoomName) {
        match self.aliases.register(room, &*self.store).await {
            Ok(new) => new
                .iter()
                .filter_map(|alias| self.rooms.get(alias))
                .for_each(|early| early.dismiss()),
            Err(error) => {
                tracing::debug!(?room, %error, "a room gets its aliases when it next loads")
            }
        }
    }

    /// Takes in an alias that another node has stored or removed.
    pub(crate) fn adopt_alias(&self, key: &[u8], room: Option<&[u8]>) {
        self.aliases
            .adopt(key, room)
            .and_then(|new| self.rooms.get(&new))
            .inspect(|early| early.dismiss());
    }

    /// In a cluster, returns once the catalog has all that any node has stored so far.
    pub(crate) async fn catch_up(self: &Arc<Self>) -> Result<(), Refusal> {
        match &self.cluster {
            Some(cluster) => cluster.catch_up(self).await,
            None => Ok(()),
        }
    }

    /// The rooms that have members, in no order.
    pub(crate) fn occupied(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<RoomName> {
        let rooms = self.rooms.iter().filter(|room| room.member_count() > 0);
        rooms.filter(|room| is_wanted(room.key().as_str())).map(|it| it.key().clone()).collect()
    }

    /// `None` if the room is not loaded.
    pub(crate) fn member_count(&self, name: &RoomName) -> Option<usize> {
        self.rooms.get(name).map(|mailbox| mailbox.member_count())
    }

    pub(crate) fn room_count(&self) -> usize {
        self.rooms.len()
    }

    /// Has a room look at the catalog again, if it is loaded.
    pub(crate) fn wake(&self, name: &RoomName) {
        self.rooms.get(name).inspect(|mailbox| mailbox.wake());
    }

    pub(crate) fn wake_all(&self) {
        self.rooms.iter().for_each(|mailbox| mailbox.wake());
    }

    /// Starts a task that a stop waits for.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }

    /// For ids that must not collide. It is no secret.
    pub(crate) fn random(&self) -> u64 {
        let hash = blake3::hash(&self.entropy.fetch_add(1, Ordering::Relaxed).to_le_bytes());
        u64::from_le_bytes(*hash.as_bytes().first_chunk().expect("a hash has 32 bytes"))
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// Returns once every room has lost its members and has its updates on disk.
    pub(crate) async fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.routes.stop();
        self.wake_all();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
