//! A room that is a resource: its members' rights, and its record in the catalog.

use std::sync::Arc;

use syncmux_bus::{Agent, Cause, Change, Departure, DocumentKind, Permission, Refusal};

use super::{Room, document_lane::Write, journal::Filing};
use crate::{
    catalog::{self, Record},
    document::{Replica, ResourceView},
    store::Resource,
};

/// The document that says where a resource belongs.
pub(super) const LORO: DocumentKind = DocumentKind::Loro;

impl Room {
    /// What a resource lets anyone do here, whatever the protocol and the lane. A token can only
    /// take away from it.
    pub(super) fn permission(&self, agent: Option<Agent>) -> Result<Permission, Refusal> {
        match &self.resource {
            Some(record) => self.router.catalog.index().permission((&self.name, record), agent),
            None => Ok(Permission::Write),
        }
    }

    pub(super) fn require_write(&self, agent: Option<Agent>) -> Result<(), Refusal> {
        match self.permission(agent) {
            Ok(Permission::Write) => Ok(()),
            Err(why) if why.cause != Cause::Forbidden => Err(why),
            _ => Err(catalog::no_right("write")),
        }
    }

    /// Applies to the members whatever has changed above this resource.
    pub(super) fn follow_catalog(&mut self) {
        let epoch = self.router.catalog.rights_epoch();
        if self.resource.is_some() && std::mem::replace(&mut self.rights_epoch, epoch) != epoch {
            self.review_members();
        }
    }

    /// The record as the Loro document now has it, if the authors of these `writes` may make it so.
    pub(super) fn revise(&mut self, writes: &[Write]) -> Result<Option<Record>, Refusal> {
        let (Some(old), Some(schema)) = (self.resource.clone(), self.router.catalog.schema.clone())
        else {
            return Ok(None);
        };
        let (replica, pace) = self.document(LORO)?.importer()?;
        let (version, fields) = pace.extend(|| {
            let view = view(replica)?;
            // It would take effect later, under the rights of whoever sent what it waits for.
            if view.is_waiting() {
                let detail = "the update depends on one that the resource does not have";
                return Err(Refusal::new(Cause::Conflict, detail));
            }
            Ok((view.counters(), view.fields(schema.root())))
        })??;

        let description = schema.describe(&fields);
        // What the translator does of its own accord has only the public's rights.
        let authors =
            || writes.iter().map(|write| write.agent).chain(writes.is_empty().then_some(None));
        let author = authors().reduce(|one, other| one.filter(|_| one == other)).flatten();
        let is_overruled = description.parent.is_some()
            && description.write != old.description.write
            && author != old.creator;
        let has_moved = description.parent != old.description.parent;
        let record = Record {
            version,
            creator: old
                .creator
                .filter(|&it| !is_overruled && !description.write.contains(&Some(it))),
            blob_by: if description.blob == old.description.blob { old.blob_by } else { author },
            description,
            born_in: old.born_in.clone(),
            is_adrift: old.is_adrift && !has_moved,
            destroyed: old.destroyed.clone(),
        };
        if has_moved {
            let are_admins = !writes.is_empty() && writes.iter().all(|write| write.is_admin);
            let movers = authors().filter(|_| !are_admins);
            self.router.catalog.place_again(&self.name, &record, movers)?;
        }
        Ok(Some(record))
    }

    /// Makes `record` this room's, and returns what the journal needs to make it the catalog's.
    /// Members that lose a right by it are gone before they could hear the update.
    pub(super) fn file(&mut self, record: Record, change: Change) -> Filing {
        let record = Arc::new(record);
        let old = self.resource.replace(Arc::clone(&record));
        let note = catalog::note(old.as_deref(), &change);
        if old.is_none_or(|old| old.version.is_empty() || !old.governs_like(&record)) {
            self.review_members();
        }
        let (router, bytes) = (Arc::clone(&self.router), record.encode());
        let commit =
            move || router.catalog.commit(record, change).iter().for_each(|name| router.wake(name));
        Filing { resource: Resource { record: bytes, note }, on_stored: Box::new(commit) }
    }

    /// A member whose permission has changed is sent away to join again, which is how its client
    /// learns the new one.
    fn review_members(&mut self) {
        let changed = self.members.iter().filter_map(|member| {
            match self.permission_for(&member.address, member.join.agent) {
                _ if member.join.is_provisional => Some((
                    member.id(),
                    Refusal::new(Cause::Exists, "the room has become a resource"),
                )),
                _ if member.following.is_some_and(|it| self.permission_of(it.actor).is_ok()) => {
                    None
                }
                Ok(permission) if permission == member.permission => None,
                Ok(_) => Some((
                    member.id(),
                    Refusal::new(Cause::Unavailable, "the rights have changed; rejoin"),
                )),
                Err(why) => Some((member.id(), why)),
            }
        });
        for (id, why) in changed.collect::<Vec<_>>() {
            self.remove(id, Departure::Lost).inspect(|member| member.evict(&why));
        }
    }
}

pub(super) fn view(replica: &mut dyn Replica) -> Result<&dyn ResourceView, Refusal> {
    replica.resource().ok_or_else(|| Refusal::invalid("this document cannot be a resource"))
}
