//! Keeps a room's replicas, of unlike CRDTs, at the same content.
//!
//! The translator holds one more copy of the content. What an import did to one replica is checked
//! against that copy ([`intake`]), and then done to the others as the gateway's own edits
//! ([`output`]). Wherever edits fail to tell the story, a diff against the copy does.

mod homes;
mod intake;
mod link;
mod output;
mod recording;
mod report;

use std::collections::BTreeSet;

use bytes::Bytes;
use syncmux_bus::{DocumentKind, Refusal};

use crate::{
    config::{Bridge, Crdt},
    content::{Map, Value},
    document::translatable::{Kind, Translatable},
};
use homes::{Home, Homes};
pub(crate) use link::Link;
use recording::Recording;
pub(crate) use report::{Note, Report};

pub(crate) struct Translator {
    /// A map from each top-level name to its content. It holds nothing foreign.
    content: Value,
    homes: Homes,
    /// The replicas that are kept in step.
    sides: BTreeSet<Crdt>,
    /// Those that have imported anything since they were last checked.
    sources: BTreeSet<Crdt>,
    /// Declared roots that the content has and a one-map replica may still lack.
    unseeded: BTreeSet<String>,
    report: Report,
    /// The gateway's own updates, until the room takes them.
    derived: Vec<(DocumentKind, Bytes)>,
    size_limit: usize,
}

/// One replica.
pub(crate) struct Side<'a> {
    pub(crate) crdt: Crdt,
    pub(crate) replica: &'a mut dyn Translatable,
}

/// Why replicas could not be linked.
#[derive(Debug)]
pub(crate) enum LinkError {
    /// They differ, and nothing says which is right. They are untouched.
    Conflict(String),
    /// They may hold a part of the gateway's edits, and must be rebuilt.
    Failed(Refusal),
}

impl Translator {
    /// Links replicas, which have been started. One that is empty gets the others' content.
    pub(crate) fn link(
        sides: &mut [Side<'_>],
        stored: &Link,
        rule: &Bridge,
        size_limit: usize,
    ) -> Result<Self, LinkError> {
        let mut translator = Self {
            content: Value::Map(Map::new()),
            homes: Homes::new(stored, rule),
            sides: sides.iter().map(|side| side.crdt).collect(),
            sources: BTreeSet::new(),
            unseeded: BTreeSet::new(),
            report: Report::new(stored.repairs),
            derived: Vec::new(),
            size_limit,
        };
        let outvoted = translator.adopt_content(sides, stored.in_step, rule.prefer)?;
        let fill = |side| translator.fill(side, &outvoted);
        sides.iter_mut().try_for_each(fill).map_err(LinkError::Failed)?;
        Ok(translator)
    }

    pub(crate) fn has(&self, crdt: Crdt) -> bool {
        self.sides.contains(&crdt)
    }

    pub(crate) fn sides(&self) -> impl Iterator<Item = Crdt> {
        self.sides.iter().copied()
    }

    pub(crate) fn report(&mut self) -> &mut Report {
        &mut self.report
    }

    /// Gives the content to an empty replica, which has been started, and keeps it in step.
    pub(crate) fn add(&mut self, side: &mut Side<'_>) -> Result<(), Refusal> {
        self.sides.insert(side.crdt);
        self.fill(side, &[])
    }

    /// Does to the other replicas what imports have done to `source`.
    pub(crate) fn translate(
        &mut self,
        source: Crdt,
        sides: &mut [Side<'_>],
    ) -> Result<(), Refusal> {
        self.sources.insert(source);
        let side = sides.iter_mut().find(|side| side.crdt == source).expect("it has just imported");
        let recording = self.take_in(side);
        self.send(source, &recording, sides)
    }

    /// Creates the declared roots for a client that cannot open a document with no history.
    pub(crate) fn found(&mut self, sides: &mut [Side<'_>]) -> Result<(), Refusal> {
        self.declare();
        sides
            .iter_mut()
            .filter(|side| side.replica.is_one_map())
            .try_for_each(|side| self.seed(side))
    }

    /// Compares every replica with the content, and repairs any that differs. If it has imported
    /// anything, the difference may be someone's edit, and so it is passed on instead of undone.
    pub(crate) fn check(&mut self, sides: &mut [Side<'_>]) -> Result<(), Refusal> {
        self.report.start_over();
        let sources = std::mem::take(&mut self.sources);
        for index in 0..sides.len() {
            let crdt = sides[index].crdt;
            if sources.contains(&crdt) {
                let mut recording = Recording::default();
                self.reread(&mut sides[index], &mut recording);
                self.close_plain(&mut recording);
                self.send(crdt, &recording, sides)?;
            }
        }
        for side in sides {
            self.survey(side);
            self.report.repairs += u64::from(self.align_all(side)?);
        }
        Ok(())
    }

    /// The gateway's own updates since the last call, and what must be stored with them.
    pub(crate) fn take_output(&mut self) -> (Vec<(DocumentKind, Bytes)>, Link) {
        let link =
            Link { in_step: true, repairs: self.report.repairs, homes: self.homes.take_changes() };
        (std::mem::take(&mut self.derived), link)
    }

    fn entries(&self) -> &Map {
        match &self.content {
            Value::Map(entries) => entries,
            _ => unreachable!("no edit replaces the top-level map"),
        }
    }

    /// Puts the declared roots that the content lacks into it, empty.
    fn declare(&mut self) {
        let Value::Map(entries) = &mut self.content else { return };
        let missing = self.homes.declared().filter(|(name, _)| !entries.contains_key(*name));
        for (name, kind) in missing.map(|(name, kind)| (name.to_owned(), kind)).collect::<Vec<_>>()
        {
            entries.insert(name.clone(), empty(kind));
            self.homes.set(&name, Some(Home::new(kind)));
            self.unseeded.insert(name);
        }
    }
}

fn empty(kind: Kind) -> Value {
    match kind {
        Kind::Text => Value::Text("".into()),
        Kind::Map => Value::Map(Map::new()),
        Kind::List | Kind::MovableList => Value::List(Vec::new()),
        Kind::Counter | Kind::Foreign(_) => Value::Int(0),
    }
}
