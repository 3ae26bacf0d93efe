//! The Yjs replica as content.
//!
//! yrs tells what an import did by events ([`watch`]). They are true only for a root that has the
//! right type, which the wire does not give ([`roots`]), and for content that suits its container
//! ([`census`]). The gateway's own edits are made in yrs ([`write`]), and then shown to the gate.

mod author;
mod census;
mod journal;
mod plain;
mod read;
mod roots;
mod watch;
mod write;
mod write_text;

#[cfg(test)]
mod tests;

use std::{sync::mpsc::channel, time::Duration};

use syncmux_bus::Refusal;
use yrs::Transact;

use self::{author::Author, census::Census, journal::Journal, roots::Roots, write::Writer};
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
const SOUND: &str = "a replica loads what it exports";

/// What a replica keeps only while it is translated.
pub(super) struct Translation {
    pub(super) author: Author,
    census: Census,
    roots: Roots,
    journal: Journal,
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
        let Self { census, roots, journal, .. } = self;
        let arrival = census.count(&ready, &gate.outline);
        roots.prepare(&engine.doc, &arrival, &gate.outline);
        engine.apply(ready, &mut gate.deleted, time_limit)?;
        roots.resume();
        journal.follow(&engine.doc.transact(), roots, &arrival, census, &gate.outline);
        Ok(())
    }
}

impl Translatable for YjsReplica {
    fn start(&mut self, author: u64) {
        self.engine.catch_up();
        let (sender, notes) = channel();
        self.translation = Some(Box::new(Translation {
            author: Author::new(author),
            census: Census::default(),
            roots: Roots::new(&self.engine.doc, sender),
            journal: Journal::new(notes),
        }));
        self.reload_if(|_| true);
    }

    fn roots(&mut self, expected: Expected<'_>) -> Vec<Root> {
        let roots = &mut self.translation.as_mut().expect(STARTED).roots;
        roots.review_guesses(&self.engine.doc, expected);
        self.settle(expected);
        self.started().roots.visible(&self.engine.doc.transact())
    }

    fn has_root(&self, name: &str) -> bool {
        read::branch(&self.engine.doc.transact(), name).is_some()
    }

    fn root_for(&mut self, name: &str, kind: Kind) -> Option<Root> {
        let kind = match kind {
            Kind::Text | Kind::Map => kind,
            Kind::List | Kind::MovableList => Kind::List,
            Kind::Counter | Kind::Foreign(_) => return None,
        };
        let held = || self.started().roots.kind(&self.engine.doc.transact(), name);
        (kind == Kind::Map || held().is_none_or(|held| held == kind))
            .then(|| roots::root(name, kind))
    }

    fn read(&mut self, Root { name, kind }: &Root) -> Value {
        let txn = &self.engine.doc.transact();
        let is_held = *kind == Kind::Map || self.started().roots.kind(txn, name) == Some(*kind);
        read::root(txn, read::branch(txn, name).filter(|_| is_held), *kind)
    }

    fn take_edits(&mut self, expected: Expected<'_>) -> Option<Vec<Edit>> {
        self.settle(expected);
        self.translation.as_mut().expect(STARTED).journal.take()
    }

    fn apply(&mut self, edits: &[Edit]) -> Result<Applied, Refusal> {
        self.reload_if(|it| it.author.is_claimed());
        let Translation { author, census, roots, .. } =
            self.translation.as_deref_mut().expect(STARTED);
        let mut txn = self.engine.doc.transact_mut();
        let outcome = Writer::new(&mut txn, roots, census, &self.gate.outline).write(edits);
        let sealed = txn.has_changes().then(|| txn.encode_update_v1());
        drop(txn);
        roots.resume();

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
        self.reload_if(|it| it.roots.needs_reload());
        Ok(applied)
    }
}

impl YjsReplica {
    fn started(&self) -> &Translation {
        self.translation.as_ref().expect(STARTED)
    }

    fn settle(&mut self, expected: Expected<'_>) {
        let Translation { roots, journal, .. } = self.translation.as_deref_mut().expect(STARTED);
        for (root, op) in roots.settle(&self.engine.doc, expected) {
            journal.add(&root, &[], [op]);
        }
        self.reload_if(|it| it.roots.needs_reload());
    }

    /// Moves to a new yrs document, since in one the author and the types of roots never change.
    fn reload_if(&mut self, is_needed: impl FnOnce(&Translation) -> bool) {
        let Some(mut translation) = self.translation.take_if(|it| is_needed(it)) else { return };
        let Translation { author, census, roots, .. } = &mut *translation;
        let stored = self.since(&[]).expect(SOUND);
        let everything = stored.first().map(|update| decode::update(update).expect(SOUND));
        author.renew(&everything.unwrap_or_default());

        *census = Census::default();
        let mut named = Default::default();
        let count = |ready: &Update, outline: &_| named = census.count(ready, outline).roots;
        let fresh = Self::load_as(author.client(), &stored, self.limits, count).expect(SOUND);
        roots.move_to(&fresh.engine.doc, &named, &fresh.gate.outline);
        *self = Self { translation: Some(translation), time_limit: self.time_limit, ..fresh };
    }
}
