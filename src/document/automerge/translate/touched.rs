//! The places in a document that a batch of changes writes to.

use std::collections::{BTreeSet, HashMap, HashSet};

use automerge::{Change, ObjId, ROOT};
use syncmux_bus::Refusal;

use crate::document::automerge::{
    chunk,
    ledger::Ledger,
    operations::{Id, Key, Operations},
};

/// What is written to in one object. Actors are numbered as in the ledger's outline.
#[derive(Default)]
pub(super) struct Touched {
    pub(super) keys: BTreeSet<String>,
    /// The elements that are new.
    pub(super) inserted: HashSet<Id>,
    /// The older elements that are deleted, overwritten or incremented.
    pub(super) changed: HashSet<Id>,
    pub(super) is_marked: bool,
}

impl Touched {
    /// For each object that is older than `changes`, which are the latest in `ledger`.
    pub(super) fn by(changes: &[Change], ledger: &Ledger) -> Result<Vec<(ObjId, Self)>, Refusal> {
        let (mut objects, mut made) = (HashMap::<_, Self>::new(), HashSet::new());
        for change in changes {
            let actors = [change.actor_id()].into_iter().chain(change.other_actor_ids());
            let actors: Vec<_> =
                actors.map(|it| ledger.index_of(it).expect("the change was admitted")).collect();
            let resolve = |id: Id| Id { actor: actors[id.actor as usize], ..id };
            let mut counter = change.start_op().get() as u32 - 1;

            Operations::of(chunk::body_of(change)?)?.visit(|operation| {
                counter += 1;
                let (id, object) =
                    (Id { counter, actor: actors[0] }, operation.object.map(resolve));
                if operation.action.makes_object() {
                    made.insert(id);
                }
                if object.is_some_and(|object| made.contains(&object)) {
                    return Ok(());
                }
                let touched = objects.entry(object).or_default();
                match operation.key {
                    Key::Name(name) => {
                        _ = touched.keys.insert(String::from_utf8_lossy(name).into())
                    }
                    _ if operation.action.is_mark() => touched.is_marked = true,
                    Key::Element(element) if !operation.insert => {
                        if !touched.inserted.contains(&resolve(element)) {
                            touched.changed.insert(resolve(element));
                        }
                    }
                    _ => _ = touched.inserted.insert(id),
                }
                Ok(())
            })?;
        }
        let named = |object: Option<Id>| object.map_or(ROOT, |id| library_id(id, ledger));
        Ok(objects.into_iter().map(|(object, touched)| (named(object), touched)).collect())
    }
}

pub(super) fn library_id(id: Id, ledger: &Ledger) -> ObjId {
    // The last field is a hint at the library's own number for the actor, which it checks.
    ObjId::Id(id.counter.into(), ledger.outline().actor(id.actor).clone(), 0)
}

pub(super) fn outline_id(id: &ObjId, ledger: &Ledger) -> Option<Id> {
    let ObjId::Id(counter, actor, _) = id else { return None };
    Some(Id { counter: u32::try_from(*counter).ok()?, actor: ledger.index_of(actor)? })
}
