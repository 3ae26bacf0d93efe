//! What only a pipe asks of a room.

use std::mem;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use syncmux_bus::{Channel, DocumentKind, Notice, ReceiptId, Refusal, Synced};

use crate::{
    connection::Delivery,
    document::KIND_NAMES,
    room::{Address, Room, errands::RECEIPT},
    route::Readiness,
};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Routed {
    /// Have the routes carry every document that is stored.
    Offer,
    /// Refused if the room has a translation of its own.
    UpstreamTranslates(bool),
    /// Speak first in the document's sync dialogue.
    Converse,
    /// Answered with the version and then this receipt, after all that is on its way to the disk.
    Confirm(ReceiptId),
    /// From another node. It is answered once the route has served it.
    Wish(Wish),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wish {
    pub(crate) rule: u64,
    pub(crate) channels: Vec<Channel>,
    pub(crate) has_edits: bool,
}

impl Room {
    pub(in crate::room) async fn serve_pipe(&mut self, from: &Address, request: Routed) {
        let done = match request {
            Routed::Offer => self.offer().await,
            Routed::UpstreamTranslates(it_does) => self.settle_translator(it_does).await,
            Routed::Converse => match self.open_dialogue(from).await {
                Ok(()) => return,
                Err(why) => Err(why),
            },
            Routed::Wish(_) => Ok(()),
            Routed::Confirm(receipt) => return self.confirm(from, receipt),
        };
        match done {
            Ok(()) => from.reply(Notice::Receipt(RECEIPT)),
            Err(why) => from.reject(Some(RECEIPT), why),
        }
    }

    /// A pipe's seat puts its document to use only when it asks for it, by which time it is known
    /// who translates.
    pub(in crate::room) async fn rouse(
        &mut self,
        seat: &Address,
        kind: DocumentKind,
    ) -> Result<(), Refusal> {
        match self.members.get_mut(seat.member).is_some_and(|it| mem::take(&mut it.is_dormant)) {
            true => Box::pin(self.bridge(kind)).await,
            false => Ok(()),
        }
    }

    pub(super) fn grant_wish(&mut self, seat: &Address, wish: &mut Wish) -> Readiness {
        let (Some(routing), Some(member)) = (&self.routing, self.members.get_mut(seat.member))
        else {
            return Readiness::Ready;
        };
        routing.plan.grant(&self.router, wish, &mut member.hold);
        wish.has_edits = false;
        member.hold.readiness(false, &self.mailbox)
    }

    async fn offer(&mut self) -> Result<(), Refusal> {
        self.read_store().await?;
        if let (Some(documents), Some(routing)) = (&self.documents, self.routing.as_deref_mut()) {
            for (kind, _) in KIND_NAMES.into_iter().filter(|&(kind, _)| documents.is_stored(kind)) {
                routing.plan.want(&self.router, Some(Channel::Document(kind)), &mut routing.hold);
            }
        }
        Ok(())
    }

    async fn open_dialogue(&mut self, seat: &Address) -> Result<(), Refusal> {
        let Some(kind) = self.members.get(seat.member).and_then(|it| it.join.document) else {
            return Ok(());
        };
        self.rouse(seat, kind).await?;
        let Some(member) = self.members.get_mut(seat.member) else { return Ok(()) };
        member.reconciles = true;
        let permission = member.permission;
        self.converse(kind, |reconciler| reconciler.open(seat.member, permission));
        Ok(())
    }

    fn confirm(&mut self, seat: &Address, receipt: ReceiptId) {
        let kind = self.members.get(seat.member).and_then(|member| member.join.document);
        let (Some(kind), Some(documents)) = (kind, &mut self.documents) else { return };
        let version: Bytes = match documents.get(kind).replica() {
            Ok(replica) => replica.version(),
            Err(why) => return seat.reject(Some(receipt), why),
        };
        for notice in [Notice::Synced(Synced::new(version, Vec::new())), Notice::Receipt(receipt)] {
            documents.journal.once_stored(seat, notice, Delivery::Reply);
        }
    }
}
