//! What a proxy remembers of one seat, to take it to another host.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use syncmux_bus::{Action, Join, Notice, Presence, PresenceKind, Refusal, Shared};

use crate::{
    connection::Delivery,
    presence::awareness::{self, State},
    room::{Address, Letter, Request, Resumption},
};

/// The most Yjs clients that one seat keeps track of. The rest expire by themselves.
const MAX_AWARE: usize = 4096;

pub(super) struct Seated {
    address: Address,
    /// `None` for a follower or a pipe, which start again by themselves.
    join: Option<Box<Join>>,
    /// Set once it has been let in.
    so_far: Option<SoFar>,
    is_leaving: bool,
    has_ended: bool,
    reconciles: bool,
    /// The version that it has last asked from, until the answer comes.
    question: Option<Bytes>,
    state: Option<Presence>,
    watches: Option<Arc<[Arc<str>]>>,
    /// The Yjs clients that it takes to be present, with their clocks.
    aware: HashMap<u64, i64>,
}

struct SoFar {
    /// It has all of the document up to here.
    version: Bytes,
    roster: HashSet<Arc<str>>,
}

impl Seated {
    pub(super) fn new(letter: &Letter) -> Self {
        let mut seat = Self {
            address: letter.from.clone(),
            join: None,
            so_far: None,
            is_leaving: false,
            has_ended: false,
            reconciles: false,
            question: None,
            state: None,
            watches: None,
            aware: HashMap::new(),
        };
        match &letter.request {
            Request::Join(join) if !letter.from.is_pipe() => seat.join = Some(join.clone()),
            Request::Resume(resumption) => {
                let Resumption { join, version, roster, reconciles, state, watches } =
                    (**resumption).clone();
                seat.so_far = Some(SoFar { version, roster: roster.into_iter().collect() });
                (seat.join, seat.reconciles, seat.state, seat.watches) =
                    (Some(join), reconciles, state, watches);
            }
            _ => {}
        }
        seat
    }

    pub(super) fn address(&self) -> &Address {
        &self.address
    }

    pub(super) fn is_client(&self) -> bool {
        self.join.is_some() && !self.is_leaving
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    /// Takes note of what it sends.
    pub(super) fn note(&mut self, request: &Request) {
        match request {
            Request::Lost | Request::Act(Action::Leave) => self.is_leaving = true,
            Request::Act(Action::Reconcile(_)) => self.reconciles = true,
            Request::Act(Action::Sync(version)) => self.question = Some(version.clone()),
            Request::Act(Action::Watch(keys)) => self.watches = Some(Arc::clone(keys)),
            Request::Act(Action::Presence(presence, _)) if self.uses(PresenceKind::Json) => {
                self.state = Some(presence.clone());
            }
            Request::Act(Action::Presence(presence, _)) => self.note_awareness(presence),
            _ => {}
        }
    }

    pub(super) fn pass_on(&mut self, notice: Notice, delivery: Delivery) {
        match (&notice, &mut self.so_far) {
            (Notice::Joined(_), None) => {
                self.so_far = Some(SoFar { version: Bytes::new(), roster: HashSet::new() })
            }
            (Notice::Refused(_) | Notice::Evicted(_), _) => self.has_ended = true,
            (Notice::Synced(synced), Some(so_far)) => {
                (so_far.version, self.question) = (synced.version.clone(), None);
            }
            (Notice::Roster(peers), Some(so_far)) => {
                so_far.roster = peers.iter().map(|(id, _)| Arc::clone(id)).collect()
            }
            (Notice::Arrived(id), Some(so_far)) => _ = so_far.roster.insert(Arc::clone(id)),
            (Notice::Departed(departed), Some(so_far)) => _ = so_far.roster.remove(&departed.0),
            (Notice::Presence(presence), _) => self.note_awareness(presence),
            _ => {}
        }
        self.address.send(notice, delivery);
    }

    /// A host is done with a question before its answer, which may wait for the disk, has gone out.
    pub(super) fn ask_again(&self) -> Option<Letter> {
        let (from, request) =
            (self.address.clone(), Request::Act(Action::Sync(self.question.clone()?)));
        Some(Letter { credit: from.credit(|| {}), from, request })
    }

    /// The letter that takes it to the next host, if it can go on there.
    pub(super) fn carry_on(self, why: &Refusal) -> Option<Letter> {
        let Some(join) = self.join.clone().filter(|_| !self.has_ended) else {
            self.turn_out(why);
            return None;
        };
        // Clients that are still there answer their own goodbye, and those of a dead node do not.
        let gone = |(&client, &clock)| State { client, clock, json: None };
        let goodbyes: Vec<_> = self.aware.iter().map(gone).collect();
        if !goodbyes.is_empty() {
            self.address
                .send(Notice::Presence(Shared::new(awareness::encode(&goodbyes))), Delivery::Push);
        }
        let Self { address: from, reconciles, state, watches, .. } = self;
        let request = match self.so_far {
            None => Request::Join(join),
            Some(SoFar { version, roster }) => {
                let roster = roster.into_iter().collect();
                Request::Resume(Box::new(Resumption {
                    join,
                    version,
                    roster,
                    reconciles,
                    state,
                    watches,
                }))
            }
        };
        Some(Letter { credit: from.credit(|| {}), from, request })
    }

    pub(super) fn turn_out(self, why: &Refusal) {
        match self.so_far {
            _ if self.has_ended => {}
            None if self.join.is_some() => self.address.reply(Notice::Refused(why.clone())),
            _ => self.address.reply(Notice::Evicted(why.clone())),
        }
    }

    fn uses(&self, kind: PresenceKind) -> bool {
        self.join.as_ref().is_some_and(|join| join.presence == Some(kind))
    }

    fn note_awareness(&mut self, presence: &Presence) {
        if !self.uses(PresenceKind::Awareness) {
            return;
        }
        for State { client, clock, json } in awareness::decode(&presence.data).unwrap_or_default() {
            match (json, self.aware.get(&client)) {
                (_, Some(&known)) if known > clock => {}
                (None, _) => _ = self.aware.remove(&client),
                (Some(_), None) if self.aware.len() == MAX_AWARE => {}
                (Some(_), _) => _ = self.aware.insert(client, clock),
            }
        }
    }
}
