//! Keeps the kind of each root, and has each watched under the type for it.
//!
//! A root's keys are a map. Its sequence has a kind only while something in it is visible, and
//! keeps that kind as long as some of the same content remains and the rest fits.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::mpsc::Sender,
};

use yrs::{
    BranchID, Doc, MapRef, Out, ReadTxn, Transact, TransactionMut, WriteTxn, branch::BranchPtr,
};

use super::{
    census::{Arrival, sequence_of},
    read::{self, Survey},
    watch::{self, Note},
};
use crate::{
    content::{Op, Text, Value},
    document::{
        translatable::{Expected, Kind, Root},
        yjs::outline::{Outline, PlaceName},
    },
};

pub(super) struct Roots {
    /// The sequences that are not empty, as the edits so far leave them.
    sequences: BTreeMap<String, Sequence>,
    /// Those whose events could not be used, each with whether all of its content was replaced.
    unsettled: BTreeMap<String, bool>,
    /// Those whose kinds were in doubt at the start, when nothing was known to be expected.
    guesses: Vec<String>,
    /// Roots that may have no type yet, by their sequences.
    untyped: HashMap<PlaceName, String>,
    /// Roots that are not watched during the present transaction.
    paused: BTreeMap<String, BranchPtr>,
    needs_reload: bool,
    notes: Sender<Note>,
}

#[derive(Clone, Copy)]
struct Sequence {
    kind: Kind,
    len: usize,
}

impl Roots {
    /// Takes what `doc` has as known. It follows nothing until it is moved to a document.
    pub(super) fn new(doc: &Doc, notes: Sender<Note>) -> Self {
        let (txn, mut guesses) = (doc.transact(), Vec::new());
        let sequence = |(name, _): (&str, Out)| {
            let branch = read::branch(&txn, name).filter(|branch| branch.len() > 0)?;
            let (survey, len) = (Survey::of(&txn, branch), branch.len() as usize);
            guesses.extend(survey.is_in_doubt().then(|| name.to_owned()));
            Some((name.to_owned(), Sequence { kind: survey.kind(None), len }))
        };
        Self {
            sequences: txn.root_refs().filter_map(sequence).collect(),
            unsettled: BTreeMap::new(),
            guesses,
            untyped: HashMap::new(),
            paused: BTreeMap::new(),
            needs_reload: false,
            notes,
        }
    }

    /// Goes on with a document that has the same content, and whose roots have no types.
    pub(super) fn move_to(&mut self, doc: &Doc, roots: &BTreeMap<String, bool>, outline: &Outline) {
        let mut txn = doc.transact_mut();
        for (name, sequence) in &self.sequences {
            watch::start(watch::give_type(&mut txn, name, sequence.kind), name, &self.notes);
        }
        self.untyped.clear();
        self.needs_reload = false;
        self.meet(&mut txn, roots, outline);
    }

    /// Whether a root's events are of no use in this document, as under the type of another kind.
    pub(super) fn needs_reload(&self) -> bool {
        self.needs_reload
    }

    /// The kind of a root's sequence, unless it is empty.
    pub(super) fn kind(&self, txn: &impl ReadTxn, name: &str) -> Option<Kind> {
        let known = self.sequences.get(name).map(|sequence| sequence.kind);
        let Some(&is_replaced) = self.unsettled.get(name) else { return known };
        infer(txn, read::branch(txn, name)?, known.filter(|_| !is_replaced), None)
    }

    pub(super) fn visible(&self, txn: &impl ReadTxn) -> Vec<Root> {
        let has_keys = |name: &&str| {
            let map = read::branch(txn, name).map(MapRef::from);
            map.is_some_and(|map| read::entries(txn, &map).next().is_some())
        };
        let maps = txn.root_refs().map(|(name, _)| name).filter(has_keys);
        let sequences = self.sequences.iter().map(|(name, it)| root(name, it.kind));
        let mut roots: Vec<_> = sequences.chain(maps.map(|name| root(name, Kind::Map))).collect();
        roots.sort_by(|a, b| a.name.cmp(&b.name));
        roots
    }

    /// Comes before an import.
    pub(super) fn prepare(&mut self, doc: &Doc, arrival: &Arrival, outline: &Outline) {
        let mut txn = doc.transact_mut();
        // Its edits will be told by the kinds as they are.
        self.guesses.clear();
        self.meet(&mut txn, &arrival.roots, outline);
        for place in &arrival.touched {
            let Some(name) = self.untyped.get(place) else { continue };
            if is_typed(&txn, name) {
                self.untyped.remove(place);
            } else {
                self.unsettled.entry(name.clone()).or_default();
            }
        }
        if !arrival.can_be_watched() {
            for (name, _) in txn.root_refs() {
                self.unsettled.entry(name.to_owned()).or_default();
                read::branch(&txn, name).into_iter().for_each(|branch| self.pause(name, branch));
            }
        }
    }

    /// The kind of a sequence that is not empty, and whose events have told all.
    pub(super) fn settled_kind(&self, name: &str) -> Option<Kind> {
        self.sequences.get(name).filter(|_| !self.unsettled.contains_key(name)).map(|it| it.kind)
    }

    /// Takes note of an event that says it has `deleted` so much of a sequence. Returns the kind
    /// whose edits it tells, or leaves the sequence to be settled.
    pub(super) fn hear(
        &mut self,
        txn: &impl ReadTxn,
        name: &str,
        deleted: usize,
        is_told: impl Fn(Kind) -> bool,
    ) -> Option<Kind> {
        let kind = self.settled_kind(name);
        let is_replaced = kind.is_some() && deleted >= self.sequences[name].len;
        let kind = kind.filter(|&kind| is_told(kind) && !is_replaced);
        match kind {
            Some(_) => self.set_len(name, read::branch(txn, name)?),
            None => *self.unsettled.entry(name.to_owned()).or_default() |= is_replaced,
        }
        kind
    }

    /// Reads the sequences whose events could not be used, and returns the edits for them.
    pub(super) fn settle(&mut self, doc: &Doc, expected: Expected<'_>) -> Vec<(Root, Op)> {
        let (txn, mut edits) = (&mut doc.transact_mut(), Vec::new());
        for (name, is_replaced) in mem::take(&mut self.unsettled) {
            let Some(branch) = read::branch(txn, &name) else { continue };
            let old = self.sequences.get(&name).copied();
            let kept = old.map(|old| old.kind).filter(|_| !is_replaced);
            let kind = infer(txn, branch, kept, expected(&name));
            if let Some(old) = old.filter(|_| kind.is_none() || kind != kept) {
                let op = match old.kind {
                    Kind::Text => Op::Splice(0..old.len, Text::default()),
                    Kind::List => Op::Delete(0..old.len),
                    other => Op::Is(read::root(txn, None, other)),
                };
                edits.push((root(&name, old.kind), op));
                // Only a reload makes the census forget the content that did not fit.
                self.needs_reload |= old.kind == Kind::Foreign(read::MIXTURE) && kind != kept;
            }
            if let Some(kind) = kind {
                let op = match read::root(txn, Some(branch), kind) {
                    Value::Text(text) if kept != Some(kind) => Op::Splice(0..0, text),
                    Value::List(items) if kept != Some(kind) => Op::Insert(0, items),
                    value => Op::Is(value),
                };
                edits.push((root(&name, kind), op));
            }
            self.set_kind(txn, &name, kind);
        }
        edits
    }

    /// Changes kinds without an edit, so it is only for a caller who has not seen them yet.
    pub(super) fn review_guesses(&mut self, doc: &Doc, expected: Expected<'_>) {
        let txn = &mut doc.transact_mut();
        for name in mem::take(&mut self.guesses) {
            let kind =
                read::branch(txn, &name).and_then(|it| infer(txn, it, None, expected(&name)));
            self.set_kind(txn, &name, kind);
        }
    }

    /// Opens a root for the gateway's own edits, unless another kind is in the way.
    pub(super) fn open(&mut self, txn: &mut TransactionMut, root: &Root) -> Option<Out> {
        let Root { name, kind } = root;
        let is_empty = read::branch(txn, name).is_none_or(|branch| branch.len() == 0);
        let fits = match kind {
            Kind::Map => true,
            Kind::Text | Kind::List => is_empty || self.settled_kind(name) == Some(*kind),
            _ => false,
        };
        let branch = fits.then(|| watch::give_type(txn, name, *kind))?;
        self.pause(name, branch);
        if *kind != Kind::Map {
            self.sequences.insert(name.clone(), Sequence { kind: *kind, len: 0 });
            self.needs_reload |= *branch.type_ref() != watch::type_for(*kind);
        }
        read::container(branch, *kind)
    }

    /// Watches all roots again, once the transaction that nobody should hear of is over.
    pub(super) fn resume(&mut self) {
        for (name, branch) in mem::take(&mut self.paused) {
            watch::start(branch, &name, &self.notes);
            if !self.unsettled.contains_key(&name) {
                self.set_len(&name, branch);
            }
        }
    }

    fn pause(&mut self, name: &str, branch: BranchPtr) {
        if !self.paused.contains_key(name) {
            watch::stop(branch);
            self.paused.insert(name.to_owned(), branch);
        }
    }

    /// A root with keys needs a type at once. Another waits until something in it is visible.
    fn meet(
        &mut self,
        txn: &mut TransactionMut,
        roots: &BTreeMap<String, bool>,
        outline: &Outline,
    ) {
        for (name, &has_keys) in roots {
            if is_typed(txn, name) {
                continue;
            }
            if has_keys {
                watch::start(watch::give_type(txn, name, Kind::Map), name, &self.notes);
            } else {
                let place = sequence_of(&BranchID::Root(name.as_str().into()), outline);
                self.untyped.insert(place, name.clone());
            }
        }
    }

    fn set_kind(&mut self, txn: &mut impl WriteTxn, name: &str, kind: Option<Kind>) {
        let Some(kind) = kind else {
            self.sequences.remove(name);
            return;
        };
        let branch = watch::give_type(txn, name, kind);
        watch::start(branch, name, &self.notes);
        self.needs_reload |= *branch.type_ref() != watch::type_for(kind);
        let sequence = Sequence { kind, len: branch.len() as usize };
        self.sequences.insert(name.to_owned(), sequence);
    }

    fn set_len(&mut self, name: &str, branch: BranchPtr) {
        match (self.sequences.get_mut(name), branch.len()) {
            (Some(sequence), len @ 1..) => sequence.len = len as usize,
            _ => _ = self.sequences.remove(name),
        }
    }
}

/// The kind of a sequence, which is `kept` if that still fits. An empty one has none.
fn infer(
    txn: &impl ReadTxn,
    branch: BranchPtr,
    kept: Option<Kind>,
    expected: Option<Kind>,
) -> Option<Kind> {
    let survey = (branch.len() > 0).then(|| Survey::of(txn, branch))?;
    Some(kept.filter(|&kind| survey.fits(kind)).unwrap_or_else(|| survey.kind(expected)))
}

fn is_typed(txn: &impl ReadTxn, root: &str) -> bool {
    txn.get(root).is_some_and(|root| !matches!(root, Out::UndefinedRef(_)))
}

pub(super) fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.to_owned(), kind }
}
