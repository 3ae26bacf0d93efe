//! Who is in a room.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use syncmux_bus::{Cause, DocumentKind, Join, Notice, Permission, PresenceKind, Refusal};

use super::{Address, followers::Following};
use crate::document::MemberId;

pub(super) struct Member {
    pub(super) address: Address,
    pub(super) join: Box<Join>,
    pub(super) permission: Permission,
    /// Whether it follows the document by dialogue, and so gets no plain updates.
    pub(super) reconciles: bool,
    /// The presence keys that it hears, in order; `None` for all.
    pub(super) watches: Option<Arc<[Arc<str>]>>,
    /// Set if it follows the room through the API.
    pub(super) following: Option<Following>,
}

#[derive(Default)]
pub(super) struct Members {
    all: BTreeMap<MemberId, Box<Member>>,
    followers: BTreeSet<MemberId>,
    have_moved: bool,
}

impl Member {
    pub(super) fn new(address: Address, join: Box<Join>, permission: Permission) -> Self {
        let watches = (join.presence == Some(PresenceKind::Heads)).then(Arc::default);
        Self { address, join, permission, reconciles: false, watches, following: None }
    }

    pub(super) fn id(&self) -> MemberId {
        self.address.member
    }

    pub(super) fn evict(&self, why: &Refusal) {
        self.address.reply(Notice::Evicted(why.clone()));
    }
}

impl Members {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn get(&self, id: MemberId) -> Option<&Member> {
        self.all.get(&id).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut Member> {
        self.all.get_mut(&id).map(Box::as_mut)
    }

    /// In the order in which they asked to join.
    pub(super) fn iter(&self) -> impl Iterator<Item = &Member> {
        self.all.values().map(Box::as_ref)
    }

    pub(super) fn following(&self, kind: DocumentKind) -> impl Iterator<Item = &Member> {
        self.iter().filter(move |member| member.join.document == Some(kind))
    }

    /// A newcomer to a roster replaces the member with its id, which must be the same subject.
    pub(super) fn check_identity(&self, newcomer: &Member) -> Result<(), Refusal> {
        let is_on_roster = |member: &Member| member.join.presence == Some(PresenceKind::Json);
        let is_wronged = |member: &Member| {
            member.address.holder() != newcomer.address.holder()
                && is_on_roster(member)
                && member.join.identity == newcomer.join.identity
        };
        match is_on_roster(newcomer) && self.iter().any(is_wronged) {
            true => Err(Refusal::new(Cause::Forbidden, "another subject is here under this id")),
            false => Ok(()),
        }
    }

    pub(super) fn followers(&self) -> impl Iterator<Item = (&Address, Following)> {
        let members = self.followers.iter().filter_map(|&id| self.get(id));
        members.filter_map(|member| Some((&member.address, member.following?)))
    }

    pub(super) fn insert(&mut self, member: Member) {
        self.have_moved = true;
        self.followers.extend(member.following.map(|_| member.id()));
        self.all.insert(member.id(), Box::new(member));
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<Box<Member>> {
        self.followers.remove(&id);
        self.all.remove(&id).inspect(|_| self.have_moved = true)
    }

    /// Whether anyone has come or gone since the last call.
    pub(super) fn take_moves(&mut self) -> bool {
        mem::take(&mut self.have_moved)
    }
}
