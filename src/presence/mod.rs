//! The presence lane: who is doing what just now. Each kind has its own rule for which of two
//! states is the later, and a room applies it before relaying, so echoes from clients die here.

pub(crate) mod awareness;
pub(crate) mod ephemeral;
pub(crate) mod ephemeral_codec;
mod heads;
pub(crate) mod json;
pub(crate) mod table;
#[cfg(test)]
mod tests;

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use syncmux_bus::{Departure, Notice, Presence, PresenceKind, Refusal, Shared};

use crate::{
    config::Limits,
    connection::{Delivery, Slot},
    document::MemberId,
};

/// One room's presence of one kind.
pub(crate) trait Board: Send + Sync {
    /// Takes in a member, or refuses it.
    fn join(&mut self, _: MemberId, _identity: Option<&Arc<str>>) -> Result<Arrival, Refusal> {
        Ok(Arrival::default())
    }

    /// A member that has joined speaks for others, who come and go without it.
    fn note_relay(&mut self, _: MemberId) {}

    /// Takes presence from a member, all or none, and returns what members must hear of it.
    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal>;

    /// What a newcomer must hear.
    fn current(&mut self, to: MemberId, now: Now) -> Vec<Notice>;

    /// What the others must hear now that a member has gone.
    fn leave(&mut self, member: MemberId, how: Departure, now: Now) -> Vec<Change>;
}

/// What a join does to a board.
#[derive(Debug, Default)]
pub(crate) struct Arrival {
    /// The member whose place the newcomer has taken.
    pub(crate) supersedes: Option<MemberId>,
    pub(crate) changes: Vec<Change>,
}

/// News for the members that use a board.
#[derive(Debug)]
pub(crate) struct Change {
    pub(crate) notice: Notice,
    pub(crate) delivery: Delivery,
    pub(crate) audience: Audience,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    All,
    /// All but this member, unless it has asked for echoes.
    Besides(MemberId),
    Only(MemberId),
}

impl Change {
    /// The new state of one key.
    pub(crate) fn latest(slot: Slot, presence: Presence, audience: Audience) -> Self {
        let notice = Notice::Presence(Shared::new(presence));
        Self { notice, delivery: Delivery::Latest(slot), audience }
    }
}

pub(crate) fn notice(presence: Presence) -> Notice {
    Notice::Presence(Shared::new(presence))
}

/// The time on both clocks: ours for ages, and the one that clients put in their data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) instant: Instant,
    pub(crate) unix_millis: i64,
}

impl Now {
    pub(crate) fn read() -> Self {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { instant: Instant::now(), unix_millis: since_epoch.as_millis() as i64 }
    }
}

pub(crate) fn board(kind: PresenceKind, limits: &Limits) -> Result<Box<dyn Board>, Refusal> {
    match kind {
        PresenceKind::Awareness => {
            Ok(Box::new(awareness::Awareness::new(table::Table::new(limits.presence_size))))
        }
        PresenceKind::Ephemeral => Ok(Box::new(ephemeral::Ephemeral::new(limits))),
        PresenceKind::Heads => Ok(Box::new(heads::Heads::new(limits))),
        PresenceKind::Json => Ok(Box::new(json::Peers::new(limits))),
        _ => Err(Refusal::invalid(format_args!("{kind:?} presence is not served"))),
    }
}
