//! How far each replica of a document has come, by the name of its storage.

use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{Audience, Board, Change, Now, notice, table::Table};
use crate::{config::Limits, document::MemberId};

pub(super) struct Heads(Table);

impl Heads {
    pub(super) fn new(limits: &Limits) -> Self {
        Self(Table::new(limits.presence_size))
    }
}

impl Board for Heads {
    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        let storage = presence.key.clone().ok_or_else(|| Refusal::invalid("heads need a key"))?;
        let (key, heads) = (storage.as_bytes(), Some(&*presence.data));
        let known = self.0.get(key).map(|known| known.clock);
        // Receivers drop heads whose time has not risen, so ours rises even within a millisecond.
        let clock = match presence.clock {
            Some(clock) => {
                i64::try_from(clock).map_err(|_| Refusal::invalid("the time is too late"))?
            }
            None => known.map_or(0, |known| known.saturating_add(1)).max(now.unix_millis),
        };
        if known.is_some_and(|known| known >= clock) {
            return Ok(Vec::new());
        }
        self.0.reserve([(key, heads)].into_iter(), now.instant)?;
        let slot = self.0.set(key, clock, heads, None, now.instant);
        let presence = Presence::keyed(storage, Some(clock as u64), presence.data.clone());
        Ok(vec![Change::latest(slot, presence, Audience::Besides(from))])
    }

    fn current(&mut self, _: MemberId, _: Now) -> Vec<Notice> {
        let all = self.0.iter().map(|(key, entry)| {
            let heads = entry.value.clone().unwrap_or_default();
            Presence::keyed(String::from_utf8_lossy(key).into(), Some(entry.clock as u64), heads)
        });
        all.map(notice).collect()
    }

    /// What a replica has stays true after it has left.
    fn leave(&mut self, _: MemberId, _: Departure, _: Now) -> Vec<Change> {
        Vec::new()
    }
}
