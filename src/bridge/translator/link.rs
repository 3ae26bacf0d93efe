//! Bringing replicas together, and what is stored about their being so.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Home, LinkError, Side, Translator, intake::Survey};
use crate::{
    config::Crdt,
    content::{Map, Value},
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

impl Translator {
    /// Takes the content from the replicas. Returns what each of them has that must give way to it.
    pub(super) fn adopt_content(
        &mut self,
        sides: &mut [Side<'_>],
        in_step: bool,
        prefer: Option<Crdt>,
    ) -> Result<Vec<(Crdt, Survey)>, LinkError> {
        let mut surveys: Vec<_> =
            sides.iter_mut().map(|side| (side.crdt, self.survey(side))).collect();
        surveys.retain(|(_, survey)| survey.values().any(|found| !found.is_nothing()));
        // Automerge comes last: it cannot tell which of its strings the others hold as plain values.
        surveys.sort_by_key(|&(crdt, _)| (in_step || Some(crdt) != prefer, crdt));
        let Some(&(leader, _)) = surveys.first() else { return Ok(Vec::new()) };
        let difference = |other: &Survey| first_difference(&surveys[0].1, other).cloned();
        let conflict = surveys.iter().find_map(|(crdt, survey)| Some((*crdt, difference(survey)?)));
        if let Some((other, name)) = &conflict
            && !in_step
            && prefer != Some(leader)
        {
            return Err(LinkError::Conflict(format!(
                "its {leader} and {other} documents differ, first at {name:?}; \
                 set `prefer` in its bridge rule to the one to keep"
            )));
        }
        self.report.repairs += u64::from(in_step && conflict.is_some());

        let mut agreeing: Vec<_> =
            surveys.iter().filter(|(_, it)| difference(it).is_none()).collect();
        agreeing.sort_by_key(|(crdt, _)| crdt);
        // Only a one-map side has empty roots, so each that agrees may still add a name.
        let mut entries = Map::new();
        for (name, found) in agreeing.into_iter().flat_map(|(_, survey)| survey) {
            if entries.contains_key(name) {
                continue;
            }
            if self.homes.get(name).is_none() {
                self.homes.set(name, found.home.clone());
            }
            entries.insert(name.clone(), found.value.clone());
        }
        let vacant: Vec<_> =
            self.homes.names().filter(|name| !entries.contains_key(*name)).cloned().collect();
        vacant.iter().for_each(|name| self.homes.set(name, None));
        self.content = Value::Map(entries);
        // After a fault, what only one side has may be someone's work. It stays on that side.
        surveys.retain(|_| !in_step);
        Ok(surveys)
    }
}

fn first_difference<'a>(a: &'a Survey, b: &'a Survey) -> Option<&'a String> {
    a.keys().chain(b.keys()).find(|&name| match (a.get(name), b.get(name)) {
        (Some(a), Some(b)) => !a.value.same(&b.value),
        (only, other) => only.or(other).is_some_and(|found| !found.is_nothing()),
    })
}
