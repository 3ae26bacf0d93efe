//! Ways around the library's indexes, which incremented counters in sequences upset.

use automerge::{Automerge, PatchLog, transaction::Transaction};
use syncmux_bus::Refusal;

use crate::{
    content::Op,
    document::{
        automerge::{
            chunk,
            history::History,
            ledger::{self, Ledger},
        },
        translatable::Edit,
    },
};

/// Without its index the library walks a sequence for each edit and each deleted element. This
/// bounds that work, which only a counter in a text calls for: JavaScript cannot put one there.
const MAX_WALKED_ROWS: u64 = 1 << 28;

/// Given in one batch an element and rival values for it, of which one is a counter that has been
/// incremented, the library counts the element twice. Every later index in that sequence is then
/// off by one. A saved document holds no index, so relay is not harmed, and loading it is the cure.
#[derive(Default)]
pub(super) struct IndexGuard {
    /// The outline's size when the index was last known to be sound.
    sound_until: usize,
}

impl IndexGuard {
    pub(super) fn check(&mut self, History { document, ledger, .. }: &mut History) {
        let outline = ledger.outline();
        if outline.hazards.latest_recounted.is_some_and(|span| span >= self.sound_until) {
            match chunk::load(&document.save()) {
                Ok(loaded) => *document = loaded.with_actor(document.get_actor().clone()),
                Err(refusal) => tracing::warn!(cause = ?refusal.detail, "cannot rebuild an index"),
            }
        }
        self.sound_until = outline.size();
    }
}

/// The index steps over a counter in a text once it is incremented, so that its neighbour would be
/// deleted for it. A transaction at given heads does without the index.
pub(super) fn transaction<'a>(
    document: &'a mut Automerge,
    ledger: &Ledger,
    edits: &[Edit],
) -> Result<Transaction<'a>, Refusal> {
    if !ledger.outline().hazards.counts_in_text {
        return Ok(document.transaction());
    }
    let walks = edits.iter().fold(edits.len(), |walks, edit| match &edit.op {
        Op::Splice(range, _) | Op::Delete(range) => walks.saturating_add(range.len()),
        _ => walks,
    });
    if ledger.rows().saturating_mul(walks as u64) > MAX_WALKED_ROWS {
        return Err(ledger::too_many(MAX_WALKED_ROWS, "steps to edit around a counter in a text"));
    }
    let heads = document.get_heads();
    document.transaction_at(PatchLog::inactive(), &heads).map_err(Refusal::invalid)
}
