//! A room's dealings with the store: loading, rebuilding, compacting, and losing a write.

use std::sync::Arc;

use syncmux_bus::{Cause, DocumentKind, Refusal};

use super::{
    Room,
    documents::{self, Document, Documents},
    members::Member,
};
use crate::metrics::METRICS;

/// A room that unloads with a log this long is compacted first, so that it loads quickly.
const COMPACT_ON_UNLOAD: usize = 100;

impl Room {
    /// Gets the room ready for clients. One that is bridged gets its aliases.
    pub(super) async fn load(&mut self) -> Result<(), Refusal> {
        self.read_store().await?;
        if self.rule.is_some() {
            self.router.give_aliases(&self.name).await;
        }
        Ok(())
    }

    /// Reads the room from the store, unless that has been done, and writes nothing.
    pub(super) async fn read_store(&mut self) -> Result<(), Refusal> {
        if self.documents.is_none() {
            // Before the store is read, so that a refusal costs little.
            self.memory.claim(documents::ROOM_BYTES).await?;
            let loaded = self.router.store.load(&self.name).await.inspect_err(|error| {
                tracing::error!(room = ?self.name, %error, "cannot load a room");
            })?;
            self.memory.claim(documents::forecast(&loaded)).await?;
            let (limits, mailbox) =
                (self.router.config.limits.for_replicas(), Arc::clone(&self.mailbox));
            let span = tracing::error_span!("load", room = ?self.name);
            let documents = span.in_scope(|| Documents::open(loaded, limits, mailbox));
            tracing::debug!(room = ?self.name, memory = documents.memory(), "room loaded");
            self.documents = Some(documents);
            self.weigh();
        }
        Ok(())
    }

    /// Tells the budget what the documents take now.
    pub(super) fn weigh(&mut self) {
        self.memory.resize(self.documents.as_ref().map_or(0, Documents::memory));
    }

    pub(super) fn document(&mut self, kind: DocumentKind) -> Result<&mut Document, Refusal> {
        let unloaded = || Refusal::new(Cause::Unavailable, "the room has lost a write; rejoin");
        Ok(self.documents.as_mut().ok_or_else(unloaded)?.get(kind))
    }

    /// Replaces a replica that may hold a part of a bad update by what the store has.
    pub(super) async fn rebuild(&mut self, kind: DocumentKind) {
        self.document(kind).into_iter().for_each(|document| document.is_suspect = true);
        self.rebuild_suspects().await;
    }

    pub(super) async fn rebuild_suspects(&mut self) {
        // Linking the new replicas can fail and spoil them, but then it is not tried again.
        for _ in 0..2 {
            let kinds = self.documents.as_mut().map(Documents::suspects).unwrap_or_default();
            if kinds.is_empty() {
                return;
            }
            tracing::warn!(room = ?self.name, ?kinds, "rebuilding a replica after a failed import");
            METRICS.rebuilds.inc_by(kinds.len() as u64);
            if let Err(why) = Box::pin(self.reopen(&kinds)).await {
                return self.forget_documents(&why).await;
            }
            let _suspect_again = self.link(None, false);
            kinds.into_iter().for_each(|kind| self.resume_dialogues(kind));
        }
    }

    /// Gets a document ready to take `bytes` more. Its log counts against `limits.document_size`,
    /// and may be far larger than what it amounts to.
    pub(super) async fn prepare(
        &mut self,
        kind: DocumentKind,
        bytes: usize,
    ) -> Result<(), Refusal> {
        let limit = self.router.config.limits.document_size;
        let Some(documents) = &mut self.documents else { return Ok(()) };
        if documents.get(kind).stored_bytes() + bytes > limit && documents.may_compact() {
            Box::pin(self.compact()).await;
        }
        self.bridge(kind).await
    }

    /// Sends what has been waiting for the disk, and keeps the log short.
    pub(super) async fn tend_journal(&mut self) {
        self.rebuild_suspects().await;
        let Some(documents) = &mut self.documents else { return };
        if let Err(error) = documents.journal.release() {
            self.forget_documents(&error.into()).await;
        } else if documents.is_due_for_compaction(self.router.config.store.compact_after) {
            Box::pin(self.compact()).await;
        } else if documents.journal.is_overfull() {
            self.settle().await;
        }
    }

    /// Gets ready to leave memory: whoever loads the room next must find all of it.
    pub(super) async fn put_away(&mut self) {
        let is_long = |documents: &Documents| documents.tail_updates() >= COMPACT_ON_UNLOAD;
        if self.documents.as_ref().is_some_and(is_long) && !self.router.is_stopping() {
            self.compact().await;
        }
        self.settle().await;
        self.clear_debt().await;
    }

    /// Drops the replicas, which hold updates that the store does not. Their members must join
    /// again: only then does a client see what the gateway lacks, and send it.
    pub(super) async fn forget_documents(&mut self, why: &Refusal) {
        let Some(documents) = self.documents.take() else { return };
        let mut journal = documents.close();
        let _known_already = journal.settle().await;
        journal.abandon(why);
        self.resource = self.router.catalog.index().get(&self.name).cloned();
        self.evict_where(|member: &Member| member.join.document.is_some(), why);
    }

    fn resume_dialogues(&mut self, kind: DocumentKind) {
        let talking = self.members.following(kind).filter(|member| member.reconciles);
        let talking: Vec<_> = talking.map(|member| (member.id(), member.permission)).collect();
        self.converse(kind, |reconciler| {
            talking
                .into_iter()
                .for_each(|(member, permission)| reconciler.resume(member, permission));
        });
    }

    pub(super) async fn settle(&mut self) {
        if let Some(documents) = &mut self.documents
            && let Err(error) = documents.journal.settle().await
        {
            self.forget_documents(&error.into()).await;
        }
    }

    async fn reopen(&mut self, kinds: &[DocumentKind]) -> Result<(), Refusal> {
        let Some(documents) = &mut self.documents else { return Ok(()) };
        documents.journal.settle().await?;
        let loaded = self.router.store.load(&self.name).await?;
        let _span = tracing::error_span!("rebuild", room = ?self.name).entered();
        kinds.iter().try_for_each(|&kind| {
            documents.reopen(kind, &loaded.snapshot, &loaded.tail);
            documents.get(kind).replica().map(drop)
        })
    }

    pub(super) async fn compact(&mut self) {
        self.check_translation().await;
        self.settle().await;
        let Some(documents) = &mut self.documents else { return };
        match documents.compact().await {
            Ok(()) => tracing::debug!(room = ?self.name, "room compacted"),
            Err(why) => tracing::warn!(room = ?self.name, cause = ?why.detail, "kept a room's log"),
        }
    }
}
