//! What a room does for the API.

use std::sync::Arc;

use bytes::Bytes;
use syncmux_bus::{Broadcast, Cause, Channel, DocumentKind, EventKind, Permission, Refusal};

use super::{Address, Room};
use crate::{
    catalog,
    config::Crdt,
    connection::Credit,
    content::{Patch, Value},
    document::MemberId,
};

/// Who asks, as far as a resource's rights are concerned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Actor {
    /// Passes them all.
    Admin,
    Public,
}

/// Each gets its answer or a receipt, once all that it has read or written is on disk, or a refusal.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub(crate) enum Task {
    /// This and the next two are answered with JSON.
    Status,
    Members,
    Json(Option<Crdt>),
    Export(DocumentKind),
    Import(Crdt, Bytes),
    Patch(Option<Crdt>, Patch),
    /// A sender's name, and JSON.
    Publish(Arc<str>, Bytes),
    /// New items for the top-level list of this name.
    Append(Crdt, Arc<str>, Vec<serde_json::Value>),
    /// A route's own event, for the member with this id or for all.
    Tell(Option<Arc<str>>, Broadcast),
    /// Makes the asker a member.
    Follow,
    /// One member, or all.
    Kick(Option<MemberId>),
    /// Has an answer only if the room was a resource, which has yet to be purged.
    Delete,
}

impl Task {
    /// What the room's routes must carry for it, if anything: one channel, or whatever is stored.
    pub(super) fn channel(&self) -> Option<Option<Channel>> {
        let document = |crdt: Crdt| Channel::Document(crdt.kind());
        match *self {
            Self::Json(named) | Self::Patch(named, _) => Some(named.map(document)),
            Self::Import(crdt, _) | Self::Append(crdt, ..) => Some(Some(document(crdt))),
            Self::Export(kind) => Some(Some(Channel::Document(kind))),
            Self::Publish(..) => Some(Some(Channel::Events(EventKind::Json))),
            Self::Follow => Some(None),
            Self::Status | Self::Members | Self::Tell(..) | Self::Kick(_) | Self::Delete => None,
        }
    }
}

impl Room {
    pub(super) async fn run_task(
        &mut self,
        from: &Address,
        actor: Actor,
        task: Task,
        credit: Credit,
    ) -> Result<(), Refusal> {
        let permission = self.permission_of(actor)?;
        let only_reads = matches!(
            task,
            Task::Status | Task::Members | Task::Json(..) | Task::Export(..) | Task::Follow
        );
        if !only_reads && permission != Permission::Write {
            return Err(catalog::no_right("write"));
        }
        let mut answer = Vec::new();
        match task {
            Task::Status => answer.push(to_json(&self.status(actor).await?)),
            Task::Members => answer.push(to_json(&self.member_statuses(actor))),
            Task::Json(named) => answer.push(self.json(named).await?),
            Task::Export(kind) => answer.push(self.native(kind).await?),
            // A write gives its own receipt.
            Task::Import(crdt, update) => {
                return self.write_as(from, actor, crdt, vec![update], credit).await.map(drop);
            }
            Task::Patch(named, patch) => {
                return self.patch(from, actor, named, &patch, credit).await;
            }
            Task::Append(crdt, list, items) => {
                let items = items.iter().map(|item| Value::from_json(item).plain()).collect();
                return self.append(from, crdt, &list, items, credit).await;
            }
            Task::Tell(to, event) => self.events.tell(to.as_deref(), event, &self.members),
            Task::Publish(sender, data) => {
                self.events.announce(sender, data, &self.members, &self.router.config.limits)?;
            }
            Task::Follow => self.admit_follower(from, actor),
            Task::Kick(id) => self.kick(id)?,
            Task::Delete => answer.extend(self.delete().await?.then(Bytes::new)),
        }
        self.spread_changes();
        self.answer(from, answer);
        Ok(())
    }

    pub(super) fn permission_of(&self, actor: Actor) -> Result<Permission, Refusal> {
        match self.permission(None) {
            Err(why) if why.cause != Cause::Forbidden => Err(why),
            _ if actor == Actor::Admin => Ok(Permission::Write),
            public => public,
        }
    }

    fn kick(&mut self, id: Option<MemberId>) -> Result<(), Refusal> {
        if id.is_some_and(|id| self.members.get(id).is_none()) {
            return Err(Refusal::new(Cause::NotFound, "the room has no such member"));
        }
        tracing::info!(room = ?self.name, member = ?id.map(|id| id.0), "kicking");
        let why = Refusal::new(Cause::Forbidden, "an operator has removed this member");
        self.evict_where(|it| id.is_none_or(|id| it.id() == id) && !it.address.is_pipe(), &why);
        Ok(())
    }

    /// Only a resource is loaded for it, so a room that is damaged can be deleted.
    async fn delete(&mut self) -> Result<bool, Refusal> {
        self.router.store.health()?;
        let had_members = self.members.client_count() > 0;
        let why = Refusal::new(Cause::Forbidden, "the room has been deleted");
        if let Some(record) = self.resource.clone() {
            self.read_store().await?;
            self.evict_where(|_| true, &why);
            self.entomb(&record, &[]);
        } else {
            self.unseat_pipes(&why);
            self.evict_where(|_| true, &why);
            self.renew_lanes();
            if !self.erase(&why).await? && !had_members {
                return Err(no_such_room());
            }
        }
        tracing::info!(room = ?self.name, "deleting a room");
        Ok(self.resource.is_some())
    }

    /// Takes the room out of the store. Returns whether anything was there.
    pub(super) async fn erase(&mut self, why: &Refusal) -> Result<bool, Refusal> {
        // Writes that are on their way were accepted, and get their receipts first.
        self.forget_documents(why).await;
        Ok(self.router.aliases.delete_with_room(&self.name, &*self.router.store).await?)
    }
}

fn to_json(value: &impl serde::Serialize) -> Bytes {
    serde_json::to_vec(value).expect("it has only string keys").into()
}

pub(super) fn no_such_room() -> Refusal {
    Refusal::new(Cause::NotFound, "there is no such room")
}
