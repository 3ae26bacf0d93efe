//! Applies a source's edits to the translator's content, and notes them as the others need them.

use std::{collections::BTreeMap, mem, slice};

use super::{
    Side, Translator,
    homes::{Home, Places},
};
use crate::{
    config::Crdt,
    content::{self, Misfit, Op, Path, Step, Value},
};

/// What one side has done to the content.
pub(super) struct Recording {
    pub(super) source: Crdt,
    /// The source is one map, so it assigns to top-level names, and has no plain values.
    pub(super) assigns: bool,
    pub(super) changes: BTreeMap<String, Change>,
    /// A plain value that is being edited inside. It is sent whole, once the edits move on.
    open_plain: Option<Path>,
}

/// What has happened under one top-level name.
pub(super) enum Change {
    /// The paths start with the name.
    Edited(Vec<(Path, Op)>),
    /// It has come, gone or been replaced, and is sent as the content has it in the end. If it was
    /// there before, these were its places.
    Replaced(Option<Places>),
}

impl Recording {
    pub(super) fn new(source: &Side<'_>) -> Self {
        let assigns = source.replica.is_one_map();
        Self { source: source.crdt, assigns, changes: BTreeMap::new(), open_plain: None }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.changes.keys()
    }

    /// Drops all but the replacements, and returns the names that it has dropped.
    pub(super) fn take_edited(&mut self) -> Vec<String> {
        let is_edited = |_: &_, change: &mut _| matches!(change, Change::Edited(_));
        self.changes.extract_if(.., is_edited).map(|(name, _)| name).collect()
    }

    /// For an edit below the top level.
    fn push(&mut self, path: Path, op: Op) {
        let name = op.top_key(&path).expect("it has been applied to the top-level map").to_owned();
        if let Change::Edited(edits) = self.changes.entry(name).or_insert(Change::Edited(vec![])) {
            edits.push((path, op));
        }
    }
}

impl Translator {
    /// Takes one edit, by its path from the top-level map.
    pub(super) fn record(
        &mut self,
        mut path: Path,
        mut op: Op,
        recording: &mut Recording,
    ) -> Result<(), Misfit> {
        let source = recording.source;
        op.domesticate(&mut path, &mut |path, what| self.report.note(source, path, what));
        let plain = self.plain_around(&path);
        if recording.open_plain != plain {
            self.close_plain(recording);
        }
        if plain.is_some() {
            self.content.apply(&path, &op)?;
            recording.open_plain = plain;
            return Ok(());
        }

        let container = self.content.at(&path)?;
        let child = |step: &Step| container.at(slice::from_ref(step));
        match &mut op {
            // It was foreign, or was never there.
            Op::Remove(key) if child(&Step::Key(key.clone())).is_err() => return Ok(()),
            Op::Add(step, amount) => {
                let &Value::Int(count) = child(step)? else { return Err(Misfit) };
                op = Op::Set(step.clone(), Value::Int(count.wrapping_add(*amount)));
            }
            // Where the others have a plain string they must get one again, and likewise for JSON.
            Op::Set(step, new) if recording.assigns => {
                if let Ok(Value::Plain(old)) = child(step)
                    && mem::discriminant(&**old) == mem::discriminant(new)
                {
                    *new = mem::take(new).plain();
                }
            }
            _ => {}
        }
        match (path.is_empty(), op) {
            (true, Op::Set(Step::Key(name), value)) => self.assign(name, Some(value), recording),
            (true, Op::Remove(name)) => self.assign(name, None, recording),
            (_, op) => {
                self.content.apply(&path, &op)?;
                recording.push(path, op);
            }
        }
        Ok(())
    }

    /// Records whatever makes the content at `path` the same as `value`, and returns whether there
    /// was anything.
    pub(super) fn record_state(
        &mut self,
        mut path: Path,
        mut value: Value,
        recording: &mut Recording,
    ) -> Result<bool, Misfit> {
        let source = recording.source;
        value.domesticate(&mut path, &mut |path, what| self.report.note(source, path, what));
        let edits = content::diff(self.content.at(&path)?, &value);
        let has_differed = !edits.is_empty();
        for (below, op) in edits {
            let mut path = [path.clone(), below].concat();
            let op = match op {
                Op::Is(value) => Op::Set(path.pop().ok_or(Misfit)?, value),
                op => op,
            };
            self.record(path, op, recording)?;
        }
        Ok(has_differed)
    }

    /// Sets or removes a top-level name. It stays where it lives if the new value can.
    pub(super) fn assign(&mut self, name: String, value: Option<Value>, recording: &mut Recording) {
        let home = value.as_ref().and_then(|value| {
            let new = || self.homes.new_for(&name, value).filter(|_| recording.assigns);
            self.homes.kept_for(&name, value).or_else(new)
        });
        self.replace(&name, value, home, recording);
    }

    pub(super) fn replace(
        &mut self,
        name: &str,
        value: Option<Value>,
        home: Option<Home>,
        recording: &mut Recording,
    ) {
        self.close_plain(recording);
        self.must_declare |= value.is_none() && self.homes.is_declared(name);
        let Value::Map(entries) = &mut self.content else { unreachable!("it is always a map") };
        let old = match value {
            Some(value) => entries.insert(name.to_owned(), value),
            None => entries.remove(name),
        };
        if !matches!(recording.changes.get(name), Some(Change::Replaced(_))) {
            let places = self.homes.get(name).map(|home| home.places.clone()).unwrap_or_default();
            recording.changes.insert(name.to_owned(), Change::Replaced(old.and(Some(places))));
        }
        self.homes.set(name, home);
    }

    /// Sends the plain value that has been edited inside, if there is one.
    pub(super) fn close_plain(&mut self, recording: &mut Recording) {
        let Some(mut path) = recording.open_plain.take() else { return };
        let value = self.content.at(&path).expect("nothing else has been edited since").clone();
        match path.pop().expect("the top-level map is not plain") {
            Step::Key(name) if path.is_empty() => self.assign(name, Some(value), recording),
            step => recording.push(path, Op::Set(step, value)),
        }
    }

    /// The outermost plain value that `path` leads into.
    fn plain_around(&self, path: &[Step]) -> Option<Path> {
        let mut value = &self.content;
        for (depth, step) in path.iter().enumerate() {
            value = value.at(slice::from_ref(step)).ok()?;
            if matches!(value, Value::Plain(_)) {
                return Some(path[..=depth].to_vec());
            }
        }
        None
    }
}
