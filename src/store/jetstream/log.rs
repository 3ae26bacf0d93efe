//! A room's appends: one message in flight, and all that comes meanwhile in the next.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use syncmux_bus::RoomName;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use super::{
    Claim, JetStream,
    claims::Standing,
    failing,
    layout::Subject,
    message::{Body, Kind, Record, encode_content},
};
use crate::store::{Done, Entry, Haste, Log, Resource, StoreError, record};

/// How long an append that nobody waits for may gather company.
const COMMIT_WINDOW: Duration = Duration::from_millis(20);

/// A group that has this much takes no more.
const GROUP_BYTES: usize = 256 << 10;

/// A host that writes without a pause leaves its successor no gap for the fence, so it looks at
/// its claim after this many records.
const RECORDS_PER_CHECK: u64 = 64;

/// The queue is bounded by the credit of the room's members, which `done` gives back.
pub(super) struct RoomLog(mpsc::UnboundedSender<Order>);

enum Order {
    Append { entries: Vec<u8>, resource: Option<Resource>, done: Done },
    Hurry,
    Compact(Vec<Entry>, oneshot::Sender<Result<(), StoreError>>),
}

#[derive(Default)]
struct Group {
    entries: Vec<u8>,
    resource: Option<Resource>,
    waiting: Vec<Done>,
}

pub(super) struct Writer {
    store: Arc<JetStream>,
    room: RoomName,
    log: Subject,
    claim: Option<Claim>,
    /// The sequence of the room's last record, which the next write expects.
    last: u64,
    /// That of its row among the resources, if known.
    filed: u64,
    is_listed: bool,
    written: u64,
    failure: Option<StoreError>,
}

impl RoomLog {
    pub(super) fn start(writer: Writer) -> Self {
        let (orders, queue) = mpsc::unbounded_channel();
        tokio::spawn(writer.serve(queue));
        Self(orders)
    }
}

impl Log for RoomLog {
    fn append(&mut self, entries: &[Entry], resource: Option<Resource>, done: Done) {
        let sent = self.0.send(Order::Append { entries: record::encode(entries), resource, done });
        if let Err(mpsc::error::SendError(Order::Append { done, .. })) = sent {
            done(Err(stopped()));
        }
    }

    fn hurry(&self, _: Haste) {
        let _nothing_waits = self.0.send(Order::Hurry);
    }

    fn compact(&mut self, snapshot: &[Entry]) -> BoxFuture<'static, Result<(), StoreError>> {
        let (done, outcome) = oneshot::channel();
        let _shown_by_outcome = self.0.send(Order::Compact(snapshot.to_vec(), done));
        outcome.map(|outcome| outcome.unwrap_or_else(|_| Err(stopped()))).boxed()
    }
}

impl Writer {
    pub(super) fn new(
        store: Arc<JetStream>,
        room: RoomName,
        claim: Option<Claim>,
        last: u64,
        is_listed: bool,
    ) -> Self {
        let log = store.layout.log(&room);
        Self { store, room, log, claim, last, filed: 0, is_listed, written: 0, failure: None }
    }

    /// Writes a record of data or a snapshot. Returns its sequence and that of its first message.
    pub(super) async fn write(
        &mut self,
        kind: Kind,
        content: Bytes,
    ) -> Result<(u64, u64), StoreError> {
        self.written += 1;
        if self.written.is_multiple_of(RECORDS_PER_CHECK) {
            self.store.confirm(&self.room, self.claim).await?;
        }
        if !self.is_listed {
            self.store.set_listed(&self.room, true, self.last).await?;
            self.is_listed = true;
        }
        let body = Body::new(&self.store.api, &self.log, content).await?;
        self.commit(kind, body).await
    }

    /// Adds a record, unless another writer has added one. Returns what [`Self::write`] does.
    pub(super) async fn commit(
        &mut self,
        kind: Kind,
        body: Body,
    ) -> Result<(u64, u64), StoreError> {
        let first_part = body.first_part();
        let payload = Record { kind, previous: self.last, body }.encode();
        let error = match self.store.api.swap(&self.log, self.last, payload).await {
            Ok(Some(sequence)) => {
                self.last = sequence;
                return Ok((sequence, first_part.unwrap_or(sequence)));
            }
            Ok(None) => self.store.fenced(&self.room, self.claim),
            Err(error) => self.in_doubt(error),
        };
        self.failure = Some(error.clone());
        Err(error)
    }

    /// The writes are boxed, so that an idle room's task is small.
    async fn serve(mut self, mut queue: mpsc::UnboundedReceiver<Order>) {
        while let Some(first) = queue.recv().await {
            let (mut group, mut next, mut compaction) = (Group::default(), Some(first), None);
            let (due, mut is_hurried) = (Instant::now() + COMMIT_WINDOW, false);
            while let Some(order) = next {
                match order {
                    Order::Append { entries, resource, done } => {
                        group.entries.extend(entries);
                        group.resource = resource.or(group.resource);
                        group.waiting.push(done);
                    }
                    Order::Hurry => is_hurried = true,
                    Order::Compact(snapshot, done) => compaction = Some((snapshot, done)),
                }
                next = if compaction.is_some() || group.entries.len() >= GROUP_BYTES {
                    None
                } else if is_hurried {
                    queue.try_recv().ok()
                } else {
                    timeout_at(due, queue.recv()).await.ok().flatten()
                };
            }
            if !group.waiting.is_empty() {
                let result = Box::pin(self.append(group.entries, group.resource)).await;
                self.failure = result.clone().err();
                group.waiting.into_iter().for_each(|done| done(result.clone()));
            }
            if let Some((snapshot, done)) = compaction {
                let _caller_may_have_left = done.send(Box::pin(self.compact(snapshot)).await);
            }
        }
    }

    async fn append(
        &mut self,
        entries: Vec<u8>,
        resource: Option<Resource>,
    ) -> Result<(), StoreError> {
        self.check()?;
        // Once in the log, it would fail every takeover too.
        if resource
            .as_ref()
            .is_some_and(|it| !self.store.fits_row(it.record.len() + self.room.as_str().len()))
        {
            return Err(failing("the resource's record is larger than NATS's max_payload"));
        }
        let (sequence, _) =
            self.write(Kind::Data, encode_content(resource.as_ref(), &entries)).await?;
        if let Some(resource) = resource {
            let filed = self.store.file(&self.room, resource, sequence, self.filed).await;
            self.filed = filed.map_err(|error| self.in_doubt(error))?;
        }
        Ok(())
    }

    async fn compact(&mut self, snapshot: Vec<Entry>) -> Result<(), StoreError> {
        self.check()?;
        let content = encode_content(None, &record::encode(&snapshot));
        let (sequence, first) = self.write(Kind::Snapshot, content.clone()).await?;

        let (api, unread) = (&self.store.api, || failing("the snapshot cannot be read back"));
        let stored =
            Record::decode(&api.at(&self.log, sequence).await?.ok_or_else(unread)?.payload)?;
        if stored.body.fetch(api, &self.log).await? != Some(content) {
            return Err(unread());
        }
        // Bounded by sequence, a purge that comes late takes nothing of a later host's.
        api.purge(&self.log, sequence).await?;
        api.purge(&self.log.parts(), first).await
    }

    fn check(&self) -> Result<(), StoreError> {
        self.failure.clone().map_or_else(|| self.store.health.check(), Err)
    }

    fn in_doubt(&self, error: StoreError) -> StoreError {
        tracing::error!(room = ?self.room, %error, "a write is in doubt");
        self.store.claims.lose(&self.room, self.claim, Standing::InDoubt);
        error
    }
}

fn stopped() -> StoreError {
    failing("the room's writer has stopped")
}
