//! Bringing replicas together, and what is stored about their being so.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use syncmux_bus::Refusal;

use super::{
    Side, Translator,
    homes::{self, Home, Place},
    survey::Holding,
};
use crate::{
    config::{Bridge, Crdt},
    content::{Map, Value},
    document::translatable::Kind,
};

/// What a room stores about translation. In the log each one holds only the homes that changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    /// Every update so far has been translated, so a difference between replicas is a fault to
    /// repair, and not two documents.
    pub(crate) in_step: bool,
    pub(crate) repairs: u64,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) homes: BTreeMap<String, Option<Home>>,
}

/// Why replicas could not be linked.
#[derive(Debug)]
pub(crate) enum LinkError {
    /// They differ, and nothing says which is right.
    Conflict(String),
    Failed(Refusal),
}

/// What one side has when it is linked.
struct Share {
    crdt: Crdt,
    is_one_map: bool,
    /// One holding for each name, and all the others.
    chosen: BTreeMap<String, Holding>,
    spare: Vec<Holding>,
    is_outvoted: bool,
}

impl Link {
    /// An unreadable one counts as out of step, which risks a refusal and never the content.
    pub(crate) fn decode(bytes: &[u8]) -> Self {
        serde_json::from_slice(bytes).unwrap_or_default()
    }

    pub(crate) fn encode(&self) -> Bytes {
        serde_json::to_vec(self).expect("it has only string keys").into()
    }

    /// For an update that is stored without being translated.
    pub(crate) fn broken(&self) -> Self {
        Self { repairs: self.repairs, ..Self::default() }
    }

    /// The kind that a root is known or declared to have.
    pub(crate) fn expected(&self, name: &str, rule: Option<&Bridge>) -> Option<Kind> {
        let known = || Some(self.homes.get(name)?.as_ref()?.kind);
        rule?.roots.0.get(name).copied().or_else(known)
    }

    pub(crate) fn is_changed_by(&self, next: &Self) -> bool {
        (self.in_step, self.repairs) != (next.in_step, next.repairs) || !next.homes.is_empty()
    }

    pub(crate) fn follow(&mut self, next: Self) {
        (self.in_step, self.repairs) = (next.in_step, next.repairs);
        for (name, home) in next.homes {
            match home {
                Some(home) => self.homes.insert(name, Some(home)),
                None => self.homes.remove(&name),
            };
        }
        self.homes.retain(|_, _| next.in_step);
    }
}

impl From<Refusal> for LinkError {
    fn from(refusal: Refusal) -> Self {
        Self::Failed(refusal)
    }
}

impl Translator {
    /// Takes the content from the replicas, and clears away what must give way to it.
    pub(super) fn adopt_content(
        &mut self,
        sides: &mut [Side<'_>],
        in_step: bool,
        prefer: Option<Crdt>,
    ) -> Result<(), LinkError> {
        // Automerge comes last: it cannot tell which of its strings the others hold as plain values.
        sides.sort_by_key(|side| side.crdt);
        let mut shares: Vec<_> = sides.iter_mut().map(|side| self.share(side)).collect();
        self.vote(&mut shares, in_step, prefer)?;
        self.merge(&shares);
        for (side, share) in sides.iter_mut().zip(shares) {
            let unwanted = self.place_share(side, share);
            self.vacate(side, unwanted)?;
        }
        Ok(())
    }

    /// Of several holdings with one name it chooses that in the stored place, or else the first.
    fn share(&mut self, side: &mut Side<'_>) -> Share {
        let (mut chosen, mut spare) = (BTreeMap::new(), Vec::new());
        for holding in self.survey(side) {
            let stored = self.homes.get(&holding.name).and(self.homes.place(side, &holding.name));
            if chosen.contains_key(&holding.name) || stored.is_some_and(|it| it != holding.place) {
                spare.push(holding);
            } else {
                chosen.insert(holding.name.clone(), holding);
            }
        }
        let is_one_map = side.replica.is_one_map();
        Share { crdt: side.crdt, is_one_map, chosen, spare, is_outvoted: false }
    }

    /// Decides what a difference between the sides means.
    fn vote(
        &mut self,
        shares: &mut [Share],
        in_step: bool,
        prefer: Option<Crdt>,
    ) -> Result<(), LinkError> {
        let filled = || shares.iter().filter(|share| !share.is_blank());
        let preferred = filled().find(|share| Some(share.crdt) == prefer);
        let Some(leader) = preferred.or(filled().next()) else { return Ok(()) };
        let dissent = |share: &Share| Some((share.crdt, leader.first_difference(share)?.clone()));
        let dissenters: Vec<_> = filled().filter_map(dissent).collect();
        match dissenters.first() {
            None => {}
            // After a fault, what only one side has may be someone's work, so all sides count.
            Some(_) if in_step => self.report.repairs += 1,
            Some(_) if preferred.is_some() => shares.iter_mut().for_each(|share| {
                share.is_outvoted = dissenters.iter().any(|&(crdt, _)| crdt == share.crdt)
            }),
            Some((other, name)) => {
                return Err(LinkError::Conflict(format!(
                    "its {} and {other} documents differ, first at {name:?}; \
                     set `prefer` in its bridge rule to the one to keep",
                    leader.crdt
                )));
            }
        }
        Ok(())
    }

    /// Gives each name the first value for it that is not empty, and a home.
    fn merge(&mut self, shares: &[Share]) {
        let voters = || shares.iter().filter(|share| !share.is_outvoted);
        let stored = self.homes.iter().map(|(name, home)| (name.clone(), homes::empty(home.kind)));
        let (mut entries, mut found) = (Map::from_iter(stored), Map::new());
        // An empty container is in nobody's way, and a client may be typing in it just now.
        let all = shares.iter().flat_map(|share| share.chosen.values());
        let empties = all.filter(|holding| holding.value.is_empty());
        let holdings = voters().flat_map(|share| share.chosen.values()).chain(empties);
        for Holding { name, value, .. } in holdings {
            if found.get(name).is_none_or(|known| known.is_empty() && !value.is_empty()) {
                found.insert(name.clone(), value.clone());
            }
        }
        entries.append(&mut found);

        for (name, value) in &entries {
            let named = voters().filter(|share| !share.is_one_map);
            let places: Vec<_> = named.filter_map(|it| Some(it.chosen.get(name)?.place)).collect();
            let rooted = places.iter().find_map(|&place| match place {
                Place::Root(kind) if homes::fits(kind, value) => Some(Home::new(kind)),
                _ => None,
            });
            let new = || self.homes.new_for(name, value).filter(|_| places.is_empty());
            self.homes.set(name, self.homes.kept_for(name, value).or(rooted).or_else(new));
        }
        self.content = Value::Map(entries);
    }

    /// Leaves the content where a side has it already. Returns the places that must be vacated.
    fn place_share(&mut self, side: &Side<'_>, share: Share) -> Vec<(String, Place)> {
        let mut unwanted = Vec::new();
        for Holding { name, place, value } in share.chosen.into_values() {
            let has_home = self.homes.get(&name).is_some();
            let can_stay = self.entries().get(&name).is_some_and(|wanted| match place {
                Place::Root(kind) => has_home && homes::fits(kind, wanted),
                Place::Key => share.is_one_map || !has_home || value.same(wanted),
            });
            if !can_stay {
                unwanted.push((name, place));
            } else if !share.is_one_map {
                self.homes.set_place(side.crdt, &name, place);
            }
        }
        for Holding { name, place, .. } in share.spare {
            if share.is_outvoted {
                unwanted.push((name, place));
            } else {
                self.note_clash(side.crdt, name);
            }
        }
        unwanted
    }
}

impl Share {
    fn is_blank(&self) -> bool {
        self.chosen.values().all(|holding| holding.value.is_empty())
    }

    fn first_difference<'a>(&'a self, other: &'a Self) -> Option<&'a String> {
        // A root that is empty, or a counter at zero, is not among its side's holdings.
        let is_nothing = |it: &Value| it.is_empty() || it.same(&homes::empty(Kind::Counter));
        let mut names = self.chosen.keys().chain(other.chosen.keys());
        names.find(|&name| match (self.chosen.get(name), other.chosen.get(name)) {
            (Some(a), Some(b)) => !a.value.same(&b.value),
            (a, b) => a.or(b).is_some_and(|only| !is_nothing(&only.value)),
        })
    }
}
