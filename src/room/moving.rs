//! A room of a cluster that changes its host: how it ends on one node, and carries on at another.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use syncmux_bus::{
    Cause, Departure, Join, Joined, Notice, Presence, PresenceKind, Refusal, Shared,
};
use tokio::time::Instant;

use super::{Address, Room, id_taken, members::Member, work};
use crate::{connection::Delivery, document::MemberId};

/// How long a room stays on a node after its last member there has left. A page that reloads comes
/// back sooner.
const VACANT_TIME: Duration = Duration::from_secs(5);

/// A member that had a seat at the last host.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Resumption {
    pub(crate) join: Box<Join>,
    /// It has all of the document up to here.
    pub(crate) version: Bytes,
    /// The named peers that it takes to be here.
    pub(crate) roster: Vec<Arc<str>>,
    pub(crate) reconciles: bool,
    pub(crate) state: Option<Presence>,
    pub(crate) watches: Option<Arc<[Arc<str>]>>,
}

impl Room {
    /// When the room should go to a node that has members of it, if it should. Routes and followers
    /// would have to start again, so it stays for them while this node does.
    pub(super) fn moving_time(&self, since: &mut Option<Instant>) -> Option<Instant> {
        let is_abroad = |member: &Member| member.address.node().is_some();
        let can_follow = |it: &Member| !it.address.is_pipe() && it.following.is_none();
        if self.members.is_empty() || !self.members.iter().all(is_abroad) {
            *since = None;
            None
        } else if self.router.is_stopping() {
            Some(Instant::now())
        } else if self.parked_until().is_none() && self.members.iter().all(can_follow) {
            Some(*since.get_or_insert_with(Instant::now) + VACANT_TIME)
        } else {
            since.take().and(None)
        }
    }

    /// Finishes what other nodes have sent, once they can send no more. Letters from this node are
    /// left for the next host.
    pub(super) async fn move_out(&mut self) {
        let letters = self.take_parked().into_iter().chain(self.mailbox.take());
        let (foreign, own) = letters.partition(|letter| letter.from.node().is_some());
        self.mailbox.put_first(own);
        self.handle(foreign).await;
        self.settle().await;
    }

    /// Another node may have taken the room. Its members here are sent to join again, and the others
    /// are taken there by their own nodes.
    pub(super) async fn abdicate(&mut self) {
        let why = Refusal::new(Cause::Unavailable, "the room has moved to another node; rejoin");
        let parked = self.take_parked();
        self.mailbox.put_first(parked);
        self.members.iter().filter(|it| it.address.node().is_none()).for_each(|it| it.evict(&why));
        self.members = Default::default();
        self.forget_documents(&why).await;
        let (_foreign, own): (Vec<_>, _) =
            self.mailbox.take().into_iter().partition(|it| it.from.node().is_some());
        self.mailbox.put_first(own);
    }

    /// Seats them all before any hears who is here, so that none seems to have left.
    pub(super) async fn resume(&mut self, resumed: Vec<(Address, Box<Resumption>)>) {
        let mut seated = Vec::new();
        for (from, resumption) in resumed {
            match self.reseat(&from, &resumption).await {
                Ok((member, superseded)) => {
                    let why = id_taken();
                    let twins = seated
                        .extract_if(.., |(it, _): &mut (Member, _)| Some(it.id()) == superseded);
                    twins.for_each(|(older, _)| older.evict(&why));
                    seated.push((member, resumption));
                }
                Err(why) => from.reply(Notice::Evicted(why)),
            }
        }
        for (member, resumption) in seated {
            self.catch_up_roster(&member, &resumption.roster);
            let (seat, permission, kind) =
                (member.address.clone(), member.permission, member.join.document);
            self.members.insert(member);
            match kind {
                Some(kind) if resumption.reconciles => {
                    self.converse(kind, |it| it.resume(seat.member, permission))
                }
                Some(kind) => {
                    let caught_up = self.document(kind).and_then(|document| {
                        work::sized(document.stored_bytes(), || {
                            let replica = document.replica()?;
                            Ok::<_, Refusal>((
                                replica.version(),
                                replica.since(&resumption.version)?,
                            ))
                        })?
                    });
                    match caught_up {
                        Ok((version, updates)) => {
                            seat.reply(Notice::Joined(Joined::new(permission, version)));
                            for update in updates {
                                self.send_document(
                                    &seat,
                                    Notice::Update(Shared::new(update)),
                                    Delivery::Reply,
                                );
                            }
                        }
                        Err(why) => self.evict_where(
                            |it| it.id() == seat.member,
                            &Refusal::new(Cause::Unavailable, why),
                        ),
                    }
                }
                None => {}
            }
        }
        self.spread_changes();
    }

    async fn reseat(
        &mut self,
        from: &Address,
        resumption: &Resumption,
    ) -> Result<(Member, Option<MemberId>), Refusal> {
        // Whoever has the id now has come since, and is the newer.
        let is_namesake =
            |it: &Member| it.trail.is_some() && it.join.identity == resumption.join.identity;
        if resumption.join.presence == Some(PresenceKind::Json)
            && self.members.iter().any(is_namesake)
            && from.relay().is_none()
        {
            return Err(id_taken());
        }
        let (mut member, version, superseded) = self.admit(from, resumption.join.clone()).await?;
        member.reconciles = resumption.reconciles;
        member.watches = resumption.watches.clone().or(member.watches.take());
        match &resumption.state {
            Some(state) => _ = self.presence.post(&member, state, &self.members),
            // Only the client has its keys, and it sends them when it joins.
            None if member.join.presence == Some(PresenceKind::Ephemeral)
                && member.join.document.is_none() =>
            {
                from.reply(Notice::Joined(Joined::new(member.permission, version)));
            }
            None => {}
        }
        Ok((member, superseded))
    }

    fn catch_up_roster(&mut self, member: &Member, known: &[Arc<str>]) {
        let mut known: HashSet<_> = known.iter().collect();
        let to = &member.address;
        for notice in self.presence.current(member, &self.members) {
            let Notice::Roster(peers) = notice else {
                to.reply(notice);
                continue;
            };
            for (id, state) in peers {
                if !known.remove(&id) {
                    to.reply(Notice::Arrived(Shared::new(Arc::clone(&id))));
                }
                state.into_iter().for_each(|it| {
                    to.reply(Notice::Presence(Shared::new(Presence::keyed(
                        Arc::clone(&id),
                        None,
                        it,
                    ))))
                });
            }
        }
        known.into_iter().for_each(|id| {
            to.reply(Notice::Departed(Shared::new((Arc::clone(id), Departure::Lost))))
        });
    }
}
