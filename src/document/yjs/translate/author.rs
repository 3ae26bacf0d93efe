//! The client id under which the gateway writes.

use std::collections::HashSet;

use crate::document::yjs::{
    block::Block,
    ids::{Client, Id},
    outline::Outline,
    update::Update,
};

pub(in crate::document::yjs) struct Author {
    /// It has 32 bits, like the ids that Yjs makes: older clients read no more.
    client: u32,
    /// How much the gateway has written under it.
    clock: u32,
    is_claimed: bool,
}

impl Author {
    pub(super) fn new(random: u64) -> Self {
        Self { client: (random ^ (random >> u32::BITS)) as u32, clock: 0, is_claimed: false }
    }

    pub(super) fn client(&self) -> Client {
        self.client.into()
    }

    /// Whether a peer has used, deleted or built on an id that the gateway has yet to write.
    pub(super) fn is_claimed(&self) -> bool {
        self.is_claimed
    }

    pub(in crate::document::yjs) fn notice(&mut self, update: &Update) {
        let (client, clock) = (self.client(), self.clock);
        self.is_claimed |= mentions(update).any(|id| id.client == client && id.clock >= clock);
    }

    /// The gateway has written.
    pub(super) fn catch_up(&mut self, outline: &Outline) {
        self.clock = outline.next(self.client());
    }

    /// Takes an id that nothing in `document` mentions.
    pub(super) fn renew(&mut self, document: &Update) {
        let taken: HashSet<_> = mentions(document).map(|id| id.client).collect();
        while taken.contains(&self.client()) {
            self.client = self.client.wrapping_add(1);
        }
        (self.clock, self.is_claimed) = (0, false);
    }
}

/// The last id of each block and deletion, and the ids that blocks name.
fn mentions<'a>(update: &'a Update) -> impl Iterator<Item = Id> + 'a {
    let spans = update.blocks.iter().map(Block::span).chain(update.deletions.spans());
    let named = update.blocks.iter().flat_map(Block::references);
    spans.map(|span| Id::new(span.client, span.end - 1)).chain(named)
}
