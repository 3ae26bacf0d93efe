//! Hands screened updates to the library, so that one that waits cannot harm the others.

use std::{
    collections::{BTreeMap, VecDeque},
    iter,
};

use loro::{ContainerID, ExportMode, IdSpan, LoroDoc, LoroError};
use syncmux_bus::Refusal;

use super::{
    Doc, Loro,
    compare::same_content,
    envelope, export,
    nesting::Nesting,
    screen::Update,
    waiting::{Place, sure_to_wait},
};
use crate::document::ImportError;

impl Loro {
    /// Applies updates whose containers have been linked, or leaves them waiting.
    pub(super) fn admit(&mut self, new: &[&Update]) -> Result<(), ImportError> {
        if let [snapshot, rest @ ..] = new
            && snapshot.is_snapshot
        {
            self.adopt(found(snapshot)?);
            return self.admit(rest).map_err(|error| ImportError::Tainted(reason(error)));
        }
        let (inside, outside): (Vec<_>, Vec<&Update>) =
            new.iter().partition(|update| has_containers(update, &self.doc, &self.nesting));
        if !outside.is_empty() && sure_to_wait(&self.version, new).is_empty() {
            return Err(Refusal::invalid("the update uses a container that was never made").into());
        }
        for update in &outside {
            // It is relayed while it waits, so the library must at least be able to read it.
            Doc::new().import(&update.bytes).map_err(unsound)?;
        }
        self.hand_over(&inside)?;
        outside.into_iter().for_each(|update| self.waiting.add(update, Place::Outside));
        self.let_in();
        Ok(())
    }

    /// Applies a stored log.
    pub(super) fn replay(&mut self, base: &[&Update], log: &[&Update]) -> Result<(), Refusal> {
        let start = || {
            let doc = Doc::new();
            import_all(&doc, base).map(|()| doc).map_err(unsound)
        };
        self.adopt(start()?);
        let (inside, outside): (Vec<_>, Vec<_>) =
            log.iter().partition(|update| has_containers(update, &self.doc, &self.nesting));
        if self.hand_over(&inside).is_err() {
            // One of them proved unsound when its wait ended. Go the same way again.
            self.adopt(start()?);
            for update in inside {
                self.hand_over(&[update]).unwrap_or_else(|_| note_dropped());
            }
        }
        outside.into_iter().for_each(|update| self.waiting.add(update, Place::Outside));
        self.let_in();
        Ok(())
    }

    fn hand_over(&mut self, updates: &[&Update]) -> Result<(), ImportError> {
        let imported = runs(updates).try_for_each(|run| match &mut self.translation {
            Some(translation) => translation.watch(&self.doc, || import_run(&self.doc, run)),
            None => import_run(&self.doc, run),
        });
        match imported {
            Ok(()) => self.version = self.doc.oplog_vv(),
            Err(error) => self.try_without_waiting(updates, unsound(error))?,
        }
        self.waiting.take(Place::Library, |update| self.version.includes_vv(&update.ends));
        self.keep_unapplied(updates);
        Ok(())
    }

    /// The fault may lie with a waiting update that these have let in.
    fn try_without_waiting(
        &mut self,
        updates: &[&Update],
        fault: Refusal,
    ) -> Result<(), ImportError> {
        if self.waiting.updates().len() > 0 {
            let doc = self.doc.fork();
            if import_all(&doc, updates).is_ok() {
                self.adopt(doc);
                return Ok(());
            }
        }
        // The library undoes a failed update, but not the others of its batch.
        if joinable(updates) >= updates.len() && self.doc.oplog_vv() == self.version {
            Err(ImportError::Refused(fault))
        } else {
            Err(ImportError::Tainted(fault))
        }
    }

    /// Goes on with `doc`, and hands it the waiting updates, less those that prove unsound.
    fn adopt(&mut self, mut doc: Doc) {
        let waiting = self.waiting.take(Place::Library, |_| true);
        let (mut queue, mut kept) = (VecDeque::from_iter(&waiting), Vec::new());
        while let Some(update) = queue.pop_front() {
            let mut is_sound = doc.import(&update.bytes).is_ok();
            if !is_sound && !kept.is_empty() {
                // Try it by itself, and then again those that it may have let in.
                let alone = doc.fork();
                is_sound = alone.import(&update.bytes).is_ok();
                if is_sound {
                    doc = alone;
                    queue.extend(kept.drain(..));
                }
            }
            if is_sound { kept.push(update) } else { note_dropped() }
        }
        self.version = doc.oplog_vv();
        self.doc = doc;
        if let Some(translation) = &mut self.translation {
            translation.follow(&self.doc);
        }
        self.keep_unapplied(&kept);
    }

    /// Hands over the updates whose containers have come, and drops those whose never will.
    fn let_in(&mut self) {
        let is_ready = |update: &Update| has_containers(update, &self.doc, &self.nesting);
        for update in self.waiting.take(Place::Outside, is_ready) {
            self.hand_over(&[&update]).unwrap_or_else(|_| note_dropped());
        }
        let is_hopeless = |update: &Update| sure_to_wait(&self.version, &[update]).is_empty();
        self.waiting.take(Place::Outside, is_hopeless).iter().for_each(|_| note_dropped());
    }

    fn keep_unapplied(&mut self, updates: &[&Update]) {
        for update in updates.iter().filter(|update| !self.version.includes_vv(&update.ends)) {
            self.waiting.add(update, Place::Library);
        }
    }
}

/// Whether some update has made each container and tree node that this one uses.
fn has_containers(update: &Update, doc: &LoroDoc, nesting: &Nesting) -> bool {
    update.uses.iter().all(|(container, tree)| match (container, nesting.parent(container)) {
        (ContainerID::Root { .. }, _) => true,
        (_, Some(parent)) => tree.as_ref().is_none_or(|tree| tree == parent),
        // It may have been made, and deleted, before a shallow history starts.
        (&ContainerID::Normal { peer, counter, .. }, None) => {
            doc.shallow_since_vv().get(&peer).is_some_and(|&start| counter < start)
        }
    })
}

/// A document that starts from a peer's shallow snapshot.
fn found(snapshot: &Update) -> Result<Doc, Refusal> {
    let doc = Doc::new();
    doc.import(&snapshot.bytes).map_err(unsound)?;
    // The library reads states and history on first use, which must not be a later peer's update.
    doc.analyze();
    let history = Update::from_store(&export(&doc, ExportMode::all_updates())?)?;
    let mut reach = doc.shallow_since_vv().to_vv();
    reach.merge(&history.ends);
    if !doc.is_shallow() || reach != doc.oplog_vv() || !reach.includes_vv(&snapshot.ends) {
        return Err(Refusal::invalid("the shallow snapshot's version does not match its history"));
    }
    let copy = Doc::new();
    copy.import(&export(&doc, ExportMode::Snapshot)?).map_err(unsound)?;
    if !same_content(&copy, &doc) {
        return Err(Refusal::invalid("the shallow snapshot's state cannot be saved"));
    }
    Ok(doc)
}

fn import_all(doc: &LoroDoc, updates: &[&Update]) -> Result<(), LoroError> {
    runs(updates).try_for_each(|run| import_run(doc, run))
}

/// Each call costs as much as the document's concurrency and its waiting updates, so make few.
/// The library's `import_batch` is no help: its memory is quadratic in a run of keystrokes.
fn runs<'a>(mut updates: &'a [&'a Update]) -> impl Iterator<Item = &'a [&'a Update]> {
    iter::from_fn(move || updates.split_off(..joinable(updates)))
}

fn import_run(doc: &LoroDoc, run: &[&Update]) -> Result<(), LoroError> {
    match run {
        [update] => doc.import(&update.bytes),
        _ => doc.import(&envelope::join(run.iter().map(|update| &*update.bytes))),
    }
    .map(drop)
}

/// How many of the first can go as one update, at least one. Within an update the library does not
/// check that operations of the same id agree.
fn joinable(updates: &[&Update]) -> usize {
    if updates.len() < 2 {
        return 1;
    }
    let mut taken = BTreeMap::new();
    let mut is_free = |&IdSpan { peer, counter }: &IdSpan| {
        let before = taken.range((peer, 0)..(peer, counter.end)).next_back().map(|(_, &end)| end);
        taken.insert((peer, counter.start), counter.end);
        before.is_none_or(|end| end <= counter.start)
    };
    let joins = |update: &&&Update| !update.is_snapshot && update.spans.iter().all(&mut is_free);
    updates.iter().take_while(joins).count().max(1)
}

fn unsound(error: LoroError) -> Refusal {
    Refusal::invalid(format_args!("the update cannot be applied: {error}"))
}

fn reason(error: ImportError) -> Refusal {
    let (ImportError::Refused(refusal) | ImportError::Tainted(refusal)) = error;
    refusal
}

fn note_dropped() {
    tracing::warn!("dropped a Loro update that proved unsound when its wait ended");
}
