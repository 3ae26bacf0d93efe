//! From a replica to the translator's content: which of its edits are to what is shared.

use std::collections::BTreeSet;

use syncmux_bus::Refusal;

use super::{
    Recording, Side, Translator,
    homes::{self, Place},
    survey::Holding,
};
use crate::{
    content::{Misfit, Op, Path, Step, Value},
    document::translatable::{Edit, Kind},
};

/// Places on a side that have been written to, and are not where the content has their name.
type Strays = Vec<(String, Place)>;

impl Translator {
    /// Records what imports have done to a side.
    pub(super) fn take_in(&mut self, side: &mut Side<'_>) -> Result<Recording, Refusal> {
        let (mut recording, mut strays) = (Recording::new(side), Strays::new());
        let mut edits = side.replica.take_edits(&|name| self.homes.expected(name));
        let overrun = self.rescue(side, edits.iter().flatten().map(|edit| &edit.root))?;
        // The root is no longer shared, and whatever the key had has just been overwritten.
        for (root, keys) in overrun.iter().map(|root| (root, side.keys())) {
            let is_under_key = |it: &Edit| it.op.top_key(&it.path) == Some(&root.name);
            let is_void = |it: &Edit| it.root == *root || it.root == keys && is_under_key(it);
            edits.iter_mut().for_each(|edits| edits.retain(|edit| !is_void(edit)));
        }

        let take = |edit| self.take_edit(side, edit, &mut strays, &mut recording);
        let taken = edits.map(|edits| edits.into_iter().try_for_each(take));
        if taken != Some(Ok(())) {
            self.report.repairs += u64::from(taken.is_some());
            strays = self.reread(side, &mut recording)?;
        }
        self.close_plain(&mut recording);
        strays.dedup();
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

    fn in_units(&self, path: &Path, mut op: Op) -> Result<Op, Misfit> {
        if let Op::Splice(range, _) | Op::Mark(range, ..) = &mut op {
            let Value::Text(text) = self.content.at(path)?.bare() else { return Err(Misfit) };
            let start = text.advance(0, range.start)?;
            *range = start..text.advance(start, range.len())?;
        }
        Ok(op)
    }
}
