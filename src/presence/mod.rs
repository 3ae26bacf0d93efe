//! The presence lane: who is doing what just now. Each kind has its own rule for which of two
//! states is the later, and a room applies it before relaying, so echoes from clients die here.

mod awareness;
mod ephemeral;
pub(crate) mod ephemeral_codec;
mod heads;
mod table;
#[cfg(test)]
mod tests;

use std::time::{Instant, SystemTime};

use syncmux_bus::{Presence, PresenceKind, Refusal};

use crate::{config::Limits, connection::Slot, document::MemberId};

/// One room's presence of one kind.
pub(crate) trait Board: Send + Sync {
    /// Takes presence from a member, all or none, and returns what members must hear of it.
    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal>;

    /// What a newcomer must hear.
    fn current(&self, now: Now) -> Vec<Presence>;

    /// What the others must hear now that a member has left.
    fn leave(&mut self, member: MemberId, now: Now) -> Vec<Change>;
}

/// The new state of one key.
#[derive(Debug)]
pub(crate) struct Change {
    pub(crate) slot: Slot,
    pub(crate) presence: Presence,
    pub(crate) audience: Audience,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    /// The other members that use this kind, and the sender if it has asked for echoes.
    Room,
    Sender,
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
        PresenceKind::Awareness => Ok(Box::new(awareness::Awareness::new(limits))),
        PresenceKind::Ephemeral => Ok(Box::new(ephemeral::Ephemeral::new(limits))),
        PresenceKind::Heads => Ok(Box::new(heads::Heads::new(limits))),
        _ => Err(Refusal::invalid(format_args!("{kind:?} presence is not served"))),
    }
}
