//! Works out the edits of an import, by looking before and after at each place that it writes to.
//!
//! The library's patches are not used. They are silent when a deleted value gives way to a loser
//! from the same batch, miss increments, and walk every list on the way to an edit.

use std::mem;

use automerge::{Automerge, Change, ObjId, ObjType, Prop, ReadDoc, Value as Held};

use super::{
    index::IndexGuard,
    read,
    sequence::{self, Element},
    touched::Touched,
};
use crate::{
    content::{Op, Path, Step, Value, diff},
    document::{
        automerge::history::History,
        translatable::{Edit, Root},
    },
};

#[derive(Default)]
pub(in crate::document::automerge) struct Observer {
    /// The visible objects that the import under way writes to.
    watched: Vec<(ObjId, Before)>,
    edits: Vec<Edit>,
    is_lost: bool,
    index: IndexGuard,
}

/// The touched places of one object, as they were.
enum Before {
    Map(Vec<(String, Option<Winner>)>),
    List(Touched, Vec<Element>),
    /// All of the text is kept only if its marks are touched.
    Text(Touched, Vec<Element>, Option<Value>),
}

/// The value that shows at a key or in an element, of all that are in conflict there.
pub(super) struct Winner {
    pub(super) held: Held<'static>,
    /// The operation that put it there.
    pub(super) id: ObjId,
}

impl Observer {
    pub(super) fn new(history: &mut History) -> Self {
        let mut this = Self::default();
        this.index.check(history);
        this
    }

    /// `changes` are in the ledger, and not yet in the document.
    pub(in crate::document::automerge) fn look_before(
        &mut self,
        history: &History,
        changes: &[Change],
    ) {
        let Ok(objects) = Touched::by(changes, &history.ledger) else { return self.lose_track() };
        let before = |(id, touched)| Before::of(history, &id, touched).map(|before| (id, before));
        self.watched = objects.into_iter().filter_map(before).collect();
    }

    /// An object that shows only now is part of a whole value in an edit further up. The others
    /// come outermost first, because their paths are those of the document as it is now.
    pub(in crate::document::automerge) fn look_after(&mut self, history: &mut History) {
        self.index.check(history);
        let mut visible: Vec<_> = mem::take(&mut self.watched)
            .into_iter()
            .filter_map(|(id, before)| Some((path_of(&history.document, &id)?, id, before)))
            .collect();
        visible.sort_by(|a, b| (a.0.len(), &a.1).cmp(&(b.0.len(), &b.1)));
        for (path, id, before) in visible {
            let edit = |op| Edit { root: Root::whole(), path: path.clone(), op };
            self.edits.extend(before.compare(history, &id).into_iter().map(edit));
        }
    }

    pub(super) fn lose_track(&mut self) {
        self.is_lost = true;
    }

    pub(super) fn take_edits(&mut self) -> Option<Vec<Edit>> {
        Some(mem::take(&mut self.edits)).filter(|_| !mem::take(&mut self.is_lost))
    }
}

impl Before {
    fn of(history: &History, id: &ObjId, touched: Touched) -> Option<Self> {
        let document = &history.document;
        let kind = document.object_type(id).ok()?;
        path_of(document, id)?;
        if kind == ObjType::Map {
            let winners = touched.keys.into_iter().map(|key| {
                let winner = Winner::at(document, id, &key);
                (key, winner)
            });
            return Some(Self::Map(winners.collect()));
        }
        let elements = sequence::locate(history, id, kind, &[&touched.changed]);
        if kind == ObjType::List {
            return Some(Self::List(touched, elements));
        }
        let whole = touched.is_marked.then(|| read::object(history, id, kind));
        Some(Self::Text(touched, elements, whole))
    }

    fn compare(self, history: &History, id: &ObjId) -> Vec<Op> {
        let document = &history.document;
        let locate = |kind, Touched { changed, inserted, .. }: &Touched| {
            sequence::locate(history, id, kind, &[changed, inserted])
        };
        match self {
            Self::Map(winners) => winners
                .into_iter()
                .filter_map(|(key, old)| match (old, Winner::at(document, id, &key)) {
                    (old, Some(new)) => new.replacing(old.as_ref(), history, Step::Key(key)),
                    (old, None) => old.map(|_| Op::Remove(key)),
                })
                .collect(),
            Self::List(touched, old) => {
                sequence::list_edits(history, &old, &locate(ObjType::List, &touched))
            }
            Self::Text(touched, old, whole) => {
                let mut ops =
                    sequence::text_edits(document, id, &old, &locate(ObjType::Text, &touched));
                if let Some(mut spliced) = whole {
                    let now = read::object(history, id, ObjType::Text);
                    if ops.iter().any(|op| spliced.apply(&[], op).is_err()) {
                        return vec![Op::Is(now)];
                    }
                    ops.extend(diff(&spliced, &now).into_iter().map(|(_, op)| op));
                }
                ops
            }
        }
    }
}

impl Winner {
    pub(super) fn new((held, id): (Held<'_>, ObjId)) -> Self {
        Self { held: held.into_owned(), id }
    }

    pub(super) fn at(document: &Automerge, object: &ObjId, prop: impl Into<Prop>) -> Option<Self> {
        document.get(object, prop).ok()?.map(Self::new)
    }

    pub(super) fn read(&self, history: &History) -> Value {
        read::value(history, &self.held, &self.id)
    }

    /// The edit that makes it show at `step` in place of `old`.
    pub(super) fn replacing(
        &self,
        old: Option<&Self>,
        history: &History,
        step: Step,
    ) -> Option<Op> {
        let Some(old) = old.filter(|old| old.id == self.id) else {
            return Some(Op::Set(step, self.read(history)));
        };
        let count = |it: &Self| it.held.is_counter().then(|| it.held.as_i64()).flatten();
        let added = count(self)?.wrapping_sub(count(old)?);
        (added != 0).then_some(Op::Add(step, added))
    }
}

/// `None` if it is deleted, hidden by a conflict, or inside a text, or if what holds it is.
fn path_of(document: &Automerge, object: &ObjId) -> Option<Path> {
    let steps = document.parents(object).ok()?.map(|parent| match parent.prop {
        _ if !parent.visible || parent.typ == ObjType::Text => None,
        Prop::Map(key) => Some(Step::Key(key)),
        Prop::Seq(index) => Some(Step::Index(index)),
    });
    let mut path: Path = steps.collect::<Option<_>>()?;
    path.reverse();
    Some(path)
}
