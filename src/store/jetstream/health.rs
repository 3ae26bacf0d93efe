//! Whether NATS is there, and still holds the data that this node started with.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use async_nats::{Event, Subscriber, connection::State};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{JetStream, failing};
use crate::store::StoreError;

/// Time enough to reach another server of the NATS cluster.
const RECONNECT_TIME: Duration = Duration::from_secs(1);

/// Longer than an election, which is ridden out.
const SILENCE_TIME: Duration = Duration::from_secs(10);
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
const PROBE_TIME: Duration = Duration::from_secs(2);

pub(super) struct Health(Mutex<Signs>);

struct Signs {
    /// When the connection was lost, unless a probe has been answered since.
    lost: Option<Instant>,
    answered: Instant,
    is_replaced: bool,
}

impl Health {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(Signs {
            lost: None,
            answered: Instant::now(),
            is_replaced: false,
        })))
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        let signs = self.0.lock();
        if signs.is_replaced {
            Err(failing("the data in JetStream has been replaced; restart this node"))
        } else if signs.lost.is_some_and(|lost| lost.elapsed() > RECONNECT_TIME) {
            Err(failing("the connection to NATS is down"))
        } else if signs.answered.elapsed() > SILENCE_TIME {
            Err(failing("JetStream does not answer"))
        } else {
            Ok(())
        }
    }

    pub(super) fn hear(&self, event: &Event) {
        match event {
            Event::Disconnected => {
                self.0.lock().lost.get_or_insert_with(Instant::now);
                tracing::warn!("the connection to NATS is lost");
            }
            Event::Connected => {
                // The server may have come with an election, which gets its usual time.
                self.0.lock().lost.take_if(|lost| lost.elapsed() <= RECONNECT_TIME);
            }
            Event::ServerError(error) => tracing::warn!(%error, "NATS reports an error"),
            _ => tracing::debug!(%event, "NATS client"),
        }
    }

    /// JetStream has answered, with this node's `format` message or without it.
    pub(super) fn note_answer(&self, is_same: bool) {
        *self.0.lock() = Signs { lost: None, answered: Instant::now(), is_replaced: !is_same };
    }
}

/// Probes JetStream and answers roll calls for as long as the store is in use.
pub(super) async fn watch(store: Weak<JetStream>, format: Bytes, mut roll_calls: Subscriber) {
    let mut was = Ok(());
    loop {
        let call = timeout(PROBE_INTERVAL, roll_calls.next()).await;
        let Some(store) = store.upgrade() else { return };
        match call {
            Ok(Some(call)) => {
                if let Some(reply) = call.reply {
                    let _silence_counts_too = store.client().publish(reply, Bytes::new()).await;
                }
            }
            Ok(None) => return,
            Err(_) => {}
        }
        // Otherwise probes would pile up in the client.
        if store.client().connection_state() == State::Connected {
            let subject = store.layout.format();
            if let Ok(Ok(found)) = timeout(PROBE_TIME, store.api.last(&subject)).await {
                store.health.note_answer(found.is_some_and(|found| found.payload == format));
            }
        }
        let is = store.health.check();
        match &is {
            _ if is == was => {}
            Ok(()) => tracing::info!("JetStream is back"),
            Err(error) => {
                crate::metrics::METRICS.store_failures.inc();
                tracing::error!(%error, "refusing updates");
            }
        }
        was = is;
    }
}
