//! Loro's `EphemeralStore`: any member may set any key, and the later timestamp wins.

use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{
    Audience, Board, Change, Now,
    ephemeral_codec::{self as codec, MAX_KEYS, Write},
    notice,
    table::{Entry, Table},
};
use crate::{config::Limits, document::MemberId};

pub(super) struct Ephemeral {
    table: Table,
    nesting: usize,
}

impl Ephemeral {
    pub(super) fn new(limits: &Limits) -> Self {
        Self { table: Table::new(limits.presence_size), nesting: limits.nesting }
    }
}

impl Board for Ephemeral {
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
            let presence = Presence::new(codec::encode(&[write]));
            Some(Change::latest(slot, presence, Audience::Besides(from)))
        };
        Ok(writes.into_iter().filter_map(accept).collect())
    }

    /// Each client picks its own timeout, so a key is offered for as long as its writer is here.
    fn current(&mut self, _: MemberId, now: Now) -> Vec<Notice> {
        listing(&self.table, |entry| entry.writer.is_some() || entry.is_fresh(now.instant))
    }

    /// Keys are left to expire. A deletion would beat the keys that the same client uploads when
    /// it reconnects, and some bindings write their user's name only once.
    fn leave(&mut self, member: MemberId, _: Departure, _: Now) -> Vec<Change> {
        self.table.disown(member);
        Vec::new()
    }
}

/// The chosen entries of a table, in as few updates as can hold them.
pub(crate) fn listing(table: &Table, is_chosen: impl Fn(&Entry) -> bool) -> Vec<Notice> {
    let chosen = table.iter().filter(|(_, entry)| is_chosen(entry));
    let writes: Vec<_> = chosen
        .map(|(key, entry)| Write { key, value: entry.value.as_deref(), unix_millis: entry.clock })
        .collect();
    writes.chunks(MAX_KEYS).map(|writes| notice(Presence::new(codec::encode(writes)))).collect()
}
