//! Writes the updates of one action, each as a commit.
//!
//! One is sent only when the last has been confirmed: a server may apply a connection's commits in
//! any order, and refuses one whose dependencies it lacks.

use std::collections::VecDeque;

use bytes::Bytes;
use syncmux_bus::{ClientContext, Refusal};

use super::line::Line;
use crate::{
    codec::{Message, NO_ID},
    fault::{self, Code},
    names::Form,
};

pub(super) struct Upload {
    subject: String,
    /// The first is on its way, under `id`.
    updates: VecDeque<Bytes>,
    id: u16,
    creation: Creation,
}

/// An ordinary commit goes first even to a resource that the server lacks, since only its creator
/// can sign a genesis, and only for a subject that is a signature.
enum Creation {
    NotNeeded,
    Possible,
    /// A genesis is on its way, because the ordinary commit was refused like this.
    Tried(Refusal),
}

impl Upload {
    pub(super) fn new(subject: String, updates: Vec<Bytes>, is_absent: bool) -> Self {
        let creation = match Form::of(&subject) {
            Form::Signed(_) if is_absent => Creation::Possible,
            _ => Creation::NotNeeded,
        };
        let updates = updates.into_iter().filter(|update| !update.is_empty()).collect();
        Self { subject, updates, id: NO_ID, creation }
    }

    /// Sends the next commit, or gives the outcome.
    pub(super) fn send(
        &mut self,
        line: &mut Line,
        cx: &mut ClientContext,
    ) -> Option<Result<(), Refusal>> {
        self.id = line.next_id();
        let (key, update) = match (line.signer(), self.updates.front()) {
            (Ok(key), Some(update)) => (key, update),
            (key, _) => return Some(key.map(drop)),
        };
        let is_genesis = matches!(self.creation, Creation::Tried(_));
        let json = key.commit(&self.subject, update, is_genesis, cx.unix_millis);
        cx.send(Message::Commit { id: self.id, json }.encode());
        None
    }

    /// The outcome, if this message brings it.
    pub(super) fn hear(
        &mut self,
        message: Message,
        line: &mut Line,
        cx: &mut ClientContext,
    ) -> Option<Result<(), Refusal>> {
        match message {
            Message::CommitOk { id, .. } if id == self.id => {
                self.updates.pop_front();
                self.creation = Creation::NotNeeded;
            }
            Message::Error { id, code, message } if id == self.id => {
                let why = fault::heard(code.unwrap_or(Code::OTHER), &message);
                match &self.creation {
                    Creation::NotNeeded => return Some(Err(why)),
                    Creation::Possible => self.creation = Creation::Tried(why),
                    Creation::Tried(first) => {
                        let both = format_args!("{first}; and as a genesis: {why}");
                        return Some(Err(Refusal::new(first.cause.clone(), both)));
                    }
                }
            }
            _ => return None,
        }
        self.send(line, cx)
    }
}
