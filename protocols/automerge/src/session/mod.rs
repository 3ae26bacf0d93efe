//! The server side of a connection: the handshake, and how it ends.

mod documents;
mod peer;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Instant};

use syncmux_bus::{Cause, Close, Command, Context, Event, Frame, Opening, Refusal, Session};

use self::peer::Peer;
use crate::message::{Body, Message, Metadata, VERSION, gateway_id};

pub(crate) struct Server {
    /// Our peer id. Clients file their sync state under it, so it lasts as long as the storage.
    id: Arc<str>,
    storage: Arc<str>,
    update_size: usize,
    phase: Phase,
}

enum Phase {
    ExpectJoin { deadline: Instant },
    Syncing(Peer),
}

impl Server {
    pub(crate) fn new(opening: &Opening, now: Instant) -> Self {
        Self {
            id: gateway_id(&opening.storage_id).into(),
            storage: opening.storage_id.clone(),
            update_size: opening.limits.update_size,
            phase: Phase::ExpectJoin { deadline: now + opening.limits.handshake_time },
        }
    }

    fn handle_message(&mut self, message: Message, cx: &mut Context) -> Result<(), Refusal> {
        let sender = message.sender.unwrap_or_default();
        match (message.body, &mut self.phase) {
            (Body::Join { versions, metadata }, _) => self.greet(sender, &versions, metadata, cx),
            (body, Phase::Syncing(peer)) => peer.handle_message(&sender, body, cx),
            (body, Phase::ExpectJoin { .. }) => {
                Err(Refusal::invalid(format_args!("expected join, but got {:?}", body.kind())))
            }
        }
    }

    fn greet(
        &mut self,
        id: String,
        versions: &[String],
        metadata: Metadata,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        if !versions.iter().any(|version| version == VERSION) {
            let detail = format!("unsupported protocol version: only {VERSION:?} is served");
            self.fail(Some(id), Refusal::invalid(detail), cx);
            return Ok(());
        }
        match &self.phase {
            Phase::ExpectJoin { .. } => {
                let id = Arc::<str>::from(id.as_str());
                cx.command(Command::Identify(id.clone()));
                self.phase = Phase::Syncing(Peer::new(self.id.clone(), id, metadata.storage));
            }
            Phase::Syncing(peer) if peer.id() == id => {}
            Phase::Syncing(_) => return Err(Refusal::invalid("a connection has one peer id")),
        }
        let metadata = Metadata { storage: Some(self.storage.to_string()), is_ephemeral: false };
        send(&self.id, Some(id), Body::Peer { version: VERSION.into(), metadata }, cx);
        Ok(())
    }

    fn peer_id(&self) -> Option<String> {
        match &self.phase {
            Phase::ExpectJoin { .. } => None,
            Phase::Syncing(peer) => Some(peer.id().into()),
        }
    }

    /// Tells the peer the cause and closes. Stock clients log it, and reconnect whatever the code.
    fn fail(&self, target: Option<String>, refusal: Refusal, cx: &mut Context) {
        let code = match refusal.cause {
            _ if refusal.is_passing() => Close::TRY_AGAIN,
            Cause::TooLarge => Close::TOO_LARGE,
            Cause::Superseded => Close::NORMAL,
            _ => Close::PROTOCOL_ERROR,
        };
        let error =
            Body::Error { message: refusal.detail.clone(), is_passing: refusal.is_passing() };
        send(&self.id, target, error, cx);
        cx.close(code, refusal.detail);
    }
}

impl Session for Server {
    fn handle_frame(&mut self, frame: Frame, cx: &mut Context) {
        let message = Message::from_frame(frame, self.update_size);
        let outcome = message.and_then(|message| self.handle_message(message, cx));
        if let Err(refusal) = outcome {
            self.fail(self.peer_id(), refusal, cx);
        }
    }

    fn handle_event(&mut self, event: Event, cx: &mut Context) {
        let outcome = match (event, &mut self.phase) {
            (Event::Notice(seat, notice), Phase::Syncing(peer)) => {
                peer.handle_notice(seat, notice, cx)
            }
            (Event::Superseded, _) => {
                Err(Refusal::new(Cause::Superseded, "a newer connection has this peer id"))
            }
            _ => Ok(()),
        };
        if let Err(refusal) = outcome {
            self.fail(self.peer_id(), refusal, cx);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        if self.deadline().is_some_and(|deadline| deadline <= cx.now) {
            self.fail(None, Refusal::invalid("no join arrived within handshake_time"), cx);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::ExpectJoin { deadline } => Some(deadline),
            Phase::Syncing(_) => None,
        }
    }
}

fn send(sender: &str, target: Option<String>, body: Body, cx: &mut Context) {
    cx.send(Frame::Binary(Message { sender: Some(sender.into()), target, body }.encode()));
}
