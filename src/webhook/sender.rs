//! One webhook's task: takes what is due from its backlog, and posts it.

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, header};
use ring::hmac;
use syncmux_bus::Cause;
use tokio::{
    task::JoinSet,
    time::{sleep_until, timeout, timeout_at},
};

use super::{
    Hook,
    backlog::Fate,
    message::{self, Content, Message},
};
use crate::{
    api::{self, Actor},
    config::Crdt,
    convoy,
    gateway::Gateway,
    http::client::{self, Client},
};

/// Requests in flight to one webhook: 320 a second to an endpoint that answers in 50 ms.
const MAX_IN_FLIGHT: usize = 16;

/// A larger document is left for the endpoint to fetch. Few would take such a body.
const MAX_DOCUMENT_BYTES: usize = 8 << 20;

/// An answer is read only so that its connection can be used again.
const MAX_ANSWER_BYTES: usize = 64 << 10;

pub(super) struct Sender {
    pub(super) gateway: Arc<Gateway>,
    pub(super) hook: Arc<Hook>,
    pub(super) key: hmac::Key,
    pub(super) client: Client,
}

impl Sender {
    /// Returns once the backlog is closed and empty.
    pub(super) async fn run(self) {
        let (sender, mut in_flight) = (Arc::new(self), JoinSet::new());
        loop {
            let deadline = {
                let mut backlog = sender.hook.backlog.lock();
                if backlog.is_finished() {
                    return;
                }
                while in_flight.len() < MAX_IN_FLIGHT
                    && let Some(message) = backlog.next(Instant::now())
                {
                    in_flight.spawn(Arc::clone(&sender).deliver(message));
                }
                backlog.deadline().filter(|_| in_flight.len() < MAX_IN_FLIGHT)
            };
            let timer = sleep_until(deadline.unwrap_or_else(Instant::now).into());
            tokio::select! {
                () = sender.hook.wake.notified() => {}
                () = timer, if deadline.is_some() => {}
                Some(_) = in_flight.join_next() => {}
            }
        }
    }

    async fn deliver(self: Arc<Self>, message: Message) {
        let (hook, room) = (&self.hook, message.room.clone());
        let (webhook, attempt) = (hook.number, message.failures + 1);
        let Err(cause) = self.attempt(&message).await else {
            hook.backlog.lock().delivered(message, Instant::now());
            hook.delivered.inc();
            return tracing::debug!(webhook, ?room, attempt, "delivered a webhook");
        };
        let chance = self.gateway.router.random() as u8;
        let fate = hook.backlog.lock().failed(message, Instant::now(), chance);
        match fate {
            Fate::RetriedIn(wait) => {
                hook.retried.inc();
                // An outage fails every room many times over.
                if attempt == 1 {
                    tracing::warn!(webhook, ?room, attempt, ?cause, ?wait, "a webhook failed");
                } else {
                    tracing::debug!(webhook, ?room, attempt, ?cause, ?wait, "a webhook failed");
                }
            }
            Fate::Abandoned => {
                hook.abandoned.inc();
                tracing::error!(webhook, ?room, attempt, ?cause, "gave up on a webhook");
            }
        }
    }

    /// Its error never holds a part of the URL.
    async fn attempt(&self, message: &Message) -> Result<(), String> {
        let config = &self.hook.config;
        let request = if config.include_document {
            let content = self.content(message).await?;
            convoy::block(|| self.request(message, Some(content)))
        } else {
            self.request(message, None)
        };
        let deadline = (Instant::now() + config.request_time).into();
        let answer = timeout_at(deadline, self.client.request(request)).await;
        let answer = answer.map_err(|_| "no answer within `request_time`")?.map_err(|error| {
            client::cause(&error).replace(config.url.0.host().unwrap_or_default(), "<host>")
        })?;
        let status = answer.status();
        let _either_way =
            timeout_at(deadline, Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect())
                .await;
        if status.is_success() { Ok(()) } else { Err(format!("the endpoint answered {status}")) }
    }

    /// Fails only where a later attempt may do better.
    async fn content(&self, message: &Message) -> Result<Content, String> {
        let crdts: Vec<_> = message.kinds.iter().copied().filter_map(Crdt::of).collect();
        let named = match crdts[..] {
            [] => return Ok(Err("this kind of document has no JSON form".to_owned())),
            [only] => Some(only),
            _ => None,
        };
        let json = api::json(&self.gateway, &message.room, Actor::Admin, named);
        let json = timeout(self.hook.config.request_time, json).await;
        Ok(match json.map_err(|_| "the document was not read within `request_time`")? {
            Ok(json) if json.len() > MAX_DOCUMENT_BYTES => {
                Err(format!("the document's JSON passes {MAX_DOCUMENT_BYTES} bytes"))
            }
            Ok(json) => convoy::block(|| serde_json::from_slice(&json)).map_err(|e| e.to_string()),
            Err(why) if matches!(why.cause, Cause::Busy | Cause::Unavailable) => Err(why.detail)?,
            Err(why) => Err(why.detail),
        })
    }

    fn request(&self, message: &Message, content: Option<Content>) -> Request<Full<Bytes>> {
        let (id, body) = (format!("msg_{}", message.id.simple()), message.body(content));
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        Request::post(self.hook.config.url.0.clone())
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::USER_AGENT, concat!("syncmux/", env!("CARGO_PKG_VERSION")))
            .header("webhook-signature", message::signature(&self.key, &id, now, &body))
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .body(body.into())
            .expect("the URL has been parsed, and the headers are ASCII")
    }
}
