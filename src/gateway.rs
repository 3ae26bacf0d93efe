//! What all connections share.

use std::{sync::Arc, time::Duration};

use syncmux_bus::{Cause, Close, Opening, Refusal, RoomName};
use tokio_util::task::TaskTracker;

use crate::{access, config::Config, connection::Registry, router::Router, store::Store};

/// How long peers get to take their close when the gateway stops. Rooms are waited for in full.
const FAREWELL_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Gateway {
    pub(crate) config: Arc<Config>,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) router: Arc<Router>,
    pub(crate) connections: Registry,
    /// The connections' tasks.
    pub(crate) tasks: TaskTracker,
}

impl Gateway {
    pub(crate) fn new(config: Config, store: Arc<dyn Store>) -> Arc<Self> {
        let config = Arc::new(config);
        let router = Router::new(Arc::clone(&config), Arc::clone(&store));
        let (connections, tasks) = (Registry::default(), TaskTracker::new());
        Arc::new(Self { config, store, router, connections, tasks })
    }

    /// Checks a request's `Origin`. Only browsers send one.
    pub(crate) fn admit_origin(&self, origin: Option<&[u8]>) -> Result<(), Refusal> {
        match origin.map(String::from_utf8_lossy) {
            Some(origin) if !access::admits_origin(&origin, &self.config.origins) => {
                tracing::info!(?origin, "refused a page whose origin is not listed in `origins`");
                Err(Refusal::new(Cause::Forbidden, "this origin is not listed in `origins`"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn opening(&self, room: Option<Result<RoomName, Refusal>>) -> Opening {
        let mut opening = Opening::new(self.store.id());
        opening.limits = self.config.limits.for_front_ends();
        opening.room = room.unwrap_or(opening.room);
        opening
    }

    /// Closes every connection, and returns once all that they sent is on disk.
    pub(crate) async fn stop(&self) {
        self.connections.close_all(stopping());
        self.tasks.close();
        let farewells = tokio::time::timeout(FAREWELL_TIME, self.tasks.wait());
        let (_in_time, ()) = tokio::join!(farewells, self.router.stop());
    }
}

/// What every peer is told when the gateway stops.
pub(crate) fn stopping() -> Close {
    Close::new(Close::GOING_AWAY, "the gateway is stopping")
}
