//! One document of a peer, and its sync state with the other side.

use automerge::{
    Automerge, ChangeHash, ROOT, ReadDoc, ScalarValue,
    sync::{Have, Message, MessageFlags, MessageVersion, State, SyncDoc},
    transaction::{CommitOptions, Transactable},
};

use super::wire::new_id;
use crate::conform::case::{Outcome, failed};

/// The same message this often in a row is a loop that will not end. A burst repeats a few dozen.
const MAX_REPEATS: usize = 1000;

#[derive(Default)]
pub(super) struct Replica {
    pub(super) document: Automerge,
    pub(super) state: State,
    last_heard: Option<Message>,
    repeats: usize,
}

impl Replica {
    /// What a peer has of it after connecting again: the document, and the heads that were shared.
    pub(super) fn resumed(&self) -> Self {
        let state = State { shared_heads: self.state.shared_heads.clone(), ..State::new() };
        Self { document: self.document.fork(), state, ..Self::default() }
    }

    pub(super) fn edit(&mut self) -> ChangeHash {
        self.put(true)
    }

    pub(super) fn put(&mut self, value: impl Into<ScalarValue>) -> ChangeHash {
        let mut transaction = self.document.transaction();
        transaction.put(ROOT, new_id(), value).expect("the root is a map");
        transaction.commit().0.expect("it has an operation")
    }

    /// A change that leaves the content as it is, for a document that belongs to someone else.
    pub(super) fn touch(&mut self) -> ChangeHash {
        self.document.empty_commit(CommitOptions::default())
    }

    pub(super) fn heads(&self) -> Vec<ChangeHash> {
        self.document.get_heads()
    }

    pub(super) fn has(&self, change: ChangeHash) -> bool {
        self.document.get_change_by_hash(&change).is_some()
    }

    /// Whether both sides are known to have the same changes, and at least one.
    pub(super) fn is_settled(&self) -> bool {
        let mut theirs = self.state.their_heads.clone().unwrap_or_default();
        theirs.sort_unstable();
        !theirs.is_empty() && theirs == self.heads()
    }

    pub(super) fn generate(&mut self) -> Option<Message> {
        self.document.generate_sync_message(&mut self.state)
    }

    pub(super) fn receive(&mut self, message: Message) -> Outcome {
        let is_repeat = self.last_heard.replace(message.clone()).is_some_and(|it| it == message);
        self.repeats = if is_repeat { self.repeats + 1 } else { 0 };
        if self.repeats == MAX_REPEATS {
            let got = format_args!("the same sync message {MAX_REPEATS} times in a row");
            return Err(failed("the exchange to make progress", got));
        }
        self.document
            .receive_sync_message(&mut self.state, message)
            .map_err(|why| failed("changes that Automerge can apply", why))
    }

    /// A message with our heads and just these changes, made without the sync state.
    pub(super) fn message_with(&self, changes: &[ChangeHash]) -> Message {
        let changes = changes.iter().filter_map(|hash| self.document.get_change_by_hash(hash));
        Message {
            heads: self.heads(),
            need: Vec::new(),
            have: vec![Have { last_sync: self.state.shared_heads.clone(), ..Have::default() }],
            changes: changes.map(|change| change.raw_bytes().to_vec()).collect::<Vec<_>>().into(),
            flags: Some(MessageFlags::new()),
            version: MessageVersion::V1,
        }
    }
}
