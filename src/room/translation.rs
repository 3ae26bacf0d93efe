//! A bridged room's translator: when it runs, and how its updates reach the disk and the members.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use bytes::Bytes;
use syncmux_bus::{DocumentKind, Permission, Refusal};

use super::{
    Room,
    document_lane::{News, Outcome},
    documents::{self, Documents},
    work::{self, Pace},
};
use crate::{
    bridge::{Link, LinkError, Side, Translator},
    config::{Bridge, Crdt},
    document::MemberId,
    router::Router,
};

#[derive(Default)]
pub(super) enum Translation {
    /// The room is not bridged, or only one CRDT is in use, which costs nothing extra.
    #[default]
    Off,
    On(Box<Translator>, Pace),
    /// Why its documents stay apart until it is next loaded.
    Refused(String),
}

/// The gateway's own updates, and what is stored with them.
type Output = (Vec<(DocumentKind, Bytes)>, Link);

impl Room {
    /// Makes sure that the document of this kind has the room's content, before anyone uses it.
    pub(super) async fn bridge(&mut self, kind: DocumentKind) -> Result<(), Refusal> {
        self.rebuild_suspects().await;
        let Some(newcomer) = Crdt::of(kind) else { return Ok(()) };
        let linked = self.link(Some(newcomer), false);
        self.rebuild_suspects().await;
        linked
    }

    /// Links all replicas in use, if there are several or `even_alone`. Afterwards some may be
    /// suspect.
    pub(super) fn link(&mut self, newcomer: Option<Crdt>, even_alone: bool) -> Result<(), Refusal> {
        let defers = self.defers();
        let (Some(rule), Some(documents), false) = (&self.rule, &mut self.documents, defers) else {
            return Ok(());
        };
        let is_in_use = |crdt: &Crdt| {
            documents.is_stored(crdt.kind())
                || self.members.following(crdt.kind()).any(|it| !it.is_dormant)
        };
        let mut crdts: BTreeSet<_> = Crdt::ALL.into_iter().filter(is_in_use).collect();
        let is_stranger = newcomer.is_some_and(|crdt| crdts.insert(crdt));
        match &documents.translation {
            Translation::Off if crdts.len() > 1 || even_alone => {}
            Translation::On(translator, _) if !crdts.is_subset(translator.sides()) => {
                crdts.extend(translator.sides());
            }
            _ => return Ok(()),
        }
        if !documents.suspects().is_empty() {
            return Err(documents::being_rebuilt());
        }
        // A new replica must be on disk before anyone sees it, or it would be made a second time.
        if is_stranger {
            self.router.store.health()?;
        }

        let linked = work::heavy(|| documents.link_replicas(&crdts, rule, &self.router));
        let linked = linked.unwrap_or_else(|panic| Err(LinkError::Failed(panic.into())));
        let Err(error) = linked.and_then(|()| Ok(self.publish_link()?)) else { return Ok(()) };
        let Some(documents) = &mut self.documents else { return Ok(()) };
        // Even one that is untouched has been started, and would note its imports for ever.
        documents.suspect_all();
        let reason = match error {
            // The others can go on as they were.
            LinkError::Failed(why) if is_stranger => return Err(why),
            LinkError::Failed(why) => why.detail,
            LinkError::Conflict(reason) => reason,
        };
        tracing::warn!(room = ?self.name, ?reason, "refusing to bridge a room's documents");
        documents.translation = Translation::Refused(reason);
        Ok(())
    }

    /// Adds to an import's outcome what it does to the other documents.
    pub(super) fn translate(
        &mut self,
        kind: DocumentKind,
        bytes: usize,
        outcome: &mut Outcome,
    ) -> Result<(), Refusal> {
        let (Some(source), Some(documents)) = (Crdt::of(kind), &mut self.documents) else {
            return Ok(());
        };
        match documents
            .with_translator(bytes, |translator, sides| translator.translate(source, sides))?
        {
            Some(output) => self.add_output(output, outcome),
            None => outcome.link = Some(documents.link().broken()),
        }
        Ok(())
    }

    /// Compares the replicas with each other, and repairs them.
    pub(super) async fn check_translation(&mut self) {
        self.rebuild_suspects().await;
        let checked = self.act_as_translator(Translator::check);
        if let Err(why) = checked {
            tracing::warn!(room = ?self.name, cause = ?why.detail, "cannot check a room's replicas");
        }
        self.rebuild_suspects().await;
    }

    /// Gives a document that a writer has asked for its first change, if nobody else can be about
    /// to: the rule declares roots, or the client came by an id that the gateway made up.
    pub(super) fn found_for(&mut self, asker: MemberId) -> bool {
        let writer = self
            .members
            .get(asker)
            .filter(|it| it.permission == Permission::Write && !it.address.is_pipe());
        let Some(join) = writer.map(|member| &member.join) else { return false };
        let (Some(kind), is_alias) = (join.document, join.room != self.name) else { return false };
        let has_roots = self.rule.as_ref().is_some_and(|rule| !rule.roots.0.is_empty());
        let may_found = (has_roots || is_alias) && self.router.store.health().is_ok();
        may_found
            && self
                .link(Crdt::of(kind), true)
                .and_then(|()| self.act_as_translator(Translator::found))
                .is_ok()
            && self.documents.as_ref().is_some_and(|documents| documents.is_stored(kind))
    }

    /// Whether members may hear of the documents only once the disk has them. An update of our own
    /// that someone saw and the disk lost would be made again, and then be there twice.
    pub(super) fn is_translating(&self) -> bool {
        self.documents
            .as_ref()
            .is_some_and(|loaded| matches!(loaded.translation, Translation::On(..)))
    }

    fn act_as_translator(
        &mut self,
        act: impl FnOnce(&mut Translator, &mut [Side<'_>]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let Some(documents) = &mut self.documents else { return Ok(()) };
        let Some(output) = documents.with_translator(usize::MAX, act)? else { return Ok(()) };
        let mut outcome = Outcome::default();
        self.add_output(output, &mut outcome);
        if let Err(why) = self.revise_for(&[], &mut outcome) {
            self.documents.iter_mut().for_each(Documents::suspect_all);
            return Err(why);
        }
        self.publish_outcome(Vec::new(), outcome);
        Ok(())
    }

    /// Stores and sends what linking has done. Joins alone never put a blank room in the store.
    fn publish_link(&mut self) -> Result<(), Refusal> {
        if let Some(documents) = &self.documents
            && let Translation::On(translator, _) = &documents.translation
            && (translator.has_edited() || !documents.is_blank())
        {
            self.act_as_translator(|_, _| Ok(()))?;
        }
        Ok(())
    }

    fn add_output(&mut self, (derived, link): Output, outcome: &mut Outcome) {
        outcome.news.extend(derived.into_iter().map(|(kind, data)| News {
            kind,
            author: None,
            data,
        }));
        outcome.link = Some(link);
        let Some(Documents { translation: Translation::On(translator, _), .. }) =
            &mut self.documents
        else {
            return;
        };
        for note in translator.report().take_fresh() {
            let (room, document, path) = (&self.name, note.document, note.path);
            tracing::warn!(?room, %document, ?path, what = note.what, "a part of a document is not translated");
        }
    }
}

impl Documents {
    /// Starts a translator for these replicas, or gives it those that it lacks.
    fn link_replicas(
        &mut self,
        crdts: &BTreeSet<Crdt>,
        rule: &Bridge,
        router: &Router,
    ) -> Result<(), LinkError> {
        let (translation, stored, sides) = self.sides(crdts);
        let mut sides = sides.map_err(|damaged| LinkError::Conflict(damaged.detail))?;
        let start = |side: &mut Side<'_>| side.replica.start(router.random());
        if let Translation::On(translator, _) = translation {
            sides
                .iter_mut()
                .filter(|side| !translator.sides().contains(&side.crdt))
                .for_each(start);
            return Ok(translator.extend(&mut sides)?);
        }
        sides.iter_mut().for_each(start);
        let size_limit = router.config.limits.translation_size;
        let translator = Translator::link(&mut sides, stored, rule, size_limit)?;
        *translation = Translation::On(Box::new(translator), Pace::default());
        Ok(())
    }

    /// Runs the translator, if there is one. After an error every replica is suspect.
    fn with_translator(
        &mut self,
        bytes: usize,
        act: impl FnOnce(&mut Translator, &mut [Side<'_>]) -> Result<(), Refusal>,
    ) -> Result<Option<Output>, Refusal> {
        let Translation::On(translator, _) = &self.translation else { return Ok(None) };
        let crdts = translator.sides().clone();
        let (Translation::On(translator, pace), _, sides) = self.sides(&crdts) else {
            return Ok(None);
        };
        let acted =
            pace.run(bytes, || act(translator, &mut sides?).map(|()| translator.take_output()));
        acted
            .unwrap_or_else(|panic| Err(panic.into()))
            .map(Some)
            .inspect_err(|_| self.suspect_all())
    }
}
