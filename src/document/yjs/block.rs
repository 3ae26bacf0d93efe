//! A block, which Yjs calls a struct: content with consecutive ids from one client.

use std::borrow::Cow;

use syncmux_bus::wire::Reader;

use super::{
    ids::{Id, Span},
    value,
};

/// The length in UTF-8 of a character that is a surrogate pair in UTF-16.
const PAIR_BYTES: usize = 4;

/// What Yjs makes of each half of a pair that it cuts.
const HALF_PAIR: &str = "\u{fffd}";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Block<'a> {
    pub(super) id: Id,
    /// How many ids it takes: UTF-16 units of text, or the number of values. Never zero.
    pub(super) len: u32,
    pub(super) link: Link<'a>,
    pub(super) kind: Kind,
    /// The encoded content, which has been checked, without a length that `len` implies.
    pub(super) body: Cow<'a, [u8]>,
}

/// How a block ends, which is all that matters to the one after it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tail {
    pub(super) next: Id,
    pub(super) kind: Kind,
    pub(super) right: Option<Id>,
}

/// How a block names its place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Link<'a> {
    /// It has none: its container was deleted.
    Nowhere,
    /// By its neighbours when it was made, of which it had at least one.
    Beside { left: Option<Id>, right: Option<Id>, keyed: bool },
    /// It was the first in its container's list, or under its key.
    Inside { parent: Parent<'a>, key: Option<Cow<'a, str>> },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Parent<'a> {
    Root(Cow<'a, str>),
    Nested(Id),
}

/// The kinds of content, by their numbers in an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Deleted = 1,
    /// Values as JSON. Yjs still reads these, and writes `Values` instead.
    Json = 2,
    Binary = 3,
    Text = 4,
    Embed = 5,
    Format = 6,
    Container = 7,
    Values = 8,
    Subdocument = 9,
}

/// The types of container, which is the first byte of a [`Kind::Container`] body.
pub(super) mod container {
    pub(crate) const ARRAY: u8 = 0;
    pub(crate) const MAP: u8 = 1;
    pub(crate) const TEXT: u8 = 2;
    pub(crate) const XML_ELEMENT: u8 = 3;
    pub(crate) const XML_FRAGMENT: u8 = 4;
    pub(crate) const XML_HOOK: u8 = 5;
    pub(crate) const XML_TEXT: u8 = 6;
}

impl<'a> Block<'a> {
    pub(super) fn end(&self) -> u32 {
        self.id.clock + self.len
    }

    pub(super) fn span(&self) -> Span {
        Span { client: self.id.client, start: self.id.clock, end: self.end() }
    }

    pub(super) fn neighbours(&self) -> (Option<Id>, Option<Id>) {
        match self.link {
            Link::Beside { left, right, .. } => (left, right),
            _ => (None, None),
        }
    }

    /// Whether it was put right after its author's previous id, as typing does.
    pub(super) fn follows_on(&self) -> bool {
        let (left, _) = self.neighbours();
        left.is_some_and(|left| left.client == self.id.client && left.clock + 1 == self.id.clock)
    }

    pub(super) fn tail(&self) -> Tail {
        Tail {
            next: Id::new(self.id.client, self.end()),
            kind: self.kind,
            right: self.neighbours().1,
        }
    }

    /// Whether it and the block that ends in `tail` could be the two parts of one.
    pub(super) fn carries_on(&self, tail: Tail) -> bool {
        self.follows_on() && tail == Tail { next: self.id, ..self.tail() }
    }

    /// The ids that it names.
    pub(super) fn references(&self) -> impl Iterator<Item = Id> {
        let (first, second) = match self.link {
            Link::Inside { parent: Parent::Nested(parent), .. } => (Some(parent), None),
            _ => self.neighbours(),
        };
        first.into_iter().chain(second)
    }

    /// Drops the content and keeps the ids.
    pub(super) fn erase(&mut self) {
        (self.kind, self.body) = (Kind::Deleted, Cow::default());
    }

    /// The part at and after `clock`, if there is one.
    pub(super) fn starting_at(self, clock: u32) -> Option<Self> {
        let rest = Span { start: clock.max(self.id.clock), ..self.span() };
        if rest == self.span() {
            return Some(self);
        }
        self.parts(Some(rest).filter(|rest| !rest.is_empty())).next()
    }

    /// The parts with these ids, which lie in the block and in order. It reads the body once.
    pub(super) fn parts(self, spans: impl IntoIterator<Item = Span>) -> impl Iterator<Item = Self> {
        let mut cursor = Cursor { clock: self.id.clock, offset: 0 };
        spans.into_iter().map(move |span| {
            let (start, end) =
                (self.seek(&mut cursor, span.start), self.seek(&mut cursor, span.end));
            let (cut_first, cut_last) = (start.clock > span.start, end.clock > span.end);
            let whole = start.offset..end.offset - if cut_last { PAIR_BYTES } else { 0 };
            let body = match self.body {
                Cow::Borrowed(body) if !cut_first && !cut_last => body[whole].into(),
                _ => {
                    let half = |cut| if cut { HALF_PAIR.as_bytes() } else { &[] };
                    [half(cut_first), &self.body[whole], half(cut_last)].concat().into()
                }
            };
            let (id, len) = (Id::new(span.client, span.start), span.end - span.start);
            Self { id, len, link: self.link_at(span.start), kind: self.kind, body }
        })
    }

    /// A copy that does not hold on to the update that it came in.
    pub(super) fn into_owned(self) -> Block<'static> {
        let own = |text: Cow<str>| Cow::Owned(text.into_owned());
        let link = match self.link {
            Link::Nowhere => Link::Nowhere,
            Link::Beside { left, right, keyed } => Link::Beside { left, right, keyed },
            Link::Inside { parent, key } => {
                let parent = match parent {
                    Parent::Root(name) => Parent::Root(own(name)),
                    Parent::Nested(id) => Parent::Nested(id),
                };
                Link::Inside { parent, key: key.map(own) }
            }
        };
        let body = Cow::Owned(self.body.into_owned());
        Block { id: self.id, len: self.len, link, kind: self.kind, body }
    }

    fn link_at(&self, clock: u32) -> Link<'a> {
        let left = || Some(Id::new(self.id.client, clock - 1));
        match &self.link {
            link if clock == self.id.clock => link.clone(),
            Link::Nowhere => Link::Nowhere,
            &Link::Beside { right, keyed, .. } => Link::Beside { left: left(), right, keyed },
            Link::Inside { key, .. } => {
                Link::Beside { left: left(), right: None, keyed: key.is_some() }
            }
        }
    }

    /// Moves `cursor` on to `clock`, or one further if that is inside a surrogate pair.
    fn seek(&self, cursor: &mut Cursor, clock: u32) -> Cursor {
        if clock == self.end() || self.kind == Kind::Deleted {
            return Cursor { clock, offset: self.body.len() };
        }
        let mut reader = Reader::new(&self.body[cursor.offset..]);
        while cursor.clock < clock {
            cursor.clock += match self.kind {
                Kind::Text => skip_character(&mut reader),
                Kind::Json => reader.var_bytes().ok().map(|_| 1),
                _ => value::read(&mut reader, usize::MAX).ok().map(|_| 1),
            }
            .expect("the body has been checked");
        }
        cursor.offset = self.body.len() - reader.rest().len();
        *cursor
    }
}

/// Where in a body the content of a clock starts.
#[derive(Clone, Copy)]
struct Cursor {
    clock: u32,
    offset: usize,
}

/// Passes one character of UTF-8, and returns its length in UTF-16.
fn skip_character(reader: &mut Reader) -> Option<u32> {
    let bytes = reader.rest().first()?.leading_ones().max(1) as usize;
    reader.take(bytes).ok()?;
    Some(if bytes == PAIR_BYTES { 2 } else { 1 })
}
