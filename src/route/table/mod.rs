//! All routes, and what follows from them for one room.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use syncmux_bus::RoomName;

use super::rule::{Cargo, Destination, Rule};
use crate::config::{Config, Lane, Pattern, Route};

/// The most routes that one room may be joined to, directly or not. Real layouts have a handful,
/// and only names that grow at each step come near it.
const MAX_EDGES: usize = 256;

/// Stands for whatever a `*` matches. No pattern is likely to hold it.
const ANYTHING: &str = "\u{2026}";

#[derive(Default)]
pub(crate) struct Table {
    pub(super) rules: Vec<Arc<Rule>>,
    bridges: Vec<Pattern>,
}

#[derive(Debug, thiserror::Error)]
#[error("route {} cannot work: {problem}", index + 1)]
pub(crate) struct RouteError {
    pub(crate) index: usize,
    problem: String,
}

/// A route, for one room.
#[derive(Clone)]
pub(super) struct Edge {
    pub(super) rule: Arc<Rule>,
    pub(super) from: RoomName,
    /// `None` for an upstream.
    pub(super) to: Option<RoomName>,
}

impl Table {
    /// `routes` may be newer than the rest of the `config`.
    pub(crate) fn new(routes: &[Route], config: &Config) -> Result<Self, RouteError> {
        let blame = |index, problem| RouteError { index, problem };
        let mut table = Self {
            rules: Vec::new(),
            bridges: config.bridges.iter().map(|bridge| bridge.rooms.clone()).collect(),
        };
        // One at a time, so that the blame falls on the route that makes the trouble.
        for (index, route) in routes.iter().enumerate() {
            let rule = Rule::new(route, config).map_err(|why| blame(index, why))?;
            if table.rules.iter().any(|earlier| earlier.id == rule.id) {
                return Err(blame(index, "it repeats an earlier route".to_owned()));
            }
            table.rules.push(Arc::new(rule));
            table.vet().map_err(|why| blame(index, why))?;
        }
        Ok(table)
    }

    /// Takes over the rules of `old` that have not changed, so that their pipes stay open.
    pub(super) fn inherit(&mut self, old: &Self) {
        for rule in &mut self.rules {
            if let Some(same) = old.rules.iter().find(|old| old.id == rule.id) {
                *rule = Arc::clone(same);
            }
        }
    }

    /// As the operator counts, from 1.
    pub(super) fn number(&self, rule: &Rule) -> Option<usize> {
        Some(self.rules.iter().position(|known| known.id == rule.id)? + 1)
    }

    pub(super) fn is_bridged(&self, room: &RoomName) -> bool {
        self.bridges.iter().any(|bridge| bridge.matches(room.as_str()))
    }

    /// The routes that start or end at `room`, but for those from many rooms into it.
    pub(super) fn edges(&self, room: &RoomName) -> impl Iterator<Item = Edge> {
        self.rules.iter().flat_map(move |rule| {
            let inward = source(rule, room).filter(|from| from != room);
            let inward = inward.and_then(|from| Edge::new(rule, &from));
            Edge::new(rule, room)
                .into_iter()
                .chain(inward.filter(|it| it.to.as_ref() == Some(room)))
        })
    }

    /// The routes that join `room` to others, directly or not, the nearest first.
    pub(super) fn around(&self, room: &RoomName) -> Vec<Edge> {
        let (mut rooms, mut found) = (vec![room.clone()], Vec::<Edge>::new());
        let mut visited = 0;
        while let Some(room) = rooms.get(visited).cloned() {
            visited += 1;
            for edge in self.edges(&room) {
                if found.len() == MAX_EDGES {
                    return found;
                }
                if !found.iter().any(|known| known.key() == edge.key()) {
                    let new: Vec<_> =
                        edge.rooms().filter(|it| !rooms.contains(it)).cloned().collect();
                    rooms.extend(new);
                    found.push(edge);
                }
            }
        }
        found
    }

    /// Whether it takes its document from a one-way route. On a cycle no room is: its edits reach
    /// the source, and somebody must be able to write.
    pub(super) fn is_mirror(&self, room: &RoomName) -> bool {
        let sources = self.sources(room).filter(|(rule, _)| !rule.is_both_ways);
        let sources: Vec<_> = sources.map(|(_, source)| source).collect();
        if sources.is_empty() {
            return false;
        }
        let reached = self.reached_from(room);
        sources.iter().any(|source| !reached.contains(source))
    }

    /// Whether another bridged room translates for this one. Of those that reach each other, the
    /// first by name does.
    pub(super) fn has_other_translator(&self, room: &RoomName) -> bool {
        let reached = self.reached_from(room);
        let mut feeders = self.reaching(room).into_iter().filter(|it| self.is_bridged(it));
        feeders.any(|feeder| feeder < *room || !reached.contains(&feeder))
    }

    /// Whether its document meets that of a bridged room other than itself.
    pub(super) fn meets_bridge(&self, room: &RoomName) -> bool {
        let others = self.reaching(room).into_iter().chain(self.reached_from(room));
        others.filter(|other| other != room).any(|other| self.is_bridged(&other))
    }

    /// The rooms that its document flows to, and itself.
    fn reached_from(&self, room: &RoomName) -> Vec<RoomName> {
        spread(room, |room| {
            let edges = self.edges(room).filter(|edge| edge.rule.has_lane(Lane::Document));
            let next = edges.filter_map(|edge| match edge.from == *room {
                true => edge.to,
                false => edge.rule.is_both_ways.then_some(edge.from),
            });
            next.collect()
        })
    }

    /// The rooms that its document flows from, and itself. One stands for many.
    fn reaching(&self, room: &RoomName) -> Vec<RoomName> {
        spread(room, |room| {
            let both_ways =
                |edge: &Edge| edge.rule.is_both_ways && edge.rule.has_lane(Lane::Document);
            let back = self.edges(room).filter(both_ways).filter_map(|edge| edge.to);
            self.sources(room).map(|(_, source)| source).chain(back).collect()
        })
    }

    /// The document routes into `room`, each with a room that it comes from.
    fn sources(&self, room: &RoomName) -> impl Iterator<Item = (&Rule, RoomName)> {
        self.rules.iter().filter(|rule| rule.has_lane(Lane::Document)).filter_map(move |rule| {
            let Destination::Room(to) = &rule.to else { return None };
            let mut parts = to.captures(room.as_str())?;
            parts.resize(rule.from.stars(), ANYTHING);
            let source = RoomName::new(&rule.from.fill(&parts)).ok();
            Some((&**rule, source.filter(|source| source != room)?))
        })
    }

    /// Follows a sample room of each route.
    fn vet(&self) -> Result<(), String> {
        for rule in &self.rules {
            let sample = rule.from.fill(&vec![ANYTHING; rule.from.stars()]);
            let sample = RoomName::new(&sample).map_err(|why| why.detail)?;
            let edges = self.around(&sample);
            let is_long = |room: &RoomName| {
                room.as_str().len() > sample.as_str().len() + RoomName::MAX_BYTES / 2
            };
            if edges.len() == MAX_EDGES || edges.iter().flat_map(Edge::rooms).any(is_long) {
                return Err(format!(
                    "its rooms are routed again and again, to names that grow for ever, \
                     or through more than {MAX_EDGES} routes"
                ));
            }
            for Edge { rule, to, .. } in &edges {
                let Some(to) = to else { continue };
                if matches!(rule.cargo, Cargo::EventsToList { .. }) && self.is_mirror(to) {
                    return Err(format!("events would be written into {to:?}, a read-only mirror"));
                }
                self.vet_translators(to)?;
            }
        }
        Ok(())
    }

    /// Two translations of one document must never meet.
    fn vet_translators(&self, room: &RoomName) -> Result<(), String> {
        let mut translators = self.reaching(room);
        translators.retain(|it| self.is_bridged(it) && !self.has_other_translator(it));
        for (index, one) in translators.iter().enumerate() {
            let sources = self.reaching(one);
            let shares =
                |other: &&RoomName| self.reaching(other).iter().any(|it| sources.contains(it));
            if let Some(other) = translators[..index].iter().find(shares) {
                return Err(format!(
                    "{one:?} and {other:?} would each translate the same edits into {room:?}; \
                     bridge the room that they come from"
                ));
            }
        }
        Ok(())
    }
}

impl Edge {
    fn new(rule: &Arc<Rule>, from: &RoomName) -> Option<Self> {
        let parts = rule.from.captures(from.as_str())?;
        let to = match &rule.to {
            Destination::Room(to) => Some(RoomName::new(&to.fill(&parts)).ok()?),
            Destination::Upstream(_) => None,
        };
        let is_idle = to.as_ref() == Some(from) && matches!(rule.cargo, Cargo::Lanes(_));
        (!is_idle).then(|| Self { rule: Arc::clone(rule), from: from.clone(), to })
    }

    pub(super) fn key(&self) -> (RoomName, u64) {
        (self.from.clone(), self.rule.id)
    }

    pub(super) fn rooms(&self) -> impl Iterator<Item = &RoomName> {
        [&self.from].into_iter().chain(&self.to)
    }
}

/// The one room that `rule` could lead from to `room`.
fn source(rule: &Rule, room: &RoomName) -> Option<RoomName> {
    let Destination::Room(to) = &rule.to else { return None };
    let parts = to.captures(room.as_str()).filter(|parts| parts.len() == rule.from.stars())?;
    RoomName::new(&rule.from.fill(&parts)).ok()
}

fn spread(start: &RoomName, next: impl Fn(&RoomName) -> Vec<RoomName>) -> Vec<RoomName> {
    let (mut rooms, mut visited) = (vec![start.clone()], 0);
    while visited < rooms.len().min(MAX_EDGES) {
        for room in next(&rooms[visited]) {
            if !rooms.contains(&room) {
                rooms.push(room);
            }
        }
        visited += 1;
    }
    rooms
}
