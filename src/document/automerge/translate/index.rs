//! Mends the library's index of which value shows in an element.
//!
//! Given in one batch an element and rival values for it, of which one is a counter that has been
//! incremented, the library counts the element twice. Every later index in that sequence is then
//! off by one. A saved document holds no index, so relay is not harmed, and loading it is the cure.

use crate::document::automerge::{chunk, history::History};

#[derive(Default)]
pub(super) struct IndexGuard {
    /// The outline's size when the index was last known to be sound.
    sound_until: usize,
}

impl IndexGuard {
    pub(super) fn check(&mut self, History { document, ledger, .. }: &mut History) {
        let outline = ledger.outline();
        if outline.increments.latest_overwritten.is_some_and(|span| span >= self.sound_until) {
            match chunk::load(&document.save()) {
                Ok(loaded) => *document = loaded.with_actor(document.get_actor().clone()),
                Err(refusal) => tracing::warn!(cause = ?refusal.detail, "cannot rebuild an index"),
            }
        }
        self.sound_until = outline.size();
    }
}
