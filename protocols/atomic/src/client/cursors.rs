//! The presence seat, which is the resource's channel of cursors.

use bytes::Bytes;
use syncmux_bus::{Action, Cause, ClientContext, Joined, Notice, Presence, Refusal, Seat, Shared};

use super::{confirm, line::Line};
use crate::{
    MAX_STATE_BYTES,
    codec::{Channel, Message, Text},
    names,
};

pub(super) struct Cursors {
    pub(super) seat: Seat,
    subject: String,
}

impl Cursors {
    /// A subscription succeeds in silence, so a refusal comes later, as an eviction.
    pub(super) fn join(seat: Seat, subject: String, line: &Line, cx: &mut ClientContext) -> Self {
        cx.notify(seat, Notice::Joined(Joined::new(line.permission(), Bytes::new())));
        let cursors = Self { seat, subject };
        cursors.tune(true, line, cx);
        cursors
    }

    /// The public can neither send cursors nor hear them.
    pub(super) fn tune(&self, is_on: bool, line: &Line, cx: &mut ClientContext) {
        if line.key.is_some() {
            cx.send(Message::Text(Text::Editing { subject: self.subject.clone(), is_on }).encode());
        }
    }

    pub(super) fn act(&self, action: Action, line: &Line, cx: &mut ClientContext) {
        let receipt = action.receipt();
        let sent = match action {
            Action::Presence(presence, _) => self.send(presence.data, line, cx),
            // The protocol has no way to ask.
            Action::QueryPresence => Ok(()),
            _ => Err(Refusal::invalid("this seat carries only presence")),
        };
        confirm(self.seat, receipt, sent, cx);
    }

    pub(super) fn hear(
        &self,
        (subject, agent): (&str, &str),
        data: Bytes,
        line: &Line,
        cx: &mut ClientContext,
    ) {
        if data.len() <= MAX_STATE_BYTES && line.is_same(subject, &self.subject) {
            let mut presence = Presence::new(data);
            presence.key = names::agent(agent).map(|agent| names::of_agent(agent).into());
            cx.notify(self.seat, Notice::Presence(Shared::new(presence)));
        }
    }

    fn send(&self, payload: Bytes, line: &Line, cx: &mut ClientContext) -> Result<(), Refusal> {
        line.signer()?;
        if payload.len() > MAX_STATE_BYTES {
            let why = format_args!("Atomic's cursors take at most {MAX_STATE_BYTES} bytes");
            return Err(Refusal::new(Cause::TooLarge, why));
        }
        let (channel, subject, agent) = (Channel::Cursors, self.subject.clone(), String::new());
        cx.send(Message::Ephemeral { channel, subject, agent, payload }.encode());
        Ok(())
    }
}
