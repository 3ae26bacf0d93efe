//! The roster as Yjs awareness. A native's key is `yjs-` and its client id.

use std::{ops::Range, sync::Arc};

use syncmux_bus::{Departure, Notice, Presence, Refusal};

use super::{Dialect, Fact, Person, next_clock};
use crate::{
    bridge::json,
    config::Limits,
    document::MemberId,
    presence::{
        Board, Change, Now,
        awareness::{self, Awareness, State},
        table::{Entry, Table},
    },
};

/// The client ids of guests. Yjs draws its own from below, and yrs from two million times as many.
const GUESTS: Range<u64> = 1 << 32..1 << 33;

/// The CodeMirror and ProseMirror bindings take this for positions in the Yjs document.
const RESERVED_FIELDS: [&str; 1] = ["cursor"];

pub(super) struct AwarenessDialect {
    board: Awareness,
    facts: Vec<Fact>,
}

impl AwarenessDialect {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            board: Awareness::new(Table::keeping_values(limits.presence_size)),
            facts: Vec::new(),
        }
    }

    fn remove(
        &mut self,
        is_chosen: impl Fn(&Entry) -> bool,
        how: Departure,
        now: Now,
    ) -> Vec<Change> {
        let goodbyes = self.board.goodbyes(is_chosen);
        self.facts.extend(goodbyes.iter().map(|state| Fact::Gone(key(state), how)));
        goodbyes.into_iter().map(|state| self.board.accept(state, None, now)).collect()
    }

    fn guest<'a>(&mut self, id: &str, json: Option<&'a [u8]>, now: Now) -> State<'a> {
        let &[a, b, c, d, ..] = blake3::hash(id.as_bytes()).as_bytes();
        let client = GUESTS.start + u64::from(u32::from_le_bytes([a, b, c, d]));
        let state = State { client, clock: 0, json };
        let known = self.board.table().get(&state.key()).map(|entry| entry.clock);
        State { clock: next_clock(known, now), ..state }
    }
}

impl Board for AwarenessDialect {
    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        let table = self.board.table();
        table.admit(&presence.data)?;
        let mut states = awareness::decode(&presence.data)?;
        states.retain(|state| !GUESTS.contains(&state.client));
        // A removal from anyone else means that the client has timed out over there.
        let is_own =
            |state: &State<'_>| table.get(&state.key()).is_some_and(|at| at.writer == Some(from));
        let how = if states.iter().any(is_own) { Departure::Left } else { Departure::Lost };

        let (accepted, changes) = self.board.apply(from, states, now)?;
        self.facts.extend(accepted.iter().map(|state| match state.json {
            Some(text) => Fact::Here(key(state), Some(json::parse(text))),
            None => Fact::Gone(key(state), how),
        }));
        Ok(changes)
    }

    /// A client that reconnects has dropped everyone's state but kept the clocks, and ignores a
    /// state whose clock has not risen. The guests' clocks are ours to raise.
    fn current(&mut self, to: MemberId, now: Now) -> Vec<Notice> {
        self.board.table().raise_clocks(|entry| entry.writer.is_none() && entry.value.is_some());
        self.board.current(to, now)
    }

    fn leave(&mut self, member: MemberId, how: Departure, now: Now) -> Vec<Change> {
        self.remove(|entry| entry.writer == Some(member), how, now)
    }
}

impl Dialect for AwarenessDialect {
    fn facts(&mut self) -> &mut Vec<Fact> {
        &mut self.facts
    }

    fn show(&mut self, guest: &Person, now: Now) -> Result<Vec<Change>, Refusal> {
        let text = guest.state_without(&RESERVED_FIELDS).to_string();
        let state = self.guest(&guest.id, Some(text.as_bytes()), now);
        self.board.table().reserve([(state.key(), state.json)].into_iter(), now.instant)?;
        Ok(vec![self.board.accept(state, None, now)])
    }

    fn hide(&mut self, id: &Arc<str>, _: Departure, now: Now) -> Option<Change> {
        let state = self.guest(id, None, now);
        self.board.table().get(&state.key())?;
        Some(self.board.accept(state, None, now))
    }

    /// A live client renews its own state.
    fn renew(&mut self, now: Now) -> Vec<Change> {
        self.remove(
            |entry| entry.writer.is_some() && !entry.is_fresh(now.instant),
            Departure::Lost,
            now,
        )
    }
}

fn key(state: &State<'_>) -> Arc<str> {
    format!("yjs-{}", state.client).into()
}
