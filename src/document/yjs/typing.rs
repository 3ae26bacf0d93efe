//! Keystrokes that go on where the last one ended, gathered into one block.
//!
//! The gate has judged them, and yrs would only add them to the block that it has just placed. It
//! gets them in one piece when the document is next needed.

use std::mem;

use super::{
    block::{Block, Kind, Link, Tail},
    ids::Id,
    outline::Outline,
    runs::may_join,
    update::Update,
};

/// This much text takes yrs no longer than a few keystrokes do.
pub(super) const GATHERED_BYTES: usize = 4 << 10;

pub(super) struct Typing {
    /// What yrs has yet to get: its first clock, its text, and how it ends.
    start: u32,
    text: Vec<u8>,
    tail: Tail,
}

impl Typing {
    /// `last` must be the last block that yrs has got, and nothing has been deleted with it.
    pub(super) fn after(last: &Block) -> Option<Self> {
        (last.kind == Kind::Text).then(|| Self {
            start: last.end(),
            text: Vec::new(),
            tail: last.tail(),
        })
    }

    /// Takes `ready` if it is one keystroke that carries on, and there is space.
    pub(super) fn extend(&mut self, ready: &Update, outline: &Outline) -> bool {
        let [next] = &ready.blocks[..] else { return false };
        let carries_on = ready.deletions.spans().len() == 0
            && self.text.len() + next.body.len() <= GATHERED_BYTES
            && may_join(self.tail, next, outline);
        if carries_on {
            self.tail = next.tail();
            self.text.extend_from_slice(&next.body);
        }
        carries_on
    }

    /// What has been gathered. The run goes on from its end.
    pub(super) fn take(&mut self) -> Option<Block<'static>> {
        let Tail { next, kind, right } = self.tail;
        let id = Id::new(next.client, mem::replace(&mut self.start, next.clock));
        let (len, body) = (next.clock - id.clock, mem::take(&mut self.text).into());
        let left = Some(Id::new(id.client, id.clock - 1));
        let link = Link::Beside { left, right, keyed: false };
        (len > 0).then_some(Block { id, len, link, kind, body })
    }
}

#[cfg(test)]
mod tests {
    use yrs::{GetString, Transact};

    use super::{
        super::{YjsReplica, fixtures::*},
        GATHERED_BYTES,
    };
    use crate::document::{Replica, translatable::Translatable};

    /// The text as yrs has it so far.
    fn placed(replica: &YjsReplica) -> String {
        let doc = &replica.engine.doc;
        doc.get_or_insert_text("t").get_string(&doc.transact())
    }

    /// A replica in the middle of a run, and its author.
    fn typed() -> (YjsReplica, Author) {
        let author = Author::new(1);
        let mut replica = replica(&[author.insert(0, "[]")]);
        for (index, key) in (1..).zip(["a", "é", "😀"]) {
            let update = author.insert(index, key);
            assert_eq!(replica.take(&update), Some(update));
        }
        assert_eq!(placed(&replica), "[a]");
        (replica, author)
    }

    #[test]
    fn whatever_reads_or_changes_the_document_finds_what_was_gathered() {
        let (mut typing, author) = typed();
        assert_eq!(replica(&typing.snapshot().unwrap()).text(), "[aé😀]");
        typing.take(&author.insert(5, "!"));
        assert_eq!(replica(&typing.since(&[]).unwrap()).text(), "[aé😀!]");

        let (mut typing, author) = typed();
        typing.take(&author.remove(2, 1));
        assert_eq!(placed(&typing), "[a😀]");

        let (mut typing, author) = typed();
        typing.start(77);
        typing.take(&author.insert(5, "!"));
        assert_eq!(placed(&typing), "[aé😀!]");
    }

    #[test]
    fn only_so_much_is_gathered() {
        let (mut replica, author) = typed();
        for count in 1..GATHERED_BYTES / 20 {
            replica.take(&author.insert(100 * count as u32 - 95, &"x".repeat(100)));
            assert!(placed(&replica).len() + GATHERED_BYTES >= 100 * count);
        }
    }
}
