//! The server side of a connection.

mod deliveries;
mod live;
mod queue;
mod resources;
mod subscriptions;
mod sync;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, time::Instant};

use syncmux_bus::{
    Agent, BlobId, Close, Context, Event, Frame, Limits, Refusal, Response, RoomName, Seat, Session,
};

use self::{
    deliveries::Deliveries,
    live::{Interest, Lobbies},
    queue::{Queue, Task},
    subscriptions::Subscriptions,
    sync::Question,
};
use crate::{
    LEGACY_SUBPROTOCOL, SLIM_RECEIPTS, SUBPROTOCOL,
    auth::Guard,
    codec::{self, DecodeError, Message, NO_ID, Revision, Text},
    fault::{Code, Fault},
    names::Scheme,
    site::Spelling,
};

const CAPABILITIES: [&str; 15] = [
    "auth-max-age",
    "auth-nonce",
    CANONICAL_SCHEME,
    "client-hello",
    SLIM_RECEIPTS,
    "ephemeral",
    "get-many",
    "keepalive",
    "pull-from",
    "rbsr",
    "rebind-on-auth",
    "signed-destroy",
    "sparse-sync",
    "sync-probe",
    "unsub",
];
const CANONICAL_SCHEME: &str = "canonical-scheme";

/// Reads and writes are in [`resources`], drives in [`sync`] and [`deliveries`], pushes in
/// [`subscriptions`], and cursors and presence in [`live`].
pub(crate) struct Server {
    guard: Guard,
    agent: Option<Agent>,
    dialect: Dialect,
    queue: Queue,
    subscriptions: Subscriptions,
    deliveries: Deliveries,
    lobbies: Lobbies,
    /// The blobs that the peer has asked for and not had, oldest first.
    awaited_blobs: VecDeque<BlobId>,
    seats_used: u64,
}

/// What the peer has shown that it understands.
#[derive(Clone, Copy, Debug, Default)]
struct Dialect {
    revision: Revision,
    scheme: Scheme,
    has_slim_receipts: bool,
    has_ephemeral: bool,
}

impl Server {
    pub(crate) fn new(guard: Guard, limits: &Limits) -> Self {
        Self {
            guard,
            agent: None,
            dialect: Dialect::default(),
            queue: Queue::new(limits),
            subscriptions: Subscriptions::default(),
            deliveries: Deliveries::default(),
            lobbies: Lobbies::default(),
            awaited_blobs: VecDeque::new(),
            seats_used: 0,
        }
    }

    fn handle_message(&mut self, message: Message, cx: &mut Context) -> Result<(), Fault> {
        match message {
            Message::Hello { capabilities, .. } => self.greet(&capabilities, cx),
            Message::Auth(proof) => self.authenticate(&proof, cx)?,
            Message::Keepalive => self.queue.answer(&Message::Keepalive, cx),
            Message::Get { id, subject } => self.get(id, subject, cx)?,
            Message::GetMany { id, subjects } => self.get_many(id, subjects, cx)?,
            Message::Update(update) => self.update(update, cx)?,
            Message::Destroy { id, subject } => self.destroy(id, &subject, cx)?,
            Message::Commit { id, json } => self.commit(id, &json, cx)?,
            Message::BlobRequest(blob) => self.get_blob(blob, cx),
            Message::BlobResponse(blob, content) => self.put_blob(blob, content, cx)?,
            Message::Sub(subject) => self.subscribe(&subject, cx)?,
            Message::Unsub(subject) => self.unsubscribe(&subject, cx),
            Message::Sync { drive, hash, inventory } => {
                let question =
                    Question::sync(&self.guard.site, &drive, hash, inventory, Message::SyncResend)?;
                self.examine(drive, question, cx)?;
            }
            Message::SyncDiff { drive, diff } => self.serve_diff(drive, &diff, cx)?,
            Message::SyncPush { drive, entries, .. } => self.take_push(drive, entries, cx)?,
            Message::Ephemeral { channel, subject, payload, .. } => {
                self.dialect.has_ephemeral = true;
                self.send_live(channel, &subject, payload, cx)?;
            }
            Message::Text(text) => self.handle_text(text, cx)?,
            // A peer that is itself a server answers our pushes with these, and expects nothing.
            Message::AuthOk(_)
            | Message::Error { .. }
            | Message::CommitOk { .. }
            | Message::GetManyResult { .. }
            | Message::SyncOk(_)
            | Message::SyncResend(_)
            | Message::QueryUpdate { .. }
            | Message::Challenge(_) => {}
        }
        Ok(())
    }

    fn handle_text(&mut self, text: Text, cx: &mut Context) -> Result<(), Fault> {
        match text {
            Text::Subscribe(subject) => self.subscribe(&subject, cx)?,
            Text::Unsubscribe(subject) => self.unsubscribe(&subject, cx),
            Text::SubscribeQuery(query) => self.subscribe_query(query, cx)?,
            Text::Editing { subject, is_on } => {
                self.tune(&subject, Interest::Editing, is_on, cx)?
            }
            Text::Attending { subject, is_on } => {
                self.tune(&subject, Interest::Presence, is_on, cx)?
            }
            Text::Live { channel, subject, update } => {
                self.send_live(channel, &subject, update, cx)?
            }
            Text::Sync { drive, hash, inventory } => {
                let resend = |drive| Message::Text(Text::SyncResend(drive));
                let question = Question::sync(&self.guard.site, &drive, hash, inventory, resend)?;
                self.examine(drive, question, cx)?;
            }
            Text::SyncDeltas { drive, deltas } => {
                self.take_push(drive, Vec::from_iter(deltas), cx)?
            }
            Text::AskFingerprints { drive, ranges } => {
                self.examine(drive, Question::Fingerprints(ranges), cx)?;
            }
            Text::AskItems { drive, range } => self.examine(drive, Question::Items(range), cx)?,
            Text::IndexStatus { .. }
            | Text::SyncResend(_)
            | Text::Fingerprints { .. }
            | Text::Items { .. }
            | Text::Error(_) => {}
        }
        Ok(())
    }

    fn greet(&mut self, capabilities: &[String], cx: &mut Context) {
        let has = |name| capabilities.iter().any(|it| it == name);
        self.dialect = Dialect {
            revision: Revision::Later,
            scheme: if has(CANONICAL_SCHEME) { Scheme::Atomic } else { Scheme::Did },
            has_slim_receipts: has(SLIM_RECEIPTS),
            has_ephemeral: true,
        };
        self.queue.answer(&Message::Challenge(self.guard.challenge().to_owned()), cx);
    }

    /// A proof that fails leaves the peer who it was. After AUTH_OK nothing more arrives by the
    /// rights of the agent before.
    fn authenticate(&mut self, proof: &[u8], cx: &mut Context) -> Result<(), Fault> {
        let agent = self.guard.admit(proof, cx.unix_millis)?;
        if self.agent.replace(agent) != Some(agent) {
            self.rebind_subscriptions(cx);
            self.rebind_lobbies(cx);
            self.rebind_deliveries();
        }
        let capabilities = match self.dialect.revision {
            Revision::Baseline => Vec::new(),
            Revision::Later => CAPABILITIES.map(str::to_owned).into(),
        };
        self.queue.answer(&Message::AuthOk(capabilities), cx);
        Ok(())
    }

    fn finish(&mut self, task: Task, response: Result<Response, Refusal>, cx: &mut Context) {
        match task {
            Task::Resource(errand) => self.finish_errand(errand, response, cx),
            Task::Follow(id, report) => self.followed(id, report, response, cx),
            Task::Unfollow(id) => self.unfollowed(id),
            Task::Examine(inquiry) => self.examined(*inquiry, response, cx),
            Task::Push { drive, entries } => self.pushed(drive, &entries, response, cx),
            Task::Deliver(window) => self.deliver(window, response, cx),
        }
    }

    fn room(&self, subject: &str) -> Result<RoomName, Refusal> {
        self.guard.site.room(subject)
    }

    fn spelling(&self, subject: &str) -> Spelling {
        self.guard.site.spelling(self.dialect.scheme, subject)
    }

    fn require_agent(&self, what: &str) -> Result<Agent, Fault> {
        self.agent.ok_or_else(|| Fault::auth_needed(what))
    }

    fn new_seat(&mut self) -> Seat {
        self.seats_used += 1;
        Seat(self.seats_used)
    }

    fn error(&self, id: u16, fault: Fault) -> Message {
        let code = (self.dialect.revision == Revision::Later).then_some(fault.code);
        Message::Error { id, code, message: fault.message }
    }

    fn report_in_turn(&mut self, id: u16, fault: Fault, cx: &mut Context) {
        self.queue.answer(&self.error(id, fault), cx);
    }

    /// For a fault that the gateway has reported, whose turn has therefore come.
    fn report(&self, id: u16, fault: Fault, cx: &mut Context) {
        cx.send(self.error(id, fault).encode());
    }
}

impl Session for Server {
    fn handle_frame(&mut self, frame: Frame, cx: &mut Context) {
        let handled = match Message::decode(&frame, self.dialect.revision) {
            Ok(message) => self.handle_message(message, cx),
            // A later revision's. An error without an id would cost the client all its requests.
            Err(
                DecodeError::UnknownTag(_)
                | DecodeError::UnknownKeyword
                | DecodeError::UnknownChannel(_),
            ) => return,
            Err(DecodeError::Legacy) => return refuse_legacy(cx),
            Err(why) => Err(Fault::new(Code::OTHER, format_args!("bad Atomic frame: {why}"))),
        };
        if let Err(fault) = handled {
            let is_text = matches!(frame, Frame::Text(_));
            let id = if is_text { NO_ID } else { codec::request_id(frame.payload()) };
            self.report_in_turn(id, fault, cx);
        }
        self.queue.charge(frame.payload().len(), cx);
    }

    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        match event {
            Event::Response(id, response) => {
                let Some((task, answers)) = self.queue.take(id) else { return };
                self.finish(task, response, cx);
                cx.frames.extend(answers);
            }
            Event::Change(id, transition, change) => self.changed(id, transition, &change, cx),
            Event::BlobArrived(blob) => self.blob_arrived(blob, cx),
            Event::Notice(seat, notice) if self.lobbies.has(seat) => {
                self.hear_live(seat, notice, cx)
            }
            Event::Notice(seat, notice) => self.hear_room(seat, notice, cx),
            _ => {}
        }
    }

    fn handle_timeout(&mut self, _: &mut Context) {
        self.subscriptions.forget_last_push();
    }

    fn deadline(&self) -> Option<Instant> {
        self.subscriptions.deadline()
    }
}

/// In text, because a binary frame makes a legacy client throw.
pub(crate) fn refuse_legacy(cx: &mut Context) {
    let why = format!("the legacy protocol {LEGACY_SUBPROTOCOL} is not served; use {SUBPROTOCOL}");
    cx.send(Message::Text(Text::Error(why.clone())).encode());
    cx.close(Close::PROTOCOL_ERROR, why);
}
