//! Judges a token by asking the operator's backend.

use std::{
    collections::HashMap,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use hyper::StatusCode;
use parking_lot::Mutex;
use serde::Deserialize;
use syncmux_bus::{Cause, Permission, Refusal, RoomName};

use super::{SetupError, fetch::Endpoint, forbidden, pass::Verdict};
use crate::config::AuthConfig;

/// The cache holds up to twice as many answers, of a few hundred bytes each.
const GENERATION_SIZE: usize = 1 << 15;

/// How long a denial or a failure is kept: enough to shield the backend from a client that retries,
/// and too short to keep out someone who has just been invited.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// A subject is kept with each seat and each cached answer.
const MAX_SUBJECT_BYTES: usize = 256;

pub(super) struct Callback {
    backend: Arc<Backend>,
    cache: Mutex<Cache>,
}

struct Backend {
    endpoint: Endpoint,
    cache_time: Duration,
    /// When a failure was last logged.
    warned: Mutex<Option<Instant>>,
}

/// A token's digest, and the room.
type Question = (blake3::Hash, Option<RoomName>);

/// One request, which all who have its question share, and until when its outcome holds.
type Inquiry = Shared<BoxFuture<'static, (Result<Verdict, Refusal>, Instant)>>;

#[derive(Default)]
struct Cache {
    newer: HashMap<Question, Inquiry>,
    older: HashMap<Question, Inquiry>,
}

#[derive(Deserialize)]
struct Answer {
    permission: Right,
    subject: Option<String>,
    #[serde(default)]
    admin: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Right {
    None,
    Read,
    Write,
}

impl Callback {
    pub(super) fn new(url: &str, config: &AuthConfig) -> Result<Self, SetupError> {
        let endpoint = Endpoint::new("callback", url, config)?;
        let backend =
            Backend { endpoint, cache_time: config.callback_cache_time, warned: Mutex::default() };
        Ok(Self { backend: Arc::new(backend), cache: Mutex::default() })
    }

    pub(super) async fn judge(
        &self,
        token: &str,
        digest: blake3::Hash,
        room: Option<&RoomName>,
    ) -> Result<Verdict, Refusal> {
        let start = || {
            let json = serde_json::json!({ "token": token, "room": room.map(RoomName::as_str) });
            // A task of its own, so that it ends even if all who wait for it have gone.
            let task = tokio::spawn(Arc::clone(&self.backend).ask(json.to_string()));
            task.map(|done| done.unwrap_or_else(|_| (Err(outage()), Instant::now())))
                .boxed()
                .shared()
        };
        loop {
            let asked = Instant::now();
            let inquiry = self.cache.lock().get_or_start((digest, room.cloned()), start);
            // One that nobody has waited for may turn out to have ended long ago.
            if let (verdict, until) = inquiry.await
                && until >= asked
            {
                return verdict;
            }
        }
    }
}

impl Cache {
    fn get_or_start(&mut self, question: Question, start: impl FnOnce() -> Inquiry) -> Inquiry {
        let holds = |it: &&Inquiry| it.peek().is_none_or(|(_, until)| *until > Instant::now());
        let known = self.newer.get(&question).or_else(|| self.older.get(&question));
        if let Some(inquiry) = known.filter(holds) {
            return inquiry.clone();
        }
        if self.newer.len() >= GENERATION_SIZE {
            self.older = mem::take(&mut self.newer);
        }
        let inquiry = start();
        self.newer.insert(question, inquiry.clone());
        inquiry
    }
}

impl Backend {
    async fn ask(self: Arc<Self>, json: String) -> (Result<Verdict, Refusal>, Instant) {
        let verdict = match self.endpoint.ask(Some(json)).await {
            Ok((StatusCode::OK, body)) => self.read(&body).map_err(|why| self.fail(why)),
            Ok((StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _)) => {
                Err(forbidden("the backend has refused the token"))
            }
            Ok((status, _)) => Err(self.fail(&format!("it answered {status}"))),
            Err(why) => Err(self.fail(&why)),
        };
        let until = match &verdict {
            Ok(verdict) if verdict.permission.is_some() => verdict.until,
            _ => Instant::now() + REFUSAL_TIME.min(self.cache_time),
        };
        (verdict, until)
    }

    /// The parser's own words are not passed on, since they could quote a token.
    fn read(&self, body: &[u8]) -> Result<Verdict, &'static str> {
        let Answer { permission, subject, admin } = serde_json::from_slice(body)
            .or(Err("its answer is not JSON with a `permission` of none, read or write"))?;
        if subject.as_ref().is_some_and(|subject| subject.len() > MAX_SUBJECT_BYTES) {
            return Err("its `subject` is longer than 256 bytes");
        }
        let permission = match permission {
            _ if admin => Some(Permission::Write),
            Right::Write => Some(Permission::Write),
            Right::Read => Some(Permission::Read),
            Right::None => None,
        };
        let subject = subject.filter(|subject| !subject.is_empty()).map(Arc::from);
        let until = Instant::now() + self.cache_time;
        Ok(Verdict { subject, permission, is_admin: admin, until })
    }

    /// An outage fails every seat at once, and one line a second tells of it.
    fn fail(&self, cause: &str) -> Refusal {
        let mut warned = self.warned.lock();
        if warned.is_none_or(|last| last.elapsed() >= REFUSAL_TIME) {
            *warned = Some(Instant::now());
            tracing::warn!(?cause, "auth.callback has failed");
        }
        outage()
    }
}

fn outage() -> Refusal {
    Refusal::new(Cause::Unavailable, "rights cannot be checked for now")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_bounded_and_forgets_its_oldest_answers() {
        let (mut cache, later) = (Cache::default(), Instant::now() + Duration::from_secs(3600));
        let inquiry = std::future::ready((Err(outage()), later)).boxed().shared();
        let mut is_new = |number: usize| {
            let mut started = false;
            drop(cache.get_or_start((blake3::hash(&number.to_le_bytes()), None), || {
                started = true;
                inquiry.clone()
            }));
            started
        };
        assert!((0..=2 * GENERATION_SIZE).all(&mut is_new));
        assert!(!is_new(GENERATION_SIZE));
        assert!(is_new(0));
    }
}
