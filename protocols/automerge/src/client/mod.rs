//! The client side of a connection: one document and its ephemeral messages.

#[cfg(test)]
mod tests;

use std::{mem, sync::Arc, time::Instant};

use bytes::Bytes;
use syncmux_bus::{
    Action, Broadcast, Cause, Channel, Client, ClientContext, ClientSide, Dial, DocumentKind,
    EventKind, Frame, Join, Joined, Notice, Permission, Refusal, Seat, Shared,
};

use crate::{
    cbor, id,
    message::{Body, MAX_ID_BYTES, Message, Metadata, VERSION, gateway_id},
};

const DOCUMENT: Channel = Channel::Document(DocumentKind::Automerge);
const EVENTS: Channel = Channel::Events(EventKind::Cbor);

/// A sync message with no heads, needs, haves or changes. It is answered with heads alone.
const NO_INTEREST: Bytes = Bytes::from_static(&[0x42, 0, 0, 0, 0]);

/// Starts a session id that stands for another author's stream.
const RELAYED: &str = "relayed-";

/// About what it costs to hold an action, so that many tiny ones count against the size limit.
const ACTION_COST: usize = 128;

/// An error's text goes to the log and the API. Real ones are a short sentence.
const MAX_REASON_CHARS: usize = 1024;

pub(crate) struct Side;

impl ClientSide for Side {
    fn channels(&self) -> &'static [Channel] {
        &[DOCUMENT, EVENTS]
    }

    fn open(&self, dial: &Dial, cx: &mut ClientContext) -> Box<dyn Client> {
        let deadline = cx.now + dial.limits.handshake_time;
        let connection = Connection {
            id: dial.name.clone(),
            update_size: dial.limits.update_size,
            phase: Phase::ExpectPeer { deadline, held: Vec::new(), cost: 0 },
            document_id: String::new(),
            document: None,
            events: None,
            has_reconciled: false,
        };
        let metadata = Metadata { storage: None, is_ephemeral: true };
        connection.send(Body::Join { versions: vec![VERSION.into()], metadata }, cx);
        Box::new(connection)
    }
}

struct Connection {
    /// Our peer id.
    id: Arc<str>,
    update_size: usize,
    phase: Phase,
    /// Empty until the first join.
    document_id: String,
    document: Option<Seat>,
    events: Option<Seat>,
    has_reconciled: bool,
}

enum Phase {
    /// Actions are `held`, because a message needs the server's id.
    ExpectPeer {
        deadline: Instant,
        held: Vec<(Seat, Action)>,
        cost: usize,
    },
    Syncing {
        server: String,
        is_gateway: bool,
    },
}

impl Client for Connection {
    fn handle_join(&mut self, seat: Seat, join: Join, cx: &mut ClientContext) {
        match (self.take_seat(seat, &join), &self.phase) {
            (Err(why), _) => cx.notify(seat, Notice::Refused(why)),
            (Ok(()), Phase::Syncing { .. }) => self.announce(seat, cx),
            (Ok(()), Phase::ExpectPeer { .. }) => {}
        }
    }

    fn handle_action(&mut self, seat: Seat, action: Action, cx: &mut ClientContext) {
        let (is_document, is_events) = (self.document == Some(seat), self.events == Some(seat));
        match (action, &mut self.phase) {
            (action, Phase::ExpectPeer { held, cost, .. }) if is_document || is_events => {
                if *cost > self.update_size {
                    let detail = "more than update_size waits for the server to answer the join";
                    return cx.fail(Refusal::new(Cause::Busy, detail));
                }
                *cost += cost_of(&action);
                held.push((seat, action));
            }
            // The protocol cannot unsubscribe.
            (Action::Leave, _) => {
                self.document.take_if(|_| is_document);
                self.events.take_if(|_| is_events);
            }
            (Action::Sync(_), _) if is_document => {}
            (Action::Reconcile(data), _) if is_document => self.reconcile(data, cx),
            (Action::Publish(event), _) if is_events => self.publish(event, cx),
            (action, _) => {
                let why = Refusal::invalid("the seat is not held, or is not for this action");
                cx.notify(seat, Notice::Rejected(action.receipt(), why));
            }
        }
    }

    fn handle_frame(&mut self, frame: Frame, cx: &mut ClientContext) {
        match Message::from_frame(frame, self.update_size) {
            Ok(message) => {
                self.handle_message(message.sender.unwrap_or_default(), message.body, cx)
            }
            Err(why) => {
                cx.fail(Refusal::new(why.cause, format!("bad Automerge frame: {}", why.detail)));
            }
        }
    }

    fn handle_timeout(&mut self, cx: &mut ClientContext) {
        if self.deadline().is_some_and(|deadline| deadline <= cx.now) {
            let detail = "the server did not answer the join within handshake_time";
            cx.fail(Refusal::new(Cause::Unavailable, detail));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::ExpectPeer { deadline, .. } => Some(deadline),
            Phase::Syncing { .. } => None,
        }
    }
}

impl Connection {
    fn take_seat(&mut self, seat: Seat, join: &Join) -> Result<(), Refusal> {
        let id = join.room.as_str();
        // The reference server would never answer.
        if id.len() > MAX_ID_BYTES || !id::is_valid(id) {
            return Err(Refusal::invalid(format_args!("{id:?} is not an Automerge document id")));
        }
        let is_ours = self.document_id.is_empty() || self.document_id == id;
        match join.channels().next() {
            Some(DOCUMENT) if is_ours && self.document.is_none() => self.document = Some(seat),
            Some(EVENTS) if is_ours && self.events.is_none() => self.events = Some(seat),
            _ => return Err(Refusal::invalid("a connection carries one document and its events")),
        }
        self.document_id = id.into();
        Ok(())
    }

    fn announce(&self, seat: Seat, cx: &mut ClientContext) {
        cx.notify(seat, Notice::Joined(Joined::new(Permission::Write, Bytes::new())));
        // Servers pass on ephemeral messages only to peers that have asked for the document.
        if self.document.is_none() {
            self.send(Body::Request { document: self.document_id.clone(), data: NO_INTEREST }, cx);
        }
    }

    fn handle_message(&mut self, sender: String, body: Body, cx: &mut ClientContext) {
        match body {
            Body::Error { message, is_passing } => {
                let cause = if is_passing { Cause::Unavailable } else { Cause::Invalid };
                let reason: String = message.chars().take(MAX_REASON_CHARS).collect();
                cx.fail(Refusal::new(cause, reason));
            }
            Body::Leave => cx.fail(Refusal::new(Cause::Unavailable, "the server has left")),
            Body::Peer { version, .. } if version != VERSION => {
                cx.fail(Refusal::invalid(format_args!("the server chose version {version:?}")));
            }
            Body::Peer { metadata, .. } => self.handle_peer(sender, &metadata, cx),
            Body::Unknown { .. } => {}
            _ if matches!(self.phase, Phase::ExpectPeer { .. }) => {
                cx.fail(Refusal::invalid(format_args!("expected peer, but got {:?}", body.kind())));
            }
            Body::Request { document, .. }
                if document != self.document_id || self.document.is_none() =>
            {
                self.send(Body::Unavailable { document }, cx);
            }
            Body::Request { document, data } | Body::Sync { document, data }
                if document == self.document_id =>
            {
                cx.notices.extend(self.document.map(|seat| (seat, Notice::Reconcile(data))));
            }
            Body::Unavailable { document } if document == self.document_id => {
                cx.notices.extend(self.document.map(|seat| (seat, Notice::Missing)));
            }
            // Unreadable data is the fault of some other client, and must not cost us the link.
            Body::Ephemeral { document, session, count, data }
                if document == self.document_id
                    && sender != *self.id
                    && cbor::count_items(&data).is_ok() =>
            {
                let event = Shared::new(Broadcast::new(sender.into(), session.into(), count, data));
                cx.notices.extend(self.events.map(|seat| (seat, Notice::Broadcast(event))));
            }
            // The reference server offers every document that it has.
            _ => {}
        }
    }

    fn handle_peer(&mut self, server: String, metadata: &Metadata, cx: &mut ClientContext) {
        let Phase::ExpectPeer { held, .. } = &mut self.phase else { return };
        let held = mem::take(held);
        let is_gateway = metadata.storage.as_deref().is_some_and(|it| server == gateway_id(it));
        self.phase = Phase::Syncing { server, is_gateway };
        self.document.into_iter().chain(self.events).for_each(|seat| self.announce(seat, cx));
        held.into_iter().for_each(|(seat, action)| self.handle_action(seat, action, cx));
    }

    fn reconcile(&mut self, data: Bytes, cx: &mut ClientContext) {
        let document = self.document_id.clone();
        // The count of heads follows the type byte. Only a request is told `doc-unavailable`.
        if !mem::replace(&mut self.has_reconciled, true) && data.get(1) == Some(&0) {
            self.send(Body::Request { document, data }, cx);
        } else {
            self.send(Body::Sync { document, data }, cx);
        }
    }

    /// The reference server drops what names another sender than the socket's peer, so only a
    /// gateway is told the author.
    fn publish(&self, event: Broadcast, cx: &mut ClientContext) {
        let keeps_author = matches!(self.phase, Phase::Syncing { is_gateway: true, .. })
            && event.sender.len().max(event.stream.len()) <= MAX_ID_BYTES;
        let (sender, session) = if keeps_author {
            (&event.sender, event.stream.to_string())
        } else {
            (&self.id, relayed_session(&event))
        };
        let (document, count) = (self.document_id.clone(), event.count);
        self.send_as(sender, Body::Ephemeral { document, session, count, data: event.data }, cx);
    }

    fn send(&self, body: Body, cx: &mut ClientContext) {
        self.send_as(&self.id, body, cx);
    }

    fn send_as(&self, sender: &str, body: Body, cx: &mut ClientContext) {
        let target = match &self.phase {
            Phase::ExpectPeer { .. } => None,
            Phase::Syncing { server, .. } => Some(server.clone()),
        };
        cx.send(Frame::Binary(Message { sender: Some(sender.into()), target, body }.encode()));
    }
}

/// A session of ours for each author's stream, in which its counts go on rising. One that is
/// already such a session stays, so that an event that has come round a ring is known again.
fn relayed_session(event: &Broadcast) -> String {
    if event.stream.starts_with(RELAYED) && event.stream.len() <= MAX_ID_BYTES {
        return event.stream.to_string();
    }
    let mut hasher = blake3::Hasher::new();
    hasher.update(blake3::hash(event.sender.as_bytes()).as_bytes()).update(event.stream.as_bytes());
    format!("{RELAYED}{}", &hasher.finalize().to_hex()[..32])
}

fn cost_of(action: &Action) -> usize {
    match action {
        Action::Reconcile(data) | Action::Publish(Broadcast { data, .. }) => {
            ACTION_COST + data.len()
        }
        _ => ACTION_COST,
    }
}
