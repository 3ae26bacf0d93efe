//! Who is in a room.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
};

use syncmux_bus::{Cause, DocumentKind, Join, Notice, Permission, PresenceKind, Refusal, Trail};

use super::{Address, followers::Following};
use crate::{document::MemberId, route::Hold};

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
    /// A pipe that has not asked for its document yet.
    pub(super) is_dormant: bool,
    /// Set if it is on the roster of named peers: the rooms that it has come through, and this one.
    pub(super) trail: Option<Trail>,
    /// For another node's pipe: the one that does its work.
    pub(super) hold: Hold,
}

#[derive(Default)]
pub(super) struct Members {
    all: BTreeMap<MemberId, Box<Member>>,
    followers: BTreeSet<MemberId>,
    pipes: usize,
    have_moved: bool,
}

impl Member {
    pub(super) fn new(address: Address, join: Box<Join>, permission: Permission) -> Self {
        let watches = (join.presence == Some(PresenceKind::Heads)).then(Arc::default);
        let is_dormant = address.is_pipe();
        Self {
            address,
            join,
            permission,
            reconciles: false,
            watches,
            following: None,
            is_dormant,
            trail: None,
            hold: Hold::default(),
        }
    }

    pub(super) fn id(&self) -> MemberId {
        self.address.member
    }

    /// Whether it hears the roster of named peers for a relay, without being on it.
    pub(super) fn is_onlooker(&self) -> bool {
        self.join.presence == Some(PresenceKind::Json)
            && self.address.relay().is_some_and(|it| !it.is_stand_in())
    }

    pub(super) fn evict(&self, why: &Refusal) {
        self.address.reply(Notice::Evicted(why.clone()));
    }
}

impl Members {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// How many are not this gateway's own pipes.
    pub(super) fn client_count(&self) -> usize {
        self.all.len() - self.pipes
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

    /// A newcomer to a roster replaces the member with its id, which must be the same subject. A
    /// stand-in replaces only another gateway's that has come as far, such as its own lost connection.
    pub(super) fn check_identity(&self, newcomer: &Member) -> Result<(), Refusal> {
        let Some(trail) = &newcomer.trail else { return Ok(()) };
        let namesake = |member: &&Member| {
            member.trail.is_some() && member.join.identity == newcomer.join.identity
        };
        let Some(older) = self.iter().find(namesake) else { return Ok(()) };
        let (new, old) = (&newcomer.address, &older.address);
        let is_nearer = older.trail.as_ref().is_some_and(|older| older.len() < trail.len());
        if new.is_stand_in() && (is_nearer || new.is_pipe() || old.is_pipe()) {
            return Err(Refusal::new(Cause::Superseded, "someone is here under this id"));
        }
        match old.holder() != new.holder() && !old.is_pipe() {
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
        self.pipes += usize::from(member.address.is_pipe());
        self.followers.extend(member.following.map(|_| member.id()));
        self.all.insert(member.id(), Box::new(member));
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<Box<Member>> {
        self.followers.remove(&id);
        self.all.remove(&id).inspect(|member| {
            self.have_moved = true;
            self.pipes -= usize::from(member.address.is_pipe());
        })
    }

    /// Whether anyone has come or gone since the last call.
    pub(super) fn take_moves(&mut self) -> bool {
        mem::take(&mut self.have_moved)
    }
}
