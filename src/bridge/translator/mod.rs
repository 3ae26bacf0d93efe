//! Keeps a room's replicas, of unlike CRDTs, at the same content.
//!
//! The translator holds one more copy of the content. What an import did to one replica
//! ([`intake`]) is checked against that copy ([`recording`]), and then done to the others as the
//! gateway's own edits ([`output`]). Wherever edits fail to tell the story, a replica is read
//! ([`survey`]) and a diff against the copy does ([`align`]). Top-level names need
//! rules of their own ([`homes`], [`contest`]), since only Automerge can assign to them.

mod align;
mod contest;
mod homes;
mod intake;
mod link;
mod output;
mod recording;
mod report;
mod survey;

use std::{collections::BTreeSet, mem};

use bytes::Bytes;
use syncmux_bus::{DocumentKind, Refusal};

use crate::{
    config::{Bridge, Crdt},
    content::{Map, Value},
    document::translatable::Translatable,
};
use homes::Homes;
pub(crate) use link::{Link, LinkError};
use recording::Recording;
pub(crate) use report::{Note, Report};

/// After an error from any method it is of no more use, and the replicas must be rebuilt.
pub(crate) struct Translator {
    /// A map from each top-level name to its content. It holds nothing foreign.
    content: Value,
    homes: Homes,
    /// The replicas that are kept in step.
    sides: BTreeSet<Crdt>,
    /// Those that have imported anything since they were last checked.
    sources: BTreeSet<Crdt>,
    /// Names under which a side has something else as well, which syncs only among its own kind.
    clashes: BTreeSet<String>,
    /// A one-map side may lack a declared root.
    must_declare: bool,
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
            sides: BTreeSet::new(),
            sources: BTreeSet::new(),
            clashes: BTreeSet::new(),
            must_declare: true,
            report: Report::new(stored.repairs),
            derived: Vec::new(),
            size_limit,
        };
        translator.adopt_content(sides, stored.in_step, rule.prefer)?;
        translator.extend(sides)?;
        Ok(translator)
    }

    pub(crate) fn sides(&self) -> &BTreeSet<Crdt> {
        &self.sides
    }

    pub(crate) fn report(&mut self) -> &mut Report {
        &mut self.report
    }

    /// Gives the content to those of `sides` that are new, which have been started.
    pub(crate) fn extend(&mut self, sides: &mut [Side<'_>]) -> Result<(), Refusal> {
        // A client may be about to bring a document that is blank here.
        let is_blank = self.entries().is_empty();
        for side in sides.iter_mut() {
            if self.sides.insert(side.crdt) && !is_blank {
                self.seed(side)?;
                self.align(side, self.names())?;
            }
        }
        self.must_declare = true;
        if is_blank { Ok(()) } else { self.declare(sides) }
    }

    /// Does to the other replicas what imports have done to `source`.
    pub(crate) fn translate(
        &mut self,
        source: Crdt,
        sides: &mut [Side<'_>],
    ) -> Result<(), Refusal> {
        self.sources.insert(source);
        let side = sides.iter_mut().find(|side| side.crdt == source).expect("it has just imported");
        let recording = self.take_in(side)?;
        self.send(&recording, sides)?;
        // What was kept out by a name that has now gone takes its place.
        let is_freed = |name| self.clashes.contains(name) && !self.entries().contains_key(name);
        if recording.names().any(is_freed) {
            self.review(sides)?;
        }
        self.declare(sides)
    }

    /// Creates the declared roots for a client that cannot open a document with no history.
    pub(crate) fn found(&mut self, sides: &mut [Side<'_>]) -> Result<(), Refusal> {
        sides.iter_mut().try_for_each(|side| self.seed(side))?;
        self.must_declare = true;
        self.declare(sides)
    }

    /// Compares every replica with the content, and repairs any that differs. If it has imported
    /// anything, the difference may be someone's edit, and so it is passed on instead of undone.
    pub(crate) fn check(&mut self, sides: &mut [Side<'_>]) -> Result<(), Refusal> {
        let sources = mem::take(&mut self.sources);
        for side in sides.iter_mut().filter(|side| !sources.contains(&side.crdt)) {
            self.report.repairs += u64::from(self.align(side, self.names())?);
        }
        self.report.repairs += self.review(sides)?;
        self.declare(sides)
    }

    /// Whether it has edited a replica since the last [`Self::take_output`].
    pub(crate) fn has_edited(&self) -> bool {
        !self.derived.is_empty()
    }

    /// The gateway's own updates since the last call, and what must be stored with them.
    pub(crate) fn take_output(&mut self) -> (Vec<(DocumentKind, Bytes)>, Link) {
        let link =
            Link { in_step: true, repairs: self.report.repairs, homes: self.homes.take_changes() };
        (mem::take(&mut self.derived), link)
    }

    /// Reads every side, and passes on where it differs from the content. Returns how many did.
    fn review(&mut self, sides: &mut [Side<'_>]) -> Result<u64, Refusal> {
        self.report.start_over();
        self.clashes.clear();
        let mut differing = 0;
        for index in 0..sides.len() {
            let mut recording = self.compare(&mut sides[index])?;
            differing += u64::from(recording.names().next().is_some());
            // The others may differ too, and then edits would land in the wrong places.
            let edited = recording.take_edited();
            self.send(&recording, sides)?;
            for side in sides.iter_mut() {
                self.align(side, edited.clone())?;
            }
        }
        Ok(differing)
    }

    /// Gives a one-map side the declared roots that the content lacks, and shares them.
    fn declare(&mut self, sides: &mut [Side<'_>]) -> Result<(), Refusal> {
        let is_lacked = |(name, _): &(&str, _)| !self.entries().contains_key(*name);
        let lacked = self.homes.declared().filter(|_| self.must_declare).filter(is_lacked);
        let lacked: Vec<_> = lacked.map(|(name, _)| name.to_owned()).collect();
        self.must_declare = false;
        let one_map = sides.iter_mut().find(|side| side.replica.is_one_map());
        let Some(side) = one_map.filter(|_| !lacked.is_empty()) else { return Ok(()) };

        self.seed(side)?;
        let mut recording = Recording::new(side);
        for (name, value) in self.read_keys(side) {
            if lacked.contains(&name) {
                self.assign(name, Some(value), &mut recording);
            }
        }
        self.send(&recording, sides)
    }

    fn entries(&self) -> &Map {
        match &self.content {
            Value::Map(entries) => entries,
            _ => unreachable!("no edit replaces the top-level map"),
        }
    }

    fn names(&self) -> Vec<String> {
        self.entries().keys().cloned().collect()
    }
}
