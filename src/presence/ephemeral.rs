//! Loro's `EphemeralStore`: any member may set any key, and the later timestamp wins.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{
    Arrival, Audience, Board, Change, Now,
    ephemeral_codec::{self as codec, MAX_KEYS, Write},
    notice,
    table::{Entry, Table},
};
use crate::{config::Limits, document::MemberId};

pub(super) struct Ephemeral {
    table: Table,
    nesting: usize,
    authors: Authors,
}

impl Ephemeral {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            table: Table::new(limits.presence_size),
            nesting: limits.nesting,
            authors: Authors::default(),
        }
    }
}

impl Board for Ephemeral {
    fn join(&mut self, member: MemberId, identity: Option<&Arc<str>>) -> Result<Arrival, Refusal> {
        Ok(self.authors.join(member, identity))
    }

    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        self.table.admit(&presence.data)?;
        let writes = codec::decode(&presence.data, self.nesting)?;
        self.table.reserve(writes.iter().map(|write| (write.key, write.value)), now.instant)?;

        let accept = |write: Write<'_>| {
            let Write { key, value, unix_millis } = write;
            if self.table.get(key).is_some_and(|known| known.clock >= unix_millis) {
                return None;
            }
            let slot = self.table.set(key, unix_millis, value, Some(from), now.instant);
            let presence = self.authors.sign(&[write], Some(from));
            Some(Change::latest(slot, presence, Audience::Besides(from)))
        };
        Ok(writes.into_iter().filter_map(accept).collect())
    }

    /// Each client picks its own timeout, so a key is offered for as long as its writer is here.
    fn current(&mut self, _: MemberId, now: Now) -> Vec<Notice> {
        self.authors
            .listing(&self.table, |entry| entry.writer.is_some() || entry.is_fresh(now.instant))
    }

    /// Keys are left to expire. A deletion would beat the keys that the same client uploads when
    /// it reconnects, and some bindings write their user's name only once.
    fn leave(&mut self, member: MemberId, _: Departure, _: Now) -> Vec<Change> {
        self.table.disown(member);
        self.authors.leave(member);
        Vec::new()
    }
}

/// The identities of the members that have one, so that each entry can be sent in its writer's name.
#[derive(Default)]
pub(crate) struct Authors(HashMap<MemberId, Arc<str>>);

impl Authors {
    pub(crate) fn join(&mut self, member: MemberId, identity: Option<&Arc<str>>) -> Arrival {
        self.0.extend(identity.map(|identity| (member, Arc::clone(identity))));
        Arrival::default()
    }

    pub(crate) fn leave(&mut self, member: MemberId) {
        self.0.remove(&member);
    }

    pub(crate) fn sign(&self, writes: &[Write<'_>], writer: Option<MemberId>) -> Presence {
        let mut presence = Presence::new(codec::encode(writes));
        presence.key = writer.and_then(|writer| self.0.get(&writer)).cloned();
        presence
    }

    /// The chosen entries of a table, in as few updates as can hold them and name their writers.
    pub(crate) fn listing(&self, table: &Table, is_chosen: impl Fn(&Entry) -> bool) -> Vec<Notice> {
        let mut by_author: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (key, entry) in table.iter().filter(|(_, entry)| is_chosen(entry)) {
            let write = Write { key, value: entry.value.as_deref(), unix_millis: entry.clock };
            by_author
                .entry(entry.writer.filter(|it| self.0.contains_key(it)))
                .or_default()
                .push(write);
        }
        let updates = by_author.iter().flat_map(|(&author, writes)| {
            writes.chunks(MAX_KEYS).map(move |some| self.sign(some, author))
        });
        updates.map(notice).collect()
    }
}
