//! Listens in on an Automerge sync dialogue, which has no receipts but the heads in its messages.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use super::Side;
use crate::document::{self, Standing};

/// How many of our later heads may stand for those that a round waits for. A round trip sees a few.
const LATER_HEADS: usize = 1024;

#[derive(Default)]
pub(super) struct Dialogue {
    /// Our heads when the round began, and each that we have had since.
    ours: VecDeque<Bytes>,
    theirs: Option<Standing>,
    /// The latest that we know both sides to have.
    shared: Bytes,
    /// The upstream has said so, which it need not repeat.
    is_read_only: bool,
    has_spoken: bool,
    /// We lacked the document when we asked for it, and have not heard that the upstream does too.
    is_asking: bool,
    is_missing: bool,
    was_level: bool,
}

impl Dialogue {
    /// The near room judges a message that cannot be read.
    pub(super) fn overhear(&mut self, from: Side, message: &Bytes) {
        let Some(standing) = document::automerge_standing(message) else { return };
        if from == Side::Far {
            self.is_asking &= standing.heads.is_empty();
            self.is_read_only |= standing.is_read_only;
            self.theirs = Some(standing);
            return;
        }
        self.is_asking |= !mem::replace(&mut self.has_spoken, true) && standing.heads.is_empty();
        if self.ours.len() == LATER_HEADS {
            self.ours.pop_front();
        }
        self.ours.push_back(standing.heads);
        self.shared = standing.shared;
    }

    /// "Unavailable" is also how the protocol denies a document.
    pub(super) fn note_missing(&mut self) -> Result<(), Refusal> {
        self.is_missing = true;
        let is_blank = self.ours.back().is_none_or(Bytes::is_empty);
        match mem::take(&mut self.is_asking) || is_blank {
            true => Ok(()),
            false => Err(Refusal::new(Cause::Forbidden, "it calls the document unavailable")),
        }
    }

    pub(super) fn expect(&mut self, heads: Bytes) {
        self.ours = [heads].into();
    }

    /// Whether the upstream has what is expected and, the first time, if we `pull`, nothing more.
    pub(super) fn is_confirmed(&mut self, pulls: bool) -> Result<bool, Refusal> {
        let is_ours = |heads: &Bytes| !heads.is_empty() && self.ours.contains(heads);
        let is_blank = self.ours.front().is_some_and(Bytes::is_empty);
        let may_have_more = self.was_level || !pulls;
        // Some servers show empty heads before they have looked for the document.
        let is_confirmed = (is_blank && (self.is_missing || may_have_more))
            || self
                .theirs
                .as_ref()
                .is_some_and(|it| is_ours(&it.heads) || (may_have_more && is_ours(&it.shared)));
        self.was_level |= is_confirmed;
        // We have all that it has, by its word or by ours, and it takes no more.
        let is_stuck = |it: &Standing| {
            (it.is_read_only && it.shared == it.heads)
                || (self.is_read_only && self.shared == it.heads)
        };
        match !is_confirmed && !is_blank && self.theirs.as_ref().is_some_and(is_stuck) {
            true => Err(Refusal::new(Cause::Forbidden, "it lets this link only read")),
            false => Ok(is_confirmed),
        }
    }
}
