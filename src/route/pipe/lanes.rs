//! The work of a route that takes each lane to the same lane: one strand for each channel.

use std::{mem, sync::Arc, time::Duration};

use syncmux_bus::{Cause, Channel, Departure, Notice, PresenceKind, Refusal, Seat};
use tokio::time::Instant;

use super::{
    Backlog, Ports, Report, Side, Wishes, Work,
    roster::Roster,
    strand::{Cargo, Ends, Fault, Phase, Strand},
    terms::{Mode, Setting},
};
use crate::{
    config::Lane,
    room::Routed,
    route::{Greeting, upstream::Protocol},
};

/// The pause between rounds of confirmation. Some protocols pay for each with a sync.
const ROUND_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Lanes {
    setting: Setting,
    strands: Vec<Strand>,
    /// Rooms that have yet to say which documents they hold.
    offers: Vec<Seat>,
    /// The near room has yet to say whether it can leave the translating to the upstream.
    verdict: Option<Seat>,
    conflict: Option<Refusal>,
    /// What the round that is under way will have served and confirmed.
    round: Option<(u64, Backlog)>,
    done: (u64, Backlog),
    next_round: Instant,
}

impl Lanes {
    pub(super) fn new(setting: Setting, ports: &mut Ports) -> Self {
        ports.hears_recoded = !setting.both_bridge;
        let has_documents = ports.edge().rule.has_lane(Lane::Document);
        let is_source = |side: &Side| {
            has_documents
                && (*side == Side::Near
                    || (ports.edge().to.is_some() && setting.may_write(Side::Near)))
        };
        let sources: Vec<_> = Side::BOTH.into_iter().filter(is_source).collect();
        let mut lanes = Self {
            offers: sources.into_iter().map(|side| ports.tell(side, Routed::Offer)).collect(),
            strands: Vec::new(),
            verdict: None,
            conflict: None,
            round: None,
            done: Default::default(),
            next_round: Instant::now(),
            setting,
        };
        lanes.set_mode(lanes.setting.mode, ports);
        lanes
    }

    fn set_mode(&mut self, mode: Mode, ports: &mut Ports) {
        self.setting.mode = mode;
        ports.greeting.would_translate = mode == Mode::Asking;
        if mode == Mode::Deferring {
            self.verdict = Some(ports.tell(Side::Near, Routed::UpstreamTranslates(true)));
        }
    }

    /// Acts on the upstream's answer to whether it translates. Returns whether it has started over.
    fn take_answer(&mut self, it_does: bool, ports: &mut Ports) -> bool {
        let url = ports.edge().rule.upstream().map(|it| it.url.to_string()).unwrap_or_default();
        // The near room may have to change its lanes, which would cost the strands their seats.
        let starts_over = it_does || ports.router.routes.ledger.is_translator(&url);
        for mut strand in self.strands.extract_if(.., |_| starts_over) {
            strand.close(ports);
            strand.ends.protocol.inspect(|&protocol| ports.hang_up(protocol));
            ports.leave(&mut strand.ends.seats[Side::Near as usize], Departure::Lost);
        }
        if it_does {
            let router = Arc::clone(&ports.router);
            // Each link asks again, so only a room that opens in an outage depends on this.
            ports.router.spawn(async move { _ = router.routes.ledger.note_translator(&url).await });
        } else {
            ports.tell(Side::Near, Routed::UpstreamTranslates(false));
        }
        self.round = None;
        self.set_mode(if it_does { Mode::Deferring } else { Mode::Translating }, ports);
        starts_over
    }

    /// The near room has a translation of its own already, which must never meet the upstream's.
    fn translate_anyway(&mut self, why: Refusal, ports: &mut Ports) {
        self.set_mode(Mode::Translating, ports);
        tracing::warn!(room = ?ports.edge().from, cause = ?why.detail, "only one CRDT is linked");
        self.conflict = Some(why).filter(|_| !self.setting.is_first);
    }

    fn open_strands(&mut self, wishes: &Wishes, ports: &mut Ports) {
        for (channel, protocol) in self.setting.channels(ports.edge(), &wishes.channels) {
            if self.strands.iter().all(|strand| strand.ends.channel != channel) {
                self.strands.push(Strand::new(channel, protocol, &self.setting, ports));
                self.round = None;
            }
        }
        for strand in &mut self.strands {
            if strand.phase == Phase::Closed && !strand.needs_retry {
                strand.prepare(ports);
            }
        }
        // A connection must start with all its seats, so none goes before the slowest.
        if self
            .strands
            .iter()
            .all(|strand| strand.phase != Phase::Preparing || strand.is_prepared())
        {
            let prepared = self.strands.iter_mut().filter(|it| it.phase == Phase::Preparing);
            prepared.for_each(|strand| strand.connect(ports));
        }
    }

    /// In a round, every document makes sure that each end holds what the other had at its start.
    fn run_round(&mut self, wishes: &Wishes, ports: &mut Ports) -> Option<Instant> {
        let is_sound = |strand: &Strand| strand.phase == Phase::Open && !strand.needs_retry;
        let is_starting = |strand: &Strand| !is_sound(strand) && strand.fault.is_none();
        if !self.offers.is_empty() || self.strands.iter().any(is_starting) {
            return None;
        }
        if let Some((asked, written)) = self.round {
            if self.strands.iter().any(|it| is_sound(it) && it.is_confirming()) {
                return None;
            }
            self.strands
                .iter_mut()
                .filter(|it| is_sound(it) && it.is_confirmed())
                .for_each(|it| it.fault = None);
            let has_failed = |strand: &Strand| strand.fault.is_some();
            if !self.strands.iter().any(has_failed) {
                self.done.0 = asked;
            }
            if self.strands.iter().all(Strand::is_confirmed) {
                self.done.1 = written;
            }
            (self.round, self.next_round) = (None, Instant::now() + ROUND_PAUSE);
        }

        let is_healthy = self.strands.iter().all(|strand| strand.fault.is_none());
        let is_urgent = self.strands.iter().any(|it| is_sound(it) && it.fault.is_some())
            || (is_healthy && self.done.0 < wishes.asked);
        if !is_urgent
            && (self.done.1 == wishes.written
                || !self.strands.iter().all(|it| is_sound(it) || !it.is_document()))
        {
            return None;
        }
        if !is_urgent && Instant::now() < self.next_round {
            return Some(self.next_round);
        }
        self.round = Some((wishes.asked, wishes.written));
        for strand in self.strands.iter_mut().filter(|strand| is_sound(strand)) {
            if let Cargo::Document(document) = &mut strand.cargo {
                document.start_round(&strand.ends, ports);
            }
        }
        self.run_round(wishes, ports)
    }

    fn roster(&self) -> Option<&Roster> {
        self.strands.iter().find_map(|strand| match &strand.cargo {
            Cargo::Roster(roster) => Some(&**roster),
            _ => None,
        })
    }

    fn hear_stand_in(&mut self, seat: Seat, notice: &Notice, ports: &mut Ports) {
        for strand in &mut self.strands {
            if let Cargo::Roster(roster) = &mut strand.cargo
                && let Err(why) = roster.hear_stand_in(seat, notice, ports)
            {
                strand.fail(Side::Far, Fault::Rejected(why), ports);
            }
        }
    }
}

impl Work for Lanes {
    fn advance(&mut self, wishes: &Wishes, ports: &mut Ports) -> Report {
        if self.verdict.is_some() || self.conflict.is_some() {
            return Report { fault: self.conflict.clone(), ..Report::default() };
        }
        self.open_strands(wishes, ports);
        let next_round = self.run_round(wishes, ports);
        let (mut expiry, mut next_seating) = (None, None);
        for strand in &mut self.strands {
            match &mut strand.cargo {
                Cargo::Events(events) => {
                    expiry = expiry.into_iter().chain(events.expire(ports)).min()
                }
                Cargo::Roster(roster) => next_seating = roster.catch_up(&strand.ends, ports),
                _ => {}
            }
        }
        let faults = self.strands.iter().filter_map(|strand| strand.fault.as_ref());
        Report {
            served: self.done.0,
            confirmed: self.done.1,
            fault: faults.min_by_key(|why| why.is_passing()).cloned(),
            needs_retry: self.strands.iter().any(|strand| strand.needs_retry),
            is_busy: expiry.is_some(),
            is_away: false,
            deadline: [next_round, expiry, next_seating].into_iter().flatten().min(),
        }
    }

    fn hear(&mut self, seat: Seat, notice: Notice, ports: &mut Ports) {
        if self.verdict.take_if(|asked| *asked == seat).is_some() {
            if let Notice::Rejected(_, why) = notice {
                self.translate_anyway(why, ports);
            }
            return;
        }
        self.offers.retain(|&offer| offer != seat);
        let place = self.strands.iter().enumerate().find_map(|(index, strand)| {
            Some((
                index,
                Side::BOTH.into_iter().find(|&side| strand.ends.seat(side) == Some(seat))?,
            ))
        });
        let Some((index, side)) = place else { return self.hear_stand_in(seat, &notice, ports) };
        if self.setting.mode == Mode::Asking && side == Side::Far {
            let answer = match &notice {
                Notice::Evicted(why)
                    if why.cause == Cause::Exists && why.detail == Greeting::TAKEN =>
                {
                    Some(true)
                }
                Notice::Joined(_) if self.strands[index].is_document() => Some(false),
                _ => None,
            };
            if answer.is_some_and(|it_does| self.take_answer(it_does, ports)) {
                return;
            }
        }
        // An event goes by its author's own seat, so that it comes between its arrival and its leaving.
        let author = match &notice {
            Notice::Broadcast(event) => self.roster().and_then(|it| it.voice(side, &event.sender)),
            _ => None,
        };
        let strand = &mut self.strands[index];
        let is_echo = side == Side::Far && author.is_some_and(|it| it.is_echo);
        let voice = author.and_then(|it| it.seat).filter(|_| {
            strand.ends.protocol.is_some_and(|it| it.offers(Channel::Presence(PresenceKind::Json)))
        });
        if !is_echo && let Err(why) = strand.hear(side, notice, voice, ports) {
            strand.fail(side, why, ports);
        }
    }

    fn retry(&mut self, ports: &mut Ports) {
        // Only a new connection can start its usual channels again.
        let is_usual =
            |ends: &Ends| ends.protocol.filter(|it| it.side.channels().contains(&ends.channel));
        let failed = self.strands.iter().filter(|strand| strand.needs_retry);
        let broken: Vec<_> = failed.filter_map(|strand| is_usual(&strand.ends)).collect();
        broken.iter().for_each(|&protocol| ports.hang_up(protocol));
        for strand in &mut self.strands {
            let shares =
                |it: &Protocol| strand.ends.protocol.is_some_and(|own| own.name() == it.name());
            if mem::take(&mut strand.needs_retry) || broken.iter().any(shares) {
                strand.close(ports);
            }
        }
        self.round = None;
    }
}
