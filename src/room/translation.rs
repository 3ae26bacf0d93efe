//! A bridged room's translator: when it runs, and how its updates reach the disk and the members.

use std::collections::BTreeSet;

use bytes::Bytes;
use syncmux_bus::{DocumentKind, Refusal};

use super::{
    Room,
    document_lane::{News, Outcome},
    documents::Documents,
    work::{self, Pace},
};
use crate::{
    bridge::{Link, LinkError, Side, Translator},
    config::Crdt,
    document::MemberId,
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
        let Some(newcomer) = Crdt::of(kind) else { return Ok(()) };
        let linked = self.link(Some(newcomer), false);
        self.rebuild_suspects().await;
        linked
    }

    /// Links all replicas in use, if there are several or `even_alone`. After an error some are
    /// suspect.
    pub(super) fn link(&mut self, newcomer: Option<Crdt>, even_alone: bool) -> Result<(), Refusal> {
        let (Some(rule), Some(documents)) = (&self.rule, &mut self.documents) else {
            return Ok(());
        };
        let is_followed = |crdt: &Crdt| self.members.following(crdt.kind()).next().is_some();
        let mut in_use: BTreeSet<_> = Crdt::ALL
            .into_iter()
            .filter(|crdt| is_followed(crdt) || documents.is_stored(crdt.kind()))
            .collect();
        let is_stranger = newcomer.is_some_and(|crdt| in_use.insert(crdt));
        match &documents.translation {
            Translation::Off if in_use.len() > 1 || even_alone => {}
            Translation::On(translator, _) if in_use.iter().any(|&crdt| !translator.has(crdt)) => {}
            _ => return Ok(()),
        }
        // A new replica must be on disk before anyone sees it, or it would be made a second time.
        if is_stranger {
            self.router.store.health()?;
        }

        let (size_limit, author) =
            (self.router.config.limits.translation_size, || self.router.random());
        let (translation, stored, sides) = documents.sides(&in_use);
        let linked = work::heavy(|| {
            let mut sides = sides.map_err(|why| LinkError::Conflict(why.detail))?;
            if let Translation::On(translator, _) = translation {
                let new: Vec<_> =
                    sides.iter_mut().filter(|side| !translator.has(side.crdt)).collect();
                return new.into_iter().try_for_each(|side| {
                    side.replica.start(author());
                    translator.add(side).map_err(LinkError::Failed)
                });
            }
            sides.iter_mut().for_each(|side| side.replica.start(author()));
            let translator = Translator::link(&mut sides, stored, rule, size_limit)?;
            *translation = Translation::On(Box::new(translator), Pace::default());
            Ok(())
        });

        let reason = match linked.unwrap_or_else(|panic| Err(LinkError::Failed(panic.into()))) {
            Ok(()) => return self.publish_own_edits(),
            Err(LinkError::Conflict(reason)) => reason,
            Err(LinkError::Failed(why)) => {
                documents.suspect_all();
                // The others can go on as they were.
                if is_stranger {
                    return Err(why);
                }
                why.detail
            }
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
        let checked = self.act_as_translator(Translator::check);
        if let Err(why) = checked {
            tracing::warn!(room = ?self.name, cause = ?why.detail, "cannot check a room's replicas");
        }
        self.rebuild_suspects().await;
    }

    /// Gives a document that a client has asked for its first change, if nobody else can be about
    /// to: the rule declares roots, or the client came by an id that the gateway made up.
    pub(super) fn found_for(&mut self, asker: MemberId) -> bool {
        let Some(join) = self.members.get(asker).map(|member| &member.join) else { return false };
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

    fn publish_own_edits(&mut self) -> Result<(), Refusal> {
        self.act_as_translator(|_, _| Ok(()))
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
    /// Runs the translator, if there is one. After an error every replica is suspect.
    fn with_translator(
        &mut self,
        bytes: usize,
        act: impl FnOnce(&mut Translator, &mut [Side<'_>]) -> Result<(), Refusal>,
    ) -> Result<Option<Output>, Refusal> {
        let Translation::On(translator, _) = &self.translation else { return Ok(None) };
        let crdts = translator.sides().collect();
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
