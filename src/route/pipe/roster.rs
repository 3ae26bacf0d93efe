//! Carries a roster of named peers: each gets a seat at the other end that stands in for it.
//!
//! A stand-in keeps the trail of rooms that it has come through and never enters one of them again,
//! so nobody lives on in a ring after leaving.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use syncmux_bus::{Action, Cause, Departure, Join, Notice, Presence, Refusal, Seat, Trail};
use tokio::time::Instant;

use super::{Ports, Side, strand::Ends};
use crate::route::relay::MAX_TRAIL;

/// The most peers that are taken from one end. A room's `limits.presence_size` ends it sooner.
const MAX_PEERS: usize = 1 << 16;

/// Someone who has left by one path is about to by the others, unless only that path has broken.
const SECOND_THOUGHT: Duration = Duration::from_secs(5);

/// As many as can arrive within one round trip.
const EARLY_STATES: usize = 256;

pub(super) struct Roster {
    /// All of these arrays are by [`Side`].
    people: [HashMap<Arc<str>, Person>; 2],
    /// Of those who are about to arrive.
    trails: [HashMap<Arc<str>, Trail>; 2],
    /// States whose datagrams have overtaken their peers' arrival.
    early: HashMap<Arc<str>, Bytes>,
    /// Each end's number on a trail.
    marks: [u64; 2],
    /// Each end shows the members of other protocols by itself, so they are not carried.
    both_have_guests: bool,
    /// The far end has shown who is there.
    is_open: bool,
    stand_ins: HashMap<Seat, (Side, Arc<str>)>,
    /// The ids that we have said upstream. A server that keeps no trails shows them like any others.
    said: HashSet<Arc<str>>,
    /// Who is to be seated, and when, if still there.
    postponed: VecDeque<(Instant, Side, Arc<str>)>,
}

struct Person {
    /// The room in which it really is.
    origin: u64,
    /// `None` for someone who is not to be carried.
    trail: Option<Trail>,
    state: Option<Bytes>,
    stand_in: Option<Seat>,
}

/// What the roster knows of an event's author.
#[derive(Clone, Copy)]
pub(super) struct Voice {
    pub(super) seat: Option<Seat>,
    /// We have sent it there ourselves.
    pub(super) is_echo: bool,
}

impl Roster {
    pub(super) fn new(both_have_guests: bool, ports: &Ports) -> Self {
        let (edge, routes) = (ports.edge(), &ports.router.routes);
        let far = match &edge.to {
            Some(to) => routes.mark(to.as_str()),
            None => routes.mark(edge.from.as_str()) ^ (edge.rule.id + 1),
        };
        let (people, trails, early, stand_ins, said, postponed) = Default::default();
        Self {
            people,
            trails,
            early,
            marks: [routes.mark(edge.from.as_str()), far],
            both_have_guests,
            is_open: false,
            stand_ins,
            said,
            postponed,
        }
    }

    pub(super) fn voice(&self, side: Side, author: &str) -> Option<Voice> {
        let person = self.people[side as usize].get(author)?;
        Some(Voice {
            seat: person.stand_in,
            is_echo: person.trail.is_none() && self.said.contains(author),
        })
    }

    pub(super) fn hear(&mut self, side: Side, notice: Notice, ends: &Ends, ports: &mut Ports) {
        match notice {
            Notice::Relayed(id, trail) if self.trails[side as usize].len() < MAX_PEERS => {
                self.trails[side as usize].insert(id, trail);
            }
            Notice::Roster(peers) => {
                peers.into_iter().for_each(|(id, state)| self.admit(side, id, state, ends, ports));
                // Nobody is taken to an upstream before it has let the link itself in.
                if side == Side::Far {
                    let waiting = Vec::from_iter(self.people[Side::Near as usize].keys().cloned());
                    self.is_open = true;
                    waiting.iter().for_each(|id| self.seat(Side::Near, id, ends, ports));
                }
            }
            Notice::Arrived(id) => {
                let state = self.early.remove(&**id).filter(|_| side == Side::Far);
                self.admit(side, Arc::clone(&id), state, ends, ports);
            }
            Notice::Presence(presence) => {
                let Some(id) = &presence.key else { return };
                if let Some(person) = self.people[side as usize].get_mut(id) {
                    person.state = Some(presence.data.clone());
                    return person.show(ports);
                }
                // Those that came after a departure are never claimed.
                if self.early.len() == EARLY_STATES {
                    self.early.clear();
                }
                self.early.insert(Arc::clone(id), presence.data.clone());
            }
            Notice::Departed(departed) => {
                let (id, how) = &*departed;
                let origins =
                    self.people.each_ref().map(|people| people.get(id).map(|it| it.origin));
                self.dismiss(side, id, *how, ports);
                if side == Side::Far {
                    self.said.remove(id);
                }
                // The id may have been in the way of someone from the other end.
                match origins {
                    [Some(one), Some(other)] if one != other => {
                        self.seat(side.other(), id, ends, ports)
                    }
                    [Some(_), Some(_)] if self.postponed.len() < MAX_PEERS => {
                        self.postponed.push_back((
                            Instant::now() + SECOND_THOUGHT,
                            side.other(),
                            Arc::clone(id),
                        ));
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }

    /// One that is refused has found its id in use, or its own trail. It waits for the id.
    pub(super) fn hear_stand_in(
        &mut self,
        seat: Seat,
        notice: &Notice,
        ports: &mut Ports,
    ) -> Result<(), Refusal> {
        let (Notice::Refused(why) | Notice::Evicted(why)) = notice else { return Ok(()) };
        let Some((home, id)) = self.stand_ins.remove(&seat) else { return Ok(()) };
        tracing::debug!(?id, cause = ?why.detail, "a member is not relayed");
        if let Some(person) = self.people[home as usize].get_mut(&id) {
            ports.leave(&mut person.stand_in, Departure::Lost);
        }
        self.said.remove(&id);
        // An upstream closes the connection of one whose event is too large.
        let is_cut_off =
            why.cause == Cause::TooLarge && home == Side::Near && ports.edge().to.is_none();
        if why.is_passing() || is_cut_off { Err(why.clone()) } else { Ok(()) }
    }

    /// Seats those whose time has come. Returns when the next one's does.
    pub(super) fn catch_up(&mut self, ends: &Ends, ports: &mut Ports) -> Option<Instant> {
        while let Some((_, home, id)) =
            self.postponed.pop_front_if(|(due, ..)| *due <= Instant::now())
        {
            self.seat(home, &id, ends, ports);
        }
        self.postponed.front().map(|&(due, ..)| due)
    }

    pub(super) fn close(&mut self, ports: &mut Ports) {
        for (seat, _) in self.stand_ins.drain() {
            ports.leave(&mut Some(seat), Departure::Lost);
        }
        (self.people, self.trails, self.said, self.is_open) = Default::default();
    }

    fn admit(
        &mut self,
        home: Side,
        id: Arc<str>,
        state: Option<Bytes>,
        ends: &Ends,
        ports: &mut Ports,
    ) {
        let (own, away) = (self.marks[home as usize], self.marks[home.other() as usize]);
        let trail = match self.trails[home as usize].remove(&id) {
            Some(trail) => Some(trail),
            None if self.both_have_guests => None,
            None if home == Side::Far && self.said.contains(&id) => None,
            None => Some(Trail::default()),
        };
        let origin = trail.as_ref().map_or(away, |trail| trail.first().copied().unwrap_or(own));
        let trail =
            trail.filter(|trail| !trail.contains(&away) && trail.len() < MAX_TRAIL).map(|trail| {
                trail.iter().copied().chain((!trail.contains(&own)).then_some(own)).collect()
            });
        // A new connection has taken the id. The others see no leave and no join.
        if let Some(known) = self.people[home as usize].get_mut(&id).filter(|_| trail.is_some()) {
            (known.origin, known.trail) = (origin, trail);
            return self.seat(home, &id, ends, ports);
        }
        let state = state.or_else(|| self.people[home as usize].get(&id)?.state.clone());
        self.dismiss(home, &id, Departure::Lost, ports);
        if self.people[home as usize].len() < MAX_PEERS {
            self.people[home as usize]
                .insert(Arc::clone(&id), Person { origin, trail, state, stand_in: None });
            self.seat(home, &id, ends, ports);
        }
    }

    fn seat(&mut self, home: Side, id: &Arc<str>, ends: &Ends, ports: &mut Ports) {
        let away = home.other();
        let Some(person) = self.people[home as usize].get_mut(id) else { return };
        let is_due =
            person.stand_in.is_none() && ends.takes(away) && (self.is_open || away == Side::Near);
        let Some(trail) = person.trail.clone().filter(|_| is_due) else { return };

        let mut join = Join::on(ports.room(away), ends.channel);
        join.identity = Some(Arc::clone(id));
        let seat = ends.take_seat(away, join, trail, ports);
        person.stand_in = Some(seat);
        person.show(ports);
        self.stand_ins.insert(seat, (home, Arc::clone(id)));
        if away == Side::Far && ends.protocol.is_some() {
            self.said.insert(Arc::clone(id));
        }
    }

    fn dismiss(&mut self, home: Side, id: &str, how: Departure, ports: &mut Ports) {
        if let Some(mut person) = self.people[home as usize].remove(id) {
            person.stand_in.inspect(|seat| _ = self.stand_ins.remove(seat));
            ports.leave(&mut person.stand_in, how);
        }
    }
}

impl Person {
    fn show(&self, ports: &mut Ports) {
        if let (Some(seat), Some(state)) = (self.stand_in, &self.state) {
            ports.act(seat, Action::Presence(Presence::new(state.clone()), None));
        }
    }
}
