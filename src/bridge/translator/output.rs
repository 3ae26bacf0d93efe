//! From the translator's content to a replica, as the gateway's own edits.

use std::collections::{BTreeMap, HashMap};

use syncmux_bus::{Cause, Refusal};

use super::{Home, Recording, Side, Translator, empty, homes, intake::Survey};
use crate::{
    config::Crdt,
    content::{self, Op, Step, Value},
    document::translatable::{Edit, Kind, Root},
};

/// How often a replica is sent the difference before the translator gives up on it. Once is enough
/// unless its library has a surprise.
const ATTEMPTS: usize = 3;

impl Translator {
    /// Applies a recording to every side but its source.
    pub(super) fn send(
        &mut self,
        source: Crdt,
        recording: &Recording,
        sides: &mut [Side<'_>],
    ) -> Result<(), Refusal> {
        let mut is_astray = Vec::new();
        for side in sides.iter_mut() {
            if side.replica.is_one_map() && !self.unseeded.is_empty() {
                self.seed(side)?;
            }
            let mut reshaped = recording.reshaped.clone();
            let edits = if side.crdt == source {
                Vec::new()
            } else {
                self.locate(side, recording, &mut reshaped)
            };
            is_astray.push(!edits.is_empty() && self.apply(side, &edits)?);
            if !side.replica.is_one_map() {
                self.reshape(side, &reshaped)?;
            }
        }
        for (side, _) in sides.iter_mut().zip(is_astray).filter(|&(_, is_astray)| is_astray) {
            self.report.repairs += u64::from(self.align_all(side)?);
        }
        // A declared root that was just deleted comes back empty.
        self.declare();
        let mut one_map = sides.iter_mut().filter(|side| side.replica.is_one_map());
        one_map.try_for_each(|side| if self.unseeded.is_empty() { Ok(()) } else { self.seed(side) })
    }

    /// Gives a side all of the content. If it is among the `outvoted`, what it has instead goes.
    pub(super) fn fill(
        &mut self,
        side: &mut Side<'_>,
        outvoted: &[(Crdt, Survey)],
    ) -> Result<(), Refusal> {
        if !self.entries().is_empty() {
            self.declare();
        }
        if side.replica.is_one_map() {
            let Value::Map(has) = side.replica.read(&Root::whole()) else { return Ok(()) };
            let is_as_declared =
                |name: &str, kind| self.homes.get(name).is_some_and(|home| home.kind == kind);
            let lacked = self
                .homes
                .declared()
                .filter(|&(name, kind)| is_as_declared(name, kind) && !has.contains_key(name));
            self.unseeded = lacked.map(|(name, _)| name.to_owned()).collect();
            if !self.unseeded.is_empty() {
                self.seed(side)?;
            }
        } else if let Some((_, has)) = outvoted.iter().find(|(crdt, _)| *crdt == side.crdt) {
            self.reshape(
                side,
                &has.iter().map(|(name, found)| (name.clone(), vec![found.home.clone()])).collect(),
            )?;
        }
        self.align_all(side).map(drop)
    }

    pub(super) fn seed(&mut self, side: &mut Side<'_>) -> Result<(), Refusal> {
        let names = std::mem::take(&mut self.unseeded);
        let roots: Vec<_> =
            self.homes.declared().filter(|(name, _)| names.contains(*name)).collect();
        let updates = side.replica.seed(&roots)?;
        self.derived.extend(updates.into_iter().map(|update| (side.crdt.kind(), update)));
        Ok(())
    }

    /// Makes all of a side the same as the content. Returns whether anything had to change.
    pub(super) fn align_all(&mut self, side: &mut Side<'_>) -> Result<bool, Refusal> {
        if side.replica.is_one_map() {
            let wanted = self.content.clone();
            return self.converge(side, &Root::whole(), |_| wanted);
        }
        self.align(side, self.entries().keys().cloned().collect(), Vec::new())
    }

    /// The recording's edits by this side's roots. Names whose place has just changed are added to
    /// `reshaped`, and the edits of all those are left out.
    fn locate(
        &mut self,
        side: &mut Side<'_>,
        recording: &Recording,
        reshaped: &mut BTreeMap<String, Vec<Option<Home>>>,
    ) -> Vec<Edit> {
        let mut places = HashMap::new();
        let locate = |(path, op): &(Vec<Step>, Op)| {
            let edit =
                |root, path: &[Step]| Some(Edit { root, path: path.to_vec(), op: op.clone() });
            let name = match (path.first(), op) {
                _ if side.replica.is_one_map() => return edit(Root::whole(), path),
                (Some(Step::Key(name)), _)
                | (None, Op::Set(Step::Key(name), _) | Op::Remove(name)) => name,
                _ => unreachable!("it has been applied to the top-level map"),
            };
            if reshaped.contains_key(name) {
                return None;
            }
            match places.entry(name.clone()).or_insert_with(|| self.homes.place(side, name)) {
                (_, true) => reshaped.insert(name.clone(), Vec::new()).and(None),
                (Some(root), _) => edit(root.clone(), &path[1..]),
                (None, _) => edit(homes::scalars(), path),
            }
        };
        recording.edits.iter().filter_map(locate).collect()
    }

    /// Empties the places that names have left, and fills those that they have now.
    fn reshape(
        &mut self,
        side: &mut Side<'_>,
        reshaped: &BTreeMap<String, Vec<Option<Home>>>,
    ) -> Result<(), Refusal> {
        let mut unkeyed = Vec::new();
        for (name, old_homes) in reshaped {
            for old in old_homes {
                let new = self.homes.get(name).and_then(|home| home.root(side, name));
                match old.as_ref().and_then(|home| home.root(side, name)) {
                    Some(root) if Some(&root) != new.as_ref() => {
                        _ = self.converge(side, &root, |_| empty(root.kind))?
                    }
                    Some(_) => {}
                    None => unkeyed.push(name.clone()),
                }
            }
        }
        let names =
            reshaped.keys().filter(|name| self.entries().contains_key(*name)).cloned().collect();
        self.align(side, names, unkeyed).map(drop)
    }

    /// Makes these names the same as in the content, and takes the `unkeyed` ones out of `_root`
    /// unless they belong there.
    fn align(
        &mut self,
        side: &mut Side<'_>,
        names: Vec<String>,
        unkeyed: Vec<String>,
    ) -> Result<bool, Refusal> {
        let (mut has_changed, mut keyed) = (false, Vec::new());
        for name in names {
            let wanted = self.entries()[&name].clone();
            let Some(root) = self.homes.place(side, &name).0 else {
                keyed.push((name, wanted));
                continue;
            };
            match self.converge(side, &root, |_| wanted.clone()) {
                // Not every float can be reached from another by adding one.
                Err(_) if root.kind == Kind::Counter => {
                    self.converge(side, &root, |_| empty(root.kind))?;
                    self.homes.displace(&name, side.crdt);
                    keyed.push((name, wanted));
                }
                changed => has_changed |= changed?,
            }
        }
        if keyed.is_empty() && unkeyed.is_empty() {
            return Ok(has_changed);
        }
        let rekey = |has: &Value| {
            let mut entries =
                if let Value::Map(entries) = has { entries.clone() } else { Default::default() };
            unkeyed.iter().for_each(|name| _ = entries.remove(name));
            entries.extend(keyed);
            Value::Map(entries)
        };
        Ok(self.converge(side, &homes::scalars(), rekey)? || has_changed)
    }

    /// Edits a root until it reads as what `wanted` makes of it. Returns whether it had to.
    fn converge(
        &mut self,
        side: &mut Side<'_>,
        root: &Root,
        wanted: impl FnOnce(&Value) -> Value,
    ) -> Result<bool, Refusal> {
        let mut has = self.read(side, root);
        let wanted = wanted(&has);
        for attempt in 0..=ATTEMPTS {
            let edits = content::diff(&has, &wanted).into_iter().map(|(path, op)| Edit {
                root: root.clone(),
                path,
                op,
            });
            let edits: Vec<_> = edits.collect();
            if edits.is_empty() {
                return Ok(attempt > 0);
            }
            if attempt < ATTEMPTS {
                self.apply(side, &edits)?;
                has = self.read(side, root);
            }
        }
        Err(Refusal::invalid(format_args!("the content cannot be written as {}", side.crdt)))
    }

    /// Returns whether the side has gone astray.
    fn apply(&mut self, side: &mut Side<'_>, edits: &[Edit]) -> Result<bool, Refusal> {
        let (size, limit) =
            (edits.iter().map(|edit| edit.op.weight()).sum::<usize>(), self.size_limit);
        if size > limit {
            let detail = format!(
                "{size} characters and values to translate pass limits.translation_size, {limit}"
            );
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        let applied = side.replica.apply(edits)?;
        self.report.repairs += applied.repairs;
        self.derived.extend(applied.updates.into_iter().map(|update| (side.crdt.kind(), update)));
        Ok(applied.is_astray)
    }
}
