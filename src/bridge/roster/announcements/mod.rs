//! The roster as Automerge's broadcasts. Natives hear each other on the event lane; this board
//! only listens in, and speaks for the guests. A native's key is its peer id, or its user id.

mod shape;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use serde_json::{Map, Value};
use syncmux_bus::{Departure, Notice, Presence, Refusal, Shared};

use super::{Dialect, Fact, ORIGINAL_FIELD, Person};
use crate::{
    bridge::{OwnStream, json},
    config::{Limits, PresenceShape},
    connection::{Delivery, Slot},
    document::MemberId,
    presence::{
        Arrival, Audience, Board, Change, Now,
        table::{Entry, Table},
    },
};
use shape::Said;

/// Stock clients send something every 15 s, and give up on a peer after 45 to 60 s.
const SILENCE: Duration = Duration::from_secs(45);

/// How many fields that a guest no longer has are still unset with each of its snapshots. A slow
/// reader gets only the latest one, so each must undo all the earlier ones.
const REMOVED_FIELDS: usize = 64;

/// The sender of a heartbeat that is from nobody. Hearing a stranger, a client sends its state.
const STRANGER: &str = "syncmux";

pub(super) struct Announcements {
    shape: PresenceShape,
    /// The natives' states as JSON.
    natives: Table,
    guests: BTreeMap<Arc<str>, Guest>,
    /// The members that have been shown all guests since the last renewal.
    greeted: HashSet<MemberId>,
    /// A member that is back after losing its connection, and does not know that it was missed.
    returning: Option<MemberId>,
    prompt_slot: Slot,
    stream: OwnStream,
    facts: Vec<Fact>,
}

struct Guest {
    /// For its state, and for its heartbeats, which must not replace a state.
    slots: [Slot; 2],
    event: Bytes,
    fields: Vec<String>,
    removed: Vec<String>,
}

pub(super) fn is_announcement(shape: PresenceShape, event: &[u8]) -> bool {
    shape::read(shape, event).is_some()
}

impl Announcements {
    pub(super) fn new(shape: PresenceShape, limits: &Limits) -> Self {
        let natives = Table::keeping_values(limits.presence_size);
        let (guests, greeted, returning, stream, facts) = Default::default();
        Self {
            shape,
            natives,
            guests,
            greeted,
            returning,
            prompt_slot: Slot::unique(),
            stream,
            facts,
        }
    }

    fn say(&mut self, sender: &str, event: impl Into<Bytes>) -> Notice {
        Notice::Broadcast(Shared::new(self.stream.next(sender.into(), event.into())))
    }

    fn state(&self, key: &str) -> Option<Value> {
        self.natives.get(key.as_bytes())?.value.as_deref().map(json::parse)
    }

    fn set(&mut self, key: &str, state: Value, from: MemberId, now: Now) -> Result<(), Refusal> {
        let text = state.to_string();
        self.natives.reserve([(key, Some(text.as_bytes()))].into_iter(), now.instant)?;
        self.natives.set(key.as_bytes(), 0, Some(text.as_bytes()), Some(from), now.instant);
        self.facts.push(Fact::Here(key.into(), Some(state)));
        Ok(())
    }

    /// A client starts listening some time after it has opened the document, and then announces
    /// itself. That is when it can be told who is here.
    fn greet(&mut self, member: MemberId) -> Vec<Change> {
        let audience = Audience::Only(member);
        let Self { guests, stream, .. } = self;
        let changes = guests.iter().map(|(id, guest)| Change {
            notice: Notice::Broadcast(Shared::new(
                stream.next(Arc::clone(id), guest.event.clone()),
            )),
            delivery: Delivery::Latest(guest.slots[0]),
            audience,
        });
        changes.collect()
    }

    /// Takes natives off the roster, and says the goodbye that their clients did not.
    fn remove(
        &mut self,
        is_chosen: impl Fn(&Entry) -> bool,
        how: Departure,
        now: Now,
    ) -> Vec<Change> {
        let chosen =
            self.natives.iter().filter(|(_, entry)| entry.value.is_some() && is_chosen(entry));
        let keys: Vec<Arc<str>> =
            chosen.map(|(key, _)| String::from_utf8_lossy(key).into()).collect();
        let goodbyes = keys.into_iter().map(|key| {
            self.natives.set(key.as_bytes(), 0, None, None, now.instant);
            let notice = self.say(&key, shape::goodbye(self.shape, &key));
            self.facts.push(Fact::Gone(key, how));
            Change { notice, delivery: Delivery::Push, audience: Audience::All }
        });
        goodbyes.collect()
    }
}

impl Board for Announcements {
    fn join(&mut self, member: MemberId, identity: Option<&Arc<str>>) -> Result<Arrival, Refusal> {
        let known = identity.and_then(|id| self.natives.get(id.as_bytes()));
        let was_here =
            self.shape == PresenceShape::Presence && known.is_some_and(|at| at.writer.is_none());
        self.returning = was_here.then_some(member);
        Ok(Arrival::default())
    }

    fn post(
        &mut self,
        from: MemberId,
        presence: &Presence,
        now: Now,
    ) -> Result<Vec<Change>, Refusal> {
        let (Some(sender), Some(said)) = (&presence.key, shape::read(self.shape, &presence.data))
        else {
            return Err(Refusal::invalid("this event is not presence"));
        };
        match (said, self.state(sender)) {
            (Said::State(user, state), _) => {
                let key = user.as_deref().unwrap_or(sender);
                let is_new = self.state(key).is_none();
                self.set(key, state, from, now)?;
                if self.greeted.insert(from) || is_new {
                    return Ok(self.greet(from));
                }
            }
            (Said::Field(name, value), Some(mut state)) => {
                match (state.as_object_mut(), value) {
                    (Some(fields), Some(value)) => _ = fields.insert(name, value),
                    (Some(fields), None) => _ = fields.shift_remove(&name),
                    (None, value) => state = Value::from_iter(value.map(|value| (name, value))),
                }
                self.set(sender, state, from, now)?;
            }
            (Said::Heartbeat, Some(state)) => self.set(sender, state, from, now)?,
            (Said::Goodbye, Some(_)) => {
                self.natives.set(sender.as_bytes(), 0, None, Some(from), now.instant);
                self.facts.push(Fact::Gone(Arc::clone(sender), Departure::Left));
            }
            (Said::Goodbye, None) => {}
            // It announced itself before we were listening.
            (Said::Field(..) | Said::Heartbeat, None) => {
                let notice = self.say(STRANGER, shape::heartbeat());
                let delivery = Delivery::Latest(self.prompt_slot);
                return Ok(vec![Change { notice, delivery, audience: Audience::Only(from) }]);
            }
        }
        Ok(Vec::new())
    }

    fn current(&mut self, to: MemberId, _: Now) -> Vec<Notice> {
        let mut notices: Vec<_> = self.greet(to).into_iter().map(|change| change.notice).collect();
        if self.returning.take() == Some(to) {
            notices.push(self.say(STRANGER, shape::heartbeat()));
        }
        notices
    }

    fn leave(&mut self, member: MemberId, how: Departure, now: Now) -> Vec<Change> {
        self.remove(|entry| entry.writer == Some(member), how, now)
    }
}

impl Dialect for Announcements {
    fn facts(&mut self) -> &mut Vec<Fact> {
        &mut self.facts
    }

    fn show(&mut self, person: &Person, _: Now) -> Result<Vec<Change>, Refusal> {
        let guest = self.guests.entry(Arc::clone(&person.id)).or_insert_with(Guest::new);
        let state = person.state_without(&[]);
        let event = match self.shape {
            PresenceShape::Hooks => shape::pair(&person.id, &state),
            PresenceShape::Presence => guest.snapshot(state),
        };
        let (slot, event) = if self.shape == PresenceShape::Presence && guest.event == event {
            (guest.slots[1], shape::heartbeat().into())
        } else {
            guest.event = event.into();
            (guest.slots[0], guest.event.clone())
        };
        let notice = self.say(&person.id, event);
        Ok(vec![Change { notice, delivery: Delivery::Latest(slot), audience: Audience::All }])
    }

    fn hide(&mut self, id: &Arc<str>, _: Departure, _: Now) -> Option<Change> {
        self.guests.remove(id)?;
        let notice = self.say(id, shape::goodbye(self.shape, id));
        Some(Change { notice, delivery: Delivery::Push, audience: Audience::All })
    }

    fn renew(&mut self, now: Now) -> Vec<Change> {
        self.greeted.clear();
        self.remove(|entry| now.instant >= entry.written + SILENCE, Departure::Lost, now)
    }
}

impl Guest {
    fn new() -> Self {
        let slots = [Slot::unique(), Slot::unique()];
        Self { slots, event: Bytes::new(), fields: Vec::new(), removed: Vec::new() }
    }

    /// `Presence` holds only objects, so any other state goes into a field of one.
    fn snapshot(&mut self, state: Value) -> Vec<u8> {
        let fields = match state {
            Value::Object(fields) => fields,
            other => Map::from_iter([(ORIGINAL_FIELD.to_owned(), other)]),
        };
        self.removed.append(&mut self.fields);
        self.removed.retain(|name| !fields.contains_key(name));
        self.removed.drain(..self.removed.len().saturating_sub(REMOVED_FIELDS));
        self.fields = fields.keys().cloned().collect();
        shape::snapshot(&fields, &self.removed)
    }
}
