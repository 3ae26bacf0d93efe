//! Blocks that wait for the ids that they depend on.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    block::{Block, Link, Parent},
    ids::{Client, Id, IdSet},
    outline::Outline,
};

/// What a waiting block or deletion counts as beside its content, so that tiny ones are not free.
pub(super) const ENTRY_SIZE: usize = 64;

/// Hands out blocks in an order in which each follows all that it depends on.
#[derive(Default)]
pub(super) struct Queue<'a> {
    /// No two overlap.
    blocks: BTreeMap<Id, Block<'a>>,
    held: IdSet,
    size: usize,
    /// The clients whose first block may be ready.
    due: BTreeSet<Client>,
    /// The other clients, each under an id that its first block needs.
    stalled: BTreeSet<(Id, Client)>,
}

impl<'a> Queue<'a> {
    /// The sum of the blocks' [`size`].
    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = &Block<'a>> {
        self.blocks.values()
    }

    pub(super) fn into_blocks(self) -> impl Iterator<Item = Block<'a>> {
        self.blocks.into_values()
    }

    pub(super) fn has(&self, client: Client) -> bool {
        self.first(client).is_some()
    }

    /// The parts of `block` whose ids are not in the queue.
    pub(super) fn lacks<'b>(&self, block: Block<'b>) -> impl Iterator<Item = Block<'b>> + use<'b> {
        let gaps = self.held.gaps(block.span());
        block.parts(gaps)
    }

    /// Adds a block that the queue [lacks](Self::lacks).
    pub(super) fn push(&mut self, block: Block<'a>) {
        self.size += size(&block);
        self.held.insert(block.span());
        self.due.insert(block.id.client);
        self.blocks.insert(block.id, block);
    }

    /// Takes note that `block` has entered the outline.
    pub(super) fn wake(&mut self, block: &Block) {
        let client = block.id.client;
        if self.has(client) {
            self.due.insert(client);
        }
        let arrived = (Id::new(client, 0), 0)..(Id::new(client, block.end()), 0);
        self.due.extend(self.stalled.extract_if(arrived, |_| true).map(|(_, client)| client));
    }

    /// Removes a block that can enter `outline` now, and drops what is there already.
    pub(super) fn pop(&mut self, outline: &Outline) -> Option<Block<'a>> {
        // Highest client first, as in Yjs: concurrent insertions then find their places soonest.
        while let Some(&client) = self.due.last() {
            let next = outline.next(client);
            match self.first(client).map(|block| (block.id, outline.missing(block))) {
                Some((id, _)) if id.clock < next => {
                    let rest = self.remove(id).and_then(|block| block.starting_at(next));
                    rest.into_iter().for_each(|rest| self.push(rest));
                }
                Some((id, None)) => return self.remove(id),
                Some((_, Some(needed))) => {
                    self.due.remove(&client);
                    self.stalled.insert((needed, client));
                }
                None => _ = self.due.remove(&client),
            }
        }
        None
    }

    fn first(&self, client: Client) -> Option<&Block<'a>> {
        let (id, block) = self.blocks.range(Id::new(client, 0)..).next()?;
        (id.client == client).then_some(block)
    }

    fn remove(&mut self, id: Id) -> Option<Block<'a>> {
        let block = self.blocks.remove(&id)?;
        self.size -= size(&block);
        self.held.remove(block.span());
        Some(block)
    }
}

/// What a block counts as against `waiting_size`.
pub(super) fn size(block: &Block) -> usize {
    let names = match &block.link {
        Link::Inside { parent, key } => {
            let root = if let Parent::Root(name) = parent { name.len() } else { 0 };
            root + key.as_ref().map_or(0, |key| key.len())
        }
        _ => 0,
    };
    ENTRY_SIZE + names + block.body.len()
}
