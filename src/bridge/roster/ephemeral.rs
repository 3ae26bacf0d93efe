//! The roster as a Loro `EphemeralStore`, in which each key is one person.
//!
//! The store has no owners, no heartbeat and no goodbye, so the gateway supplies them: a key
//! belongs to the member that last wrote it, is stamped afresh while that member stays, and is
//! deleted when it goes.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use bytes::Bytes;
use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{Dialect, Fact, Person, next_clock};
use crate::{
    bridge::json,
    config::Limits,
    document::MemberId,
    presence::{
        Audience, Board, Change, Now,
        ephemeral::listing,
        ephemeral_codec::{self as codec, Write},
        table::{LIFETIME, Table},
    },
};

/// Starts the key of every guest.
const GUEST_PREFIX: &str = "syncmux:";

/// The CodeMirror binding decodes the values of keys that end so.
const RESERVED_SUFFIXES: [&str; 2] = ["-cm-cursor", "-cm-user"];

/// The ProseMirror binding decodes these as cursors, under whatever key.
const RESERVED_FIELDS: [&str; 2] = ["anchor", "focus"];

pub(super) struct EphemeralDialect {
    table: Table,
    nesting: usize,
    natives: BTreeMap<Box<[u8]>, Native>,
    facts: Vec<Fact>,
}

struct Native {
    owner: MemberId,
    /// The owner's own stamp on its last write. The table's may be ours, and ahead of its clock.
    written: i64,
    /// When the owner went. A reconnecting client uploads the key again, with an old stamp.
    orphaned: Option<Instant>,
}

impl EphemeralDialect {
    pub(super) fn new(limits: &Limits) -> Self {
        let table = Table::keeping_values(limits.presence_size);
        Self { table, nesting: limits.nesting, natives: BTreeMap::new(), facts: Vec::new() }
    }

    fn clock(&self, key: &[u8]) -> Option<i64> {
        self.table.get(key).map(|entry| entry.clock)
    }

    /// The owner of the orphaned keys in an upload, if they all had the same. An upload repeats
    /// other people's keys too, so with two owners there is no telling which has come back.
    fn returning_owner(&self, writes: &[Write<'_>]) -> Option<MemberId> {
        let natives = writes
            .iter()
            .filter(|write| write.value.is_some())
            .filter_map(|write| self.natives.get(write.key));
        let mut owners =
            natives.filter(|native| native.orphaned.is_some()).map(|native| native.owner);
        owners.next().filter(|first| owners.all(|owner| owner == *first))
    }

    fn wins(&self, write: &Write<'_>, from: MemberId, returning: Option<MemberId>) -> bool {
        self.clock(write.key).is_none_or(|known| write.unix_millis > known)
            || self.natives.get(write.key).is_some_and(|native| match native.orphaned {
                None => native.owner == from && write.unix_millis > native.written,
                Some(_) => Some(native.owner) == returning && write.unix_millis >= native.written,
            })
    }

    fn set(
        &mut self,
        write: Write<'_>,
        writer: Option<MemberId>,
        audience: Audience,
        now: Now,
    ) -> Change {
        let slot = self.table.set(write.key, write.unix_millis, write.value, writer, now.instant);
        Change::latest(slot, Presence::new(codec::encode(&[write])), audience)
    }

    /// A write of the gateway's own, stamped to win.
    fn overwrite(&mut self, key: &[u8], value: Option<&[u8]>, now: Now) -> Change {
        let unix_millis = next_clock(self.clock(key), now);
        self.set(Write { key, value, unix_millis }, None, Audience::All, now)
    }
}

impl Board for EphemeralDialect {
    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        self.table.admit(&presence.data)?;
        let mut writes = codec::decode(&presence.data, self.nesting)?;
        writes.retain(|write| !write.key.starts_with(GUEST_PREFIX.as_bytes()));
        self.table.reserve(writes.iter().map(|write| (write.key, write.value)), now.instant)?;

        let returning = self.returning_owner(&writes);
        let mut changes = Vec::new();
        for write in writes {
            if !self.wins(&write, from, returning) {
                continue;
            }
            let key = String::from_utf8_lossy(write.key).into();
            self.facts.push(match write.value {
                Some(value) => Fact::Here(key, Some(json::ephemeral::decode(value))),
                None => Fact::Gone(key, Departure::Left),
            });
            let native = Native { owner: from, written: write.unix_millis, orphaned: None };
            match write.value {
                Some(_) => self.natives.insert(write.key.into(), native),
                None => self.natives.remove(write.key),
            };
            // If we had stamped the key, the write must beat that stamp in every store, its own too.
            let is_behind = self.clock(write.key).is_some_and(|known| known >= write.unix_millis);
            changes.push(if is_behind {
                self.overwrite(write.key, write.value, now)
            } else {
                self.set(write, Some(from), Audience::Besides(from), now)
            });
        }
        Ok(changes)
    }

    /// Our own deletions are left out: they would cost a returning client its keys.
    fn current(&mut self, _: MemberId, now: Now) -> Vec<Notice> {
        listing(&self.table, |at| {
            at.value.is_some() || (at.writer.is_some() && at.is_fresh(now.instant))
        })
    }

    fn leave(&mut self, member: MemberId, how: Departure, now: Now) -> Vec<Change> {
        let mut keys = Vec::new();
        for (key, native) in self.natives.iter_mut().filter(|(_, native)| native.owner == member) {
            native.orphaned = Some(now.instant);
            self.facts.push(Fact::Gone(String::from_utf8_lossy(key).into(), how));
            keys.push(key.clone());
        }
        keys.iter().map(|key| self.overwrite(key, None, now)).collect()
    }
}

impl Dialect for EphemeralDialect {
    fn facts(&mut self) -> &mut Vec<Fact> {
        &mut self.facts
    }

    fn show(&mut self, guest: &Person, now: Now) -> Result<Vec<Change>, Refusal> {
        let key = guest_key(&guest.id);
        let value = json::ephemeral::encode(&guest.state_without(&RESERVED_FIELDS));
        self.table.reserve([(&key, Some(&*value))].into_iter(), now.instant)?;
        Ok(vec![self.overwrite(&key, Some(&value), now)])
    }

    fn hide(&mut self, id: &Arc<str>, _: Departure, now: Now) -> Option<Change> {
        let key = guest_key(id);
        self.table.get(&key)?;
        Some(self.overwrite(&key, None, now))
    }

    fn renew(&mut self, now: Now) -> Vec<Change> {
        self.natives
            .retain(|_, native| native.orphaned.is_none_or(|at| now.instant < at + LIFETIME));
        let live = self
            .natives
            .keys()
            .filter_map(|key| Some((key.clone(), self.table.get(key)?.value.clone()?)));
        let live: Vec<(_, Bytes)> = live.collect();
        live.iter().map(|(key, value)| self.overwrite(key, Some(value), now)).collect()
    }
}

/// An id with a reserved ending gets a colon after it. So does one that ends in a colon, which
/// keeps different ids apart.
fn guest_key(id: &str) -> Vec<u8> {
    let needs_end = RESERVED_SUFFIXES.iter().chain(&[":"]).any(|suffix| id.ends_with(suffix));
    format!("{GUEST_PREFIX}{id}{}", if needs_end { ":" } else { "" }).into_bytes()
}
