//! The requests that the gateway has yet to answer, which it does in order.
//!
//! What the session can answer by itself waits its turn behind them. So a peer that has the echo of
//! a KEEPALIVE knows that all before it has taken effect, also what succeeds in silence.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use syncmux_bus::{
    Agent, Change, Close, Command, Context, Frame, Limits, Request, RequestId, RoomName,
};

use super::{deliveries::Wanted, resources::Errand, subscriptions::Reason, sync::Inquiry};
use crate::codec::Message;

/// What a request or a waiting answer costs besides the frame that caused it.
const ENTRY_BYTES: usize = 256;

/// What may wait besides two frames of the largest size. The gateway stops reading long before, so
/// only a peer that asks without ever reading gets here.
const SPARE_BYTES: usize = 32 << 20;

/// What to do with the answer to a request.
pub(super) enum Task {
    Resource(Errand),
    Follow(RequestId, Reason),
    Unfollow(RequestId),
    Examine(Box<Inquiry>),
    Push { drive: String, entries: Vec<(RoomName, Bytes)> },
    Deliver(Vec<Wanted>),
}

pub(super) struct Queue {
    pending: VecDeque<Pending>,
    requests_used: u64,
    /// Whether the frame in hand has left anything here.
    has_grown: bool,
    bytes: usize,
    max_bytes: usize,
}

struct Pending {
    id: RequestId,
    task: Task,
    /// The session's own answers to the frames that came after it.
    answers: Vec<Frame>,
    bytes: usize,
}

impl Queue {
    pub(super) fn new(limits: &Limits) -> Self {
        let max_bytes = limits.update_size.saturating_mul(2).saturating_add(SPARE_BYTES);
        Self { pending: VecDeque::new(), requests_used: 0, has_grown: false, bytes: 0, max_bytes }
    }

    /// The id that the next request will have.
    pub(super) fn next_id(&self) -> RequestId {
        RequestId(self.requests_used)
    }

    pub(super) fn ask(
        &mut self,
        agent: Option<Agent>,
        request: Request,
        task: Task,
        cx: &mut Context,
    ) {
        let id = self.next_id();
        self.requests_used += 1;
        cx.command(Command::Request(id, agent, request));
        self.pending.push_back(Pending { id, task, answers: Vec::new(), bytes: ENTRY_BYTES });
        self.bytes += ENTRY_BYTES;
        self.has_grown = true;
    }

    pub(super) fn answer(&mut self, message: &Message, cx: &mut Context) {
        let Some(last) = self.pending.back_mut() else { return cx.send(message.encode()) };
        last.answers.push(message.encode());
        last.bytes += ENTRY_BYTES;
        self.bytes += ENTRY_BYTES;
        self.has_grown = true;
    }

    /// Counts the frame in hand for as long as what it has left here waits.
    pub(super) fn charge(&mut self, frame_bytes: usize, cx: &mut Context) {
        if let (true, Some(last)) = (mem::take(&mut self.has_grown), self.pending.back_mut()) {
            last.bytes += frame_bytes;
            self.bytes += frame_bytes;
        }
        if self.bytes > self.max_bytes {
            cx.close(Close::TRY_AGAIN, "too many requests are unanswered; resync");
        }
    }

    /// The task of an answered request, and the frames to send after its own.
    pub(super) fn take(&mut self, id: RequestId) -> Option<(Task, Vec<Frame>)> {
        let Pending { task, answers, bytes, .. } = self.pending.pop_front_if(|it| it.id == id)?;
        self.bytes -= bytes;
        Some((task, answers))
    }

    /// Whether the peer itself has just sent this change. Followers hear of a write before its
    /// author has the answer, so its request is still the first.
    pub(super) fn has_caused(&self, change: &Change) -> bool {
        let is_it = |name: &RoomName, update: &Bytes| {
            change.name == *name && change.updates == std::slice::from_ref(update)
        };
        match self.pending.front().map(|first| &first.task) {
            Some(Task::Resource(Errand::Commit(_, receipt))) => {
                change.label.as_ref() == Some(&receipt.id)
            }
            Some(Task::Resource(Errand::Update(_, name, update))) => is_it(name, update),
            Some(Task::Push { entries, .. }) => {
                entries.iter().any(|(name, update)| is_it(name, update))
            }
            _ => false,
        }
    }
}
