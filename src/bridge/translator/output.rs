//! Does to the other replicas what a recording says, as the gateway's own edits.

use syncmux_bus::{Cause, Refusal};

use super::{
    Recording, Side, Translator,
    homes::{self, Place},
    recording::Change,
};
use crate::{
    content::{self, Op, Path, Step, Value},
    document::translatable::{Edit, Root},
};

impl Translator {
    /// Applies a recording to every side but its source.
    pub(super) fn send(
        &mut self,
        recording: &Recording,
        sides: &mut [Side<'_>],
    ) -> Result<(), Refusal> {
        for side in sides.iter_mut().filter(|side| side.crdt != recording.source) {
            // An old root must be empty before one of another kind can be chosen.
            self.vacate(side, self.places_left(side, recording))?;
            let mut edits = Vec::new();
            for (name, change) in &recording.changes {
                edits.extend(match change {
                    Change::Edited(edits) => self.relocated(side, name, edits),
                    Change::Replaced(_) => self.replacement(side, name, recording.assigns),
                });
            }
            if self.apply(side, &edits)? {
                let names = recording.names().cloned().collect();
                self.report.repairs += u64::from(self.align(side, names)?);
            }
        }
        Ok(())
    }

    /// Removes keys and empties roots.
    pub(super) fn vacate(
        &mut self,
        side: &mut Side<'_>,
        places: Vec<(String, Place)>,
    ) -> Result<(), Refusal> {
        let (mut removals, mut roots) = (Vec::new(), Vec::new());
        for (name, place) in places {
            match place {
                Place::Key => removals.push((Path::new(), Op::Remove(name))),
                Place::Root(kind) => roots.push(Root { name, kind }),
            }
        }
        let mut edits = at_root(&side.keys(), removals);
        for root in roots {
            let has = self.read(side, &root);
            edits.extend(at_root(&root, overwrite(&has, &homes::empty(root.kind))));
        }
        // What cannot be emptied is no longer shared, and the next check reports it.
        self.apply(side, &edits).map(drop)
    }

    /// Gives a one-map side the declared roots that it lacks, unless the names hold something else.
    pub(super) fn seed(&mut self, side: &mut Side<'_>) -> Result<(), Refusal> {
        let may_hold = |&(name, kind): &(&str, _)| {
            self.entries().get(name).is_none_or(|value| homes::fits(kind, value))
        };
        let roots: Vec<_> = self.homes.declared().filter(may_hold).collect();
        let updates = side.replica.seed(&roots)?;
        self.derived.extend(updates.into_iter().map(|update| (side.crdt.kind(), update)));
        Ok(())
    }

    /// Where a side has a name of the content. If it has not had it before, that is its root, or a
    /// key if the root cannot be used, or has content of its own that is not to be overwritten.
    pub(super) fn settle(&mut self, side: &mut Side<'_>, name: &str, overwrites: bool) -> Place {
        self.homes.place(side, name).unwrap_or_else(|| {
            let kind = self.homes.expected(name).expect("it has a home");
            let root = side.replica.root_for(name, kind);
            let root = root.filter(|root| overwrites || self.read_filled(side, root).is_none());
            let place = root.map_or(Place::Key, |root| Place::Root(root.kind));
            self.homes.set_place(side.crdt, name, place);
            place
        })
    }

    /// Returns whether the side has gone astray.
    pub(super) fn apply(&mut self, side: &mut Side<'_>, edits: &[Edit]) -> Result<bool, Refusal> {
        if edits.is_empty() {
            return Ok(false);
        }
        let (size, limit) =
            (edits.iter().map(|edit| edit.op.weight()).sum::<usize>(), self.size_limit);
        if size > limit {
            let detail = format!(
                "{size} characters and values to translate would pass {limit} \
                 (limits.translation_size)"
            );
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        let applied = side.replica.apply(edits)?;
        self.report.repairs += applied.repairs;
        self.derived.extend(applied.updates.into_iter().map(|update| (side.crdt.kind(), update)));
        Ok(applied.is_astray)
    }

    /// The places on a side that the names of a recording have moved out of.
    fn places_left(&self, side: &Side<'_>, recording: &Recording) -> Vec<(String, Place)> {
        let left = |(name, change): (&String, &Change)| {
            let Change::Replaced(Some(places)) = change else { return None };
            let old = places.get(&side.crdt).copied().unwrap_or_default();
            let new = self.entries().get(name).and_then(|_| self.homes.place(side, name));
            (new != Some(old)).then(|| (name.clone(), old))
        };
        recording.changes.iter().filter_map(left).collect()
    }

    fn relocated(&mut self, side: &mut Side<'_>, name: &str, edits: &[(Path, Op)]) -> Vec<Edit> {
        let (root, depth) = match self.settle(side, name, false) {
            Place::Key => (side.keys(), 0),
            Place::Root(kind) => (homes::root(name, kind), 1),
        };
        at_root(&root, edits.iter().map(|(path, op)| (path[depth..].to_vec(), op.clone())))
    }

    /// An assignment overwrites whatever the side had under the name, as it did on its own side.
    fn replacement(&mut self, side: &mut Side<'_>, name: &str, is_assignment: bool) -> Vec<Edit> {
        let Some(value) = self.entries().get(name).cloned() else { return Vec::new() };
        match self.settle(side, name, is_assignment) {
            Place::Key => {
                at_root(&side.keys(), [(Path::new(), Op::Set(Step::Key(name.to_owned()), value))])
            }
            Place::Root(kind) => {
                let root = homes::root(name, kind);
                at_root(&root, overwrite(&self.read(side, &root), &value))
            }
        }
    }
}

pub(super) fn at_root(root: &Root, edits: impl IntoIterator<Item = (Path, Op)>) -> Vec<Edit> {
    edits.into_iter().map(|(path, op)| Edit { root: root.clone(), path, op }).collect()
}

/// A root cannot be replaced, so all that is in it is. A diff would reuse its containers for other
/// items, and late edits to those would land on the wrong ones. A text has none, and keeps cursors.
fn overwrite(old: &Value, new: &Value) -> Vec<(Path, Op)> {
    let ops = match (old, new) {
        (Value::Map(old), Value::Map(new)) => {
            let gone = old.keys().filter(|key| !new.contains_key(*key)).cloned().map(Op::Remove);
            gone.chain(new.iter().map(|(key, it)| Op::Set(Step::Key(key.clone()), it.clone())))
                .collect()
        }
        (Value::List(old), Value::List(new)) => {
            let gone = (!old.is_empty()).then_some(Op::Delete(0..old.len()));
            Vec::from_iter(
                gone.into_iter().chain((!new.is_empty()).then(|| Op::Insert(0, new.clone()))),
            )
        }
        _ => return content::diff(old, new),
    };
    ops.into_iter().map(|op| (Path::new(), op)).collect()
}
