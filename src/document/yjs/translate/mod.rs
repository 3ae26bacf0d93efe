//! The Yjs replica as content.
//!
//! yrs tells what an import did by events ([`watch`]). They are true only for a root that has the
//! right type, which the wire does not give ([`tracker`]), and for content that suits its container
//! ([`census`]). The gateway's own edits are made in yrs ([`write`]), and then shown to the gate.

mod author;
mod census;
mod plain;
mod read;
mod tracker;
mod watch;
mod write;
mod write_text;

#[cfg(test)]
mod tests;

use std::time::Duration;

use syncmux_bus::Refusal;
use yrs::Transact;

use self::{author::Author, census::Census, tracker::Tracker, write::Writer};
use super::{
    YjsReplica, damaged, decode, encode, engine::Engine, gate::Gate, seal, update::Update,
};
use crate::{
    content::Value,
    document::{
        Replica,
        translatable::{Applied, Edit, Expected, Kind, Root, Translatable},
    },
};

const STARTED: &str = "the translator starts a replica first";

/// What a replica keeps only while it is translated.
pub(super) struct Translation {
    pub(super) author: Author,
    census: Census,
    tracker: Tracker,
}

impl Translation {
    /// Applies what has passed the gate, and notes what that does.
    pub(super) fn import(
        &mut self,
        ready: Update,
        gate: &mut Gate,
        engine: &mut Engine,
        time_limit: Duration,
    ) -> Result<(), Refusal> {
        let arrival = self.census.count(&ready, &gate.outline);
        self.tracker.prepare(&engine.doc, &arrival, &gate.outline);
        engine.apply(ready, &mut gate.deleted, time_limit)?;
        self.tracker.follow(&engine.doc, &arrival, &self.census, &gate.outline);
        Ok(())
    }
}

impl Translatable for YjsReplica {
    fn start(&mut self, author: u64) {
        let tracker = Tracker::new(&self.engine.doc);
        self.reload(Author::new(author), tracker);
    }

    fn roots(&mut self, expected: Expected<'_>) -> Vec<Root> {
        let tracker = &mut self.translation.as_mut().expect(STARTED).tracker;
        tracker.settle(&self.engine.doc, expected);
        tracker.review_guesses(&self.engine.doc, expected);
        let roots = tracker.roots(&self.engine.doc.transact());
        self.retype();
        roots
    }

    fn root_for(&mut self, name: &str, kind: Kind) -> Option<Root> {
        let kind = match kind {
            Kind::Text | Kind::Map => kind,
            Kind::List | Kind::MovableList => Kind::List,
            Kind::Counter | Kind::Foreign(_) => return None,
        };
        let tracker = &self.translation.as_ref().expect(STARTED).tracker;
        let is_free = kind == Kind::Map
            || tracker.kind(&self.engine.doc.transact(), name).is_none_or(|held| held == kind);
        is_free.then(|| Root { name: name.to_owned(), kind })
    }

    fn read(&mut self, root: &Root) -> Value {
        let (txn, tracker) =
            (self.engine.doc.transact(), &self.translation.as_ref().expect(STARTED).tracker);
        let is_held = root.kind == Kind::Map || tracker.kind(&txn, &root.name) == Some(root.kind);
        read::root(&txn, read::branch(&txn, &root.name).filter(|_| is_held), root.kind)
    }

    fn take_edits(&mut self, expected: Expected<'_>) -> Option<Vec<Edit>> {
        let tracker = &mut self.translation.as_mut().expect(STARTED).tracker;
        tracker.settle(&self.engine.doc, expected);
        let edits = tracker.take_edits();
        self.retype();
        edits
    }

    fn apply(&mut self, edits: &[Edit]) -> Result<Applied, Refusal> {
        if let Some(old) = self.translation.take_if(|it| it.author.is_claimed()) {
            self.reload(old.author, old.tracker);
        }
        let Translation { author, census, tracker } =
            &mut **self.translation.as_mut().expect(STARTED);
        let mut txn = self.engine.doc.transact_mut();
        let outcome = Writer::new(&mut txn, tracker, census, &self.gate.outline).write(edits);
        let sealed = txn.has_changes().then(|| txn.encode_update_v1());
        drop(txn);
        tracker.resume();

        let mut applied = Applied { is_astray: outcome.is_err(), ..Applied::default() };
        if let Some(sealed) = sealed {
            let mut update = decode::update(&sealed).map_err(damaged)?;
            update.blocks.iter_mut().try_for_each(seal::unseal).map_err(damaged)?;
            // The content was within the limits where it came from, and yrs has it already.
            let mut batch = self.gate.batch(None);
            let new = batch.pass(update).map_err(damaged)?;
            census.count(&batch.finish(), &self.gate.outline);
            author.catch_up(&self.gate.outline);
            applied.updates.extend(encode(new));
        }
        self.retype();
        Ok(applied)
    }
}

impl YjsReplica {
    fn retype(&mut self) {
        if let Some(old) = self.translation.take_if(|it| it.tracker.is_mistyped()) {
            self.reload(old.author, old.tracker);
        }
    }

    /// Moves to a new yrs document, since in one the author and the types of roots never change.
    fn reload(&mut self, mut author: Author, mut tracker: Tracker) {
        const SOUND: &str = "a replica reads what it has written";
        let stored = self.since(&[]).expect(SOUND);
        author.renew(
            &stored.first().map_or(Ok(Update::default()), |it| decode::update(it)).expect(SOUND),
        );

        let (mut census, mut named) = Default::default();
        let count = |ready: &Update, outline: &_| {
            named = Census::count(&mut census, ready, outline).roots;
        };
        let fresh = Self::load_as(author.client(), &stored, self.limits, count).expect(SOUND);
        (self.gate, self.engine) = (fresh.gate, fresh.engine);
        tracker.move_to(&self.engine.doc, &named, &self.gate.outline);
        self.translation = Some(Box::new(Translation { author, census, tracker }));
    }
}
