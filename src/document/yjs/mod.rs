//! The replica of a Yjs document.
//!
//! An update is checked byte by byte ([`decode`]), sorted into what is known, ready, early or
//! unsound ([`gate`]), and only then given to yrs ([`engine`]). What is stored and relayed is its
//! new part, written afresh around the author's own content. In a bridged room, [`translate`]
//! follows what imports do and makes the gateway's own edits.

mod block;
mod decode;
mod engine;
mod gate;
mod ids;
mod outline;
mod queue;
mod runs;
mod seal;
mod translate;
mod typing;
mod update;
mod v2;
mod value;

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod hostile_tests;
#[cfg(test)]
mod random_tests;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use self::{
    engine::Engine,
    gate::Gate,
    ids::Client,
    outline::Outline,
    translate::Translation,
    update::{Dialect, Update, Version},
};
use super::{ImportError, Intake, Limits, Replica, translatable::Translatable};

/// How long yrs may work on one import. Placing or cutting a block can cost a walk of its whole
/// list, so a crafted megabyte would take minutes, and only the time tells it from a real one.
const TIME_LIMIT: Duration = Duration::from_secs(30);

struct YjsReplica {
    gate: Gate,
    engine: Engine,
    limits: Limits,
    time_limit: Duration,
    translation: Option<Box<Translation>>,
}

pub(super) fn as_v1(bytes: &Bytes) -> Option<Bytes> {
    // The widest limits: the replica that imports it applies the operator's.
    let limits = Limits { nesting: 256, update_size: usize::MAX, ..Limits::default() };
    let screened = |update: Bytes| decode::screen(&update, limits).is_ok().then_some(update);
    screened(bytes.clone()).or_else(|| screened(v2::to_v1(bytes, limits.nesting)?.into()))
}

pub(super) fn open(stored: &[Bytes], limits: Limits) -> Result<Box<dyn Replica>, Refusal> {
    Ok(Box::new(YjsReplica::load(stored, limits)?))
}

impl YjsReplica {
    fn load(stored: &[Bytes], limits: Limits) -> Result<Self, Refusal> {
        // Until it is translated, it writes nothing under any id.
        Self::load_as(0, stored, limits, |_, _| {})
    }

    /// `inspect` sees all that is not waiting, before yrs does.
    fn load_as(
        author: Client,
        stored: &[Bytes],
        limits: Limits,
        inspect: impl FnOnce(&Update, &Outline),
    ) -> Result<Self, Refusal> {
        let (mut gate, mut engine) = (Gate::default(), Engine::new(author));
        let mut batch = gate.batch(None);
        for update in stored {
            decode::update(update).and_then(|update| batch.pass(update)).map_err(damaged)?;
        }
        let ready = batch.finish();
        inspect(&ready, &gate.outline);
        engine.apply(ready, &mut gate.deleted, Duration::MAX).map_err(damaged)?;
        Ok(Self { gate, engine, limits, time_limit: TIME_LIMIT, translation: None })
    }

    /// Gives `read` all that `version` lacks, whether it is applied or waiting.
    fn diff<T>(&self, version: &Version, read: impl FnOnce(Update) -> T) -> Result<T, Refusal> {
        let complete = |mut update: Update| {
            self.gate.add_waiting(&mut update, version);
            read(update)
        };
        self.engine.diff(version, complete).map_err(damaged)
    }

    fn fingerprint(&self) -> Result<(Bytes, blake3::Hash), Refusal> {
        Ok((self.version(), self.diff(&Version::new(), |update| update.fingerprint())?))
    }
}

impl Replica for YjsReplica {
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError> {
        updates.iter().try_for_each(|update| decode::screen(update, self.limits))?;
        let mut batch = self.gate.batch(Some(self.limits));
        let mut news = Vec::with_capacity(updates.len());
        for update in updates {
            match decode::update(update).and_then(|update| batch.pass(update)) {
                Ok(new) => {
                    self.translation.iter_mut().for_each(|it| it.author.notice(&new));
                    news.push(encode(new));
                }
                Err(refusal) => return Err(batch.refuse(refusal)),
            }
        }
        let ready = batch.finish();
        let Self { gate, engine, time_limit, .. } = self;
        let applied = match &mut self.translation {
            Some(translation) => translation.import(ready, gate, engine, *time_limit),
            None if engine.gather(&ready, &gate.outline) => Ok(()),
            None => engine.apply(ready, &mut gate.deleted, *time_limit),
        };
        applied.map(|()| news).map_err(ImportError::Tainted)
    }

    fn repeats(&self, update: &[u8]) -> bool {
        let is_known = |update: Update| {
            update.blocks.is_empty()
                && update.deletions.spans().all(|span| self.gate.deleted.covers(span))
        };
        decode::screen(update, self.limits).is_ok() && decode::update(update).is_ok_and(is_known)
    }

    /// Keystrokes merge into few blocks, which shows in the stored size and not in their count.
    fn memory(&self, Intake { stored, .. }: Intake) -> usize {
        const BYTES_PER_PIECE: usize = 400;
        const MOST_EXPANSION: usize = 32;
        (2 * stored + BYTES_PER_PIECE * self.engine.pieces).min(MOST_EXPANSION * stored)
    }

    fn version(&self) -> Bytes {
        update::encode_version(self.gate.outline.version()).into()
    }

    /// At most one update, since y-websocket answers a request with one message.
    fn since(&mut self, version: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        let version =
            decode::version(version, |client| self.gate.knows(client)).map_err(|why| {
                let detail = format_args!("the state vector cannot be read: {why}");
                Refusal::new(Cause::UnknownVersion(self.version()), detail)
            })?;
        Ok(Vec::from_iter(self.diff(&version, encode)?))
    }

    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal> {
        let snapshot = self.since(&[])?;
        if Self::load(&snapshot, self.limits)?.fingerprint()? != self.fingerprint()? {
            return Err(Refusal::new(Cause::Damaged, "the snapshot loads as another document"));
        }
        Ok(snapshot)
    }

    fn translatable(&mut self) -> Option<&mut dyn Translatable> {
        Some(self)
    }
}

fn encode(update: Update) -> Option<Bytes> {
    (!update.is_empty()).then(|| update.encode(Dialect::Yjs).into())
}

fn damaged(refusal: Refusal) -> Refusal {
    Refusal::new(Cause::Damaged, format_args!("the Yjs document is damaged: {refusal}"))
}
