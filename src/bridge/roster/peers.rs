//! The roster as named peers with JSON states. A native's key is its id.

use std::sync::Arc;

use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{Dialect, Fact, Person};
use crate::{
    bridge::json,
    config::Limits,
    document::MemberId,
    presence::{Arrival, Board, Change, Now, json::Peers},
};

pub(super) struct PeersDialect {
    peers: Peers,
    facts: Vec<Fact>,
}

impl PeersDialect {
    pub(super) fn new(limits: &Limits) -> Self {
        Self { peers: Peers::new(limits), facts: Vec::new() }
    }

    fn note(&mut self, member: MemberId, fact: impl FnOnce(Arc<str>) -> Fact) {
        self.facts.extend(self.peers.id_of(member).cloned().map(fact));
    }
}

impl Board for PeersDialect {
    fn join(&mut self, member: MemberId, identity: Option<&Arc<str>>) -> Result<Arrival, Refusal> {
        let arrival = self.peers.join(member, identity)?;
        if arrival.supersedes.is_none() {
            self.note(member, |id| Fact::Here(id, None));
        }
        Ok(arrival)
    }

    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        let changes = self.peers.post(from, presence, now)?;
        self.note(from, |id| Fact::Here(id, Some(json::parse(&presence.data))));
        Ok(changes)
    }

    fn current(&mut self, to: MemberId, now: Now) -> Vec<Notice> {
        self.peers.current(to, now)
    }

    fn leave(&mut self, member: MemberId, how: Departure, now: Now) -> Vec<Change> {
        self.note(member, |id| Fact::Gone(id, how));
        self.peers.leave(member, how, now)
    }
}

impl Dialect for PeersDialect {
    fn facts(&mut self) -> &mut Vec<Fact> {
        &mut self.facts
    }

    fn show(&mut self, guest: &Person, _: Now) -> Result<Vec<Change>, Refusal> {
        let mut changes = Vec::from_iter(self.peers.add(&guest.id, None)?);
        if let Some(state) = &guest.state {
            match self.peers.set(&guest.id, state.to_string().as_bytes()) {
                Ok(change) => changes.extend(change),
                Err(refusal) if changes.is_empty() => return Err(refusal),
                // The arrival has happened, and must be told even if the state does not fit.
                Err(_) => {}
            }
        }
        Ok(changes)
    }

    fn hide(&mut self, id: &Arc<str>, how: Departure, _: Now) -> Option<Change> {
        self.peers.remove(id, how)
    }
}
