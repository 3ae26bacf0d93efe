//! A connection in messages, for either side. Answers and pushes come in any order, so what a case
//! is not yet waiting for is kept.

use std::fmt::Display;

use tokio::time::Instant;

use super::wire::{Chunk, Message};
use crate::conform::{
    case::{Outcome, Stop, ensure, failed},
    socket::{Heard, Socket},
};

/// No case causes more than a few hundred messages.
const MAX_KEPT: usize = 4096;

pub(super) struct Link {
    pub(super) socket: Socket,
    pub(super) unclaimed: Vec<Message>,
}

/// Turns a pattern into the `pick` of [`Link::wait`].
macro_rules! pick {
    ($pattern:pat $(if $guard:expr)? => $found:expr) => {
        |message| match message {
            $pattern $(if $guard)? => Some($found),
            _ => None,
        }
    };
}
pub(super) use pick;

impl Link {
    pub(super) fn new(socket: Socket) -> Self {
        Self { socket, unclaimed: Vec::new() }
    }

    pub(super) fn send(&self, message: Message) {
        self.socket.send(message.encode());
    }

    /// The oldest message that `pick` takes, whether it has come already or not.
    pub(super) async fn wait<T>(
        &mut self,
        expected: impl Display,
        pick: impl Fn(Message) -> Option<T>,
    ) -> Outcome<T> {
        if let Some(found) = self.take(&pick) {
            return Ok(found);
        }
        let Self { socket, unclaimed } = self;
        let keep_the_rest = |frame| {
            let message = Message::decode(&frame).map_err(unreadable)?;
            let found = pick(message.clone());
            if found.is_none() {
                keep(unclaimed, message)?;
            }
            Ok(found)
        };
        socket.find(expected, keep_the_rest).await
    }

    /// The same among those that have come.
    pub(super) fn take<T>(&mut self, pick: impl Fn(Message) -> Option<T>) -> Option<T> {
        let mut unclaimed = self.unclaimed.iter().enumerate();
        let (place, found) = unclaimed.find_map(|(at, it)| Some((at, pick(it.clone())?)))?;
        self.unclaimed.remove(place);
        Some(found)
    }

    /// The next message, or else whether the connection has ended.
    pub(super) async fn hear(&mut self, deadline: Instant) -> Outcome<Result<Message, bool>> {
        match self.socket.hear_until(deadline).await {
            Heard::Frame(frame) => Message::decode(&frame).map(Ok).map_err(unreadable),
            Heard::End(_) => Ok(Err(true)),
            Heard::Nothing => Ok(Err(false)),
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.socket.patience
    }

    /// The chunks of a push, up to the one that is flagged as the last.
    pub(super) async fn chunks(&mut self, drive: &str) -> Outcome<Vec<Chunk>> {
        let mut chunks: Vec<Chunk> = Vec::new();
        while !chunks.last().is_some_and(|chunk| chunk.is_last) {
            let chunk = pick!(Message::SyncPush(it) if it.drive == drive => it);
            chunks.push(self.wait("SYNC_PUSH chunks, up to one flagged LAST", chunk).await?);
        }
        Ok(chunks)
    }

    /// Call it after a marker, which shows that such a message would have come by now.
    pub(super) fn ensure_none(&self, what: &str, is_such: impl Fn(&Message) -> bool) -> Outcome {
        let found = self.unclaimed.iter().find(|it| is_such(it));
        found.map_or(Ok(()), |it| Err(self.unexpected(format_args!("no {what}"), it)))
    }

    pub(super) fn ensure_no_news(&self, subject: &str) -> Outcome {
        self.ensure_none(&format!("news of {subject}"), |it| it.tells_of(subject))
    }

    pub(super) fn unexpected(&self, expected: impl Display, message: &Message) -> Stop {
        failed(expected, self.socket.describe(&message.encode()))
    }
}

pub(super) fn keep(kept: &mut Vec<Message>, message: Message) -> Outcome {
    kept.push(message);
    ensure(kept.len() <= MAX_KEPT, format_args!("at most {MAX_KEPT} other messages"), "a flood")
}

fn unreadable(why: String) -> Stop {
    failed("a well-formed frame", why)
}
