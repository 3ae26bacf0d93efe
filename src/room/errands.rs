//! What a room does for someone without a seat: read, write, create or destroy its resource.

use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::{
    Agent, Cause, Change, Channel, Counters, Description, Notice, Permission, ReceiptId, Refusal,
    Submission, Synced,
};

use super::{
    Address, Room,
    document_lane::{Content, Write},
    documents::Documents,
    resource::{self, LORO},
    tasks::{Actor, Task},
    work,
};
use crate::{
    catalog::{self, Record},
    connection::{Credit, Delivery},
    document::{self, ImportError},
};

/// An errand has an outbox of its own, so one id serves them all.
pub(crate) const RECEIPT: ReceiptId = ReceiptId(0);

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) enum Look {
    /// What this version lacks.
    Export(Counters),
    /// The fields as JSON, and a snapshot.
    Render,
    /// Its [`Counters`], as JSON.
    Version,
}

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) enum Errand {
    /// Looks at the Loro document. It is answered once all that it saw is on disk.
    Look(Look),
    Submit(Submission),
    Destroy(Bytes),
    /// Frees the space of a resource that has been destroyed.
    Purge,
    Task(Actor, Task),
}

impl Errand {
    /// See [`Task::channel`]. A pipe that only reads would be waiting for itself.
    pub(super) fn channel(&self, is_from_pipe: bool) -> Option<Option<Channel>> {
        match self {
            Self::Task(_, task) if !is_from_pipe || matches!(task, Task::Append(..)) => {
                task.channel()
            }
            Self::Look(_) | Self::Submit(_) => Some(Some(Channel::Document(LORO))),
            _ => None,
        }
    }
}

impl Room {
    pub(super) async fn run_errand(
        &mut self,
        from: Address,
        agent: Option<Agent>,
        errand: Errand,
        credit: Credit,
    ) {
        let done = match errand {
            Errand::Look(look) => self.look(&from, agent, look).await,
            Errand::Submit(submission) => self.submit(&from, agent, submission, credit).await,
            Errand::Destroy(evidence) => self.destroy(&from, agent, evidence).await,
            Errand::Task(actor, task) => self.run_task(&from, actor, task, credit).await,
            Errand::Purge => self.purge().await.map(|()| from.reply(Notice::Receipt(RECEIPT))),
        };
        if let Err(refusal) = done {
            from.reject(Some(RECEIPT), refusal);
        }
    }

    async fn look(
        &mut self,
        to: &Address,
        agent: Option<Agent>,
        look: Look,
    ) -> Result<(), Refusal> {
        self.permission(agent)?;
        self.load().await?;
        self.bridge(LORO).await?;
        let schema = self.router.catalog.schema.clone();
        let root = schema.as_ref().map_or("", |schema| schema.root());
        let document = self.document(LORO)?;
        if document.stored_bytes() == 0 {
            return Err(Refusal::new(Cause::NotFound, "there is no such document"));
        }
        let looked = work::sized(document.stored_bytes(), || {
            let view = resource::view(document.replica()?)?;
            Ok::<_, Refusal>(match look {
                Look::Export(since) => vec![view.export(&since)?],
                Look::Render => vec![view.json(root)?.into(), view.export(&Counters::default())?],
                Look::Version => {
                    vec![serde_json::to_vec(&view.counters()).map_err(Refusal::invalid)?.into()]
                }
            })
        });
        document.is_suspect |= looked.is_err();
        self.answer(to, looked??);
        Ok(())
    }

    /// Ends an errand, once all that it may have seen is on disk.
    pub(super) fn answer(&mut self, to: &Address, parts: Vec<Bytes>) {
        let notice = match parts.is_empty() {
            true => Notice::Receipt(RECEIPT),
            false => Notice::Synced(Synced::new(Bytes::new(), parts)),
        };
        match &mut self.documents {
            Some(loaded) => loaded.journal.once_stored(to, notice, Delivery::Reply),
            None => to.reply(notice),
        }
    }

    async fn submit(
        &mut self,
        from: &Address,
        agent: Option<Agent>,
        submission: Submission,
        credit: Credit,
    ) -> Result<(), Refusal> {
        self.require_write(agent)?;
        self.refuse_if_mirror()?;
        self.load().await?;
        let is_blank = self.documents.as_ref().is_some_and(|documents| documents.is_blank());
        match (&self.resource, is_blank) {
            (None, true) => self.resource = Some(Arc::new(self.conceive(agent, &submission)?)),
            (None, false) if self.claims_resource(agent, &submission) => {
                return Err(Refusal::new(Cause::Exists, "a room of this name is in use already"));
            }
            // A genesis does not sign its subject, so it could be another resource's, replayed.
            (Some(_), _) if submission.is_genesis => _ = self.vouch(agent, &submission)?,
            _ => {}
        }

        let Submission { update, label, .. } = submission;
        let content = Content::Updates(vec![update], Some(RECEIPT));
        let from = from.clone();
        let write = Write {
            from,
            kind: LORO,
            permission: Permission::Write,
            agent,
            is_admin: false,
            label,
            content,
            credit,
        };
        self.write(vec![write]).await;
        // If its first update was refused, the room has not become a resource after all.
        if self.resource.as_ref().is_some_and(|record| record.version.is_empty()) {
            self.resource = None;
            self.router.catalog.cancel_placement(&self.name);
        }
        Ok(())
    }

    /// Whether its author takes the room for a resource of its own, and so expects its content to be
    /// private. In a room that is open to all it would not be.
    fn claims_resource(&self, agent: Option<Agent>, submission: &Submission) -> bool {
        let schema = self.router.catalog.schema.as_ref();
        let is_reserved = schema.is_some_and(|schema| schema.is_reserved(&self.name));
        submission.is_genesis
            || submission.drive.as_ref().is_some_and(|drive| is_reserved || *drive != self.name)
            || (is_reserved && self.vouch(agent, submission).is_ok())
    }

    /// The record of the resource that a submission creates, before it has any content.
    fn conceive(&self, agent: Option<Agent>, submission: &Submission) -> Result<Record, Refusal> {
        let (creator, description) = self.vouch(agent, submission)?;
        let (parent, drive) = (description.parent.as_ref(), submission.drive.as_ref());
        let (born_in, is_adrift) =
            self.router.catalog.place_new(&self.name, parent, drive, agent)?;
        let version = Counters::default();
        Ok(Record {
            version,
            description,
            creator: Some(creator),
            blob_by: agent,
            born_in,
            is_adrift,
            destroyed: None,
        })
    }

    /// Reads a submission by itself, and asks the schema who it is from.
    fn vouch(
        &self,
        agent: Option<Agent>,
        submission: &Submission,
    ) -> Result<(Agent, Description), Refusal> {
        let nameless = || Refusal::new(Cause::Forbidden, "only an agent can create a resource");
        let (agent, schema) =
            agent.zip(self.router.catalog.schema.as_ref()).ok_or_else(nameless)?;
        let limits = self.router.config.limits.for_replicas();
        let fields = work::sized(submission.update.len(), || {
            let mut alone = document::open(LORO, &[], limits)?;
            let imported = alone.import(std::slice::from_ref(&submission.update));
            imported.map_err(|(ImportError::Refused(why) | ImportError::Tainted(why))| why)?;
            let alone = resource::view(alone.as_mut())?;
            if alone.is_waiting() || alone.counters().is_empty() {
                let detail = "the resource does not exist, and this update does not start it";
                return Err(Refusal::new(Cause::Conflict, detail));
            }
            Ok(alone.fields(schema.root()))
        })??;
        Ok((schema.creator(submission, agent, &fields)?, schema.describe(&fields)))
    }

    async fn destroy(
        &mut self,
        from: &Address,
        agent: Option<Agent>,
        evidence: Bytes,
    ) -> Result<(), Refusal> {
        let unowned =
            || Refusal::new(Cause::NotFound, "there is no resource of this name to destroy");
        let record = self.resource.clone().ok_or_else(unowned)?;
        self.require_write(agent)?;
        self.load().await?;
        self.router.store.health()?;

        let journal = &mut self.entomb(&record, &evidence).journal;
        journal.once_stored(from, Notice::Receipt(RECEIPT), Delivery::Reply);
        Ok(())
    }

    /// Writes the resource's tombstone. The room is loaded.
    pub(super) fn entomb(&mut self, record: &Record, evidence: &[u8]) -> &mut Documents {
        let tombstone =
            Record { destroyed: Some(Bytes::copy_from_slice(evidence)), ..record.clone() };
        let filing = self.file(tombstone, Change::new(self.name.clone(), Vec::new(), None));
        let documents = self.documents.as_mut().expect("it was loaded just now");
        documents.append(&[], Some(filing), Vec::new());
        documents
    }

    async fn purge(&mut self) -> Result<(), Refusal> {
        if !self.router.catalog.index().is_gone(&self.name) {
            return Err(Refusal::invalid("the resource has not been destroyed"));
        }
        self.erase(&catalog::gone()).await.map(drop)
    }
}
