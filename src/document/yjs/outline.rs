//! Where in the tree of containers each id lies.
//!
//! yrs believes what a block says of its place, and does not show where it has put one. A block
//! that lies can tie two lists together or leave a pointer to a freed container, and one that nests
//! without end overflows the stack when it is deleted. The outline finds these beforehand.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
};

use syncmux_bus::Refusal;

use super::{
    block::{Block, Kind, Link, Parent, container},
    ids::{Client, Id},
    value,
};

#[derive(Default)]
pub(super) struct Outline {
    clients: BTreeMap<Client, History>,
    /// Names lists. Its key is secret, so a peer cannot make two names collide.
    hasher: RandomState,
}

pub(super) type PlaceName = u64;

/// A container's list, or the values that one of its keys has had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) name: PlaceName,
    /// How many containers lie between it and the root.
    pub(super) depth: u32,
    pub(super) keyed: bool,
    /// A root has no type on the wire, so it takes anything.
    takes_text: bool,
}

/// One client's ids, from zero and without a gap.
#[derive(Default)]
struct History {
    /// Each run with its first clock.
    runs: Vec<(u32, Run)>,
    next: u32,
}

/// Consecutive ids of which the same is true.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Run {
    /// `None` once the container is gone.
    place: Option<Place>,
    role: Role,
    /// The clock since which each id was put right after the one before, so that they are in order.
    ordered_since: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Leaf,
    Container { takes_text: bool },
    Deleted,
}

impl Outline {
    /// The first clock of `client` that is not here.
    pub(super) fn next(&self, client: Client) -> u32 {
        self.clients.get(&client).map_or(0, |history| history.next)
    }

    /// Each client's next id, highest client first.
    pub(super) fn version(&self) -> impl ExactSizeIterator<Item = Id> {
        self.clients.iter().rev().map(|(&client, history)| Id::new(client, history.next))
    }

    /// An id that must be here before `block` can be, and is not.
    pub(super) fn missing(&self, block: &Block) -> Option<Id> {
        let previous = block.id.clock.checked_sub(1).map(|clock| Id::new(block.id.client, clock));
        previous.into_iter().chain(block.references()).find(|id| id.clock >= self.next(id.client))
    }

    /// The place of a block that misses nothing, or `None` if its container is gone.
    pub(super) fn locate(&self, block: &Block, nesting: usize) -> Result<Option<Place>, Refusal> {
        let place = match &block.link {
            Link::Nowhere => None,
            Link::Beside { left, right, .. } => self.beside(*left, *right)?,
            Link::Inside { parent, key } => self.inside(parent, key.as_deref())?,
        };
        match (block.kind, place) {
            (Kind::Container, Some(place)) if place.depth as usize >= nesting => {
                Err(value::too_deep(nesting))
            }
            // yrs never finishes reading an array that holds a surrogate pair.
            (Kind::Text, Some(Place { takes_text: false, .. })) => {
                Err(Refusal::invalid("text is put in a container that is not a text"))
            }
            _ => Ok(place),
        }
    }

    /// The place of an id that is here, or `None` if it never had one.
    pub(super) fn place(&self, id: Id) -> Option<Place> {
        self.run(id).place
    }

    pub(super) fn name(&self, parent: &Parent, key: Option<&str>) -> PlaceName {
        self.hasher.hash_one((parent, key))
    }

    /// Whether `right` is known not to come after `left`. Both are here.
    pub(super) fn is_backwards(&self, left: Id, right: Id) -> bool {
        left.client == right.client
            && (self.run(left).ordered_since..=left.clock).contains(&right.clock)
    }

    /// Adds the next block of its client.
    pub(super) fn push(&mut self, block: &Block, place: Option<Place>) {
        let history = self.clients.entry(block.id.client).or_default();
        let last = history.runs.last().map(|&(_, run)| run);
        let role = match (block.kind, &*block.body) {
            (Kind::Container, [container::TEXT | container::XML_TEXT]) => {
                Role::Container { takes_text: true }
            }
            (Kind::Container, _) => Role::Container { takes_text: false },
            (Kind::Deleted, _) => Role::Deleted,
            _ => Role::Leaf,
        };
        let followed = last.filter(|_| block.follows_on());
        let ordered_since = followed.map_or(block.id.clock, |run| run.ordered_since);
        let run = Run { place, role, ordered_since };
        if last != Some(run) {
            history.runs.push((block.id.clock, run));
        }
        history.next = block.end();
    }

    /// Forgets `id`, and its client's later ids.
    pub(super) fn truncate(&mut self, id: Id) {
        if id.clock == 0 {
            self.clients.remove(&id.client);
        } else if let Some(history) = self.clients.get_mut(&id.client) {
            history.runs.truncate(history.runs.partition_point(|&(start, _)| start < id.clock));
            history.next = history.next.min(id.clock);
        }
    }

    fn beside(&self, left: Option<Id>, right: Option<Id>) -> Result<Option<Place>, Refusal> {
        let Some(right) = right else {
            return Ok(left.and_then(|left| self.run(left).place));
        };
        let Some(place) = self.run(right).place else {
            return Ok(None);
        };
        if place.keyed {
            return Err(Refusal::invalid("a map entry is put before an older one"));
        }
        let Some(left) = left else {
            return Ok(Some(place));
        };
        let run = self.run(left);
        if run.place.is_some_and(|other| other != place) {
            return Err(Refusal::invalid("a block's neighbours are in different containers"));
        }
        Ok(run.place)
    }

    fn inside(&self, parent: &Parent, key: Option<&str>) -> Result<Option<Place>, Refusal> {
        let (depth, takes_text) = match parent {
            Parent::Root(_) => (0, true),
            Parent::Nested(id) => match self.run(*id) {
                Run { place: None, .. } | Run { role: Role::Deleted, .. } => return Ok(None),
                Run { place: Some(outer), role: Role::Container { takes_text }, .. } => {
                    (outer.depth + 1, takes_text)
                }
                _ => return Err(Refusal::invalid("a block's parent is not a container")),
            },
        };
        Ok(Some(Place { name: self.name(parent, key), depth, keyed: key.is_some(), takes_text }))
    }

    /// The run of an id that is here.
    fn run(&self, id: Id) -> Run {
        let runs = &self.clients[&id.client].runs;
        runs[runs.partition_point(|&(start, _)| start <= id.clock) - 1].1
    }
}
