//! Finds given elements of a list or a text, and turns two such findings into edits.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    ops::Range,
};

use automerge::{Automerge, Cursor, ObjId, ObjType, ReadDoc};

use super::{
    marks::Runs,
    observer::Winner,
    read,
    touched::{library_id, outline_id},
};
use crate::{
    content::{Op, Step, Text},
    document::automerge::{history::History, ledger::Ledger, operations::Id},
};

/// To look up one element, the library may have to scan the ids of all. Past this many, one walk
/// of the sequence is cheaper.
pub(super) const MAX_LOOKUPS: usize = 256;

/// An element that is not deleted.
pub(super) struct Element {
    id: Id,
    index: usize,
    /// One in a list, and UTF-16 units in a text. It is never zero.
    width: usize,
    pub(super) winner: Winner,
}

/// Elements that come and go at one place.
struct Hunk<'a> {
    /// What goes, once the earlier hunks have been applied.
    gone: Range<usize>,
    come: Vec<&'a Element>,
}

impl Element {
    /// `None` for the edge of a mark, and for an empty string in a text.
    fn new(ledger: &Ledger, kind: ObjType, index: usize, winner: Winner) -> Option<Self> {
        let id = ledger.outline().element_of(outline_id(&winner.id, ledger)?)?;
        let is_text = kind == ObjType::Text;
        let width = if is_text { read::width(read::characters(&winner.held)) } else { 1 };
        (width > 0).then_some(Self { id, index, width, winner })
    }
}

pub(super) fn elements<'a>(
    History { document, ledger, .. }: &'a History,
    sequence: &'a ObjId,
    kind: ObjType,
) -> impl Iterator<Item = Element> + 'a {
    let mut index = 0;
    document.values(sequence).filter_map(move |found| {
        Element::new(ledger, kind, index, Winner::new(found)).inspect(|it| index += it.width)
    })
}

/// Those of `wanted` that show, in order.
pub(super) fn locate(
    history: &History,
    sequence: &ObjId,
    kind: ObjType,
    wanted: &[&HashSet<Id>],
) -> Vec<Element> {
    let History { document, ledger, .. } = history;
    // A lookup in a text panics at a counter that has been incremented.
    let count: usize = wanted.iter().map(|ids| ids.len()).sum();
    if count > MAX_LOOKUPS || (count > 0 && ledger.outline().hazards.counts_in_text) {
        let is_wanted = |element: &Element| wanted.iter().any(|ids| ids.contains(&element.id));
        return elements(history, sequence, kind).filter(is_wanted).collect();
    }

    let look_up = |&id: &Id| {
        let index = index_of(document, sequence, &library_id(id, ledger))?;
        let winner = Winner::at(document, sequence, index)?;
        Element::new(ledger, kind, index, winner).filter(|found| found.id == id)
    };
    let mut found: Vec<_> = wanted.iter().copied().flatten().filter_map(look_up).collect();
    found.sort_by_key(|element| element.index);
    found
}

/// Where the element of an operation starts, or would if it were not deleted.
pub(in crate::document::automerge) fn index_of(
    document: &impl ReadDoc,
    sequence: &ObjId,
    id: &ObjId,
) -> Option<usize> {
    // A cursor is spelled as its operation's id is.
    let cursor = Cursor::try_from(id.to_string()).ok()?;
    document.get_cursor_position(sequence, &cursor, None).ok()
}

pub(super) fn list_edits(history: &History, old: &[Element], new: &[Element]) -> Vec<Op> {
    let mut ops = Vec::new();
    for Hunk { gone, come } in hunks(old, new, |element| element.id) {
        let items: Vec<_> = come.iter().map(|element| element.winner.read(history)).collect();
        ops.extend((!gone.is_empty()).then(|| Op::Delete(gone.clone())));
        ops.extend((!items.is_empty()).then_some(Op::Insert(gone.start, items)));
    }
    let winners: HashMap<_, _> = old.iter().map(|element| (element.id, &element.winner)).collect();
    ops.extend(new.iter().filter_map(|Element { id, index, winner, .. }| {
        winner.replacing(Some(winners.get(id)?), history, Step::Index(*index))
    }));
    ops
}

/// An element that is overwritten goes, and comes again.
pub(super) fn text_edits(
    document: &Automerge,
    text: &ObjId,
    old: &[Element],
    new: &[Element],
) -> Vec<Op> {
    let window = new.first().zip(new.last()).map(|(a, b)| a.index..b.index + b.width);
    let runs = window.map(|window| Runs::of(document, text, window));
    let splice = |Hunk { gone, come }| {
        let mut insert = Text::default();
        if let Some(runs) = &runs {
            let held = || come.iter().map(|element| &element.winner.held);
            runs.push(&mut insert, gone.start, &held().map(read::characters).collect::<String>());
            insert.embedded = held().find_map(read::embedded);
        }
        Op::Splice(gone, insert)
    };
    hunks(old, new, |element| &element.winner.id).into_iter().map(splice).collect()
}

/// From left to right. Elements never move, so one that goes and one that comes are at the same
/// place if as much stays before each.
fn hunks<'a, K: Eq + Hash>(
    old: &'a [Element],
    new: &'a [Element],
    identity: impl Fn(&'a Element) -> K,
) -> Vec<Hunk<'a>> {
    let olds: HashSet<_> = old.iter().map(&identity).collect();
    let stay: HashSet<_> = new.iter().map(&identity).filter(|it| olds.contains(it)).collect();
    let mut going = old.iter().filter(|it| !stay.contains(&identity(it))).peekable();
    let mut coming = new.iter().filter(|it| !stay.contains(&identity(it))).peekable();

    let (mut hunks, mut removed, mut added) = (Vec::new(), 0, 0);
    loop {
        let places =
            [going.peek().map(|it| it.index - removed), coming.peek().map(|it| it.index - added)];
        let Some(place) = places.into_iter().flatten().min() else { return hunks };
        let mut hunk = Hunk { gone: place + added..place + added, come: Vec::new() };
        while let Some(element) = going.next_if(|it| it.index == place + removed) {
            removed += element.width;
            hunk.gone.end += element.width;
        }
        while let Some(element) = coming.next_if(|it| it.index == place + added) {
            added += element.width;
            hunk.come.push(element);
        }
        hunks.push(hunk);
    }
}
