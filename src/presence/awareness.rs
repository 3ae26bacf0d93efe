//! Yjs awareness: for each client id a JSON state and a clock that its owner raises.

use serde::de::IgnoredAny;
use syncmux_bus::{
    Departure, Notice, Presence, Refusal,
    wire::{Reader, Writer},
};

use super::{
    Audience, Board, Change, Now, notice,
    table::{Entry, Table},
};
use crate::document::MemberId;

/// JavaScript clients throw on reading a larger id or clock.
const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;

pub(crate) struct Awareness(Table);

/// One client's entry in an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State<'a> {
    pub(crate) client: u64,
    pub(crate) clock: i64,
    /// `None` means that the client has gone.
    pub(crate) json: Option<&'a [u8]>,
}

impl Awareness {
    pub(crate) fn new(table: Table) -> Self {
        Self(table)
    }

    pub(crate) fn table(&mut self) -> &mut Table {
        &mut self.0
    }

    /// Applies the states that a stock client would, and returns them with what members must hear.
    pub(crate) fn apply<'a>(
        &mut self,
        from: MemberId,
        mut states: Vec<State<'a>>,
        now: Now,
    ) -> Result<(Vec<State<'a>>, Vec<Change>), Refusal> {
        self.0.reserve(states.iter().map(|state| (state.key(), state.json)), now.instant)?;
        let mut changes = Vec::new();
        states.retain(|&state| {
            let known = self.0.get(&state.key());
            let (clock, present) =
                known.map_or((0, false), |known| (known.clock, known.value.is_some()));
            let is_news =
                state.clock > clock || (state.clock == clock && state.json.is_none() && present);
            if is_news {
                changes.push(self.accept(state, Some(from), now));
            } else if let Some(gone) = known.filter(|_| state.json.is_some() && !present) {
                // A client does not raise its clock when it reconnects. Told that it has gone, it
                // announces itself again with a higher one.
                let presence = encode(&[State { clock, json: None, ..state }]);
                changes.push(Change::latest(gone.slot, presence, Audience::Only(from)));
            }
            is_news
        });
        Ok((states, changes))
    }

    /// Sets a state whatever its clock. Without a `writer` it is the gateway's own.
    pub(crate) fn accept(
        &mut self,
        state: State<'_>,
        writer: Option<MemberId>,
        now: Now,
    ) -> Change {
        let slot = self.0.set(&state.key(), state.clock, state.json, writer, now.instant);
        Change::latest(slot, encode(&[state]), writer.map_or(Audience::All, Audience::Besides))
    }

    /// The goodbyes of the clients that are present and whose entries are chosen.
    pub(crate) fn goodbyes(&self, is_chosen: impl Fn(&Entry) -> bool) -> Vec<State<'static>> {
        let chosen = self.0.iter().filter(|(_, entry)| entry.value.is_some() && is_chosen(entry));
        let states = chosen.map(|(key, entry)| State::stored(key, entry));
        states.map(|State { client, clock, .. }| State { client, clock, json: None }).collect()
    }
}

impl Board for Awareness {
    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        self.0.admit(&presence.data)?;
        self.apply(from, decode(&presence.data)?, now).map(|(_, changes)| changes)
    }

    fn current(&mut self, _: MemberId, now: Now) -> Vec<Notice> {
        let present =
            self.0.iter().filter(|(_, at)| at.value.is_some() && at.is_fresh(now.instant));
        let states: Vec<_> = present.map(|(key, entry)| State::stored(key, entry)).collect();
        if states.is_empty() { Vec::new() } else { vec![notice(encode(&states))] }
    }

    fn leave(&mut self, member: MemberId, _: Departure, now: Now) -> Vec<Change> {
        let goodbyes = self.goodbyes(|entry| entry.writer == Some(member));
        goodbyes.into_iter().map(|state| self.accept(state, None, now)).collect()
    }
}

impl<'a> State<'a> {
    fn stored(key: &[u8], entry: &'a Entry) -> Self {
        let client = u64::from_be_bytes(key.try_into().expect("keys come from `State::key`"));
        Self { client, clock: entry.clock, json: entry.value.as_deref() }
    }

    pub(crate) fn key(&self) -> [u8; 8] {
        self.client.to_be_bytes()
    }
}

/// Refuses all that would make a stock client throw.
pub(crate) fn decode(update: &[u8]) -> Result<Vec<State<'_>>, Refusal> {
    let read = || {
        let mut reader = Reader::new(update);
        let mut states = Vec::new();
        for _ in 0..reader.count()? {
            let (client, clock, json) = (reader.var_uint()?, reader.var_uint()?, reader.var_str()?);
            // Skipped, not refused: another peer can push an honest client's clock this far.
            if client.max(clock) > MAX_SAFE_INTEGER {
                continue;
            }
            let state: Option<IgnoredAny> = serde_json::from_str(json)
                .map_err(|error| Refusal::invalid(format_args!("a state is not JSON: {error}")))?;
            states.push(State {
                client,
                clock: clock as i64,
                json: state.map(|_| json.as_bytes()),
            });
        }
        reader.finish()?;
        Ok(states)
    };
    read().map_err(|why: Refusal| Refusal::invalid(format_args!("bad awareness update: {why}")))
}

pub(crate) fn encode(states: &[State<'_>]) -> Presence {
    let mut update = Vec::new();
    update.put_var_uint(states.len() as u64);
    for state in states {
        update.put_var_uint(state.client);
        update.put_var_uint(state.clock as u64);
        update.put_var_bytes(state.json.unwrap_or(b"null"));
    }
    Presence::new(update.into())
}
