//! One channel between the two ends of a pipe.

use syncmux_bus::{
    Action, Channel, Departure, Join, Notice, Permission, PresenceKind, Refusal, Seat, Trail,
};

use super::{Ports, Side, document::Document, events::Events, roster::Roster, terms::Setting};
use crate::route::{Relay, upstream::Protocol};

pub(super) struct Strand {
    pub(super) ends: Ends,
    pub(super) cargo: Cargo,
    pub(super) phase: Phase,
    /// It stands until the strand has been through a round.
    pub(super) fault: Option<Refusal>,
    pub(super) needs_retry: bool,
}

pub(super) struct Ends {
    pub(super) channel: Channel,
    /// `None` if the far end is a room.
    pub(super) protocol: Option<Protocol>,
    /// These two are by [`Side`].
    pub(super) seats: [Option<Seat>; 2],
    takes: [bool; 2],
}

pub(super) enum Cargo {
    Document(Document),
    /// Of a kind whose copies a room tells by their clocks.
    Presence,
    Roster(Box<Roster>),
    Events(Events),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Closed,
    /// The far end waits for the near document's version.
    Preparing,
    /// This many ends have yet to give their seats.
    Joining(usize),
    Open,
}

impl Strand {
    pub(super) fn new(
        channel: Channel,
        protocol: Option<Protocol>,
        setting: &Setting,
        ports: &Ports,
    ) -> Self {
        let mut takes = [ports.edge().rule.is_both_ways, true];
        let cargo = match channel {
            Channel::Document(kind) => {
                takes = Side::BOTH.map(|side| setting.may_write(side));
                Cargo::Document(Document::new(kind, protocol.is_some()))
            }
            Channel::Presence(PresenceKind::Json) => {
                Cargo::Roster(Box::new(Roster::new(setting.both_bridge, ports)))
            }
            Channel::Presence(_) => Cargo::Presence,
            _ => Cargo::Events(Events::default()),
        };
        let ends = Ends { channel, protocol, seats: [None; 2], takes };
        Self { ends, cargo, phase: Phase::Closed, fault: None, needs_retry: false }
    }

    pub(super) fn is_document(&self) -> bool {
        matches!(self.cargo, Cargo::Document(_))
    }

    pub(super) fn is_prepared(&self) -> bool {
        !matches!(&self.cargo, Cargo::Document(document) if !document.knows_version())
    }

    pub(super) fn is_confirming(&self) -> bool {
        matches!(&self.cargo, Cargo::Document(document) if document.is_confirming())
    }

    pub(super) fn is_confirmed(&self) -> bool {
        !matches!(&self.cargo, Cargo::Document(document) if self.needs_retry || !document.is_confirmed())
    }

    /// Events are listened to from the start, since no room keeps them.
    pub(super) fn prepare(&mut self, ports: &mut Ports) {
        self.phase = Phase::Preparing;
        if matches!(self.cargo, Cargo::Document(_) | Cargo::Events(_)) {
            self.ends.join(Side::Near, ports);
        }
    }

    pub(super) fn connect(&mut self, ports: &mut Ports) {
        let joins_near = self.ends.seat(Side::Near).is_none();
        self.phase = Phase::Joining(1 + usize::from(joins_near));
        Side::BOTH.into_iter().for_each(|side| self.ends.join(side, ports));
        if let Cargo::Document(document) = &mut self.cargo {
            document.connect(&self.ends, ports);
        }
    }

    /// `voice` is the seat from which to publish an event, if not the strand's own.
    pub(super) fn hear(
        &mut self,
        side: Side,
        notice: Notice,
        voice: Option<Seat>,
        ports: &mut Ports,
    ) -> Result<(), Fault> {
        let is_awaited =
            side == Side::Far || matches!(self.cargo, Cargo::Presence | Cargo::Roster(_));
        match (&notice, self.phase) {
            (Notice::Refused(why) | Notice::Evicted(why), _) => {
                return Err(Fault::Unseated(why.clone()));
            }
            (Notice::Joined(_), Phase::Joining(1)) if is_awaited => self.phase = Phase::Open,
            (Notice::Joined(_), Phase::Joining(more)) if is_awaited => {
                self.phase = Phase::Joining(more - 1)
            }
            _ => {}
        }
        match (&mut self.cargo, notice) {
            (Cargo::Document(document), notice) => {
                document.hear(side, notice, &self.ends, ports).map_err(Fault::Rejected)?;
            }
            (Cargo::Presence, Notice::Presence(presence)) => {
                self.ends.send(side.other(), Action::Presence((*presence).clone(), None), ports);
            }
            // Presence is droppable, so one that is rejected is no fault.
            (Cargo::Presence, _) => {}
            (Cargo::Roster(roster), notice) => roster.hear(side, notice, &self.ends, ports),
            (Cargo::Events(events), notice) => events.hear(side, notice, voice, &self.ends, ports),
        }
        Ok(())
    }

    /// After a rejected write the strand stays open, so that an end which may only be read still is.
    pub(super) fn fail(&mut self, side: Side, fault: Fault, ports: &mut Ports) {
        let (Fault::Unseated(why) | Fault::Rejected(why)) = &fault;
        // A connection that ends after a refusal says less than the refusal did.
        if !self.needs_retry || self.fault.as_ref().is_none_or(Refusal::is_passing) {
            let place = match (side, self.ends.protocol) {
                (Side::Far, Some(_)) => "the upstream".to_owned(),
                _ => format!("the room {:?}", ports.room(side)),
            };
            let detail = &why.detail[..why.detail.floor_char_boundary(REASON_BYTES)];
            self.fault = Some(Refusal::new(why.cause.clone(), format_args!("{place}: {detail}")));
        }
        self.needs_retry = true;
        if let Fault::Unseated(_) = fault {
            ports.leave(&mut self.ends.seats[side as usize], Departure::Lost);
            self.close(ports);
        }
    }

    /// Leaving the near room takes with it all that was shown there of the far one's presence.
    pub(super) fn close(&mut self, ports: &mut Ports) {
        self.phase = Phase::Closed;
        let [near, far] = &mut self.ends.seats;
        let is_remote = self.ends.protocol.is_some();
        ports.leave(far, if is_remote { Departure::Left } else { Departure::Lost });
        match &mut self.cargo {
            Cargo::Events(events) => return events.close(),
            Cargo::Document(document) => document.close(),
            Cargo::Roster(roster) => roster.close(ports),
            Cargo::Presence => {}
        }
        ports.leave(near, Departure::Lost);
    }
}

/// How much of an upstream's words is kept.
const REASON_BYTES: usize = 1024;

pub(super) enum Fault {
    Unseated(Refusal),
    Rejected(Refusal),
}

impl Ends {
    pub(super) fn seat(&self, side: Side) -> Option<Seat> {
        self.seats[side as usize]
    }

    /// Whether anything flows to this side.
    pub(super) fn takes(&self, side: Side) -> bool {
        self.takes[side as usize]
    }

    pub(super) fn send(&self, to: Side, action: Action, ports: &mut Ports) {
        if let Some(seat) = self.seat(to).filter(|_| self.takes(to)) {
            ports.act(seat, action);
        }
    }

    /// Takes a seat at one side. One with a trail stands in for the member that `join` names.
    pub(super) fn take_seat(
        &self,
        side: Side,
        join: Join,
        trail: Trail,
        ports: &mut Ports,
    ) -> Seat {
        match self.protocol.filter(|_| side == Side::Far) {
            Some(protocol) => ports.join_upstream(protocol, join, trail),
            None => {
                let permission =
                    if self.takes(side) { Permission::Write } else { Permission::Read };
                ports.join(join, Relay { trail, permission, ..ports.relay() })
            }
        }
    }

    fn join(&mut self, side: Side, ports: &mut Ports) {
        if self.seat(side).is_none() {
            let join = Join::on(ports.room(side), self.channel);
            self.seats[side as usize] = Some(self.take_seat(side, join, Trail::default(), ports));
        }
    }
}
