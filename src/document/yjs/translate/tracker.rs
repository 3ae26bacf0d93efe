//! Keeps the kind of each root, and gathers the edits that imports make under them.
//!
//! A root's keys are a map. Its sequence has a kind only while something in it is visible, and
//! keeps that kind as long as some of the same content remains and the rest fits.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
    sync::mpsc::{Receiver, Sender, channel},
};

use yrs::{
    BranchID, Doc, MapRef, Out, ReadTxn, Transact, TransactionMut, WriteTxn, branch::BranchPtr,
};

use super::{
    census::{Arrival, Census, sequence_of},
    read::{self, Survey},
    watch::{self, Note},
};
use crate::{
    content::{Op, Path, Step, Text, Value},
    document::{
        translatable::{Edit, Expected, Kind, Root},
        yjs::outline::{Outline, PlaceName},
    },
};

pub(super) struct Tracker {
    /// The sequences that are not empty, as the edits so far leave them.
    sequences: BTreeMap<String, Sequence>,
    /// Those whose events could not be used, each with whether all of its content was replaced.
    unsettled: BTreeMap<String, bool>,
    /// Roots that may have no type yet, by their sequences.
    untyped: HashMap<PlaceName, String>,
    /// Roots that are not watched while the gateway writes to them.
    paused: BTreeMap<String, BranchPtr>,
    is_mistyped: bool,
    /// `None` once it has lost track.
    edits: Option<Vec<Edit>>,
    notes: (Sender<Note>, Receiver<Note>),
}

#[derive(Clone, Copy)]
struct Sequence {
    kind: Kind,
    len: usize,
    /// Its kind was in doubt, and chosen before anything was known to be expected.
    is_guess: bool,
}

impl Tracker {
    /// Takes what `doc` has as known. It follows nothing until it is moved to a document.
    pub(super) fn new(doc: &Doc) -> Self {
        let txn = doc.transact();
        let sequence = |(name, _): (&str, Out)| {
            let branch = read::branch(&txn, name).filter(|branch| branch.len() > 0)?;
            let (survey, len) = (Survey::of(&txn, branch), branch.len() as usize);
            let (kind, is_guess) = (survey.kind(None), survey.is_in_doubt());
            Some((name.to_owned(), Sequence { kind, len, is_guess }))
        };
        Self {
            sequences: txn.root_refs().filter_map(sequence).collect(),
            unsettled: BTreeMap::new(),
            untyped: HashMap::new(),
            paused: BTreeMap::new(),
            is_mistyped: false,
            edits: Some(Vec::new()),
            notes: channel(),
        }
    }

    /// Goes on with a document that has the same content, and whose roots have no types.
    pub(super) fn move_to(&mut self, doc: &Doc, roots: &BTreeMap<String, bool>, outline: &Outline) {
        let mut txn = doc.transact_mut();
        for (name, sequence) in &self.sequences {
            watch::start(watch::give_type(&mut txn, name, sequence.kind), name, &self.notes.0);
        }
        self.untyped.clear();
        self.is_mistyped = false;
        self.meet(&mut txn, roots, outline);
    }

    /// Whether a root has the type of another kind than its own, so that its events are of no use.
    pub(super) fn is_mistyped(&self) -> bool {
        self.is_mistyped
    }

    /// The kind of a root's sequence, unless it is empty.
    pub(super) fn kind(&self, txn: &impl ReadTxn, name: &str) -> Option<Kind> {
        let known = self.sequences.get(name).map(|sequence| sequence.kind);
        let Some(&is_replaced) = self.unsettled.get(name) else { return known };
        infer(txn, read::branch(txn, name)?, known.filter(|_| !is_replaced), None)
    }

    pub(super) fn roots(&self, txn: &impl ReadTxn) -> Vec<Root> {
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

    pub(super) fn take_edits(&mut self) -> Option<Vec<Edit>> {
        self.edits.replace(Vec::new())
    }

    /// Comes before an import.
    pub(super) fn prepare(&mut self, doc: &Doc, arrival: &Arrival, outline: &Outline) {
        let mut txn = doc.transact_mut();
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
            self.edits = None;
            for (name, _) in txn.root_refs() {
                self.unsettled.entry(name.to_owned()).or_default();
                read::branch(&txn, name).into_iter().for_each(|branch| self.pause(name, branch));
            }
        }
    }

    /// Comes after an import, and takes the edits that its events tell.
    pub(super) fn follow(
        &mut self,
        doc: &Doc,
        arrival: &Arrival,
        census: &Census,
        outline: &Outline,
    ) {
        let txn = &doc.transact();
        self.resume();
        let mut reread = Vec::<(String, Path)>::new();
        while let Ok(Note { root: name, path, container, keys, sequence }) = self.notes.1.try_recv()
        {
            let place = sequence_of(&container, outline);
            let is_told = |kind| match kind {
                Kind::Text => !census.sorts(place).values && !arrival.cut.contains(&place),
                Kind::List => !census.sorts(place).text,
                _ => false,
            };
            if path.is_empty() {
                self.emit(root(&name, Kind::Map), &path, keys);
                self.follow_sequence(txn, name, sequence, is_told);
                continue;
            }
            let kind = match (&path[0], self.sequences.get(&name)) {
                _ if reread.iter().any(|it| it.0 == name && path.starts_with(&it.1)) => continue,
                (Step::Key(_), _) => Kind::Map,
                (_, Some(sequence)) if !self.unsettled.contains_key(&name) => sequence.kind,
                _ => continue,
            };
            let root = root(&name, kind);
            if let Kind::Foreign(what) = kind {
                self.emit(root, &[], [Op::Is(Value::Foreign(what))]);
                continue;
            }
            let top = read::branch(txn, &name).and_then(|branch| read::container(branch, kind));
            match top.and_then(|top| read::descend(txn, top, &path)) {
                Some(Out::YMap(_)) => self.emit(root, &path, keys),
                Some(Out::YText(_)) if is_told(Kind::Text) => self.emit(root, &path, sequence),
                Some(Out::YArray(_)) if is_told(Kind::List) => self.emit(root, &path, sequence),
                Some(found @ (Out::YText(_) | Out::YArray(_))) => {
                    match (read::value(txn, &found), path.split_last()) {
                        (value @ Value::Foreign(_), Some((step, parent))) => {
                            self.emit(root, parent, [Op::Set(step.clone(), value)]);
                        }
                        (value, _) => self.emit(root, &path, [Op::Is(value)]),
                    }
                    reread.push((name, path));
                }
                // It is XML, or inside something foreign.
                _ => {}
            }
        }
    }

    /// Reads the sequences whose events could not be used, and adds the edits for them.
    pub(super) fn settle(&mut self, doc: &Doc, expected: Expected<'_>) {
        let txn = &mut doc.transact_mut();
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
                self.emit(root(&name, old.kind), &[], [op]);
                // The census forgets the content that did not fit only on a reload.
                self.is_mistyped |= old.kind == Kind::Foreign(read::MIXTURE);
            }
            if let Some(kind) = kind {
                let op = match read::root(txn, Some(branch), kind) {
                    Value::Text(text) if kept != Some(kind) => Op::Splice(0..0, text),
                    Value::List(items) if kept != Some(kind) => Op::Insert(0, items),
                    value => Op::Is(value),
                };
                self.emit(root(&name, kind), &[], [op]);
            }
            self.set_kind(txn, &name, kind);
        }
    }

    /// Changes kinds without an edit, so it is only for a caller who has not seen them yet.
    pub(super) fn review_guesses(&mut self, doc: &Doc, expected: Expected<'_>) {
        let txn = &mut doc.transact_mut();
        let guesses = self.sequences.iter().filter(|(_, sequence)| sequence.is_guess);
        for name in guesses.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            let kind =
                read::branch(txn, &name).and_then(|it| infer(txn, it, None, expected(&name)));
            self.set_kind(txn, &name, kind);
        }
    }

    /// Opens a root for the gateway's own edits, unless another kind is in the way.
    pub(super) fn open(&mut self, txn: &mut TransactionMut, root: &Root) -> Option<Out> {
        let Root { name, kind } = root;
        let held = self.sequences.get(name).map(|sequence| sequence.kind);
        let is_empty = read::branch(txn, name).is_none_or(|branch| branch.len() == 0);
        let fits = match kind {
            Kind::Map => true,
            Kind::Text | Kind::List => {
                is_empty || held == Some(*kind) && !self.unsettled.contains_key(name)
            }
            _ => false,
        };
        let branch = fits.then(|| watch::give_type(txn, name, *kind))?;
        self.pause(name, branch);
        if *kind != Kind::Map {
            self.sequences.insert(name.clone(), Sequence { kind: *kind, len: 0, is_guess: false });
            self.is_mistyped |= *branch.type_ref() != watch::type_for(*kind);
        }
        read::container(branch, *kind)
    }

    /// Watches all roots again, once the transaction that nobody should hear of is over.
    pub(super) fn resume(&mut self) {
        for (name, branch) in mem::take(&mut self.paused) {
            watch::start(branch, &name, &self.notes.0);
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
                watch::start(watch::give_type(txn, name, Kind::Map), name, &self.notes.0);
            } else {
                let place = sequence_of(&BranchID::Root(name.as_str().into()), outline);
                self.untyped.insert(place, name.clone());
            }
        }
    }

    fn follow_sequence(
        &mut self,
        txn: &impl ReadTxn,
        name: String,
        ops: Vec<Op>,
        is_told: impl Fn(Kind) -> bool,
    ) {
        let known =
            self.sequences.get(&name).copied().filter(|_| !self.unsettled.contains_key(&name));
        let deleted = ops.iter().map(|op| match op {
            Op::Splice(range, _) | Op::Delete(range) => range.len(),
            _ => 0,
        });
        let is_replaced = known.is_some_and(|known| deleted.sum::<usize>() >= known.len);
        match (known, read::branch(txn, &name)) {
            (Some(Sequence { kind, .. }), Some(branch)) if is_told(kind) && !is_replaced => {
                self.emit(root(&name, kind), &[], ops);
                self.set_len(&name, branch);
            }
            _ => *self.unsettled.entry(name).or_default() |= is_replaced,
        }
    }

    fn set_kind(&mut self, txn: &mut impl WriteTxn, name: &str, kind: Option<Kind>) {
        let Some(kind) = kind else {
            self.sequences.remove(name);
            return;
        };
        let branch = watch::give_type(txn, name, kind);
        watch::start(branch, name, &self.notes.0);
        self.is_mistyped |= *branch.type_ref() != watch::type_for(kind);
        let sequence = Sequence { kind, len: branch.len() as usize, is_guess: false };
        self.sequences.insert(name.to_owned(), sequence);
    }

    fn set_len(&mut self, name: &str, branch: BranchPtr) {
        match (self.sequences.get_mut(name), branch.len()) {
            (Some(sequence), len @ 1..) => sequence.len = len as usize,
            _ => _ = self.sequences.remove(name),
        }
    }

    fn emit(&mut self, root: Root, path: &[Step], ops: impl IntoIterator<Item = Op>) {
        if let Some(edits) = &mut self.edits {
            edits.extend(ops.into_iter().map(|op| Edit {
                root: root.clone(),
                path: path.to_vec(),
                op,
            }));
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

fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.to_owned(), kind }
}
