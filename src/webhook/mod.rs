//! Tells the operator's backend that documents have changed. A room only marks its name in a
//! backlog; one task for each webhook does the rest, so no endpoint can slow a room.

mod backlog;
mod message;
mod sender;
#[cfg(test)]
mod tests;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use ring::hmac;
use syncmux_bus::{DocumentKind, RoomName};
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    config::{Config, Webhook, WebhookSecret, decode_text},
    gateway::Gateway,
    http::client,
    metrics::METRICS,
};
use backlog::Backlog;
use sender::Sender;

/// How long a stop waits for endpoints. Service managers commonly allow 10 s for all of it.
const STOP_TIME: Duration = Duration::from_secs(5);

/// The rooms' end of all webhooks.
pub(crate) struct Webhooks(Vec<Arc<Hook>>);

/// The signing keys, in the order of the config.
pub(crate) struct Keys(Vec<hmac::Key>);

/// The tasks that send.
pub(crate) struct Senders {
    gateway: Arc<Gateway>,
    tasks: JoinSet<()>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("webhook {0} needs either `secret` or `secret_file`")]
    NotOne(usize),
    #[error("cannot sign webhook {0} with {1:?}: {2}")]
    File(usize, PathBuf, String),
}

struct Hook {
    /// Its place in the config, from 1. It stands for the URL in logs and metrics.
    number: usize,
    config: Webhook,
    backlog: Mutex<Backlog>,
    wake: Notify,
    delivered: Counter,
    retried: Counter,
    abandoned: Counter,
    dropped: Counter,
}

impl Webhooks {
    pub(crate) fn new(config: &Config) -> Self {
        Self(config.webhooks.iter().zip(1..).map(|(it, n)| Arc::new(Hook::new(n, it))).collect())
    }

    /// What to call once a change is on disk, if any webhook wants to know.
    pub(crate) fn announcer(
        &self,
        room: &RoomName,
        kind: DocumentKind,
    ) -> Option<Box<dyn FnOnce() + Send>> {
        let wanted = self.0.iter().filter(|hook| hook.config.rooms.matches(room.as_str()));
        let hooks: Vec<_> = wanted.cloned().collect();
        if hooks.is_empty() {
            return None;
        }
        let room = room.clone();
        Some(Box::new(move || hooks.iter().for_each(|hook| hook.note(&room, kind))))
    }

    /// Each webhook's number, and how many rooms wait for it.
    pub(crate) fn backlogs(&self) -> impl Iterator<Item = (usize, usize)> {
        self.0.iter().map(|hook| (hook.number, hook.backlog.lock().len()))
    }
}

impl Keys {
    pub(crate) fn read(config: &Config) -> Result<Self, KeyError> {
        let key = |(webhook, number): (&Webhook, usize)| {
            let secret = match (&webhook.secret, &webhook.secret_file) {
                (Some(secret), None) => secret.clone(),
                (None, Some(path)) => {
                    read_secret(path).map_err(|why| KeyError::File(number, path.clone(), why))?
                }
                _ => return Err(KeyError::NotOne(number)),
            };
            Ok(hmac::Key::new(hmac::HMAC_SHA256, &secret.0))
        };
        config.webhooks.iter().zip(1..).map(key).collect::<Result<_, _>>().map(Self)
    }
}

impl Senders {
    pub(crate) fn start(gateway: &Arc<Gateway>, keys: Keys) -> Self {
        let run = |(hook, key)| {
            let (gateway, hook) = (Arc::clone(gateway), Arc::clone(hook));
            Sender { gateway, hook, key, client: client::new() }.run()
        };
        let tasks = gateway.router.webhooks.0.iter().zip(keys.0).map(run).collect();
        Self { gateway: Arc::clone(gateway), tasks }
    }

    /// Gives all that waits one last attempt, at once. The rooms must have stopped.
    pub(crate) async fn stop(mut self) {
        let hooks = &self.gateway.router.webhooks;
        for hook in &hooks.0 {
            hook.backlog.lock().close(Instant::now());
            hook.wake.notify_one();
        }
        let all_sent = async { while self.tasks.join_next().await.is_some() {} };
        let _either_way = tokio::time::timeout(STOP_TIME, all_sent).await;
        self.tasks.shutdown().await;
        for (webhook, rooms) in hooks.backlogs().filter(|&(_, rooms)| rooms > 0) {
            tracing::error!(webhook, rooms, "stopping with webhooks undelivered");
        }
        // Reading a document has started its room again.
        self.gateway.router.stop().await;
    }
}

impl Hook {
    fn new(number: usize, config: &Webhook) -> Self {
        let counter = |outcome: &str| {
            let labels = [("webhook", number.to_string()), ("outcome", outcome.to_owned())];
            METRICS.webhook_outcomes.get_or_create_owned(&labels)
        };
        Self {
            number,
            config: config.clone(),
            backlog: Mutex::new(Backlog::new(config)),
            wake: Notify::new(),
            delivered: counter("delivered"),
            retried: counter("retried"),
            abandoned: counter("abandoned"),
            dropped: counter("dropped"),
        }
    }

    /// Runs on the store's thread.
    fn note(&self, room: &RoomName, kind: DocumentKind) {
        let noted = self.backlog.lock().note(room, kind, Instant::now(), SystemTime::now());
        match noted {
            Ok(true) => self.wake.notify_one(),
            Ok(false) => {}
            Err(backlog::Full) => {
                // Ever more seldom, since every keystroke may come here.
                let (dropped, webhook) = (self.dropped.inc() + 1, self.number);
                if dropped.is_power_of_two() {
                    let limit = backlog::MAX_ROOMS;
                    tracing::error!(webhook, ?room, limit, dropped, "a webhook's backlog is full");
                }
            }
        }
    }
}

fn read_secret(path: &Path) -> Result<WebhookSecret, String> {
    let bytes = fs::read(path).map_err(|error| error.to_string())?;
    Ok(decode_text(&bytes).map_err(|error| error.to_string())?.try_into()?)
}
