//! A Loro document.
//!
//! It stays attached, so that each import is applied to the state. A detached one is cheaper, but
//! accepts changes that no client can apply, such as an insertion past the end of a text.

mod apply;
mod backfill;
mod compare;
mod doc;
mod envelope;
mod nesting;
mod resource;
mod screen;
#[cfg(test)]
mod tests;
mod translate;
mod typing;
mod waiting;

use bytes::Bytes;
use loro::{ExportMode, LoroDoc, VersionVector};
use syncmux_bus::{Cause, Refusal};

pub(super) use self::backfill::pieces;
use self::{
    compare::same_content,
    doc::Doc,
    nesting::Nesting,
    screen::Update,
    translate::Translation,
    typing::Typing,
    waiting::{Waiting, sure_to_wait},
};
use super::{ImportError, Intake, Limits, Replica, ResourceView, translatable::Translatable};

const UNLIMITED: Limits =
    Limits { nesting: usize::MAX, update_size: usize::MAX, waiting_size: usize::MAX };

struct Loro {
    doc: Doc,
    /// The version of `doc` and `typing`, which the library would copy for each look.
    version: VersionVector,
    /// Never in a room that translates, or while an update waits. `doc` lacks it until `catch_up`.
    typing: Option<Typing>,
    waiting: Waiting,
    nesting: Nesting,
    limits: Limits,
    /// Only in a room that translates.
    translation: Option<Box<Translation>>,
}

pub(super) fn open(stored: &[Bytes], limits: Limits) -> Result<Box<dyn Replica>, Refusal> {
    Ok(Box::new(Loro::load(stored, limits)?))
}

impl Replica for Loro {
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError> {
        if let Some(end) = self.typing.as_mut().and_then(|typing| typing.extend(updates)) {
            self.version.extend_to_include_end_id(end);
            if self.typing.as_ref().is_some_and(Typing::is_full) {
                self.catch_up();
            }
            return Ok(updates.iter().cloned().map(Some).collect());
        }
        self.end_typing();

        let mut screened = Vec::with_capacity(updates.len());
        for bytes in updates {
            let may_found = self.version.is_empty() && screened.is_empty();
            let update = Update::from_peer(bytes, &self.version, may_found, self.limits)?;
            let is_known = self.version.includes_vv(&update.ends) || self.waiting.contains(&update);
            screened.push((!is_known).then_some(update));
        }
        let new: Vec<_> = screened.iter().flatten().collect();
        // To refuse now what is sure to be refused later saves a rebuild.
        let space = self.waiting.space(self.limits.waiting_size);
        space.check(&sure_to_wait(&self.version, &new))?;
        let sole = self.sole_news(&new);
        if let Err(error) = self.link(&new).and_then(|()| self.admit(&new)) {
            self.nesting.roll_back();
            return Err(error);
        }
        self.nesting.commit();
        let unapplied = new.iter().copied().filter(|it| !self.version.includes_vv(&it.ends));
        space.check(&unapplied.collect::<Vec<_>>()).map_err(ImportError::Tainted)?;
        let applied = sole.filter(|update| self.version.includes_vv(&update.ends));
        self.typing = applied.and_then(|update| Typing::after(update, &self.doc));
        Ok(screened.into_iter().map(|update| Some(update?.bytes)).collect())
    }

    /// A snapshot is compressed, so its operations count besides its bytes.
    fn memory(&self, Intake { updates, bytes, .. }: Intake) -> usize {
        const ENVELOPE_BYTES: usize = 100;
        const BYTES_PER_UPDATE: usize = 256;
        const EXPANSION: usize = 20;
        const BYTES_PER_OPERATION: usize = 2;

        let content = bytes.saturating_sub(ENVELOPE_BYTES * updates);
        let operations: usize = self.version.values().map(|&end| end as usize).sum();
        BYTES_PER_UPDATE * updates + EXPANSION * content + BYTES_PER_OPERATION * operations
    }

    fn version(&self) -> Bytes {
        self.version.encode().into()
    }

    fn since(&mut self, version: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        let theirs = self.read_version(version)?;
        self.catch_up();
        let mut updates = if theirs.includes_vv(&self.version) {
            Vec::new()
        } else if theirs.includes_vv(&self.doc.shallow_since_vv().to_vv()) {
            backfill::updates(&self.doc, &theirs)?
        } else {
            // The history that they lack is gone. Only the state can stand for it.
            vec![export(&self.doc, ExportMode::Snapshot)?]
        };
        let waiting = self.waiting.updates().filter(|it| !theirs.includes_vv(&it.ends));
        updates.extend(waiting.map(|update| update.bytes.clone()));
        Ok(updates)
    }

    fn translatable(&mut self) -> Option<&mut dyn Translatable> {
        Some(self)
    }

    fn resource(&mut self) -> Option<&dyn ResourceView> {
        self.catch_up();
        Some(self)
    }

    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal> {
        self.catch_up();
        let mut stored = Vec::new();
        if !self.version.is_empty() {
            stored.push(export(&self.doc, ExportMode::Snapshot)?);
        }
        stored.extend(self.waiting.updates().map(|update| update.bytes.clone()));
        let loaded = Self::load(&stored, self.limits)?;
        if loaded.version != self.version
            || loaded.waiting.updates().len() != self.waiting.updates().len()
            || !same_content(&loaded.doc, &self.doc)
        {
            return Err(Refusal::new(Cause::Damaged, "the snapshot differs from the document"));
        }
        Ok(stored)
    }
}

impl Loro {
    fn load(stored: &[Bytes], limits: Limits) -> Result<Self, Refusal> {
        let updates = stored.iter().map(Update::from_store).collect::<Result<Vec<_>, _>>()?;
        let (snapshots, log): (Vec<_>, Vec<_>) = updates.iter().partition(|it| it.is_snapshot);
        let mut replica = Self {
            doc: Doc::new(),
            version: VersionVector::new(),
            typing: None,
            waiting: Waiting::default(),
            nesting: Nesting::default(),
            limits,
            translation: None,
        };
        for link in updates.iter().flat_map(|update| &update.links) {
            replica.nesting.link(link, UNLIMITED.nesting)?;
        }
        replica.nesting.commit();

        replica.replay(&snapshots, &log)?;
        Ok(replica)
    }

    /// The one update in `new`, if typing may go on from it. The library judges a position strictly
    /// only in an update that comes by itself, and under ids that it has not had from another.
    fn sole_news<'a>(&self, new: &[&'a Update]) -> Option<&'a Update> {
        let [update] = new else { return None };
        let is_new = !self.version.includes_id(update.spans.first()?.norm_id_start());
        let is_at_rest = self.translation.is_none() && self.waiting.updates().len() == 0;
        (is_new && is_at_rest).then_some(update)
    }

    /// Gives the library the keystrokes that it has yet to see.
    fn catch_up(&mut self) {
        if let Some(gathered) = self.typing.as_mut().and_then(Typing::take) {
            self.doc.import(&gathered).expect("it only lengthens an insertion that was sound");
        }
    }

    fn end_typing(&mut self) {
        self.catch_up();
        self.typing = None;
    }

    fn read_version(&self, version: &[u8]) -> Result<VersionVector, Refusal> {
        if version.is_empty() {
            return Ok(VersionVector::new());
        }
        let vector = VersionVector::decode(version).ok();
        vector.filter(|vector| vector.values().all(|&counter| counter >= 0)).ok_or_else(|| {
            let cause = Cause::UnknownVersion(self.version());
            Refusal::new(cause, "the version is not a Loro version vector")
        })
    }

    fn link(&mut self, new: &[&Update]) -> Result<(), ImportError> {
        let mut links = new.iter().flat_map(|update| &update.links);
        Ok(links.try_for_each(|link| self.nesting.link(link, self.limits.nesting))?)
    }
}

fn export(doc: &LoroDoc, mode: ExportMode) -> Result<Bytes, Refusal> {
    doc.export(mode).map(Bytes::from).map_err(|error| Refusal::new(Cause::Damaged, error))
}
