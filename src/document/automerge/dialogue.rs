//! The sync dialogues with a room's members.
//!
//! The library's sync costs a walk of the history for each message of each member. It is used only
//! until a member has been sent everything. From then on the member is *current*: it gets the one
//! push that is built for all such members, and its acknowledgements are dropped.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    mem,
};

use automerge::{
    Change, ChangeHash,
    sync::{ChunkList, Have, Message, MessageFlags, MessageVersion, State, SyncDoc},
};
use bytes::Bytes;
use syncmux_bus::{Permission, Refusal};

use super::{history::History, message::Status};
use crate::document::{MemberId, Reply};

/// Past this, the library's sync does better: it can send a compressed document instead.
pub(super) const MAX_PUSH_BYTES: usize = 256 << 10;

/// Two peers whose heads cannot meet would answer each other for ever. A real exchange never
/// repeats a message this often.
pub(super) const MAX_REPEATS: u8 = 3;

#[derive(Default)]
pub(super) struct Dialogues {
    members: BTreeMap<MemberId, Dialogue>,
    /// The changes applied since the last poll, while they fit in a push.
    fresh: Vec<Vec<u8>>,
    fresh_bytes: usize,
}

#[derive(Default)]
struct Dialogue {
    state: State,
    is_current: bool,
    /// It is to hear our heads at the next poll.
    is_owed_reply: bool,
    /// It lacks the document and has not been told that we do too.
    is_asking: bool,
    /// It has been asked whether it really has what was last pushed.
    is_probed: bool,
    /// It may have sent changes to a replica that is gone.
    is_resumed: bool,
    /// How far into the ledger its heads reach.
    reached: u32,
    last_message: u64,
    repeats: u8,
}

impl Dialogues {
    pub(super) fn note_applied(&mut self, changes: &[Change]) {
        self.fresh_bytes += changes.iter().map(|change| change.raw_bytes().len()).sum::<usize>();
        if self.fresh_bytes <= MAX_PUSH_BYTES {
            self.fresh.extend(changes.iter().map(|change| change.raw_bytes().to_vec()));
        }
    }

    pub(super) fn hear(
        &mut self,
        history: &mut History,
        member: MemberId,
        permission: Permission,
        status: Status,
    ) -> Result<(), Refusal> {
        let dialogue = self.members.entry(member).or_default();
        dialogue.set_permission(permission);
        if dialogue.is_repeating(&status) && self.fresh_bytes == 0 {
            return Ok(());
        }
        dialogue.hear(history, status)
    }

    pub(super) fn open(&mut self, member: MemberId, permission: Permission) {
        let dialogue = self.members.entry(member).or_default();
        dialogue.set_permission(permission);
        dialogue.is_owed_reply = true;
    }

    pub(super) fn resume(&mut self, member: MemberId, permission: Permission) {
        let dialogue = self.members.entry(member).or_default();
        dialogue.set_permission(permission);
        (dialogue.is_resumed, dialogue.is_owed_reply, dialogue.is_asking) = (true, true, true);
    }

    pub(super) fn forget(&mut self, member: MemberId) {
        self.members.remove(&member);
    }

    pub(super) fn poll(&mut self, history: &mut History) -> Vec<(MemberId, Reply)> {
        let (fresh, fresh_bytes) = (mem::take(&mut self.fresh), mem::take(&mut self.fresh_bytes));
        let heads = history.ledger.heads();
        let has_changed = fresh_bytes > 0;
        let is_missing = heads.is_empty() && !self.members.values().any(Dialogue::may_supply);
        let shared = (1..=MAX_PUSH_BYTES).contains(&fresh_bytes).then(|| push(&heads, fresh));

        let mut replies = Vec::new();
        for (&member, dialogue) in &mut self.members {
            if has_changed {
                (dialogue.repeats, dialogue.is_probed) = (0, false);
            }
            if mem::take(&mut dialogue.is_owed_reply) || has_changed {
                let has_all = dialogue.state.their_heads.as_ref() == Some(&heads);
                let message = match &shared {
                    _ if !dialogue.is_current => dialogue.generate(history, &heads),
                    _ if has_all || !has_changed => Some(push(&heads, Vec::new())),
                    Some(shared) => Some(shared.clone()),
                    None => dialogue.generate(history, &heads),
                };
                replies.extend(message.map(|message| (member, Reply::Message(message))));
            }
            if is_missing && mem::take(&mut dialogue.is_asking) {
                replies.push((member, Reply::Missing));
            }
        }
        replies
    }
}

impl Dialogue {
    fn set_permission(&mut self, permission: Permission) {
        let read_only = permission != Permission::Write;
        if self.state.read_only != read_only {
            self.state.set_read_only(read_only);
            (self.is_current, self.repeats, self.last_message) = (false, 0, 0);
        }
    }

    fn is_repeating(&mut self, status: &Status) -> bool {
        let mut hasher = DefaultHasher::new();
        status.hash(&mut hasher);
        let is_same = mem::replace(&mut self.last_message, hasher.finish()) == self.last_message;
        self.repeats = if is_same { self.repeats.saturating_add(1) } else { 0 };
        self.repeats >= MAX_REPEATS
    }

    /// Whether it has announced changes that it can still be expected to send.
    fn may_supply(&self) -> bool {
        let has_announced = self.state.their_heads.as_ref().is_some_and(|heads| !heads.is_empty());
        has_announced && !self.state.read_only && self.repeats < MAX_REPEATS
    }

    fn hear(&mut self, history: &mut History, mut status: Status) -> Result<(), Refusal> {
        let reached = history.ledger.reach(&status.heads);
        let is_author = status.has_changes && !self.state.read_only;
        self.is_asking = status.heads.is_empty();
        if let Some(reached) = reached
            && self.is_current
            && reached >= self.reached
            && is_plain(&status)
        {
            // A member that stands still may have pushes on their way, or may have reopened the
            // document without them. Our heads make it say which.
            let is_stuck = reached == self.reached && status.heads != history.ledger.heads();
            self.is_owed_reply |=
                is_author || (is_stuck && !mem::replace(&mut self.is_probed, true));
            self.reached = reached;
            self.note_exactly(status.heads);
            return Ok(());
        }

        // The library answers a `last_sync` that it lacks by asking the member to start again.
        for have in &mut status.have {
            have.last_sync.retain(|hash| history.ledger.contains(hash));
        }
        let Status { heads, need, have, flags, .. } = status;
        let (changes, version) = (ChunkList::empty(), MessageVersion::V1);
        let message = Message { heads: heads.clone(), need, have, changes, flags, version };
        history
            .walk(|document| document.receive_sync_message(&mut self.state, message))
            .map_err(Refusal::invalid)?;
        if let Some(reached) = reached {
            self.reached = reached;
            self.note_exactly(heads);
        }
        self.state.have_responded &= !is_author;
        self.is_current = false;
        self.is_owed_reply = !(self.is_asking && history.ledger.is_empty());
        Ok(())
    }

    /// Heads that we know say exactly what the member has, which a Bloom filter does not.
    fn note_exactly(&mut self, heads: Vec<ChangeHash>) {
        self.state.their_have = Some(vec![Have { last_sync: heads.clone(), ..Have::default() }]);
        self.state.their_need = Some(Vec::new());
        self.state.shared_heads.clone_from(&heads);
        self.state.their_heads = Some(heads);
    }

    fn generate(&mut self, history: &mut History, heads: &[ChangeHash]) -> Option<Bytes> {
        let message = history.walk(|document| document.generate_sync_message(&mut self.state));
        let reached = self.state.their_heads.as_ref().and_then(|it| history.ledger.reach(it));
        self.is_current = reached.is_some() && !heads.is_empty() && !self.state.peer_read_only;
        if self.is_current {
            self.state.sent_hashes.clear();
        }

        let mut message = message?;
        message.need = history.waiting.missing(message.need, &history.ledger);
        if mem::take(&mut self.is_resumed) {
            message.flags.get_or_insert_default().set(MessageFlags::SYNC_RESET);
        }
        Some(message.encode().into())
    }
}

/// Whether a message asks for nothing. A member that has missed a push sends an empty `last_sync`.
fn is_plain(status: &Status) -> bool {
    status.need.is_empty()
        && status.have.first().is_some_and(|have| !have.last_sync.is_empty())
        && !status.has_flag(MessageFlags::SYNC_RESET | MessageFlags::READ_ONLY)
}

/// A message for any current member. It has no flags, so each keeps those that it last heard.
fn push(heads: &[ChangeHash], changes: Vec<Vec<u8>>) -> Bytes {
    let message = Message {
        heads: heads.to_vec(),
        need: Vec::new(),
        have: vec![Have { last_sync: heads.to_vec(), ..Have::default() }],
        changes: changes.into(),
        flags: None,
        version: MessageVersion::V1,
    };
    message.encode().into()
}
