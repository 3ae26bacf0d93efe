//! The roster as a Loro `EphemeralStore`, in which each key is one person.
//!
//! The store has no owners, no heartbeat and no goodbye, so the gateway supplies them: a key
//! belongs to the member that last wrote it, is stamped afresh while that member stays, and is
//! deleted when it goes.
//!
//! A client that reconnects uploads its whole store, other people's keys too. To tell them apart,
//! only the owner ever holds a key under its own stamp: everyone else is sent a later one.
//!
//! A key that a relay brings is owned elsewhere. It keeps its stamp, or it would go round a ring of
//! routes for ever, and it expires here unless it is renewed there.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Instant,
};

use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{Dialect, Fact, Person, next_clock};
use crate::{
    bridge::json,
    config::Limits,
    document::MemberId,
    presence::{
        Arrival, Audience, Board, Change, Now,
        ephemeral::Authors,
        ephemeral_codec::{self as codec, Write},
        table::{LIFETIME, Table},
    },
};

/// Starts the key of every guest.
const GUEST_PREFIX: &str = "syncmux:";

/// The CodeMirror binding decodes the values of keys that end so.
const RESERVED_SUFFIXES: [&str; 2] = ["-cm-cursor", "-cm-user"];

/// The ProseMirror binding decodes the first two as cursors, under whatever key. Atomic's client
/// sorts its roster by the last, and throws unless it is text.
const RESERVED_FIELDS: [&str; 3] = ["anchor", "focus", "sessionId"];

pub(super) struct EphemeralDialect {
    table: Table,
    nesting: usize,
    started: Now,
    authors: Authors,
    natives: BTreeMap<Box<[u8]>, Native>,
    relays: HashSet<MemberId>,
    facts: Vec<Fact>,
}

struct Native {
    owner: MemberId,
    /// The owner's own stamp on its last write.
    written: i64,
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Owned,
    /// It was written before the gateway started, so whoever uploaded it then may hold only a copy.
    Doubtful(Instant),
    /// Its owner went then, and may come back.
    Orphaned(Instant),
    /// A relay brought it then.
    Relayed(Instant),
}

impl EphemeralDialect {
    pub(super) fn new(limits: &Limits, started: Now) -> Self {
        let table = Table::keeping_values(limits.presence_size);
        Self {
            table,
            nesting: limits.nesting,
            started,
            authors: Authors::default(),
            natives: BTreeMap::new(),
            relays: HashSet::new(),
            facts: Vec::new(),
        }
    }

    fn clock(&self, key: &[u8]) -> Option<i64> {
        self.table.get(key).map(|entry| entry.clock)
    }

    /// The owner's writes are measured by its own clock, which ours may be ahead of.
    fn wins(&self, write: &Write<'_>, from: MemberId) -> bool {
        self.clock(write.key).is_none_or(|known| write.unix_millis > known)
            || self.natives.get(write.key).is_some_and(|native| match native.owner == from {
                _ if self.relays.contains(&from)
                    || matches!(native.standing, Standing::Relayed(_)) =>
                {
                    false
                }
                true => write.unix_millis > native.written,
                false => write.unix_millis == native.written,
            })
    }

    fn accept(&mut self, write: Write<'_>, from: MemberId, now: Now) -> Change {
        let (key, is_relayed) =
            (String::from_utf8_lossy(write.key).into(), self.relays.contains(&from));
        if let Some(value) = write.value {
            let is_old = write.unix_millis < self.started.unix_millis
                && !self.natives.contains_key(write.key);
            let standing = match (is_relayed, is_old) {
                (true, _) => Standing::Relayed(now.instant),
                (_, true) => Standing::Doubtful(now.instant),
                _ => Standing::Owned,
            };
            self.natives.insert(
                write.key.into(),
                Native { owner: from, written: write.unix_millis, standing },
            );
            self.facts.push(Fact::Here(key, Some(json::ephemeral::decode(value))));
        } else {
            self.natives.remove(write.key);
            self.facts.push(Fact::Gone(key, Departure::Left));
        }
        let known = self.clock(write.key).unwrap_or(i64::MIN).max(write.unix_millis);
        self.set(
            Write { unix_millis: known.saturating_add((!is_relayed).into()), ..write },
            Some(from),
            now,
        )
    }

    /// Tells everyone but the `owner`.
    fn set(&mut self, write: Write<'_>, owner: Option<MemberId>, now: Now) -> Change {
        let slot = self.table.set(write.key, write.unix_millis, write.value, owner, now.instant);
        let audience = owner.map_or(Audience::All, Audience::Besides);
        Change::latest(slot, self.authors.sign(&[write], owner), audience)
    }

    /// A write of the gateway's own, stamped to win.
    fn overwrite(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        owner: Option<MemberId>,
        now: Now,
    ) -> Change {
        self.set(Write { key, value, unix_millis: next_clock(self.clock(key), now) }, owner, now)
    }

    /// Takes relayed keys off the roster. A deletion would reach their owners.
    fn forget(&mut self, is_chosen: impl Fn(MemberId, Instant) -> bool, now: Now) {
        let is_chosen = |_: &_, it: &mut Native| matches!(it.standing, Standing::Relayed(at) if is_chosen(it.owner, at));
        for (key, native) in self.natives.extract_if(.., is_chosen) {
            self.table.set(&key, native.written, None, None, now.instant);
            self.facts.push(Fact::Gone(String::from_utf8_lossy(&key).into(), Departure::Lost));
        }
    }

    /// Deletes the chosen natives' keys in everyone else's store.
    fn orphan(
        &mut self,
        is_chosen: impl Fn(&Native) -> bool,
        how: Departure,
        now: Now,
    ) -> Vec<Change> {
        let mut keys = Vec::new();
        for (key, native) in self.natives.iter_mut().filter(|(_, native)| is_chosen(native)) {
            native.standing = Standing::Orphaned(now.instant);
            self.facts.push(Fact::Gone(String::from_utf8_lossy(key).into(), how));
            keys.push(key.clone());
        }
        keys.iter().map(|key| self.overwrite(key, None, None, now)).collect()
    }
}

impl Board for EphemeralDialect {
    fn join(&mut self, member: MemberId, identity: Option<&Arc<str>>) -> Result<Arrival, Refusal> {
        Ok(self.authors.join(member, identity))
    }

    fn note_relay(&mut self, member: MemberId) {
        self.relays.insert(member);
    }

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
        let accept = |write| self.wins(&write, from).then(|| self.accept(write, from, now));
        Ok(writes.into_iter().filter_map(accept).collect())
    }

    /// Our own deletions are left out: they would cost a returning client its keys.
    fn current(&mut self, to: MemberId, now: Now) -> Vec<Notice> {
        self.authors.listing(&self.table, |entry| {
            let is_news =
                entry.value.is_some() || (entry.writer.is_some() && entry.is_fresh(now.instant));
            is_news && entry.writer != Some(to)
        })
    }

    fn leave(&mut self, member: MemberId, how: Departure, now: Now) -> Vec<Change> {
        self.authors.leave(member);
        self.relays.remove(&member);
        self.forget(|relay, _| relay == member, now);
        self.orphan(|native| native.owner == member, how, now)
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
        Ok(vec![self.overwrite(&key, Some(&value), None, now)])
    }

    fn hide(&mut self, id: &Arc<str>, _: Departure, now: Now) -> Option<Change> {
        let key = guest_key(id);
        self.table.get(&key)?;
        Some(self.overwrite(&key, None, None, now))
    }

    fn renew(&mut self, now: Now) -> Vec<Change> {
        let is_over = |since: Instant| now.instant >= since + LIFETIME;
        self.forget(|_, brought| is_over(brought), now);
        self.natives
            .retain(|_, native| !matches!(native.standing, Standing::Orphaned(at) if is_over(at)));
        let is_unclaimed =
            |native: &Native| matches!(native.standing, Standing::Doubtful(at) if is_over(at));
        let mut changes = self.orphan(is_unclaimed, Departure::Lost, now);

        let owned = self.natives.iter().filter(|(_, native)| native.standing == Standing::Owned);
        let owned: Vec<_> = owned
            .filter_map(|(key, native)| {
                Some((key.clone(), self.table.get(key)?.value.clone()?, native.owner))
            })
            .collect();
        changes.extend(
            owned
                .iter()
                .map(|(key, value, owner)| self.overwrite(key, Some(value), Some(*owner), now)),
        );
        changes
    }
}

/// An id with a reserved ending gets a colon after it. So does one that ends in a colon, which
/// keeps different ids apart.
fn guest_key(id: &str) -> Vec<u8> {
    let needs_end = RESERVED_SUFFIXES.iter().chain(&[":"]).any(|suffix| id.ends_with(suffix));
    format!("{GUEST_PREFIX}{id}{}", if needs_end { ":" } else { "" }).into_bytes()
}
