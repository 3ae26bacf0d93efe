//! From a replica to the translator's content: which of its roots are the shared ones, and what has
//! happened to them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Home, Recording, Side, Translator, empty, homes};
use crate::{
    content::{Misfit, Op, Path, Step, Value},
    document::translatable::{Edit, Kind, Root},
};

const CLASH: &str = "a second root of this name";

/// A side's share of the content, by top-level name.
pub(super) type Survey = BTreeMap<String, Found>;

#[derive(Clone)]
pub(super) struct Found {
    pub(super) home: Option<Home>,
    pub(super) value: Value,
}

/// What a place on one side is to the content.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Shared,
    /// Its name is free, or holds nothing, so whatever is there becomes shared.
    Vacant,
    /// Its name is shared as something else. It syncs only among its own kind.
    Clashing,
}

/// What one import's edits have shown of the side's roots.
#[derive(Default)]
struct Seen {
    places: HashMap<String, Option<Root>>,
    /// Names that have been read whole, so that their other edits are already accounted for.
    adopted: BTreeSet<String>,
}

impl Found {
    /// A root that is empty is the same as none: most CRDTs cannot tell them apart.
    pub(super) fn is_nothing(&self) -> bool {
        self.home.is_some() && self.value.is_empty()
    }
}

impl Translator {
    /// Records what imports have done to a side.
    pub(super) fn take_in(&mut self, side: &mut Side<'_>) -> Recording {
        self.declare();
        let (mut recording, mut seen) = (Recording::default(), Seen::default());
        let edits = side.replica.take_edits(&|name| self.homes.expected(name));
        let take = |edit| self.take_edit(side, edit, &mut seen, &mut recording);
        if edits.ok_or(Misfit).and_then(|edits| edits.into_iter().try_for_each(take)).is_err() {
            self.reread(side, &mut recording);
        }
        self.close_plain(&mut recording);
        recording
    }

    /// Records the difference between the content and all that a side has.
    pub(super) fn reread(&mut self, side: &mut Side<'_>, recording: &mut Recording) {
        let mut survey = self.survey(side);
        let mut edits = Vec::new();
        for name in self.entries().keys().cloned().collect::<Vec<_>>() {
            let (root, has_moved) = if side.replica.is_one_map() {
                (None, false)
            } else {
                self.homes.place(side, &name)
            };
            let (at, home) = (vec![Step::Key(name.clone())], self.homes.get(&name).cloned());
            let is_there = |found: &Found| {
                side.replica.is_one_map()
                    || found.home.as_ref().map(|it| it.kind) == root.as_ref().map(|it| it.kind)
            };
            match (survey.get(&name).filter(|found| is_there(found)).is_some(), &root) {
                _ if has_moved => _ = recording.reshaped.entry(name).or_default(),
                (true, _) => edits.extend(
                    survey.remove(&name).map(|found| (at, Op::Is(found.value), found.home)),
                ),
                (false, Some(root)) => edits.push((at, Op::Is(empty(root.kind)), home)),
                (false, None)
                    if self.unseeded.contains(&name) || recording.reshaped.contains_key(&name) => {}
                (false, None) => {
                    self.report.repairs += 1;
                    edits.push((Path::new(), Op::Remove(name), None));
                }
            }
        }
        self.report.repairs += survey.len() as u64;
        edits.extend(
            survey.into_iter().map(|(name, found)| {
                (Path::new(), Op::Set(Step::Key(name), found.value), found.home)
            }),
        );
        for (path, op, home) in edits {
            self.record(side, path, op, home, recording).expect("it was made from the content");
        }
    }

    /// Reads what a side shares or could share, and reports the rest.
    pub(super) fn survey(&mut self, side: &mut Side<'_>) -> Survey {
        let mut candidates = Vec::new();
        if side.replica.is_one_map() {
            let Value::Map(entries) = self.read(side, &Root::whole()) else { return Survey::new() };
            let found = |(name, value): (String, Value)| {
                let home = self.homes.for_value(&name, &value);
                (name, Found { home, value })
            };
            return entries.into_iter().map(found).collect();
        }
        for root in side.replica.roots(&|name| self.homes.expected(name)) {
            if root == homes::scalars() {
                let Value::Map(entries) = self.read(side, &root) else { continue };
                candidates.extend(entries.into_iter().map(|(name, value)| (name, None, value)));
            } else if self.is_translatable(side, &root) {
                let value = self.read(side, &root);
                candidates.push((root.name.clone(), Some(root), value));
            }
        }

        // Of several with one name, the one at the known home wins, and then the declared kind.
        let mut ranked = Vec::new();
        for (name, root, value) in candidates {
            let is_at_home = self.homes.get(&name).is_some() || self.entries().contains_key(&name);
            let is_at_home =
                is_at_home && self.homes.get(&name).and_then(|home| home.root(side, &name)) == root;
            let is_expected = self.homes.expected(&name) == root.as_ref().map(|root| root.kind);
            let is_barred = !is_at_home && self.is_taken(&name);
            ranked.push(((!is_at_home, !is_expected), is_barred, name, root, value));
        }
        ranked.sort_by_key(|candidate| candidate.0);
        let mut survey = Survey::new();
        for (_, is_barred, name, root, value) in ranked {
            if is_barred || survey.contains_key(&name) {
                self.report.note(side.crdt, &[Step::Key(name)], CLASH);
            } else {
                survey.insert(name, Found { home: root.map(|root| Home::new(root.kind)), value });
            }
        }
        survey
    }

    /// A root's content without what is foreign, which is reported.
    pub(super) fn read(&mut self, side: &mut Side<'_>, root: &Root) -> Value {
        let mut value = side.replica.read(root);
        let is_top = side.replica.is_one_map() || *root == homes::scalars();
        let mut path = Vec::from_iter((!is_top).then(|| Step::Key(root.name.clone())));
        value.domesticate(&mut path, &mut |path, what| self.report.note(side.crdt, path, what));
        value
    }

    fn take_edit(
        &mut self,
        side: &mut Side<'_>,
        edit: Edit,
        seen: &mut Seen,
        recording: &mut Recording,
    ) -> Result<(), Misfit> {
        let Edit { root, mut path, op } = edit;
        if side.replica.is_one_map() {
            return self.record(side, path, op, None, recording);
        }
        let (name, at) = match (root == homes::scalars(), path.first(), &op) {
            (false, ..) => (root.name.clone(), Some(root.clone())),
            (true, Some(Step::Key(name)), _) => (name.clone(), None),
            (true, None, Op::Set(Step::Key(name), _) | Op::Remove(name)) => (name.clone(), None),
            (true, ..) => return Err(Misfit),
        };
        let standing = self.standing(side, &name, at.as_ref(), seen, recording);
        if seen.adopted.contains(&name) && standing == Standing::Shared
            || at.as_ref().is_some_and(|root| !self.is_translatable(side, root))
        {
            return Ok(());
        }
        let home = at.as_ref().map(|root| Home::new(root.kind));
        match standing {
            Standing::Shared => {
                path.splice(..0, at.map(|root| Step::Key(root.name)));
                let op =
                    if side.replica.reports_code_points() { self.in_units(&path, op)? } else { op };
                self.record(side, path, op, home, recording)
            }
            Standing::Vacant => {
                let step = Step::Key(name.clone());
                let value = match (self.read(side, &root), at) {
                    (value, Some(_)) => Some(value).filter(|value| !value.is_empty()),
                    (scalars, None) => scalars.at(std::slice::from_ref(&step)).ok().cloned(),
                };
                let Some(value) = value else { return Ok(()) };
                seen.places.remove(&name);
                seen.adopted.insert(name);
                self.record(side, Path::new(), Op::Set(step, value), home, recording)
            }
            Standing::Clashing => {
                self.report.note(side.crdt, &[Step::Key(name)], CLASH);
                Ok(())
            }
        }
    }

    fn standing(
        &mut self,
        side: &mut Side<'_>,
        name: &str,
        at: Option<&Root>,
        seen: &mut Seen,
        recording: &mut Recording,
    ) -> Standing {
        let place = seen.places.entry(name.to_owned()).or_insert_with(|| {
            let (root, has_moved) = self.homes.place(side, name);
            if has_moved {
                recording.reshaped.entry(name.to_owned()).or_default();
            }
            root
        });
        // A new key of `_root` needs no reading: its edits tell all.
        if place.as_ref() == at {
            Standing::Shared
        } else if self.is_taken(name) {
            Standing::Clashing
        } else {
            Standing::Vacant
        }
    }

    fn is_taken(&self, name: &str) -> bool {
        let is_idle = |value: &Value| {
            value.is_empty() && self.homes.get(name).is_some() && !self.homes.is_declared(name)
        };
        self.entries().get(name).is_some_and(|value| !is_idle(value))
    }

    /// Reports a root that no other CRDT can have.
    fn is_translatable(&mut self, side: &Side<'_>, root: &Root) -> bool {
        let what = match root.kind {
            Kind::Foreign(what) => what,
            _ if homes::is_scalars(&root.name) => CLASH,
            _ => return true,
        };
        self.report.note(side.crdt, &[Step::Key(root.name.clone())], what);
        false
    }

    fn in_units(&self, path: &[Step], mut op: Op) -> Result<Op, Misfit> {
        if let Op::Splice(range, _) | Op::Mark(range, ..) = &mut op {
            let Value::Text(text) = self.content.at(path)?.bare() else { return Err(Misfit) };
            let start = text.advance(0, range.start)?;
            *range = start..text.advance(start, range.len())?;
        }
        Ok(op)
    }
}
