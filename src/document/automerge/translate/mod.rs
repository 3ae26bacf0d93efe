//! An Automerge document as content: one map, with texts indexed in UTF-16 units.

#[cfg(test)]
pub(super) mod fixtures;
mod index;
mod marks;
mod observer;
mod read;
mod seed;
#[cfg(test)]
mod seeded_tests;
mod sequence;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod text_tests;
mod touched;
mod write;
mod write_text;

use std::slice;

use automerge::{ActorId, ObjType, ROOT, ReadDoc};
use bytes::Bytes;
use syncmux_bus::Refusal;

use self::write::Writer;
pub(super) use self::{observer::Observer, sequence::index_of};
use super::{
    AutomergeReplica,
    history::{History, Urgency},
};
use crate::{
    content::Value,
    document::{
        ImportError, Limits,
        translatable::{Applied, Edit, Expected, Kind, Root, Translatable},
    },
};

/// With the author's eight bytes it makes an actor id of the usual length.
const ACTOR_PREFIX: [u8; 8] = *b"syncmux:";

impl Translatable for AutomergeReplica {
    fn start(&mut self, author: u64) {
        let actor = ActorId::from([ACTOR_PREFIX, author.to_be_bytes()].concat());
        self.history.document.set_actor(actor);
        self.observer = Some(Observer::new(&mut self.history));
    }

    fn is_one_map(&self) -> bool {
        true
    }

    fn roots(&mut self, _: Expected<'_>) -> Vec<Root> {
        self.history.document.keys(ROOT).take(1).map(|_| Root::whole()).collect()
    }

    fn root_for(&mut self, name: &str, kind: Kind) -> Option<Root> {
        Some(Root::whole()).filter(|whole| whole.name == name && whole.kind == kind)
    }

    fn read(&mut self, _: &Root) -> Value {
        read::object(&self.history, &ROOT, ObjType::Map)
    }

    fn take_edits(&mut self, _: Expected<'_>) -> Option<Vec<Edit>> {
        self.observer.as_mut()?.take_edits()
    }

    fn apply(&mut self, edits: &[Edit]) -> Result<Applied, Refusal> {
        let History { document, ledger, .. } = &mut self.history;
        let transaction = index::transaction(document, ledger, edits)?;
        let (hash, mut applied) = Writer::write(transaction, edits)?;
        if let Some(hash) = hash {
            let change = document.get_change_by_hash(&hash).expect("it was just committed");
            ledger.readmit(&change)?;
            self.dialogues.note_applied(slice::from_ref(&change));
            applied.updates.push(Bytes::copy_from_slice(change.raw_bytes()));
        }
        Ok(applied)
    }

    fn seed(&mut self, roots: &[(&str, Kind)]) -> Result<Vec<Bytes>, Refusal> {
        let seeds = seed::changes(&self.history, roots)?;
        let limits = Limits { nesting: self.limits.nesting.max(1), ..Limits::default() };
        let imported = self.history.import(&seeds, limits, Urgency::Now, |_, changes| {
            self.dialogues.note_applied(changes);
            // A client may have built on the same seeds, from a store that has since been lost.
            if let Some(observer) = &mut self.observer
                && changes.iter().any(|change| !seed::is_seed(change))
            {
                observer.lose_track();
            }
        });
        match imported {
            Ok(news) => Ok(news.into_iter().flatten().collect()),
            Err(ImportError::Refused(refusal) | ImportError::Tainted(refusal)) => Err(refusal),
        }
    }
}
