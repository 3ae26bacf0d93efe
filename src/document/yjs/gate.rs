//! Decides what in an update is new, what is unsound, and what has to wait.
//!
//! yrs gets a block only after all that it depends on. Left to hold blocks back itself, it can
//! strand them, leave them out of a diff, and apply them later without any check.

use syncmux_bus::{Cause, Refusal};

use super::{
    block::{Block, Kind, Link},
    ids::{Client, IdSet, Span},
    outline::{Outline, Place},
    queue::{self, ENTRY_SIZE, Queue},
    runs,
    update::{Update, Version},
};
use crate::document::{ImportError, Limits};

#[derive(Default)]
pub(super) struct Gate {
    pub(super) outline: Outline,
    /// Every id that is known to be deleted, whether or not it has arrived.
    pub(super) deleted: IdSet,
    waiting_blocks: Queue<'static>,
    waiting_deletions: IdSet,
}

impl Gate {
    /// Starts to pass updates. Those without `limits` come from the store, and are never refused.
    pub(super) fn batch<'a>(&mut self, limits: Option<Limits>) -> Batch<'_, 'a> {
        let (ready, deleted) = Default::default();
        Batch { gate: self, limits, ready, deleted, waiting_changed: false }
    }

    pub(super) fn knows(&self, client: Client) -> bool {
        self.outline.next(client) > 0 || self.waiting_blocks.has(client)
    }

    /// Adds to `update` what is waiting here, and lacking at `version`.
    pub(super) fn add_waiting(&self, update: &mut Update, version: &Version) {
        for block in self.waiting_blocks.blocks() {
            let known = version.get(&block.id.client).copied().unwrap_or(0);
            update.blocks.extend(block.clone().starting_at(known));
        }
        update.deletions.extend(self.waiting_deletions.spans());
    }

    fn waiting_size(&self) -> usize {
        self.waiting_blocks.size() + self.waiting_deletions.spans().len() * ENTRY_SIZE
    }
}

/// Updates on their way through the gate. It ends in `finish` or `refuse`.
pub(super) struct Batch<'g, 'a> {
    gate: &'g mut Gate,
    limits: Option<Limits>,
    /// What yrs can apply, with each block after all that it depends on.
    ready: Update<'a>,
    /// What this batch has added to [`Gate::deleted`].
    deleted: Vec<Span>,
    waiting_changed: bool,
}

impl<'a> Batch<'_, 'a> {
    /// Takes an update, and returns the part of it that is new.
    pub(super) fn pass(&mut self, update: Update<'a>) -> Result<Update<'a>, Refusal> {
        let (first_block, first_deletion) = (self.ready.blocks.len(), self.deleted.len());
        update.deletions.spans().for_each(|span| self.delete(span));
        let early = self.admit_all(update.blocks)?;
        self.check_room(&early, &self.deleted[first_deletion..])?;

        // Nothing can fail from here on.
        let blocks = [&self.ready.blocks[first_block..], &early].concat();
        let mut new = Update { blocks, deletions: IdSet::default() };
        for block in early {
            self.gate.waiting_blocks.push(block.into_owned());
            self.waiting_changed = true;
        }
        self.release(first_block);

        for &span in &self.deleted[first_deletion..] {
            let next = self.gate.outline.next(span.client);
            new.deletions.insert(span);
            self.ready.deletions.insert(Span { end: span.end.min(next), ..span });
            if span.end > next {
                self.gate.waiting_deletions.insert(Span { start: span.start.max(next), ..span });
                self.waiting_changed = true;
            }
        }
        Ok(new)
    }

    /// Returns what yrs must now apply.
    pub(super) fn finish(mut self) -> Update<'a> {
        runs::join(&mut self.ready, &self.gate.outline);
        self.ready
    }

    /// Takes back the whole batch.
    pub(super) fn refuse(self, refusal: Refusal) -> ImportError {
        // Only an earlier update of the batch can have done so: too rare to keep a journal for.
        if self.waiting_changed {
            return ImportError::Tainted(refusal);
        }
        self.ready.blocks.iter().for_each(|block| self.gate.outline.truncate(block.id));
        self.deleted.iter().for_each(|&span| _ = self.gate.deleted.remove(span));
        ImportError::Refused(refusal)
    }

    /// Admits the new blocks that are ready, and returns the new ones that are not.
    fn admit_all(&mut self, blocks: Vec<Block<'a>>) -> Result<Vec<Block<'a>>, Refusal> {
        let mut queue = Queue::default();
        for block in blocks {
            let next = self.gate.outline.next(block.id.client);
            match block.starting_at(next) {
                Some(block) if self.gate.outline.missing(&block).is_none() => self.admit(block)?,
                Some(block) => queue.lacks(block).for_each(|part| queue.push(part)),
                None => {}
            }
        }
        while let Some(block) = queue.pop(&self.gate.outline) {
            queue.wake(&block);
            self.admit(block)?;
        }
        Ok(queue.into_blocks().flat_map(|block| self.gate.waiting_blocks.lacks(block)).collect())
    }

    /// Admits what was waiting for the blocks that are ready from `first` on.
    fn release(&mut self, first: usize) {
        let mut seen = first;
        while self.gate.waiting_size() > 0 {
            for block in &self.ready.blocks[seen..] {
                self.gate.waiting_blocks.wake(block);
                self.ready.deletions.extend(self.gate.waiting_deletions.remove(block.span()));
                self.waiting_changed = true;
            }
            seen = self.ready.blocks.len();
            let Some(block) = self.gate.waiting_blocks.pop(&self.gate.outline) else { break };
            self.admit_or_delete(block);
        }
    }

    fn admit(&mut self, mut block: Block<'a>) -> Result<(), Refusal> {
        if self.limits.is_none() {
            self.admit_or_delete(block);
        } else {
            let place = self.locate(&mut block)?;
            self.enter(block, place);
        }
        Ok(())
    }

    /// Admits a block that it is too late to refuse. Members may hold it, and the update that shows
    /// it to be unsound is not at fault; so it is deleted, on every replica.
    fn admit_or_delete(&mut self, mut block: Block<'a>) {
        let place = self.locate(&mut block).unwrap_or_else(|_| {
            self.delete(block.span());
            self.locate(&mut block).unwrap_or(None)
        });
        self.enter(block, place);
    }

    fn locate(&self, block: &mut Block) -> Result<Option<Place>, Refusal> {
        // Through this, a container deleted for its depth stays empty when no limit applies.
        if self.gate.deleted.covers(block.span()) {
            block.erase();
        }
        self.gate.outline.locate(block, self.limits.map_or(usize::MAX, |limits| limits.nesting))
    }

    fn enter(&mut self, mut block: Block<'a>, place: Option<Place>) {
        match place {
            None => {
                block.erase();
                block.link = Link::Nowhere;
            }
            // A key has one value. yrs would keep the others, and then free their container.
            Some(place) if place.keyed && block.len > 1 && block.kind != Kind::Deleted => {
                self.delete(Span { end: block.end() - 1, ..block.span() });
            }
            Some(_) => {}
        }
        // Yjs's own undo now and then names a right neighbour that is not to the right. The author
        // placed the block as if it had none; others would go by where they have cut that run.
        if let Link::Beside { left: Some(left), right, .. } = &mut block.link {
            right.take_if(|right| self.gate.outline.is_backwards(*left, *right));
        }
        self.gate.outline.push(&block, place);
        self.ready.blocks.push(block);
    }

    fn delete(&mut self, span: Span) {
        self.deleted.extend(self.gate.deleted.gaps(span));
        self.gate.deleted.insert(span);
    }

    fn check_room(&self, blocks: &[Block], deletions: &[Span]) -> Result<(), Refusal> {
        let early = deletions.iter().filter(|span| span.end > self.gate.outline.next(span.client));
        let added = blocks.iter().map(queue::size).sum::<usize>() + early.count() * ENTRY_SIZE;
        let size = self.gate.waiting_size() + added;
        match self.limits {
            Some(Limits { waiting_size: limit, .. }) if added > 0 && size > limit => {
                let detail =
                    format!("{size} bytes would wait for updates; waiting_size is {limit}");
                Err(Refusal::new(Cause::TooLarge, detail))
            }
            _ => Ok(()),
        }
    }
}
