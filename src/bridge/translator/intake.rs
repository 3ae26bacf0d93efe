//! From a replica to the translator's content: which of its edits are to what is shared, and which
//! of its other roots may become so.

use std::collections::BTreeSet;

use syncmux_bus::Refusal;

use super::{
    Recording, Side, Translator,
    homes::{self, Home, Place},
    survey::Holding,
};
use crate::{
    content::{Misfit, Op, Path, Step, Value},
    document::translatable::{Edit, Kind, Root},
};

/// Places on a side that have been written to, and are not where the content has their name.
type Strays = Vec<(String, Place)>;

impl Translator {
    /// Records what imports have done to a side.
    pub(super) fn take_in(&mut self, side: &mut Side<'_>) -> Result<Recording, Refusal> {
        let (mut recording, mut strays) = (Recording::new(side), Strays::new());
        let edits = side.replica.take_edits(&|name| self.homes.expected(name));
        let overrun = self.rescue(side, edits.iter().flatten().map(|edit| &edit.root))?;

        let take = |edit| self.take_edit(side, edit, &mut strays, &mut recording);
        let taken = edits.map(|edits| edits.into_iter().try_for_each(take));
        if taken != Some(Ok(())) {
            self.report.repairs += u64::from(taken.is_some());
            strays = self.reread(side, &mut recording)?;
        }
        self.close_plain(&mut recording);
        strays.dedup();
        strays.retain(|stray| !overrun.contains(stray));
        for (name, place) in strays {
            if place == Place::Root(Kind::Counter) {
                self.count_on(side, &name, &mut recording)?;
            }
            self.claim(side, name, place, &mut recording);
        }
        Ok(recording)
    }

    /// Records where a side differs from the content, though no edit has said so.
    pub(super) fn compare(&mut self, side: &mut Side<'_>) -> Result<Recording, Refusal> {
        let mut recording = Recording::new(side);
        for (name, place) in self.reread(side, &mut recording)? {
            // Only an edit takes a name from a root that is empty: it may be so for a moment only.
            if self.entries().contains_key(&name) {
                self.note_clash(side.crdt, name);
            } else {
                self.claim(side, name, place, &mut recording);
            }
        }
        Ok(recording)
    }

    fn take_edit(
        &mut self,
        side: &Side<'_>,
        Edit { root, mut path, op }: Edit,
        strays: &mut Strays,
        recording: &mut Recording,
    ) -> Result<(), Misfit> {
        let place = if root == side.keys() {
            Place::Key
        } else if self.is_translatable(side.crdt, &root) {
            path.insert(0, Step::Key(root.name));
            Place::Root(root.kind)
        } else {
            return Ok(());
        };
        let name = op.top_key(&path).ok_or(Misfit)?;
        if self.homes.place(side, name) != Some(place) {
            strays.push((name.to_owned(), place));
            return Ok(());
        }
        match op {
            Op::Is(value) => {
                let has_differed = self.record_state(path, value, recording)?;
                // A counter at the root has no other way to say that it has changed.
                self.report.repairs += u64::from(has_differed && root.kind != Kind::Counter);
                Ok(())
            }
            op if side.replica.reports_code_points() => {
                let op = self.in_units(&path, op)?;
                self.record(path, op, recording)
            }
            op => self.record(path, op, recording),
        }
    }

    /// Records the difference between the content and a side's share of it.
    fn reread(
        &mut self,
        side: &mut Side<'_>,
        recording: &mut Recording,
    ) -> Result<Strays, Refusal> {
        const FITS: &str = "the content has the name";
        let roots = side.replica.roots(&|name| self.homes.expected(name));
        self.rescue(side, roots.iter())?;

        let (mut unseen, mut strays) = (BTreeSet::from_iter(self.names()), Strays::new());
        for Holding { name, place, value } in self.survey(side) {
            if self.homes.place(side, &name) != Some(place) {
                strays.push((name, place));
            } else if unseen.remove(&name) {
                self.record_state(vec![Step::Key(name)], value, recording).expect(FITS);
            } else {
                self.assign(name, Some(value), recording);
            }
        }
        for name in unseen {
            if let Some(Place::Root(kind)) = self.homes.place(side, &name) {
                let path = vec![Step::Key(name)];
                self.record_state(path, homes::empty(kind), recording).expect(FITS);
            } else {
                self.assign(name, None, recording);
            }
        }
        self.close_plain(recording);
        Ok(strays)
    }

    /// Shares what a side has in a place, if its name is free or is that of an empty root.
    fn claim(&mut self, side: &mut Side<'_>, name: String, place: Place, into: &mut Recording) {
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
    fn count_on(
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

    /// Puts a name back as a key if one of `roots` is foreign and has overrun its root, as when
    /// Yjs clients put both characters and list items in one. Nobody has deleted what it held.
    /// Returns the places that have been given up.
    fn rescue<'a>(
        &mut self,
        side: &mut Side<'_>,
        roots: impl Iterator<Item = &'a Root>,
    ) -> Result<Strays, Refusal> {
        let mut overrun = Strays::new();
        for Root { name, .. } in roots.filter(|root| matches!(root.kind, Kind::Foreign(_))) {
            if let Some(Place::Root(kind)) = self.homes.place(side, name)
                && !self.entries()[name].is_empty()
                && side.replica.root_for(name, kind).is_none()
            {
                self.homes.set_place(side.crdt, name, Place::Key);
                self.align(side, vec![name.clone()])?;
                overrun.push((name.clone(), Place::Root(kind)));
            }
        }
        Ok(overrun)
    }

    fn in_units(&self, path: &Path, mut op: Op) -> Result<Op, Misfit> {
        if let Op::Splice(range, _) | Op::Mark(range, ..) = &mut op {
            let Value::Text(text) = self.content.at(path)?.bare() else { return Err(Misfit) };
            let start = text.advance(0, range.start)?;
            *range = start..text.advance(start, range.len())?;
        }
        Ok(op)
    }
}
