//! Requests to JetStream, tried again while it elects a leader.
//!
//! There are no consumers, and no direct gets, which a replica that is behind may answer.

use std::time::Duration;

use async_nats::{Client, HeaderMap, Request, RequestErrorKind};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};

use super::{failing, layout::Subject};
use crate::store::StoreError;

/// An election takes up to 9 s, and a split vote as long again.
pub(super) const PATIENCE: Duration = Duration::from_secs(20);

/// What was sent to a leader that has died gets no answer at all.
const ATTEMPT_TIME: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// A server drops its whole queue of API requests once that has 10,000, from all nodes together.
const CALLS_AT_ONCE: usize = 128;

/// How many ranges of sequences one walk reads at once.
const LANES: usize = 16;

/// JetStream's `err_code`s.
const NO_MESSAGE: u32 = 10037;
const NAME_IN_USE: u32 = 10058;
const WRONG_LAST_SEQUENCE: u32 = 10071;
/// No peers yet, no leader, a stream not yet recovered, a write to the subject under way, and too
/// many requests.
const PASSING: [u32; 5] = [10005, 10008, 10059, 10164, 10167];

pub(super) struct Api {
    pub(super) client: Client,
    calls: Semaphore,
}

#[derive(Clone, Debug)]
pub(super) struct Message {
    pub(super) subject: String,
    pub(super) sequence: u64,
    pub(super) payload: Bytes,
}

/// The fields that are read, of all kinds of answer.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    error: Option<Refused>,
    seq: u64,
    message: Option<Stored>,
    state: State,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Refused {
    err_code: u32,
    description: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Stored {
    subject: String,
    seq: u64,
    data: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct State {
    last_seq: u64,
}

impl Api {
    pub(super) fn new(client: Client) -> Self {
        Self { client, calls: Semaphore::new(CALLS_AT_ONCE) }
    }

    /// A stream that exists keeps its settings.
    pub(super) async fn create(
        &self,
        all: &Subject,
        keeps_last: bool,
        replicas: usize,
    ) -> Result<(), StoreError> {
        let per_subject: i64 = if keeps_last { 1 } else { -1 };
        let config = json!({
            "name": all.stream,
            "subjects": [all.name],
            "storage": "file",
            "num_replicas": replicas,
            "max_msgs_per_subject": per_subject,
        });
        self.call("CREATE", all, config).await?.unless(NAME_IN_USE).map(drop)
    }

    /// A message whose acknowledgement is lost is stored twice.
    pub(super) async fn publish(
        &self,
        subject: &Subject,
        payload: Bytes,
    ) -> Result<u64, StoreError> {
        Ok(self.request(&subject.name, None, payload).await?.accepted()?.seq)
    }

    /// Stores `payload` once, if the subject's last sequence is `expected`, which is 0 for none.
    /// No other writer may send the same payload, for that is how a lost acknowledgement is told.
    pub(super) async fn swap(
        &self,
        subject: &Subject,
        expected: u64,
        payload: Bytes,
    ) -> Result<Option<u64>, StoreError> {
        let answer = self.request(&subject.name, Some(expected), payload.clone()).await?;
        if let Some(answer) = answer.unless(WRONG_LAST_SEQUENCE)? {
            return Ok(Some(answer.seq));
        }
        let next = self.next(subject, expected + 1).await?;
        Ok(next.filter(|next| next.payload == payload).map(|next| next.sequence))
    }

    pub(super) async fn at(
        &self,
        subject: &Subject,
        sequence: u64,
    ) -> Result<Option<Message>, StoreError> {
        self.get(subject, json!({ "seq": sequence })).await
    }

    pub(super) async fn last(&self, subject: &Subject) -> Result<Option<Message>, StoreError> {
        self.get(subject, json!({ "last_by_subj": subject.name })).await
    }

    pub(super) async fn last_sequence(&self, subject: &Subject) -> Result<u64, StoreError> {
        Ok(self.last(subject).await?.map_or(0, |last| last.sequence))
    }

    /// The last sequence that the subject's stream has given out, whatever has been purged.
    pub(super) async fn end_of_stream(&self, subject: &Subject) -> Result<u64, StoreError> {
        Ok(self.call("INFO", subject, json!({})).await?.accepted()?.state.last_seq)
    }

    /// The subject's messages from sequence `first` to `last`, in order.
    pub(super) async fn walk(
        &self,
        subject: &Subject,
        first: u64,
        last: u64,
    ) -> Result<Vec<Message>, StoreError> {
        let (mut found, mut lanes) = (Vec::new(), FuturesUnordered::new());
        if first <= last {
            lanes.push(self.first_within(subject, first, last));
        }
        while let Some(step) = lanes.next().await {
            let Some((message, end)) = step? else { continue };
            let mut start = message.sequence + 1;
            found.push(message);
            // Only a range that has yielded is split, so a short log costs few requests.
            if start < end && lanes.len() + 2 <= LANES {
                let middle = start.midpoint(end);
                lanes.push(self.first_within(subject, start, middle));
                start = middle + 1;
            }
            if start <= end {
                lanes.push(self.first_within(subject, start, end));
            }
        }
        found.sort_unstable_by_key(|message| message.sequence);
        Ok(found)
    }

    /// Removes the subject's messages before sequence `kept`.
    pub(super) async fn purge(&self, subject: &Subject, kept: u64) -> Result<(), StoreError> {
        // NATS takes 0 and 1 for no bound at all.
        if kept > 1 {
            let request = json!({ "filter": subject.name, "seq": kept });
            self.call("PURGE", subject, request).await?.accepted()?;
        }
        Ok(())
    }

    /// Succeeds too if the message is gone.
    pub(super) async fn remove(&self, subject: &Subject, sequence: u64) -> Result<(), StoreError> {
        let request = json!({ "seq": sequence, "no_erase": true });
        match self.call("MSG.DELETE", subject, request).await?.accepted() {
            Ok(_) => Ok(()),
            Err(error) => self.at(subject, sequence).await?.map_or(Ok(()), |_| Err(error)),
        }
    }

    async fn first_within(
        &self,
        subject: &Subject,
        start: u64,
        end: u64,
    ) -> Result<Option<(Message, u64)>, StoreError> {
        Ok(self.next(subject, start).await?.filter(|it| it.sequence <= end).map(|it| (it, end)))
    }

    async fn next(&self, subject: &Subject, start: u64) -> Result<Option<Message>, StoreError> {
        self.get(subject, json!({ "seq": start, "next_by_subj": subject.name })).await
    }

    async fn get(&self, subject: &Subject, request: Value) -> Result<Option<Message>, StoreError> {
        let answer = self.call("MSG.GET", subject, request).await?;
        let Some(answer) = answer.unless(NO_MESSAGE)? else { return Ok(None) };
        let stored = answer.message.ok_or_else(|| failing("JetStream's answer has no message"))?;
        let payload = BASE64_STANDARD.decode(stored.data).map_err(failing)?.into();
        Ok(Some(Message { subject: stored.subject, sequence: stored.seq, payload }))
    }

    async fn call(
        &self,
        verb: &str,
        subject: &Subject,
        request: Value,
    ) -> Result<Answer, StoreError> {
        let address = format!("$JS.API.STREAM.{verb}.{}", subject.stream);
        self.request(&address, None, request.to_string().into()).await
    }

    async fn request(
        &self,
        address: &str,
        expected: Option<u64>,
        payload: Bytes,
    ) -> Result<Answer, StoreError> {
        let (deadline, mut pause) = (Instant::now() + PATIENCE, FIRST_PAUSE);
        loop {
            let mut request = Request::new().payload(payload.clone()).timeout(None);
            if let Some(expected) = expected {
                let mut headers = HeaderMap::new();
                headers.insert("Nats-Expected-Last-Subject-Sequence", expected.to_string());
                request = request.headers(headers);
            }
            // A turn is for one attempt, so a stream without a leader does not hold up the others.
            let turn = match address.starts_with('$') {
                true => tokio::time::timeout_at(deadline, self.calls.acquire()).await.map(Some),
                false => Ok(None),
            };
            let turn = turn.map_err(|_| failing("too many requests wait for JetStream"))?;
            // The client's own timeout would not cover the wait for a connection.
            let sent = self.client.send_request(address.to_owned(), request);
            let outcome = tokio::time::timeout(ATTEMPT_TIME, sent).await;
            drop(turn);
            let cause = match outcome {
                Ok(Ok(reply)) => {
                    let answer: Answer = serde_json::from_slice(&reply.payload).map_err(failing)?;
                    match &answer.error {
                        Some(error) if PASSING.contains(&error.err_code) => {
                            error.description.clone()
                        }
                        _ => return Ok(answer),
                    }
                }
                Ok(Err(error)) if error.kind() == RequestErrorKind::MaxPayloadExceeded => {
                    return Err(failing(error));
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => "no answer".to_owned(),
            };
            if Instant::now() >= deadline {
                return Err(failing(format!("JetStream is unavailable: {cause}")));
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

impl Answer {
    fn accepted(self) -> Result<Self, StoreError> {
        match &self.error {
            Some(error) => Err(failing(format!("JetStream refuses: {}", error.description))),
            None => Ok(self),
        }
    }

    /// `None` for the one error that the caller expects.
    fn unless(self, code: u32) -> Result<Option<Self>, StoreError> {
        match &self.error {
            Some(error) if error.err_code == code => Ok(None),
            _ => self.accepted().map(Some),
        }
    }
}
