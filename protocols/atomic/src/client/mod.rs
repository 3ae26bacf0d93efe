//! The client side of a connection, which follows one resource on a server of the later revision.

mod cursors;
mod document;
mod fetch;
mod key;
mod line;
#[cfg(test)]
mod tests;
mod upload;
mod version;

use std::time::{Duration, Instant};

use syncmux_bus::{
    Action, Agent, Cause, Channel, Client, ClientContext, ClientSide, Dial, DocumentKind, Frame,
    Join, Notice, PresenceKind, ReceiptId, Refusal, Seat,
};

use self::{
    cursors::Cursors,
    document::{Document, Job},
    key::Key,
    line::Line,
};
use crate::{
    SLIM_RECEIPTS, SUBPROTOCOL,
    codec::{self, DecodeError, Message, NO_ID, Revision, Text},
    fault::{self, Code, excerpt},
};

const DOCUMENT: Channel = Channel::Document(DocumentKind::Loro);
const CURSORS: Channel = Channel::Presence(PresenceKind::Ephemeral);

/// How often a KEEPALIVE is sent.
const PROBE_TIME: Duration = Duration::from_secs(15);

/// How long a server may be silent, or leave a request unanswered. atomic-server gives its clients
/// as long.
const SILENCE_TIME: Duration = Duration::from_secs(60);

/// What a frame may have besides its update: a drive, a subject and a commit's id.
const MAX_HEADER_BYTES: usize = 16 << 10;

/// It goes into what we sign. A real one has 64 digits.
const MAX_CHALLENGE_DIGITS: usize = 128;

pub(crate) struct Dialler;

struct Link {
    line: Line,
    handshake: Option<Handshake>,
    document: Document,
    cursors: Option<Cursors>,
    probe_at: Instant,
    heard_at: Instant,
    /// When the document last had an answer, or needed none.
    answered_at: Instant,
}

/// Only an agent has one.
struct Handshake {
    until: Instant,
    has_proved: bool,
    /// What has been asked for meanwhile, which the server would take as the public's.
    early: Vec<(Seat, Input)>,
}

enum Input {
    Join(Join),
    Act(Action),
}

impl ClientSide for Dialler {
    fn channels(&self) -> &'static [Channel] {
        &[DOCUMENT, CURSORS]
    }

    fn subprotocol(&self) -> Option<&'static str> {
        Some(SUBPROTOCOL)
    }

    fn agent(&self, key: &str) -> Result<Agent, Refusal> {
        Key::parse(key).map(|key| key.agent())
    }

    fn open(&self, dial: &Dial, cx: &mut ClientContext) -> Box<dyn Client> {
        let key =
            dial.key.as_deref().and_then(|key| Key::parse(key).map_err(|why| cx.fail(why)).ok());
        let capabilities = vec![SLIM_RECEIPTS.into()];
        cx.send(Message::Hello { name: "syncmux".into(), capabilities }.encode());
        let until = cx.now + dial.limits.handshake_time;
        Box::new(Link {
            handshake: key.as_ref().map(|_| Handshake {
                until,
                has_proved: false,
                early: Vec::new(),
            }),
            line: Line::new(dial, key),
            document: Document::default(),
            cursors: None,
            probe_at: cx.now + PROBE_TIME,
            heard_at: cx.now,
            answered_at: cx.now,
        })
    }
}

impl Client for Link {
    fn handle_join(&mut self, seat: Seat, join: Join, cx: &mut ClientContext) {
        self.take(seat, Input::Join(join), cx);
    }

    fn handle_action(&mut self, seat: Seat, action: Action, cx: &mut ClientContext) {
        self.take(seat, Input::Act(action), cx);
    }

    fn handle_frame(&mut self, frame: Frame, cx: &mut ClientContext) {
        self.heard_at = cx.now;
        let limit = self.line.limits.update_size;
        if frame.payload().len().saturating_sub(MAX_HEADER_BYTES) > limit {
            let why =
                format_args!("a frame of the server passes {limit} bytes (limits.update_size)");
            return cx.fail(Refusal::new(Cause::TooLarge, why));
        }
        match Message::decode(&frame, Revision::Later) {
            Ok(Message::Text(Text::Error(why))) => cx.fail(Refusal::invalid(excerpt(&why))),
            Ok(message) if self.handshake.is_some() => self.shake_hands(message, cx),
            Ok(message) => self.hear(message, cx),
            // A later revision's.
            Err(
                DecodeError::UnknownTag(_)
                | DecodeError::UnknownKeyword
                | DecodeError::UnknownChannel(_),
            ) => {}
            Err(why) => cx.fail(Refusal::invalid(format_args!("bad Atomic frame: {why}"))),
        }
    }

    fn handle_timeout(&mut self, cx: &mut ClientContext) {
        if let Some(handshake) = &self.handshake {
            let what = if handshake.has_proved { "answered AUTH" } else { "sent a CHALLENGE" };
            let why = format_args!("the server has not {what} within limits.handshake_time");
            if handshake.until <= cx.now {
                cx.fail(Refusal::new(Cause::Unavailable, why));
            }
            return;
        }
        self.note_idleness(cx.now);
        self.document.poll_if_due(&mut self.line, cx);
        if self.probe_at > cx.now {
            return;
        }
        self.probe_at = cx.now + PROBE_TIME;
        if self.heard_at.min(self.answered_at) + SILENCE_TIME <= cx.now {
            let why = format_args!("the server has not answered for {SILENCE_TIME:?}");
            return cx.fail(Refusal::new(Cause::Unavailable, why));
        }
        if self.line.probes == 0 {
            self.line.probe(cx);
            self.renew_cursors(cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        match &self.handshake {
            Some(handshake) => Some(handshake.until),
            None => self.document.deadline().into_iter().chain([self.probe_at]).min(),
        }
    }
}

impl Link {
    fn take(&mut self, seat: Seat, input: Input, cx: &mut ClientContext) {
        if let Some(handshake) = &mut self.handshake {
            return handshake.early.push((seat, input));
        }
        self.note_idleness(cx.now);
        let line = &mut self.line;
        match (input, self.cursors.as_ref().filter(|cursors| cursors.seat == seat)) {
            (Input::Join(join), _) => self.join(seat, &join, cx),
            (Input::Act(Action::Leave), Some(cursors)) => {
                cursors.tune(false, line, cx);
                self.cursors = None;
            }
            (Input::Act(action), Some(cursors)) => cursors.act(action, line, cx),
            (Input::Act(action), None) => self.document.ask(seat, Job::Act(action), line, cx),
        }
    }

    fn join(&mut self, seat: Seat, join: &Join, cx: &mut ClientContext) {
        let subject = self.line.subject(&join.room);
        match Vec::from_iter(join.channels())[..] {
            [DOCUMENT] => self.document.ask(seat, Job::Join(subject), &mut self.line, cx),
            [CURSORS] if self.cursors.is_some() => cx.notify(seat, Notice::Refused(taken())),
            [CURSORS] => self.cursors = Some(Cursors::join(seat, subject, &self.line, cx)),
            _ => {
                let why = "an Atomic seat carries either a Loro document or its cursors";
                cx.notify(seat, Notice::Refused(Refusal::invalid(why)));
            }
        }
    }

    fn shake_hands(&mut self, message: Message, cx: &mut ClientContext) {
        let (Some(handshake), Some(key)) = (&mut self.handshake, &self.line.key) else { return };
        match (message, handshake.has_proved) {
            (Message::Challenge(nonce), false) => {
                if nonce.len() > MAX_CHALLENGE_DIGITS || hex::decode(&nonce).is_err() {
                    return cx
                        .fail(Refusal::invalid("bad Atomic frame: the CHALLENGE is no nonce"));
                }
                handshake.has_proved = true;
                cx.send(
                    Message::Auth(key.proof(&self.line.origin, &nonce, cx.unix_millis)).encode(),
                );
            }
            (Message::AuthOk(_), true) => {
                for (seat, input) in self.handshake.take().into_iter().flat_map(|it| it.early) {
                    self.take(seat, input, cx);
                }
            }
            (Message::Error { code, message, .. }, _) => {
                cx.fail(fault::heard(code.unwrap_or(Code::OTHER), &message));
            }
            _ => {}
        }
    }

    fn hear(&mut self, message: Message, cx: &mut ClientContext) {
        match &message {
            Message::Ephemeral { channel: codec::Channel::Cursors, subject, agent, payload } => {
                if let Some(cursors) = &self.cursors {
                    cursors.hear((subject, agent), payload.clone(), &self.line, cx);
                }
                return;
            }
            // Only its words say what it is about: atomic-server's first, a gateway's last.
            Message::Error { id: NO_ID, code, message: words } => {
                let why = fault::heard(code.unwrap_or(Code::OTHER), words);
                if words.starts_with("SUB refused") || words.contains(" (SUB ") {
                    return self.document.lose_subscription(cx.now);
                } else if words.starts_with("LORO_SYNC_SUBSCRIBE refused") {
                    return self.refuse_cursors(why, cx);
                } else if words.contains(" (live channel of ") {
                    // A gateway gives all of these one code, whatever their cause.
                    return self.refuse_cursors(fault::heard(Code::OTHER, words), cx);
                } else if !self.document.is_syncing() {
                    return cx.fail(why);
                }
            }
            Message::Keepalive => self.line.probes = self.line.probes.saturating_sub(1),
            _ => {}
        }
        let (was_absent, output) = (self.document.is_absent(), cx.frames.len());
        self.document.hear(message, &mut self.line, cx);
        // A new request, or none, shows that the last has been answered.
        if cx.frames.len() > output || !self.document.is_waiting() {
            self.answered_at = cx.now;
        }
        if was_absent && !self.document.is_absent() {
            self.renew_cursors(cx);
        }
    }

    fn refuse_cursors(&mut self, why: Refusal, cx: &mut ClientContext) {
        let Some(Cursors { seat, .. }) = self.cursors else { return };
        if why.is_passing() {
            return cx.notify(seat, Notice::Rejected(None, why));
        }
        self.cursors = None;
        cx.notify(seat, Notice::Evicted(why));
    }

    /// atomic-server drops a subscription to the cursors of a resource that it lacks, in silence.
    fn renew_cursors(&self, cx: &mut ClientContext) {
        if let Some(cursors) = &self.cursors {
            cursors.tune(true, &self.line, cx);
        }
    }

    fn note_idleness(&mut self, now: Instant) {
        if !self.document.is_waiting() {
            self.answered_at = now;
        }
    }
}

fn taken() -> Refusal {
    Refusal::invalid("a connection has one seat on each channel")
}

/// Tells a seat how its action has ended.
fn confirm(
    seat: Seat,
    receipt: Option<ReceiptId>,
    outcome: Result<(), Refusal>,
    cx: &mut ClientContext,
) {
    match (outcome, receipt) {
        (Ok(()), Some(receipt)) => cx.notify(seat, Notice::Receipt(receipt)),
        (Ok(()), None) => {}
        (Err(why), _) => cx.notify(seat, Notice::Rejected(receipt, why)),
    }
}
