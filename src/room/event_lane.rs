//! The event lane: each event goes to the other members once, in order, and is not kept.

use std::{collections::HashMap, mem, sync::Arc};

use syncmux_bus::{Broadcast, Cause, Notice, Refusal, Shared};

use super::members::{Member, Members};
use crate::{config::Limits, connection::Delivery};

/// How many senders' streams a room remembers at least. Copies come back within a round trip, and
/// forgetting a stream costs one repeated event, which receivers drop.
const REMEMBERED_STREAMS: usize = 4096;

/// The longest name of a sender or a stream. Stock clients use about a dozen characters.
const NAME_BYTES: usize = 1024;

/// The highest count of each sender's stream.
type Counts = HashMap<(Arc<str>, Arc<str>), u64>;

#[derive(Default)]
pub(super) struct EventLane {
    recent: Counts,
    older: Counts,
}

impl EventLane {
    pub(super) fn publish(
        &mut self,
        from: &Member,
        broadcast: Broadcast,
        members: &Members,
        limits: &Limits,
    ) -> Result<(), Refusal> {
        check_size(&broadcast, limits)?;
        let is_author = |member: &Member| {
            member.join.events.is_some() && member.join.identity.as_ref() == Some(&broadcast.sender)
        };
        // Clients send back the events that they hear. An author who is here speaks for itself, so
        // nobody else can use up its counts.
        let is_copy = !is_author(from) && members.iter().any(is_author);
        if is_copy || !self.is_new(&broadcast) {
            return Ok(());
        }
        let broadcast = Shared::new(broadcast);
        for member in members.iter() {
            if member.id() != from.id() && member.join.events == from.join.events {
                member.address.send(Notice::Broadcast(broadcast.clone()), Delivery::Push);
            }
        }
        Ok(())
    }

    fn is_new(&mut self, broadcast: &Broadcast) -> bool {
        let stream = (Arc::clone(&broadcast.sender), Arc::clone(&broadcast.stream));
        let highest = self.recent.get(&stream).or_else(|| self.older.get(&stream));
        if highest.is_some_and(|&highest| highest >= broadcast.count) {
            return false;
        }
        if self.recent.len() >= REMEMBERED_STREAMS {
            self.older = mem::take(&mut self.recent);
        }
        self.recent.insert(stream, broadcast.count);
        true
    }
}

fn check_size(broadcast: &Broadcast, limits: &Limits) -> Result<(), Refusal> {
    let detail = if broadcast.data.len() > limits.event_size {
        format!("the event passes {} bytes (limits.event_size)", limits.event_size)
    } else if broadcast.sender.len().max(broadcast.stream.len()) > NAME_BYTES {
        format!("the event's sender or stream has a name of over {NAME_BYTES} bytes")
    } else {
        return Ok(());
    };
    Err(Refusal::new(Cause::TooLarge, detail))
}
