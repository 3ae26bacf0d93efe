//! A Loro document as content, and the gateway's own edits to it.

mod events;
mod read;
mod roots;
#[cfg(test)]
mod tests;
mod text;
mod write;

use loro::{Counter, ExportMode, ID, IdSpan, LoroDoc, PeerID};
use syncmux_bus::{Cause, Refusal};

use self::{
    events::Events,
    read::{Mergeables, Reader},
    roots::Roots,
    write::{Stop, Writer},
};
use super::{Loro, export, screen::Update};
use crate::{
    content::Value,
    document::translatable::{Applied, Edit, Expected, Kind, Root, Translatable},
};

const STARTED: &str = "the translator calls `start` first";

/// What a replica keeps once it has been started.
pub(super) struct Translation {
    /// The peer that the gateway writes as, and how many operations it has written.
    peer: PeerID,
    written: Counter,
    events: Events,
    roots: Roots,
    mergeables: Mergeables,
    /// What the translator has yet to take, or `None` if some of it is unknown.
    edits: Option<Vec<Edit>>,
}

impl Translatable for Loro {
    fn start(&mut self, author: u64) {
        self.end_typing();
        self.translation = Some(Box::new(Translation::new(&self.doc, author)));
    }

    fn reports_code_points(&self) -> bool {
        true
    }

    fn roots(&mut self, _: Expected<'_>) -> Vec<Root> {
        self.translation.as_ref().expect(STARTED).roots.filled(&self.doc)
    }

    fn has_root(&self, name: &str) -> bool {
        self.translation.as_ref().expect(STARTED).roots.has(name)
    }

    fn root_for(&mut self, name: &str, kind: Kind) -> Option<Root> {
        let root = Root { name: name.to_owned(), kind };
        self.translation.as_ref().expect(STARTED).roots.allows(&root).then_some(root)
    }

    fn read(&mut self, root: &Root) -> Value {
        let Translation { roots, mergeables, .. } = self.translation.as_deref_mut().expect(STARTED);
        match roots.get(&self.doc, root) {
            Some(container) => Reader { doc: &self.doc, mergeables }.container(&container),
            None => roots::empty(root.kind),
        }
    }

    fn take_edits(&mut self, _: Expected<'_>) -> Option<Vec<Edit>> {
        self.translation.as_mut().expect(STARTED).edits.replace(Vec::new())
    }

    fn apply(&mut self, edits: &[Edit]) -> Result<Applied, Refusal> {
        let first = self.claim_peer()?;
        let Translation { roots, mergeables, .. } = self.translation.as_deref_mut().expect(STARTED);
        let mut writer = Writer { doc: &self.doc, roots, mergeables, nesting: self.limits.nesting };
        let is_astray = match edits.iter().try_for_each(|edit| writer.edit(edit)) {
            Ok(()) => false,
            Err(Stop::Astray) => true,
            Err(Stop::Refused(refusal)) => return Err(refusal),
        };
        let updates = Vec::from_iter(self.commit(first)?.map(|update| update.bytes));
        Ok(Applied { updates, is_astray, repairs: 0 })
    }
}

impl Loro {
    /// Makes the document write as a peer that nobody else has used, and returns that peer's next id.
    ///
    /// Clients see the gateway's id, so one may write under it, or depend on what is yet to come.
    fn claim_peer(&mut self) -> Result<ID, Refusal> {
        let Translation { peer, written, .. } = self.translation.as_deref_mut().expect(STARTED);
        let is_ours = |peer: PeerID, written: Counter| {
            let waiting = self.waiting.updates().flat_map(|update| [&update.ends, &update.needs]);
            let mut versions = waiting.chain([&self.version]);
            // The library keeps the highest id for itself.
            peer != PeerID::MAX
                && versions.all(|it| it.get(&peer).is_none_or(|&end| end <= written))
        };
        while !is_ours(*peer, *written) {
            (*peer, *written) = (peer.wrapping_add(1), 0);
        }
        if self.doc.peer_id() != *peer {
            self.doc.set_peer_id(*peer).map_err(|error| Refusal::new(Cause::Damaged, error))?;
        }
        Ok(ID::new(*peer, *written))
    }

    /// Ends the gateway's change, which began at `first`, and records it as an import would be.
    fn commit(&mut self, first: ID) -> Result<Option<Update>, Refusal> {
        self.doc.commit();
        self.version = self.doc.oplog_vv();
        let end = self.version.get(&first.peer).copied().unwrap_or(0);
        if end == first.counter {
            return Ok(None);
        }
        self.translation.as_mut().expect(STARTED).written = end;
        let span = IdSpan::new(first.peer, first.counter, end);
        // No limit on size binds it: the first translation of a document holds all of it.
        let update =
            Update::from_store(&export(&self.doc, ExportMode::updates_in_range(vec![span]))?)?;
        update.links.iter().try_for_each(|link| self.nesting.link(link, self.limits.nesting))?;
        self.nesting.commit();
        Ok(Some(update))
    }
}

impl Translation {
    fn new(doc: &LoroDoc, peer: PeerID) -> Self {
        Self {
            peer,
            written: 0,
            events: Events::subscribe(doc),
            roots: Roots::of(doc),
            mergeables: Mergeables::default(),
            edits: Some(Vec::new()),
        }
    }

    /// Goes on with a document that has taken the place of the last one.
    pub(super) fn follow(&mut self, doc: &LoroDoc) {
        *self = Self { written: self.written, edits: None, ..Self::new(doc, self.peer) };
    }

    /// Runs one call of the library's that imports into `doc`, and notes what it has done.
    pub(super) fn watch<T>(&mut self, doc: &LoroDoc, import: impl FnOnce() -> T) -> T {
        let (result, batches) = self.events.during(import);
        if batches.len() > 1 {
            // New containers are read as they are now, which only the last batch describes.
            self.edits = None;
        }
        for batch in batches {
            batch.iter().for_each(|event| self.roots.add(event.root()));
            let edits =
                events::to_edits(batch, &mut Reader { doc, mergeables: &mut self.mergeables });
            if let Some(known) = &mut self.edits {
                known.extend(edits);
            }
        }
        result
    }
}
