//! What all connections share.

use std::sync::Arc;

use syncmux_bus::{Cause, Close, Opening, Refusal, RoomName};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    auth::{self, Authority},
    catalog::Catalog,
    cluster::Cluster,
    config::Config,
    connection::Registry,
    descriptors, front_ends,
    metrics::METRICS,
    route::Routes,
    router::{Aliases, Router},
    store::{Store, StoreError},
    transport::Admission,
};

pub(crate) struct Gateway {
    pub(crate) config: Arc<Config>,
    pub(crate) authority: Authority,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) router: Arc<Router>,
    pub(crate) connections: Registry,
    /// The connections' tasks.
    pub(crate) tasks: TaskTracker,
    pub(crate) admission: Arc<Admission>,
    /// Cancelled when the gateway is asked to stop.
    pub(crate) draining: CancellationToken,
    /// Cancelled when `drain_time` is over.
    pub(crate) stopping: CancellationToken,
    authorities: Arc<[String]>,
}

impl Gateway {
    /// One that asks for no credentials, and so must be given no listener.
    pub(crate) async fn open(
        config: Config,
        store: Arc<dyn Store>,
    ) -> Result<Arc<Self>, StoreError> {
        Self::guarded(config, Authority::default(), store, None).await
    }

    /// `config.listen` has the port that is really in use.
    pub(crate) async fn guarded(
        config: Config,
        authority: Authority,
        store: Arc<dyn Store>,
        cluster: Option<Arc<Cluster>>,
    ) -> Result<Arc<Self>, StoreError> {
        let (authorities, config) = (auth::own_authorities(&config).into(), Arc::new(config));
        let schema = front_ends::all().find_map(|end| end.schema(&authorities));
        let catalog = Catalog::load(&store, schema).await?;
        let aliases = Aliases::load(&*store).await?;
        let routes = Routes::load(&store, cluster.is_some()).await?;
        let router =
            Router::new(Arc::clone(&config), Arc::clone(&store), catalog, aliases, routes, cluster);
        let (connections, tasks) = (Registry::default(), TaskTracker::new());
        let admission = Admission::new(Arc::clone(&config), descriptors::for_sockets());
        let (draining, stopping) = Default::default();
        Ok(Arc::new(Self {
            admission,
            draining,
            stopping,
            config,
            authority,
            store,
            router,
            connections,
            tasks,
            authorities,
        }))
    }

    /// Checks a request's `Origin`. Only browsers send one. Where rooms are guarded by tokens, or
    /// by nothing, a page gains nothing from the browser that it runs in, and any may connect.
    pub(crate) fn admit_origin(&self, origin: Option<&[u8]>) -> Result<(), Refusal> {
        match origin.filter(|_| self.config.is_local_only()).map(String::from_utf8_lossy) {
            Some(origin) if !auth::admits_origin(&origin, &self.config.origins) => {
                tracing::info!(?origin, "refused a page whose origin is not listed in `origins`");
                let why = Refusal::new(Cause::Forbidden, "this origin is not listed in `origins`");
                METRICS.refused(&why);
                Err(why)
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn opening(&self, room: Option<Result<RoomName, Refusal>>) -> Opening {
        let mut opening = Opening::new(self.store.id());
        opening.limits = self.config.limits.for_front_ends();
        opening.authorities = Arc::clone(&self.authorities);
        getrandom::fill(&mut opening.nonce).expect("the system has random bytes");
        opening.room = room.unwrap_or(opening.room);
        opening
    }
}

/// What every peer is told when the gateway stops.
pub(crate) fn stopping() -> Close {
    Close::new(Close::GOING_AWAY, "the gateway is stopping")
}
