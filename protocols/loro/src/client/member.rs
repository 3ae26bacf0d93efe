//! One seat: its join, and what flows once it is in.

use std::mem;

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, ClientContext, DocumentKind, Joined, Notice, Permission, Presence, ReceiptId,
    Refusal, Seat, Shared,
};

use super::{
    held::Held,
    uploads::{MAX_UPLOADS, Uploads},
};
use crate::{
    codec::{AckStatus, Address, BatchId, Message},
    lane::Lane,
    outgoing::{self, PAYLOAD_BYTES},
};

pub(super) struct Member {
    pub(super) seat: Seat,
    pub(super) address: Address,
    pub(super) uploads: Uploads,
    lane: Lane,
    token: Bytes,
    update_size: usize,
    phase: Phase,
    is_joined: bool,
    /// `SimpleServer` refuses an update that comes while it is still looking at the join.
    actions: Held<Action>,
    /// A backfill may come before `JoinResponseOk`, but no notice may come before `Joined`.
    early: Held<Notice>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// A document cannot ask to join without a version.
    ExpectSync,
    /// A `JoinRequest` is out. Each later sync is another one, since nothing else asks for updates.
    ExpectAnswer {
        has_version: bool,
    },
    Live,
}

impl Member {
    pub(super) fn join(
        seat: Seat,
        address: Address,
        lane: Lane,
        token: Bytes,
        update_size: usize,
        cx: &mut ClientContext,
    ) -> Self {
        let mut member = Self {
            seat,
            address,
            uploads: Uploads::default(),
            lane,
            token,
            update_size,
            phase: Phase::ExpectSync,
            is_joined: false,
            actions: Held::new(update_size),
            early: Held::new(update_size),
        };
        if let Lane::Presence(_) = lane {
            member.request(Bytes::new(), cx);
        }
        member
    }

    pub(super) fn act(&mut self, action: Action, cx: &mut ClientContext) {
        match (action, self.lane, self.phase) {
            (Action::Sync(version), Lane::Document(_), Phase::ExpectSync | Phase::Live) => {
                // A version cannot be fragmented. Claiming less only makes the server send more.
                match version.len() {
                    1..=PAYLOAD_BYTES => self.request(version, cx),
                    _ => self.request(self.lane.empty_version(), cx),
                }
            }
            (action, _, Phase::ExpectSync | Phase::ExpectAnswer { .. }) => self.hold(action, cx),
            (Action::Update(updates, receipt), Lane::Document(_), _) => {
                self.upload(updates, receipt, cx);
            }
            (Action::Presence(presence, receipt), Lane::Presence(_), _) => {
                self.upload(vec![presence.data], receipt, cx);
            }
            (Action::QueryPresence, Lane::Presence(_), _) => self.request(Bytes::new(), cx),
            (action, ..) => {
                let why = Refusal::invalid("the seat is not for this action");
                cx.notify(self.seat, Notice::Rejected(action.receipt(), why));
            }
        }
    }

    pub(super) fn request(&mut self, version: Bytes, cx: &mut ClientContext) {
        self.phase = Phase::ExpectAnswer { has_version: !version.is_empty() };
        let request = Message::JoinRequest { credentials: self.token.clone(), version };
        cx.send(request.encode(&self.address));
    }

    /// Whether a request is out that could be made again without its version.
    pub(super) fn can_retry(&self) -> bool {
        self.phase == Phase::ExpectAnswer { has_version: true }
    }

    /// Takes the answer to a request. If a document's backfill follows, returns its version.
    pub(super) fn admit(
        &mut self,
        permission: Permission,
        version: Bytes,
        cx: &mut ClientContext,
    ) -> Option<Bytes> {
        let Phase::ExpectAnswer { .. } = self.phase else { return None };
        self.phase = Phase::Live;
        let version = match self.lane {
            Lane::Document(DocumentKind::Opaque | DocumentKind::KeyValue) | Lane::Presence(_) => {
                Bytes::new()
            }
            Lane::Document(_) => version,
        };
        if !mem::replace(&mut self.is_joined, true) {
            cx.notify(self.seat, Notice::Joined(Joined::new(permission, version.clone())));
            cx.notices.extend(self.early.take().into_iter().map(|notice| (self.seat, notice)));
        }
        matches!(self.lane, Lane::Document(_)).then_some(version)
    }

    /// Goes on with the actions that waited for an answer.
    pub(super) fn resume(&mut self, cx: &mut ClientContext) {
        self.actions.take().into_iter().for_each(|action| self.act(action, cx));
    }

    pub(super) fn handle_update(
        &mut self,
        update: Bytes,
        cx: &mut ClientContext,
    ) -> Result<(), Refusal> {
        let size = update.len();
        if size > self.update_size || self.early.is_full() {
            let detail =
                format_args!("the server's updates pass update_size, {}", self.update_size);
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        if self.lane.is_blank(&update) {
            return Ok(());
        }
        // One that waits is copied, because a slice would keep more alive than is counted.
        let update = if self.is_joined { update } else { Bytes::copy_from_slice(&update) };
        let notice = match self.lane {
            Lane::Document(_) => Notice::Update(Shared::new(update)),
            Lane::Presence(_) => Notice::Presence(Shared::new(Presence::new(update))),
        };
        if self.is_joined {
            cx.notify(self.seat, notice);
        } else {
            self.early.push(notice, size);
        }
        Ok(())
    }

    pub(super) fn handle_ack(&mut self, batch: BatchId, status: AckStatus, cx: &mut ClientContext) {
        let refusal = status.fault().map(|(cause, name)| {
            Refusal::new(cause, format_args!("the server refused an update: {name}"))
        });
        if self.uploads.settle(batch, refusal.as_ref()) {
            self.uploads.report(self.seat, cx);
        } else if let (Some(why), Lane::Presence(_), true) = (refusal, self.lane, self.is_joined) {
            cx.notify(self.seat, Notice::Rejected(None, why));
        }
    }

    pub(super) fn leave(self, cx: &mut ClientContext) {
        if self.phase != Phase::ExpectSync {
            cx.send(Message::Leave.encode(&self.address));
        }
        self.abandon(&Refusal::new(Cause::Unavailable, "the seat was left before an answer"), cx);
    }

    pub(super) fn unseat(self, why: Refusal, cx: &mut ClientContext) {
        let notice = if self.is_joined { Notice::Evicted } else { Notice::Refused };
        cx.notify(self.seat, notice(why.clone()));
        self.abandon(&why, cx);
    }

    fn abandon(mut self, why: &Refusal, cx: &mut ClientContext) {
        self.uploads.abandon(why);
        self.uploads.report(self.seat, cx);
        for receipt in self.actions.take().iter().filter_map(Action::receipt) {
            cx.notify(self.seat, Notice::Rejected(Some(receipt), why.clone()));
        }
    }

    fn hold(&mut self, action: Action, cx: &mut ClientContext) {
        if self.actions.is_full() {
            let detail = "more than update_size waits for the server to answer a join";
            return cx.fail(Refusal::new(Cause::Busy, detail));
        }
        let bytes = match &action {
            Action::Update(updates, _) => updates.iter().map(Bytes::len).sum(),
            Action::Presence(presence, _) => presence.data.len(),
            Action::Sync(version) => version.len(),
            _ => 0,
        };
        self.actions.push(action, bytes);
    }

    fn upload(&mut self, mut updates: Vec<Bytes>, id: Option<ReceiptId>, cx: &mut ClientContext) {
        if self.uploads.is_full() {
            let detail = format_args!("the server has left {MAX_UPLOADS} updates unacknowledged");
            return cx.fail(Refusal::new(Cause::Busy, detail));
        }
        updates.retain(|update| !self.lane.is_blank(update));
        let mut batches = Vec::new();
        for message in outgoing::messages(&updates) {
            if let Message::DocUpdate { batch, .. } | Message::FragmentHeader { batch, .. } =
                message
            {
                batches.push(batch);
            }
            cx.send(message.encode(&self.address));
        }
        if id.is_some() || matches!(self.lane, Lane::Document(_)) {
            self.uploads.push(batches, updates.iter().map(Bytes::len).sum(), id);
            self.uploads.report(self.seat, cx);
        }
    }
}
