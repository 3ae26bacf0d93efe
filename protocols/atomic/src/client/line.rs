//! What both seats of a connection use.

use syncmux_bus::{Cause, ClientContext, Dial, Limits, Permission, Refusal, RoomName};

use super::key::Key;
use crate::{
    codec::Message,
    site::{Site, subject_at},
};

pub(super) struct Line {
    pub(super) origin: String,
    pub(super) key: Option<Key>,
    pub(super) limits: Limits,
    /// How many KEEPALIVEs have yet to be echoed.
    pub(super) probes: usize,
    site: Site,
    last_id: u16,
}

impl Line {
    pub(super) fn new(dial: &Dial, key: Option<Key>) -> Self {
        let origin = dial.origin.trim_end_matches('/').to_owned();
        let site = Site(origin.split_once("://").map(|it| it.1.to_owned()).into_iter().collect());
        Self { origin, key, limits: dial.limits, probes: 0, site, last_id: 0 }
    }

    pub(super) fn subject(&self, room: &RoomName) -> String {
        subject_at(&self.origin, room.as_str())
    }

    /// Whether they are one subject, however each is spelled.
    pub(super) fn is_same(&self, one: &str, other: &str) -> bool {
        one == other || self.site.room(one).is_ok_and(|one| self.site.room(other) == Ok(one))
    }

    /// A server does not say whether an agent may write until it tries.
    pub(super) fn permission(&self) -> Permission {
        if self.key.is_some() { Permission::Write } else { Permission::Read }
    }

    pub(super) fn signer(&self) -> Result<&Key, Refusal> {
        let why = "Atomic's public agent can only read; the route needs a key_file";
        self.key.as_ref().ok_or_else(|| Refusal::new(Cause::Forbidden, why))
    }

    /// Ids wrap to 1, since 0 is none.
    pub(super) fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    pub(super) fn probe(&mut self, cx: &mut ClientContext) {
        self.probes += 1;
        cx.send(Message::Keepalive.encode());
    }
}
