//! Applies a source's edits to the translator's content, and notes them as the others need them.

use std::{collections::BTreeMap, mem};

use super::{Home, Side, Translator};
use crate::{
    content::{self, Misfit, Op, Path, Step, Value},
    document::translatable::Kind,
};

/// One import's edits, by paths from the top-level map.
#[derive(Default)]
pub(super) struct Recording {
    pub(super) edits: Vec<(Path, Op)>,
    /// Names that have come, gone or been replaced as roots, with the homes that they had before;
    /// `None` is `_root`. A root cannot be assigned, so sides with roots get these by diff.
    pub(super) reshaped: BTreeMap<String, Vec<Option<Home>>>,
    /// A plain value that is being edited inside. It is sent whole, once the edits move on.
    open_plain: Option<Path>,
}

impl Translator {
    /// Takes one edit from a source. `home` is where it lives there, if it sets a top-level name.
    pub(super) fn record(
        &mut self,
        side: &Side<'_>,
        mut path: Path,
        op: Op,
        home: Option<Home>,
        recording: &mut Recording,
    ) -> Result<(), Misfit> {
        let op = match self.domesticate(side, &mut path, op) {
            Op::Is(value) => return self.record_state(side, path, &value, home, recording),
            Op::Remove(key) if self.content.at(&path)?.at(&[Step::Key(key.clone())]).is_err() => {
                return Ok(());
            }
            op => op,
        };
        let plain = self.plain_around(&path).or_else(|| self.plain_replaced(side, &path, &op));
        if recording.open_plain != plain {
            self.close_plain(recording);
        }
        if let Some(plain) = plain {
            let is_whole = plain.len() > path.len();
            let op = match op {
                Op::Set(step, value) if is_whole => Op::Set(step, value.plain()),
                op => op,
            };
            self.content.apply(&path, &op)?;
            recording.open_plain = Some(plain);
            return Ok(());
        }

        let existed = matches!((&path[..], &op), ([], Op::Set(step, _)) if self.content.at(std::slice::from_ref(step)).is_ok());
        self.content.apply(&path, &op)?;
        let op = match op {
            Op::Add(step, _) => {
                let total = self.content.at(&path)?.at(std::slice::from_ref(&step))?.clone();
                Op::Set(step, total)
            }
            op => op,
        };
        match (&path[..], &op) {
            ([], Op::Set(Step::Key(name), value)) => {
                let home = self.home_for(side, name, value, home);
                self.rehome(name, existed, home, recording);
            }
            ([], Op::Remove(name)) => self.rehome(name, true, None, recording),
            _ => {}
        }
        recording.edits.push((path, op));
        Ok(())
    }

    /// Sends the plain value that has been edited inside, if there is one.
    pub(super) fn close_plain(&self, recording: &mut Recording) {
        let Some(mut path) = recording.open_plain.take() else { return };
        let value = self.content.at(&path).expect("nothing else has been edited since").clone();
        let step = path.pop().expect("the top-level map is not plain");
        recording.edits.push((path, Op::Set(step, value)));
    }

    /// Records whatever makes the content at `path` the same as `value`.
    fn record_state(
        &mut self,
        side: &Side<'_>,
        path: Path,
        value: &Value,
        home: Option<Home>,
        recording: &mut Recording,
    ) -> Result<(), Misfit> {
        let edits = content::diff(self.content.at(&path)?, value);
        // A counter at the root has no other way to say that it has changed.
        let is_counter = home.as_ref().is_some_and(|home| home.kind == Kind::Counter);
        self.report.repairs += u64::from(!edits.is_empty() && !is_counter);
        for (below, op) in edits {
            let mut path = [path.clone(), below].concat();
            let op = match op {
                Op::Is(value) => Op::Set(path.pop().ok_or(Misfit)?, value),
                op => op,
            };
            self.record(side, path, op, home.clone(), recording)?;
        }
        Ok(())
    }

    /// Takes what is foreign out of an edit, and reports it.
    fn domesticate(&mut self, side: &Side<'_>, path: &mut Path, mut op: Op) -> Op {
        let mut found = |path: &Path, what| self.report.note(side.crdt, path, what);
        let mut visit = |step: Option<Step>, value: &mut Value| {
            let depth = path.len();
            path.extend(step);
            value.domesticate(path, &mut found);
            path.truncate(depth);
        };
        match &mut op {
            Op::Set(Step::Key(key), value @ Value::Foreign(_)) => {
                visit(Some(Step::Key(key.clone())), value);
                return Op::Remove(mem::take(key));
            }
            Op::Set(step, value) => visit(Some(step.clone()), value),
            Op::Insert(start, items) => {
                (*start..)
                    .zip(items)
                    .for_each(|(index, item)| visit(Some(Step::Index(index)), item));
            }
            Op::Splice(_, text) => text
                .embedded
                .take()
                .into_iter()
                .for_each(|what| visit(None, &mut Value::Foreign(what))),
            Op::Is(value) => visit(None, value),
            _ => {}
        }
        op
    }

    /// The outermost plain value that `path` leads into.
    fn plain_around(&self, path: &[Step]) -> Option<Path> {
        let mut value = &self.content;
        for (depth, step) in path.iter().enumerate() {
            value = value.at(std::slice::from_ref(step)).ok()?;
            if matches!(value, Value::Plain(_)) {
                return Some(path[..=depth].to_vec());
            }
        }
        None
    }

    /// A one-map side has no plain values. When it assigns a string where the others have a plain
    /// string, they must get a plain string again, and likewise for JSON.
    fn plain_replaced(&self, side: &Side<'_>, path: &[Step], op: &Op) -> Option<Path> {
        let (Op::Set(step, new), true) = (op, side.replica.is_one_map()) else { return None };
        let slot = [path, std::slice::from_ref(step)].concat();
        let is_alike = |old: &Value| mem::discriminant(old) == mem::discriminant(new);
        matches!(self.content.at(&slot), Ok(Value::Plain(old)) if is_alike(old)).then_some(slot)
    }

    fn home_for(
        &self,
        side: &Side<'_>,
        name: &str,
        value: &Value,
        own: Option<Home>,
    ) -> Option<Home> {
        let counter = self.homes.get(name).filter(|home| home.kind == Kind::Counter);
        match counter {
            Some(counter) if matches!(value, Value::Int(_) | Value::Float(_)) => {
                Some(counter.clone())
            }
            _ if side.replica.is_one_map() => self.homes.for_value(name, value),
            _ => own,
        }
    }

    fn rehome(&mut self, name: &str, existed: bool, home: Option<Home>, recording: &mut Recording) {
        let old = self.homes.get(name).cloned();
        self.unseeded.remove(name);
        // A key of `_root` that stays one is edited like any other key.
        if old.is_some() || home.is_some() {
            recording.reshaped.entry(name.to_owned()).or_default().extend(existed.then_some(old));
        }
        self.homes.set(name, home);
    }
}
