//! What a peer waits for, and how it answers meanwhile.

use std::fmt::Display;

use automerge::ChangeHash;
use syncmux_bus::Frame;
use tokio::time::Instant;

use super::{Peer, is_copy};
use crate::conform::{
    automerge::{
        replica::Replica,
        wire::{Message, new_document_id},
    },
    case::{Outcome, ensure, failed},
    socket::{Heard, ending},
};

/// All that is heard is kept. A case needs a few MiB, or the size of a client's documents.
const MAX_HEARD_BYTES: usize = 64 << 20;

impl Peer {
    /// Edits, and waits for the receipt.
    pub(in super::super) async fn commit(&mut self, document: &str) -> Outcome<ChangeHash> {
        let change = self.edit(document);
        self.settle(document).await?;
        Ok(change)
    }

    /// Has the server take a new document.
    pub(in super::super) async fn publish(&mut self) -> Outcome<String> {
        let document = new_document_id();
        self.commit(&document).await?;
        Ok(document)
    }

    pub(in super::super) async fn fetch(&mut self, document: &str) -> Outcome {
        self.sync(document);
        self.settle(document).await
    }

    pub(in super::super) async fn settle(&mut self, document: &str) -> Outcome {
        let expected = format!("both sides to reach the same heads of {document}");
        self.until(expected, |peer| peer.is_settled(document)).await
    }

    pub(in super::super) async fn receive(
        &mut self,
        document: &str,
        change: ChangeHash,
    ) -> Outcome {
        let expected = format!("a sync with the change {change}");
        self.until(expected, |peer| peer.replicas.get(document).is_some_and(|it| it.has(change)))
            .await
    }

    /// The other side's copy of an ephemeral message.
    pub(in super::super) async fn receive_copy(&mut self, sent: &Message) -> Outcome<Message> {
        self.find(format_args!("a copy of {sent}"), |it| is_copy(it, sent)).await
    }

    /// The first such message of the connection, which may have come already.
    pub(in super::super) async fn find(
        &mut self,
        expected: impl Display,
        is_it: impl Fn(&Message) -> bool,
    ) -> Outcome<Message> {
        self.until(expected, |peer| peer.heard.iter().any(&is_it)).await?;
        Ok(self.heard.iter().find(|it| is_it(it)).expect("it was waited for").clone())
    }

    pub(in super::super) async fn until(
        &mut self,
        expected: impl Display,
        is_done: impl Fn(&Self) -> bool,
    ) -> Outcome {
        match self.until_or_end(&expected, is_done).await? {
            None => Ok(()),
            Some(end) => Err(failed(format_args!("{expected} (on {})", self.name), end)),
        }
    }

    /// Says how the connection has ended, if it does so first.
    pub(in super::super) async fn until_or_end(
        &mut self,
        expected: impl Display,
        is_done: impl Fn(&Self) -> bool,
    ) -> Outcome<Option<String>> {
        let deadline = Instant::now() + self.socket.patience;
        while !is_done(self) {
            match self.socket.hear_until(deadline).await {
                Heard::Frame(frame) => self.take(&frame)?,
                Heard::End(close) => return Ok(Some(ending(close.as_ref()))),
                Heard::Nothing => {
                    let got = format!("nothing like it within {:?}", self.socket.patience);
                    return Err(failed(format_args!("{expected} (on {})", self.name), got));
                }
            }
        }
        Ok(None)
    }

    /// Goes on answering until then, or until the connection ends.
    pub(in super::super) async fn linger(&mut self, deadline: Instant) -> Outcome {
        while let Heard::Frame(frame) = self.socket.hear_until(deadline).await {
            self.take(&frame)?;
        }
        Ok(())
    }

    /// Waits for an `error` and then the end, and fails at once on any other message.
    pub(in super::super) async fn be_turned_away(&mut self) -> Outcome {
        let error = self.find("an error message", |_| true).await?;
        error.must_say("type", "error")?;
        error.text("message")?;
        self.socket.closed("the connection to end after the error").await.map(drop)
    }

    pub(in super::super) fn is_settled(&self, document: &str) -> bool {
        self.replicas.get(document).is_some_and(Replica::is_settled)
    }

    /// Fails if such a message has come so far. `what` names it.
    pub(in super::super) fn never_heard(
        &self,
        what: &str,
        is_it: impl Fn(&Message) -> bool,
    ) -> Outcome {
        let found = self.heard.iter().find(|it| is_it(it)).map(Message::to_string);
        ensure(
            found.is_none(),
            format_args!("no {what} (on {})", self.name),
            found.unwrap_or_default(),
        )
    }

    fn take(&mut self, frame: &Frame) -> Outcome {
        self.heard_bytes += frame.payload().len();
        ensure(self.heard_bytes <= MAX_HEARD_BYTES, "at most 64 MiB in one case", "more")?;
        let message = Message::decode(frame)
            .map_err(|why| failed(format_args!("a message (on {})", self.name), why))?;
        if message.is_sync() && !self.is_stalled && !self.remote.is_empty() {
            let document = message.text("documentId")?;
            if self.replicas.contains_key(document) {
                self.replica(document).receive(message.sync()?)?;
                self.sync(document);
            } else if message.is("request") {
                self.send(self.about("doc-unavailable", document));
            }
        }
        self.heard.push(message);
        Ok(())
    }
}
