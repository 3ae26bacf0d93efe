//! The event lane: each event goes to the other members once, in order, and is not kept.

use std::{collections::HashMap, mem, sync::Arc};

use bytes::Bytes;
use syncmux_bus::{Broadcast, Cause, EventKind, Notice, Permission, Refusal, Shared};

use super::{
    members::{Member, Members},
    work,
};
use crate::{
    bridge::{self, OwnStream},
    config::Limits,
    connection::Delivery,
    route,
};

/// How many senders' streams a room remembers at least. Copies come back within a round trip, and
/// forgetting a stream costs one repeated event, which receivers drop.
const REMEMBERED_STREAMS: usize = 4096;

/// The longest name of a sender or a stream. Stock clients use about a dozen characters.
const NAME_BYTES: usize = 1024;

/// The highest count of each sender's stream, in one encoding or in any.
type Counts = HashMap<(Arc<str>, Arc<str>, Option<EventKind>), u64>;

/// Who has yet to hear an event.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unheard {
    Nobody,
    /// It has been here in another encoding, which a bridge elsewhere has made this one from.
    OwnEncoding,
    All,
}

pub(super) struct EventLane {
    is_bridged: bool,
    recent: Counts,
    older: Counts,
    /// Numbers the events of members that do not number their own.
    stream: OwnStream,
}

impl EventLane {
    pub(super) fn new(is_bridged: bool) -> Self {
        let (recent, older, stream) = Default::default();
        Self { is_bridged, recent, older, stream }
    }

    /// Tells news from a copy of an event that has been here before.
    pub(super) fn admit(
        &mut self,
        from: &Member,
        broadcast: &Broadcast,
        members: &Members,
        limits: &Limits,
    ) -> Result<Unheard, Refusal> {
        let is_pipe = from.address.is_pipe();
        if OwnStream::numbered(broadcast) && !is_pipe {
            // Recoded, an event of ours may have outgrown the limit, and its echo is no fault.
            if from.address.relay().is_none() {
                return Ok(Unheard::Nobody);
            }
            // It could use up the counts of whoever it names.
            if from.address.limit(Permission::Write) != Permission::Write {
                return Err(Refusal::new(Cause::Forbidden, "only a writer may relay events"));
            }
        }
        if !(is_pipe && route::tells_of_change(broadcast)) {
            check_size(broadcast, limits)?;
        }
        let is_author = |member: &Member| {
            member.join.events == from.join.events
                && member.join.identity.as_ref() == Some(&broadcast.sender)
        };
        // Clients send back the events that they hear. An author who is here speaks for itself, so
        // nobody else can use up its counts.
        let is_here = |member: &Member| is_author(member) && member.address.relay().is_none();
        if !is_pipe && !is_author(from) && members.iter().any(is_here) {
            return Ok(Unheard::Nobody);
        }
        let is_ours = self.stream.has_numbered(broadcast);
        let is_new = !is_ours && self.is_new(broadcast, None);
        let is_heard = self.is_bridged || (is_ours && from.join.events == Some(EventKind::Json));
        let is_new_encoding = !is_heard && self.is_new(broadcast, from.join.events);
        Ok(match (is_new, is_new_encoding) {
            (true, _) => Unheard::All,
            (_, true) => Unheard::OwnEncoding,
            _ => Unheard::Nobody,
        })
    }

    pub(super) fn number(
        &mut self,
        from: &Member,
        data: Bytes,
        limits: &Limits,
    ) -> Result<Broadcast, Refusal> {
        let nameless = || Refusal::invalid("an event needs a sender");
        if from.join.events == Some(EventKind::Draft) && from.permission != Permission::Write {
            return Err(Refusal::new(Cause::Forbidden, "this member may only read"));
        }
        let broadcast = self.stream.next(from.join.identity.clone().ok_or_else(nameless)?, data);
        check_size(&broadcast, limits).map(|()| broadcast)
    }

    /// Sends an event to the other members with its encoding and, if it `may_cross`, to followers
    /// and in a bridged room to all.
    pub(super) fn deliver(
        &self,
        from: &Member,
        broadcast: Broadcast,
        members: &Members,
        may_cross: bool,
    ) {
        let Some(kind) = from.join.events else { return };
        let others = members.iter().filter(|member| member.id() != from.id());
        let hears = |member: &&Member| {
            let hears_all =
                member.following.is_some() || member.address.relay().is_some_and(|it| it.hears_all);
            let crosses = may_cross && (hears_all || (self.is_bridged && hears_recoded(member)));
            crosses || member.join.events == Some(kind)
        };
        Self::send(broadcast, kind, others.filter(hears));
    }

    /// Sends JSON from outside the room to the members of every encoding, bridged or not.
    pub(super) fn announce(
        &mut self,
        sender: Arc<str>,
        data: Bytes,
        members: &Members,
        limits: &Limits,
    ) -> Result<(), Refusal> {
        let broadcast = self.stream.next(sender, data);
        check_size(&broadcast, limits)?;
        let hears =
            |member: &&Member| hears_recoded(member) || member.join.events == Some(EventKind::Json);
        Self::send(broadcast, EventKind::Json, members.iter().filter(hears));
        Ok(())
    }

    /// Sends a route's own JSON event to the member with this id, or to all who take JSON.
    pub(super) fn tell(&mut self, to: Option<&str>, broadcast: Broadcast, members: &Members) {
        [None, Some(EventKind::Json)]
            .into_iter()
            .for_each(|kind| _ = self.is_new(&broadcast, kind));
        let hears = |member: &&Member| {
            member.join.events == Some(EventKind::Json)
                && (to.is_none() || to == member.join.identity.as_deref())
        };
        Self::send(broadcast, EventKind::Json, members.iter().filter(hears));
    }

    fn send<'a>(broadcast: Broadcast, own_kind: EventKind, to: impl Iterator<Item = &'a Member>) {
        let broadcast = Shared::new(broadcast);
        let mut encodings = vec![(own_kind, Some(broadcast.clone()))];
        for member in to.filter(|member| !member.address.is_stand_in()) {
            let Some(kind) = member.join.events else { continue };
            let index =
                encodings.iter().position(|(known, _)| *known == kind).unwrap_or_else(|| {
                    let recode = || bridge::recode_event(&broadcast, own_kind, kind);
                    let recoded = work::sized(broadcast.data.len(), recode);
                    encodings.push((kind, recoded.ok().flatten().map(Shared::new)));
                    encodings.len() - 1
                });
            if let Some(broadcast) = &encodings[index].1 {
                member.address.send(Notice::Broadcast(broadcast.clone()), Delivery::Push);
            }
        }
    }

    fn is_new(&mut self, broadcast: &Broadcast, encoding: Option<EventKind>) -> bool {
        let stream = (Arc::clone(&broadcast.sender), Arc::clone(&broadcast.stream), encoding);
        let highest = self.recent.get(&stream).or_else(|| self.older.get(&stream));
        if highest.is_some_and(|&highest| highest >= broadcast.count) {
            return false;
        }
        if self.recent.len() >= 2 * REMEMBERED_STREAMS {
            self.older = mem::take(&mut self.recent);
        }
        self.recent.insert(stream, broadcast.count);
        true
    }
}

fn hears_recoded(member: &Member) -> bool {
    member.address.relay().is_none_or(|relay| relay.hears_recoded)
}

fn check_size(broadcast: &Broadcast, limits: &Limits) -> Result<(), Refusal> {
    let detail = if broadcast.data.len() > limits.event_size {
        format!("the event passes {} bytes (limits.event_size)", limits.event_size)
    } else if broadcast.sender.len().max(broadcast.stream.len()) > NAME_BYTES {
        format!("the event's sender or stream has a name of over {NAME_BYTES} bytes")
    } else {
        return Ok(());
    };
    Err(Refusal::new(Cause::TooLarge, detail))
}
