//! Where a resource may be put: only where its author may append, and so that the tree stays one.
//!
//! Rooms run side by side and the index has only what is on disk. So each placement is noted as it
//! is checked, and the next is checked against the tree as it is going to be.

use std::{
    collections::{HashMap, HashSet},
    iter,
};

use syncmux_bus::{Agent, Cause, Refusal, RoomName};

use super::{Catalog, Index, Record};

/// How far below its drive a resource may be put. People nest folders a few dozen deep.
pub(super) const MAX_DEPTH: usize = 256;

/// The parents of the resources whose records are on their way to the disk.
#[derive(Default)]
pub(super) struct Moves(HashMap<RoomName, Option<RoomName>>);

impl Catalog {
    /// Places a new resource, which may have come with a `drive`. Returns the drive that it is in,
    /// and whether it hangs from there until its parent arrives.
    pub(crate) fn place_new(
        &self,
        name: &RoomName,
        parent: Option<&RoomName>,
        drive: Option<&RoomName>,
        agent: Option<Agent>,
    ) -> Result<(RoomName, bool), Refusal> {
        let Some(parent) = parent else { return Ok((name.clone(), false)) };
        let index = self.index();
        // The schema has trusted this claim.
        let unknown =
            || Refusal::new(Cause::NotFound, "the drive is not a resource on this gateway");
        let drive = drive.map(|drive| index.node(drive).ok_or_else(unknown)).transpose()?;
        let drive = drive.map(|node| index.drive(node));
        let (born_in, is_adrift) = match (index.admit_below(parent, [agent]), drive) {
            (Ok(found), Some(drive)) if found != drive => {
                return Err(Refusal::invalid("the parent is in another drive"));
            }
            (Ok(found), _) => (found, false),
            // Its parent could turn up anywhere in the drive.
            (Err(why), Some(drive)) if why.cause == Cause::NotFound => {
                (index.admit_below(drive, [agent]).map_err(|_| why)?, true)
            }
            (Err(why), _) => return Err(why),
        };
        // Whoever supplies a missing parent gains the right to write all that waits for it.
        let is_foreign = |child| index.living_rights(child, agent).is_ok_and(|it| !it.write);
        if index.children(name, born_in).any(is_foreign) {
            return Err(Refusal::new(
                Cause::Forbidden,
                "no right to write the children that wait for it",
            ));
        }
        self.moves.lock().admit(&index, name, Some(parent), born_in)?;
        Ok((born_in.clone(), is_adrift))
    }

    /// Moves a resource, if each of `agents` may.
    pub(crate) fn place_again(
        &self,
        name: &RoomName,
        record: &Record,
        agents: impl IntoIterator<Item = Option<Agent>>,
    ) -> Result<(), Refusal> {
        let (index, parent) = (self.index(), record.description.parent.as_ref());
        parent.map(|parent| index.admit_below(parent, agents)).transpose()?;
        self.moves.lock().admit(&index, name, parent, &record.born_in)
    }

    /// The placement that was last admitted for a resource is not going to be stored.
    pub(crate) fn cancel_placement(&self, name: &RoomName) {
        self.moves.lock().0.remove(name);
    }
}

impl Moves {
    /// The index is about to have this record.
    pub(super) fn settle(&mut self, name: &RoomName, record: &Record) {
        if self.0.get(name) == Some(&record.description.parent) {
            self.0.remove(name);
        }
    }

    fn admit(
        &mut self,
        index: &Index,
        name: &RoomName,
        parent: Option<&RoomName>,
        born_in: &RoomName,
    ) -> Result<(), Refusal> {
        let above = iter::successors(parent, |&it| match self.0.get(it) {
            Some(parent) => parent.as_ref(),
            None => index.get(it)?.description.parent.as_ref(),
        });
        let above: Vec<_> = above.take(MAX_DEPTH + 1).collect();
        if above.contains(&name) {
            return Err(Refusal::invalid("a resource cannot be put below itself"));
        }
        if above.len() + self.height(index, name, born_in) > MAX_DEPTH {
            return Err(Refusal::new(
                Cause::TooLarge,
                format!("resources nest at most {MAX_DEPTH} deep"),
            ));
        }
        self.0.insert(name.clone(), parent.cloned());
        Ok(())
    }

    /// How many levels there are below a resource.
    fn height(&self, index: &Index, name: &RoomName, born_in: &RoomName) -> usize {
        let mut level = HashSet::from([name]);
        let has_next = |_: &usize| {
            let stored = level.iter().flat_map(|&above| {
                index.children(above, index.get(above).map_or(born_in, |it| &it.born_in))
            });
            let staying = stored.map(|(child, _)| child).filter(|it| !self.0.contains_key(it));
            let coming =
                self.0.iter().filter(|(_, to)| to.as_ref().is_some_and(|it| level.contains(it)));
            level = staying.chain(coming.map(|(child, _)| child)).collect();
            !level.is_empty()
        };
        (0..=MAX_DEPTH).take_while(has_next).count()
    }
}
