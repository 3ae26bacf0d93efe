//! A roster of named peers, each with one JSON state. Peers are on it for as long as they are in
//! the room, and hear reliably who comes and goes.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use bytes::Bytes;
use syncmux_bus::{Cause, Departure, Notice, Presence, Refusal, Shared};

use super::{
    Arrival, Audience, Board, Change, Now,
    table::{full, size_of},
};
use crate::{
    config::Limits,
    connection::{Delivery, Slot},
    document::MemberId,
};

pub(crate) struct Peers {
    peers: BTreeMap<Arc<str>, Peer>,
    ids: HashMap<MemberId, Arc<str>>,
    size: usize,
    size_limit: usize,
}

struct Peer {
    slot: Slot,
    /// `None` for someone whom the gateway speaks for.
    member: Option<MemberId>,
    state: Option<Bytes>,
}

impl Peers {
    pub(crate) fn new(limits: &Limits) -> Self {
        let (peers, ids, size) = Default::default();
        Self { peers, ids, size, size_limit: limits.presence_size }
    }

    pub(crate) fn id_of(&self, member: MemberId) -> Option<&Arc<str>> {
        self.ids.get(&member)
    }

    /// Adds someone, unless the roster has the id already.
    pub(crate) fn add(
        &mut self,
        id: &Arc<str>,
        member: Option<MemberId>,
    ) -> Result<Option<Change>, Refusal> {
        if self.peers.contains_key(id) {
            return Ok(None);
        }
        self.resize(0, size_of(id.as_bytes(), None))?;
        self.peers.insert(Arc::clone(id), Peer { slot: Slot::unique(), member, state: None });
        Ok(Some(reliably(Notice::Arrived(Shared::new(Arc::clone(id))))))
    }

    /// Sets the state of someone on the roster.
    pub(crate) fn set(&mut self, id: &Arc<str>, state: &[u8]) -> Result<Option<Change>, Refusal> {
        let Some(peer) = self.peers.get(id) else { return Ok(None) };
        // A member may repeat its state on purpose, to make up for a lost datagram.
        if peer.member.is_none() && peer.state.as_deref() == Some(state) {
            return Ok(None);
        }
        let (slot, member) = (peer.slot, peer.member);
        self.resize(peer.state.as_ref().map_or(0, Bytes::len), state.len())?;
        // A copy, because a slice of a frame keeps the socket's whole buffer alive.
        let state = Bytes::copy_from_slice(state);
        self.peers.insert(Arc::clone(id), Peer { slot, member, state: Some(state.clone()) });
        let presence = Presence::keyed(Arc::clone(id), None, state);
        Ok(Some(Change::latest(slot, presence, member.map_or(Audience::All, Audience::Besides))))
    }

    pub(crate) fn remove(&mut self, id: &str, how: Departure) -> Option<Change> {
        let (id, peer) = self.peers.remove_entry(id)?;
        self.size -= size_of(id.as_bytes(), peer.state.as_deref());
        Some(reliably(Notice::Departed(Shared::new((id, how)))))
    }

    fn resize(&mut self, from: usize, to: usize) -> Result<(), Refusal> {
        let size = Some(self.size - from + to).filter(|&size| size <= self.size_limit);
        self.size = size.ok_or_else(|| full(self.size_limit))?;
        Ok(())
    }
}

impl Board for Peers {
    fn join(&mut self, member: MemberId, identity: Option<&Arc<str>>) -> Result<Arrival, Refusal> {
        let id = identity.ok_or_else(|| Refusal::invalid("a peer needs an id"))?;
        let arrival = match self.peers.get_mut(id).map(|peer| &mut peer.member) {
            None => {
                Arrival { supersedes: None, changes: Vec::from_iter(self.add(id, Some(member))?) }
            }
            // The others see no leave and no join, and the state stays until it is replaced.
            Some(Some(older)) => {
                self.ids.remove(older);
                Arrival { supersedes: Some(std::mem::replace(older, member)), changes: Vec::new() }
            }
            Some(None) => {
                return Err(Refusal::new(
                    Cause::Forbidden,
                    "a member of another protocol has this id",
                ));
            }
        };
        self.ids.insert(member, Arc::clone(id));
        Ok(arrival)
    }

    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        _: Now,
    ) -> Result<Vec<Change>, Refusal> {
        let id = self.id_of(from).cloned().ok_or_else(|| Refusal::invalid("not on the roster"))?;
        Ok(Vec::from_iter(self.set(&id, &presence.data)?))
    }

    fn current(&mut self, to: MemberId, _: Now) -> Vec<Notice> {
        let others = self.peers.iter().filter(|(_, peer)| peer.member != Some(to));
        vec![Notice::Roster(
            others.map(|(id, peer)| (Arc::clone(id), peer.state.clone())).collect(),
        )]
    }

    fn leave(&mut self, member: MemberId, how: Departure, _: Now) -> Vec<Change> {
        Vec::from_iter(self.ids.remove(&member).and_then(|id| self.remove(&id, how)))
    }
}

fn reliably(notice: Notice) -> Change {
    Change { notice, delivery: Delivery::Push, audience: Audience::All }
}
