//! Carries events of one encoding, and holds them through a short outage.

use std::{collections::VecDeque, time::Duration};

use syncmux_bus::{Action, Broadcast, Notice, Seat, Shared};
use tokio::time::Instant;

use super::{Ports, Side, strand::Ends};

/// Enough for a restart of the upstream. An older event is more likely to mislead than to help.
const HOLD_TIME: Duration = Duration::from_secs(30);
const HOLD_BYTES: usize = 4 << 20;

/// What a held event costs besides its payload.
const EVENT_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct Events {
    is_open: bool,
    held: VecDeque<(Instant, Shared<Broadcast>)>,
    held_bytes: usize,
}

impl Events {
    pub(super) fn hear(
        &mut self,
        side: Side,
        notice: Notice,
        voice: Option<Seat>,
        ends: &Ends,
        ports: &mut Ports,
    ) {
        let publish = |event: &Broadcast| Action::Publish(event.clone());
        match (side, notice, voice) {
            (Side::Far, Notice::Joined(_), _) => {
                (self.is_open, self.held_bytes) = (true, 0);
                self.held
                    .drain(..)
                    .for_each(|(_, event)| ends.send(Side::Far, publish(&event), ports));
            }
            (Side::Near, Notice::Broadcast(event), _) if !self.is_open => {
                self.held_bytes += EVENT_BYTES + event.data.len();
                self.held.push_back((Instant::now() + HOLD_TIME, event));
            }
            (Side::Near, Notice::Broadcast(event), Some(voice)) => {
                ports.act(voice, publish(&event))
            }
            (_, Notice::Broadcast(event), _) => ends.send(side.other(), publish(&event), ports),
            (_, Notice::Rejected(_, why), _) => {
                tracing::debug!(room = ?ports.room(side), cause = ?why.detail, "a routed event was rejected");
                ports.pipe.note_dropped_events(1);
            }
            _ => {}
        }
    }

    pub(super) fn close(&mut self) {
        self.is_open = false;
    }

    /// Drops and counts what is past the limits. Returns when the oldest of the rest is.
    pub(super) fn expire(&mut self, ports: &Ports) -> Option<Instant> {
        let (now, before) = (Instant::now(), self.held.len());
        while let Some((_, event)) =
            self.held.pop_front_if(|(end, _)| *end <= now || self.held_bytes > HOLD_BYTES)
        {
            self.held_bytes -= EVENT_BYTES + event.data.len();
        }
        if self.held.len() < before {
            ports.pipe.note_dropped_events(before - self.held.len());
        }
        self.held.front().map(|&(end, _)| end)
    }
}
