//! One roster for all protocols.
//!
//! Each presence format has a [`Dialect`]: a board on which its own members, the *natives*, post
//! as they would in any room, and on which everyone else is shown as a *guest*. A dialect knows a
//! guest's entry by its key alone and ignores it when a client sends it back, so nothing loops.

mod announcements;
mod awareness;
mod ephemeral;
mod peers;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Map, Value};
use syncmux_bus::{Departure, PresenceKind, Refusal};

use crate::{
    config::{Limits, PresenceShape},
    presence::{Board, Change, Now},
};

/// A third of the shortest time after which stock clients forget a state.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(10);

/// A longer native key is cut to this to make an id.
const ID_BYTES: usize = 256;

/// Holds the whole of a state that could not be shown as it is.
const ORIGINAL_FIELD: &str = "syncmux";

/// A way of sending presence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Presence(PresenceKind),
    /// CBOR events of a known shape, for clients that have no presence lane.
    Announcements,
}

pub(crate) struct Roster {
    shape: PresenceShape,
    /// When the gateway started.
    started: Now,
    /// Each is opened by the first member that speaks it.
    dialects: Vec<(Format, Box<dyn Dialect>)>,
    /// By the index of their dialect and their key in it.
    people: BTreeMap<(usize, Arc<str>), Person>,
    ids: HashSet<Arc<str>>,
    next_renewal: Instant,
}

struct Person {
    /// The native key, made unique in the room.
    id: Arc<str>,
    state: Option<Value>,
}

trait Dialect: Board {
    /// What has happened to the natives since the last call.
    fn facts(&mut self) -> &mut Vec<Fact>;

    /// Shows a guest, or shows it again so that it does not expire.
    fn show(&mut self, guest: &Person, now: Now) -> Result<Vec<Change>, Refusal>;

    fn hide(&mut self, id: &Arc<str>, how: Departure, now: Now) -> Option<Change>;

    /// Expires the natives that have fallen silent, and keeps the others from expiring.
    fn renew(&mut self, _now: Now) -> Vec<Change> {
        Vec::new()
    }
}

/// News of a native, by its key.
enum Fact {
    Here(Arc<str>, Option<Value>),
    Gone(Arc<str>, Departure),
}

impl Roster {
    pub(crate) fn new(shape: PresenceShape, started: Now) -> Self {
        let (dialects, people, ids) = Default::default();
        Self {
            shape,
            started,
            dialects,
            people,
            ids,
            next_renewal: Instant::now() + RENEWAL_INTERVAL,
        }
    }

    /// Opens the dialect of `format`, if it has one, with everyone who is here as its guests.
    pub(crate) fn open(&mut self, format: Format, limits: &Limits, now: Now) {
        if self.board(format).is_some() {
            return;
        }
        let mut dialect: Box<dyn Dialect> = match format {
            Format::Presence(PresenceKind::Json) => Box::new(peers::PeersDialect::new(limits)),
            Format::Presence(PresenceKind::Awareness) => {
                Box::new(awareness::AwarenessDialect::new(limits))
            }
            Format::Presence(PresenceKind::Ephemeral) => {
                Box::new(ephemeral::EphemeralDialect::new(limits, self.started))
            }
            Format::Announcements => {
                Box::new(announcements::Announcements::new(self.shape, limits))
            }
            Format::Presence(_) => return,
        };
        // Nobody speaks it yet, so there is nobody to tell.
        self.people.values().for_each(|guest| drop(show(dialect.as_mut(), guest, now)));
        self.dialects.push((format, dialect));
    }

    pub(crate) fn board(&mut self, format: Format) -> Option<&mut dyn Board> {
        let (_, dialect) = self.dialects.iter_mut().find(|(known, _)| *known == format)?;
        Some(dialect.as_mut())
    }

    /// Whether a CBOR event belongs on the board of [`Format::Announcements`].
    pub(crate) fn is_announcement(&self, event: &[u8]) -> bool {
        announcements::is_announcement(self.shape, event)
    }

    /// Shows what has happened on each board on all the others.
    pub(crate) fn spread(&mut self, now: Now) -> Vec<(Format, Change)> {
        let mut changes = Vec::new();
        for home in 0..self.dialects.len() {
            for fact in std::mem::take(self.dialects[home].1.facts()) {
                self.take_in(home, fact, now, &mut changes);
            }
        }
        changes
    }

    pub(crate) fn next_renewal(&self) -> Instant {
        self.next_renewal
    }

    /// Does nothing before [`Self::next_renewal`].
    pub(crate) fn renew(&mut self, now: Now) -> Vec<(Format, Change)> {
        let mut changes = Vec::new();
        if now.instant < self.next_renewal {
            return changes;
        }
        self.next_renewal = now.instant + RENEWAL_INTERVAL;
        for (format, dialect) in &mut self.dialects {
            changes.extend(dialect.renew(now).into_iter().map(|change| (*format, change)));
        }
        changes.extend(self.spread(now));
        for ((home, _), person) in &self.people {
            abroad(&mut self.dialects, *home, &mut changes, |dialect| show(dialect, person, now));
        }
        changes
    }

    fn take_in(&mut self, home: usize, fact: Fact, now: Now, changes: &mut Vec<(Format, Change)>) {
        let Self { dialects, people, ids, .. } = self;
        match fact {
            Fact::Here(key, state) => {
                let place = (home, key);
                let id = match people.get(&place) {
                    Some(known) if known.state == state => return,
                    Some(known) => Arc::clone(&known.id),
                    None => claim_id(ids, &place.1),
                };
                let person = Person { id, state };
                abroad(dialects, home, changes, |dialect| show(dialect, &person, now));
                people.insert(place, person);
            }
            Fact::Gone(key, how) => {
                let Some(Person { id, .. }) = people.remove(&(home, key)) else { return };
                ids.remove(&id);
                abroad(dialects, home, changes, |dialect| {
                    Vec::from_iter(dialect.hide(&id, how, now))
                });
            }
        }
    }
}

impl Person {
    /// The state for a format that has no "none yet", with the fields that its stock editor
    /// bindings would choke on taken out. The whole state is then under [`ORIGINAL_FIELD`].
    fn state_without(&self, reserved: &[&str]) -> Value {
        let Some(state) = self.state.as_ref().filter(|state| !state.is_null()) else {
            return Map::new().into();
        };
        let Value::Object(fields) = state else { return state.clone() };
        // To an editor binding null is no cursor. To a sort it is no id.
        let clashes = |(name, value): &(&String, &Value)| {
            reserved.contains(&name.as_str()) && (!value.is_null() || *name == "sessionId")
        };
        let kept = fields.iter().filter(|field| !clashes(field));
        let mut shown: Map<_, _> =
            kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        if shown.len() < fields.len() {
            shown.insert(ORIGINAL_FIELD.to_owned(), state.clone());
        }
        shown.into()
    }
}

/// Runs `act` on every dialect but the one at `home`.
fn abroad(
    dialects: &mut [(Format, Box<dyn Dialect>)],
    home: usize,
    changes: &mut Vec<(Format, Change)>,
    act: impl Fn(&mut dyn Dialect) -> Vec<Change>,
) {
    for (_, (format, dialect)) in
        dialects.iter_mut().enumerate().filter(|(index, _)| *index != home)
    {
        changes.extend(act(dialect.as_mut()).into_iter().map(|change| (*format, change)));
    }
}

/// A guest that does not fit is tried again at the next renewal.
fn show(dialect: &mut dyn Dialect, guest: &Person, now: Now) -> Vec<Change> {
    dialect.show(guest, now).unwrap_or_else(|why| {
        tracing::debug!(id = ?guest.id, cause = ?why.detail, "cannot show a bridged member");
        Vec::new()
    })
}

fn claim_id(ids: &mut HashSet<Arc<str>>, key: &str) -> Arc<str> {
    let key = &key[..key.floor_char_boundary(ID_BYTES)];
    let numbered = (2u64..).map(|number| format!("{key}~{number}").into());
    let mut candidates = std::iter::once(Arc::from(key)).chain(numbered);
    let id = candidates.find(|id: &Arc<str>| !id.is_empty() && !ids.contains(id));
    let id = id.expect("there are fewer ids than numbers");
    ids.insert(Arc::clone(&id));
    id
}

/// A clock for a guest's entry. It follows the time of day, because clients remember clocks across
/// our restarts, and it always rises.
fn next_clock(known: Option<i64>, now: Now) -> i64 {
    known.map_or(0, |known| known.saturating_add(1)).max(now.unix_millis)
}
