//! What happens when a side writes under a top-level name in another place than the shared one.
//!
//! The first to have content keeps the name. The rest is never overwritten for that: it syncs among
//! its own kind, is reported, and is shared once the name is free.

use syncmux_bus::Refusal;

use super::{
    Recording, Side, Translator,
    homes::{self, Home, Place},
};
use crate::{
    content::{Step, Value},
    document::translatable::{Kind, Root},
};

impl Translator {
    /// Shares what a side has in a place, if its name is free or is that of an empty root.
    pub(super) fn claim(
        &mut self,
        side: &mut Side<'_>,
        name: String,
        place: Place,
        into: &mut Recording,
    ) {
        let (known, held) = (self.homes.place(side, &name), self.entries().get(&name));
        let is_idle = matches!(known, Some(Place::Root(_))) && held.is_some_and(Value::is_empty);
        let is_alike =
            matches!((place, held), (Place::Root(kind), Some(held)) if homes::fits(kind, held));
        match held {
            Some(_) if known == Some(place) => return,
            Some(_) if !is_idle || !is_alike && self.homes.is_declared(&name) => {
                return self.note_clash(side.crdt, name);
            }
            _ => {}
        }

        let (value, home) = match place {
            Place::Key => (self.read_keys(side).remove(&name), None),
            Place::Root(kind) => {
                (self.read_filled(side, &homes::root(&name, kind)), Some(Home::new(kind)))
            }
        };
        let Some(value) = value else { return };
        // Between one kind of list and another, the other sides need not know of the change.
        if is_alike {
            self.record_state(vec![Step::Key(name.clone())], value, into).expect("it is held");
        } else {
            self.replace(&name, Some(value), home, into);
        }
        self.homes.set_place(side.crdt, &name, place);
    }

    /// Where a name is a plain number, a root counter of that name adds to it and takes its place.
    pub(super) fn count_on(
        &mut self,
        side: &mut Side<'_>,
        name: &str,
        recording: &mut Recording,
    ) -> Result<(), Refusal> {
        let number = |value: &Value| match *value {
            Value::Int(integer) => Some(integer as f64),
            Value::Float(float) => Some(float),
            _ => None,
        };
        let plain = self.entries().get(name).filter(|_| self.homes.get(name).is_none());
        let Some(start) = plain.and_then(number) else { return Ok(()) };
        let count = number(&self.read(side, &homes::root(name, Kind::Counter))).unwrap_or(0.0);
        let total = Value::number(start + count);
        self.replace(name, Some(total), Some(Home::new(Kind::Counter)), recording);
        self.homes.set_place(side.crdt, name, Place::Root(Kind::Counter));
        self.vacate(side, vec![(name.to_owned(), Place::Key)])?;
        self.align(side, vec![name.to_owned()]).map(drop)
    }

    /// Puts a name back as a key if one of `roots` has overrun its root and cannot take its place,
    /// as when Yjs clients put list items in a text. Returns the roots that have been given up.
    pub(super) fn rescue<'a>(
        &mut self,
        side: &mut Side<'_>,
        roots: impl Iterator<Item = &'a Root>,
    ) -> Result<Vec<Root>, Refusal> {
        let mut overrun = Vec::new();
        for Root { name, kind: other } in roots {
            if let Some(Place::Root(kind)) = self.homes.place(side, name)
                && kind != *other
                && (matches!(other, Kind::Foreign(_)) || self.homes.is_declared(name))
                && side.replica.root_for(name, kind).is_none()
            {
                self.homes.set_place(side.crdt, name, Place::Key);
                self.align(side, vec![name.clone()])?;
                overrun.push(homes::root(name, kind));
            }
        }
        Ok(overrun)
    }
}
