//! The document lane: import, then store, then tell the members.

use std::{collections::VecDeque, slice, sync::Arc};

use bytes::Bytes;
use syncmux_bus::{
    Agent, Cause, Change, DocumentKind, Notice, Permission, ReceiptId, Refusal, Shared, Synced,
};

use super::{Address, Room, members::Member, resource::LORO, routing, work};
use crate::{
    bridge::Link,
    catalog::Record,
    connection::{Credit, Delivery},
    document::{self, ImportError, MemberId, Reconciler, Replica, Reply},
    store::{Entry, Part},
};

/// A member's wish to change a document.
pub(super) struct Write {
    pub(super) from: Address,
    pub(super) kind: DocumentKind,
    pub(super) permission: Permission,
    pub(super) agent: Option<Agent>,
    /// It passes a resource's rights.
    pub(super) is_admin: bool,
    /// Its name, for the followers of a resource.
    pub(super) label: Option<Arc<str>>,
    pub(super) content: Content,
    pub(super) credit: Credit,
}

pub(super) enum Content {
    Updates(Vec<Bytes>, Option<ReceiptId>),
    Message(Bytes),
}

/// An update to store and relay.
pub(super) struct News {
    pub(super) kind: DocumentKind,
    /// `None` for the gateway's own.
    pub(super) author: Option<MemberId>,
    pub(super) data: Bytes,
}

/// What the replicas made of a batch.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) news: Vec<News>,
    /// How the translation stands after it.
    pub(super) link: Option<Link>,
    /// Messages whose updates were sound but whose other content was not.
    unheard: Vec<(Address, Refusal)>,
    replies: Vec<(MemberId, Reply)>,
    /// The new record, if the room is a resource and its fields may have changed.
    record: Option<Record>,
}

impl Room {
    /// Takes writes to one document. One import serves them all, because some libraries charge for
    /// each call. If it fails, halving the batch finds the write that is to blame. Returns whether
    /// all were taken.
    pub(super) async fn write(&mut self, writes: Vec<Write>) -> bool {
        self.note_debt(&writes).await;
        let mut untaken = writes.len();
        let mut batches = VecDeque::from([writes]);
        while let Some(mut batch) = batches.pop_front() {
            batch.retain(|write| self.is_still_allowed(write));
            let Some(kind) = batch.first().map(|write| write.kind) else { continue };
            let prepared =
                self.prepare(kind, payload_bytes(&batch)).await.map_err(ImportError::from);
            let (refusal, is_tainted) = match prepared.and_then(|()| self.import(kind, &batch)) {
                Ok(outcome) => {
                    untaken -= batch.len();
                    self.publish_outcome(batch, outcome);
                    continue;
                }
                Err(ImportError::Refused(refusal)) => (refusal, false),
                Err(ImportError::Tainted(refusal)) => (refusal, true),
            };
            if let [write] = &batch[..] {
                tracing::debug!(room = ?self.name, cause = ?refusal.detail, "refused an update");
                write.from.reject(write.content.receipt(), refusal);
            } else {
                batches.push_front(batch.split_off(batch.len() / 2));
                batches.push_front(batch);
            }
            if is_tainted {
                self.rebuild(kind).await;
            }
        }
        untaken == 0
    }

    /// Tells a member what a replica at `version` lacks.
    pub(super) async fn sync(&mut self, to: &Address, kind: DocumentKind, version: &[u8]) {
        self.rebuild_suspects().await;
        let answer = self.document(kind).map(|document| {
            work::sized(document.stored_bytes() + version.len(), || {
                let replica = document.replica()?;
                let updates = replica.since(version)?;
                Ok(Synced::new(replica.version(), updates))
            })
        });
        match answer {
            Ok(Ok(Ok(synced))) => self.send_document(to, Notice::Synced(synced), Delivery::Reply),
            Ok(Ok(Err(refusal))) | Err(refusal) => to.reject(None, refusal),
            Ok(Err(panic)) => {
                to.reject(None, panic.into());
                self.rebuild(kind).await;
            }
        }
    }

    /// Lets the dialogue say what it has to after members have come or gone.
    pub(super) fn converse(
        &mut self,
        kind: DocumentKind,
        change: impl FnOnce(&mut dyn Reconciler),
    ) {
        let Ok(document) = self.document(kind) else { return };
        let replies = work::light(|| {
            let reconciler = document.replica().ok()?.reconciler()?;
            change(reconciler);
            Some(reconciler.poll())
        });
        document.is_suspect |= replies.is_err();
        self.reply_once_stored(replies.ok().flatten().unwrap_or_default(), &[]);
    }

    /// An earlier write of the same run may have changed the rights.
    fn is_still_allowed(&self, write: &Write) -> bool {
        if self.resource.is_none() || write.is_admin || write.permission != Permission::Write {
            return true;
        }
        let allowed = self.require_write(write.agent);
        allowed.map_err(|why| write.from.reject(write.content.receipt(), why)).is_ok()
    }

    fn import(&mut self, kind: DocumentKind, batch: &[Write]) -> Result<Outcome, ImportError> {
        let (health, limits) = (self.router.store.health(), self.router.config.limits);
        let may_grow = self.memory.may_grow();
        let has_log = self.documents.as_ref().is_some_and(|loaded| loaded.tail_updates() > 0);
        let document = self.document(kind)?;
        let space = limits.document_size.saturating_sub(document.stored_bytes());
        let (replica, pace) = document.importer()?;

        let admit = |updates: &[Bytes]| {
            let size: usize = updates.iter().map(Bytes::len).sum();
            if updates.iter().any(|update| update.len() > limits.update_size) {
                return Err(too_large("update", limits.update_size));
            }
            if size > space {
                let refusal = too_large("document", limits.document_size);
                // Its next compaction may make space.
                let is_passing = has_log && size <= limits.document_size;
                return Err(if is_passing { Refusal::new(Cause::Busy, refusal) } else { refusal });
            }
            may_grow?;
            Ok(health?)
        };
        let bytes = payload_bytes(batch);
        let applied = pace.run(bytes, || apply(replica, batch, admit));
        let mut outcome = applied.map_err(|panic| ImportError::Tainted(panic.into()))??;
        if !outcome.news.is_empty() {
            self.translate(kind, bytes, &mut outcome).map_err(ImportError::Tainted)?;
            self.revise_for(batch, &mut outcome).map_err(ImportError::Tainted)?;
        }
        Ok(outcome)
    }

    /// A resource's fields can change through a bridge too, under the same rights.
    pub(super) fn revise_for(
        &mut self,
        authors: &[Write],
        outcome: &mut Outcome,
    ) -> Result<(), Refusal> {
        if outcome.news.iter().any(|news| news.kind == LORO) {
            outcome.record = self.revise(authors)?;
        }
        Ok(())
    }

    /// Stores all that a batch has caused as one record, and tells the members.
    pub(super) fn publish_outcome(&mut self, batch: Vec<Write>, outcome: Outcome) {
        let filing = outcome.record.map(|record| {
            let updates =
                outcome.news.iter().filter(|news| news.kind == LORO).map(|news| news.data.clone());
            let label = batch.first().and_then(|write| write.label.clone());
            self.file(record, Change::new(self.name.clone(), updates.collect(), label))
        });
        let pipe = routing::sole_pipe(&batch);
        let (mut credits, mut receipts, mut askers) = (Vec::new(), Vec::new(), Vec::new());
        for write in batch {
            match write.content {
                Content::Updates(_, None) => {}
                Content::Updates(_, Some(receipt)) => receipts.push((write.from, receipt)),
                Content::Message(_) => askers.push(write.from.member),
            }
            credits.push(write.credit);
        }
        for (to, refusal) in outcome.unheard {
            to.reject(None, refusal);
        }

        let documents = self.documents.as_mut().expect("the batch was imported just now");
        let mut entries: Vec<_> =
            outcome.news.iter().map(|news| Entry::update(news.kind, news.data.clone())).collect();
        let link = outcome.link.filter(|link| documents.link().is_changed_by(link));
        entries.extend(link.map(|link| Entry { part: Part::Link, data: link.encode() }));
        if !entries.is_empty() {
            documents.append(&entries, filing, credits);
        }
        for (to, receipt) in receipts {
            documents.journal.once_stored(&to, Notice::Receipt(receipt), Delivery::Reply);
        }
        self.announce(&outcome.news);
        self.tell_pipes(&outcome.news, pipe.as_deref());
        let edited =
            |kind| outcome.news.iter().any(|news| news.kind == kind && news.author.is_none());
        let has_news_for_dialogue = edited(DocumentKind::Automerge);
        self.relay(outcome.news);
        self.reply_once_stored(outcome.replies, &askers);
        if has_news_for_dialogue {
            self.converse(DocumentKind::Automerge, |_| {});
        }
    }

    /// Sends a part of a document. Members need not wait for the disk unless the room translates.
    pub(super) fn send_document(&mut self, to: &Address, notice: Notice, delivery: Delivery) {
        let must_wait = self.is_translating();
        match self.documents.as_mut().filter(|_| must_wait) {
            Some(documents) => documents.journal.once_stored(to, notice, delivery),
            None => to.send(notice, delivery),
        }
    }

    fn relay(&mut self, news: Vec<News>) {
        let must_wait = self.is_translating();
        let mut journal =
            self.documents.as_mut().filter(|_| must_wait).map(|loaded| &mut loaded.journal);
        for News { kind, author, data } in news {
            let update = Shared::new(data);
            let hears = |member: &&Member| !member.reconciles && author != Some(member.id());
            for member in self.members.following(kind).filter(hears) {
                let notice = Notice::Update(update.clone());
                match &mut journal {
                    Some(journal) => journal.once_stored(&member.address, notice, Delivery::Push),
                    None => member.address.send(notice, Delivery::Push),
                }
            }
        }
    }

    /// Every message of a dialogue names the document's heads, and to whoever wrote them that is a
    /// receipt. The author may be behind any member, so all of them wait.
    fn reply_once_stored(&mut self, replies: Vec<(MemberId, Reply)>, askers: &[MemberId]) {
        for (id, reply) in replies {
            // The document's first change then reaches it as any other would.
            if reply == Reply::Missing && self.found_for(id) {
                continue;
            }
            let (Some(documents), Some(member)) = (&mut self.documents, self.members.get(id))
            else {
                continue;
            };
            let notice = match reply {
                Reply::Message(message) => Notice::Reconcile(message),
                Reply::Missing => Notice::Missing,
            };
            let delivery = if askers.contains(&id) { Delivery::Reply } else { Delivery::Push };
            documents.journal.once_stored(&member.address, notice, delivery);
        }
    }
}

impl Content {
    pub(super) fn receipt(&self) -> Option<ReceiptId> {
        match self {
            Self::Updates(_, receipt) => *receipt,
            Self::Message(_) => None,
        }
    }

    pub(super) fn has_updates(&self) -> bool {
        match self {
            Self::Updates(updates, _) => !updates.is_empty(),
            Self::Message(message) => {
                document::automerge_standing(message).is_some_and(|it| it.has_changes)
            }
        }
    }

    fn payloads(&self) -> &[Bytes] {
        match self {
            Self::Updates(updates, _) => updates,
            Self::Message(message) => slice::from_ref(message),
        }
    }
}

/// All that the library does for a batch. `admit` has the last word on updates before it sees them.
fn apply(
    replica: &mut dyn Replica,
    batch: &[Write],
    admit: impl FnOnce(&[Bytes]) -> Result<(), Refusal>,
) -> Result<Outcome, ImportError> {
    let (mut updates, mut authors) = (Vec::new(), Vec::new());
    for write in batch {
        let may_write = write.permission == Permission::Write;
        match &write.content {
            Content::Updates(own, _) if may_write => updates.extend_from_slice(own),
            // An edge sends all its deletions whenever it connects, and must hear if any is new.
            Content::Updates(own, _)
                if write.from.relay().is_some() && own.iter().all(|it| replica.repeats(it)) => {}
            Content::Updates(..) => {
                Err(Refusal::new(Cause::Forbidden, "this member may only read"))?
            }
            Content::Message(message) => {
                let no_dialogue = || Refusal::invalid("this document has no sync dialogue");
                let carried = replica.reconciler().ok_or_else(no_dialogue)?.updates_in(message)?;
                updates.extend(carried.into_iter().filter(|_| may_write));
            }
        }
        authors.resize(updates.len(), write.from.member);
    }

    let mut outcome = Outcome::default();
    if !updates.is_empty() {
        admit(&updates)
            .or_else(|why| updates.iter().all(|it| replica.repeats(it)).then_some(()).ok_or(why))?;
        let imported = authors.into_iter().zip(replica.import(&updates)?);
        let kind = batch[0].kind;
        outcome.news = imported
            .filter_map(|(author, new)| Some(News { kind, author: Some(author), data: new? }))
            .collect();
    }
    if let Some(reconciler) = replica.reconciler() {
        for Write { from, permission, content, .. } in batch {
            if let Content::Message(message) = content
                && let Err(refusal) = reconciler.hear(from.member, *permission, message)
            {
                outcome.unheard.push((from.clone(), refusal));
            }
        }
        outcome.replies = reconciler.poll();
    }
    Ok(outcome)
}

fn payload_bytes(batch: &[Write]) -> usize {
    batch.iter().flat_map(|write| write.content.payloads()).map(Bytes::len).sum()
}

fn too_large(what: &str, limit: usize) -> Refusal {
    Refusal::new(
        Cause::TooLarge,
        format!("the {what} would pass {limit} bytes (limits.{what}_size)"),
    )
}
