//! The client side of one y-websocket connection.
//!
//! The protocol confirms nothing. But a server takes messages in order, so the step 2 that answers
//! a step 1 stands for a receipt of all that was sent before it.

#[cfg(test)]
mod tests;

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Channel, Client, ClientContext, ClientSide, Dial, DocumentKind, Frame, Join,
    Joined, Notice, Permission, Presence, PresenceKind, ReceiptId, Refusal, Seat, Shared, Synced,
};

use crate::message::{EMPTY_AWARENESS, EMPTY_UPDATE, EMPTY_VERSION, Message};

const DOCUMENT: Channel = Channel::Document(DocumentKind::Yjs);
const AWARENESS: Channel = Channel::Presence(PresenceKind::Awareness);

/// A denial's reason is copied for each update that it refuses. Real ones are a short sentence.
const MAX_REASON_CHARS: usize = 1024;

pub(crate) struct Side;

impl ClientSide for Side {
    fn channels(&self) -> &'static [Channel] {
        &[DOCUMENT, AWARENESS]
    }

    fn has_receipts(&self) -> bool {
        false
    }

    fn open(&self, dial: &Dial, _cx: &mut ClientContext) -> Box<dyn Client> {
        Box::new(Connection {
            update_size: dial.limits.update_size,
            document: None,
            awareness: None,
        })
    }
}

struct Connection {
    update_size: usize,
    document: Option<Document>,
    awareness: Option<Seat>,
}

impl Client for Connection {
    fn handle_join(&mut self, seat: Seat, join: Join, cx: &mut ClientContext) {
        match join.channels().next() {
            Some(DOCUMENT) if self.document.is_none() => self.document = Some(Document::new(seat)),
            Some(AWARENESS) if self.awareness.is_none() => {
                self.awareness = Some(seat);
                cx.notify(seat, Notice::Joined(Joined::new(Permission::Write, Bytes::new())));
            }
            _ => {
                let why = Refusal::invalid("y-websocket carries one document and its awareness");
                cx.notify(seat, Notice::Refused(why));
            }
        }
    }

    fn handle_action(&mut self, seat: Seat, action: Action, cx: &mut ClientContext) {
        let is_awareness = self.awareness == Some(seat);
        match (action, self.document.as_mut().filter(|document| document.seat == seat)) {
            (Action::Sync(version), Some(document)) => document.ask(version, cx),
            (Action::Update(updates, receipt), Some(document)) => {
                document.upload(updates, receipt, cx);
            }
            (Action::Leave, Some(document)) => {
                let why = Refusal::new(Cause::Unavailable, "the seat was left before an answer");
                document.reject_unconfirmed(&why, cx);
                self.document = None;
            }
            (Action::Leave, None) => self.awareness = self.awareness.filter(|_| !is_awareness),
            (Action::Presence(presence, receipt), _) if is_awareness => {
                cx.send(Message::Awareness(presence.data).encode());
                cx.notices.extend(receipt.map(|receipt| (seat, Notice::Receipt(receipt))));
            }
            (Action::QueryPresence, _) if is_awareness => cx.send(Message::QueryAwareness.encode()),
            (action, _) => {
                let why = Refusal::invalid("the seat is not held, or is not for this action");
                cx.notify(seat, Notice::Rejected(action.receipt(), why));
            }
        }
    }

    fn handle_frame(&mut self, frame: Frame, cx: &mut ClientContext) {
        let message = match self.decode(&frame) {
            Ok(message) => message,
            Err(why) => return cx.fail(why),
        };
        match (message, &mut self.document) {
            (Message::Step1(version), Some(document)) => document.handle_step_1(version, cx),
            (Message::Step1(_), None) => cx.send(empty_step_2()),
            (Message::Step2(update), Some(document)) => document.handle_step_2(update, cx),
            (Message::Update(update), Some(document)) => document.handle_update(update, cx),
            (Message::Awareness(update), _) => {
                if let Some(seat) = self.awareness.filter(|_| update != EMPTY_AWARENESS) {
                    cx.notify(seat, Notice::Presence(Shared::new(Presence::new(update))));
                }
            }
            (Message::Denied(reason), _) => self.handle_denial(&reason, cx),
            // The states behind us are not kept here, and their owners renew them every 15 s.
            (Message::QueryAwareness, _) => {}
            (Message::Step2(_) | Message::Update(_), None) => {}
        }
    }
}

impl Connection {
    fn decode(&self, frame: &Frame) -> Result<Message, Refusal> {
        let message = Message::decode(frame)
            .map_err(|error| Refusal::invalid(format_args!("bad y-websocket frame: {error}")))?;
        let size = match &message {
            Message::Step1(payload)
            | Message::Step2(payload)
            | Message::Update(payload)
            | Message::Awareness(payload) => payload.len(),
            Message::Denied(_) | Message::QueryAwareness => 0,
        };
        if size > self.update_size {
            let detail =
                format!("the server sent {size} bytes; update_size is {}", self.update_size);
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(message)
    }

    fn handle_denial(&mut self, reason: &str, cx: &mut ClientContext) {
        let reason: String = reason.chars().take(MAX_REASON_CHARS).collect();
        let why = Refusal::new(Cause::Forbidden, format_args!("permission denied: {reason}"));
        match &mut self.document {
            Some(document) if document.phase == Phase::Joining => {
                cx.notify(document.seat, Notice::Refused(why.clone()));
                document.reject_unconfirmed(&why, cx);
                self.document = None;
            }
            Some(document) => {
                if document.reject_unconfirmed(&why, cx) == 0 {
                    cx.notify(document.seat, Notice::Rejected(None, why.clone()));
                }
                document.denial = Some(why);
            }
            None => {
                cx.notices.extend(self.awareness.map(|seat| (seat, Notice::Rejected(None, why))));
            }
        }
    }
}

struct Document {
    seat: Seat,
    phase: Phase,
    /// The version that the server last told of. A step 2 brings none.
    version: Bytes,
    /// For each step 1 of ours that has had no answer, the updates sent just before it.
    asked: VecDeque<Vec<ReceiptId>>,
    /// The updates sent since the last step 1.
    unasked: Vec<ReceiptId>,
    /// A server may say only once that it takes no updates, so that holds for all later ones.
    denial: Option<Refusal>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The server has said nothing of the document.
    Joining,
    /// The next update is what the server lacks, and answers its step 1.
    ExpectUpload,
    /// The server has been sent all that we have.
    Live,
}

impl Document {
    fn new(seat: Seat) -> Self {
        Self {
            seat,
            phase: Phase::Joining,
            version: Bytes::from_static(EMPTY_VERSION),
            asked: VecDeque::new(),
            unasked: Vec::new(),
            denial: None,
        }
    }

    fn ask(&mut self, version: Bytes, cx: &mut ClientContext) {
        self.asked.push_back(mem::take(&mut self.unasked));
        let version = if version.is_empty() { Bytes::from_static(EMPTY_VERSION) } else { version };
        cx.send(Message::Step1(version).encode());
    }

    fn upload(&mut self, mut updates: Vec<Bytes>, id: Option<ReceiptId>, cx: &mut ClientContext) {
        if let Some(why) = &self.denial {
            return cx.notify(self.seat, Notice::Rejected(id, why.clone()));
        }
        self.unasked.extend(id);
        updates.retain(|update| !update.is_empty());
        let mut step_2 = None;
        if self.phase == Phase::ExpectUpload {
            self.phase = Phase::Live;
            // Servers drop a reader's step 2 in silence, which would pass for a receipt, so new
            // content goes ahead of it. Deletions stay: every step 2 repeats them, a reader's too.
            let deletions = updates.pop_if(|update| update[0] == 0);
            step_2 = Some(deletions.map_or_else(empty_step_2, |it| Message::Step2(it).encode()));
        }
        cx.frames.extend(updates.into_iter().map(|it| Message::Update(it).encode()).chain(step_2));
    }

    fn handle_step_1(&mut self, version: Bytes, cx: &mut ClientContext) {
        self.version = version;
        match self.phase {
            Phase::Joining | Phase::ExpectUpload => self.announce(cx),
            Phase::Live => cx.send(empty_step_2()),
        }
    }

    fn handle_step_2(&mut self, update: Bytes, cx: &mut ClientContext) {
        let Some(receipts) = self.asked.pop_front() else { return self.handle_update(update, cx) };
        self.announce(cx);
        cx.notices.extend(receipts.into_iter().map(|id| (self.seat, Notice::Receipt(id))));
        let updates = [update].into_iter().filter(has_content).collect();
        cx.notify(self.seat, Notice::Synced(Synced::new(self.version.clone(), updates)));
    }

    fn handle_update(&mut self, update: Bytes, cx: &mut ClientContext) {
        if has_content(&update) {
            self.announce(cx);
            cx.notify(self.seat, Notice::Update(Shared::new(update)));
        }
    }

    /// Gives the seat, once. A server that has not told its version is taken to lack everything.
    fn announce(&mut self, cx: &mut ClientContext) {
        if self.phase == Phase::Joining {
            self.phase = Phase::ExpectUpload;
            let joined = Joined::new(Permission::Write, self.version.clone());
            cx.notify(self.seat, Notice::Joined(joined));
        }
    }

    /// Returns how many there were.
    fn reject_unconfirmed(&mut self, why: &Refusal, cx: &mut ClientContext) -> usize {
        let receipts = self.asked.iter_mut().chain([&mut self.unasked]).flat_map(mem::take);
        let before = cx.notices.len();
        cx.notices.extend(receipts.map(|id| (self.seat, Notice::Rejected(Some(id), why.clone()))));
        cx.notices.len() - before
    }
}

fn has_content(update: &Bytes) -> bool {
    !update.is_empty() && update != EMPTY_UPDATE
}

fn empty_step_2() -> Frame {
    Message::Step2(Bytes::from_static(EMPTY_UPDATE)).encode()
}
