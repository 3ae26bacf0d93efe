//! Reads containers of the yrs document as content.

use yrs::{
    Any, Array, BranchID, Map, MapRef, Out, ReadTxn, Text as _, TextRef, branch::BranchPtr,
    types::Attrs,
};

use super::plain::{self, EMBED, SUBDOCUMENT};
use crate::{
    content::{Marks, PLACEHOLDER, Step, Text, Value},
    document::translatable::{Kind, Root},
};

pub(super) const XML: &str = "XML";
pub(super) const MIXTURE: &str = "a mixture of text and list items";

pub(super) fn branch(txn: &impl ReadTxn, root: &str) -> Option<BranchPtr> {
    BranchID::get_root(txn, root)
}

/// A root that has been found to hold this `kind`, or an empty one.
pub(super) fn root(txn: &impl ReadTxn, branch: Option<BranchPtr>, kind: Kind) -> Value {
    match (branch.and_then(|branch| container(branch, kind)), kind) {
        (Some(container), _) => value(txn, &container),
        (None, Kind::Text) => Value::Text(Text::default()),
        (None, Kind::Map) => Value::Map(Default::default()),
        (None, Kind::List | Kind::MovableList) => Value::List(Vec::new()),
        (None, Kind::Counter) => Value::Int(0),
        (None, Kind::Foreign(what)) => Value::Foreign(what),
    }
}

/// A root as one `kind`, whatever its type in yrs. A list must hold no characters: yrs would hang.
pub(super) fn container(root: BranchPtr, kind: Kind) -> Option<Out> {
    match kind {
        Kind::Text => Some(Out::YText(root.into())),
        Kind::Map => Some(Out::YMap(root.into())),
        Kind::List => Some(Out::YArray(root.into())),
        _ => None,
    }
}

/// What lies at `path` in a root that has been found to hold its kind.
pub(super) fn at(txn: &impl ReadTxn, root: &Root, path: &[Step]) -> Option<Out> {
    descend(txn, container(branch(txn, &root.name)?, root.kind)?, path)
}

/// What lies at `path`, if only maps and lists lead there.
pub(super) fn descend(txn: &impl ReadTxn, container: Out, path: &[Step]) -> Option<Out> {
    path.iter().try_fold(container, |container, step| match (container, step) {
        (Out::YMap(map), Step::Key(key)) => map.get(txn, key),
        (Out::YArray(list), &Step::Index(index)) if index < list.len(txn) as usize => {
            list.get(txn, index as u32)
        }
        _ => None,
    })
}

pub(super) fn value(txn: &impl ReadTxn, out: &Out) -> Value {
    match out {
        Out::Any(sealed) => plain::read(sealed),
        Out::YText(text) => self::text(txn, text),
        Out::YArray(list) => Value::List(list.iter(txn).map(|item| value(txn, &item)).collect()),
        Out::YMap(map) => Value::Map(
            entries(txn, map).map(|(key, it)| (key.to_owned(), value(txn, &it))).collect(),
        ),
        Out::YDoc(_) => Value::Foreign(SUBDOCUMENT),
        _ => Value::Foreign(XML),
    }
}

pub(super) fn entries<'a>(
    txn: &'a impl ReadTxn,
    map: &'a MapRef,
) -> impl Iterator<Item = (&'a str, Out)> {
    map.keys(txn).filter_map(|key| Some((key, map.get(txn, key)?)))
}

/// Adds characters or one embedded thing.
pub(super) fn push_piece(text: &mut Text, piece: &Out, formats: Option<&Attrs>) {
    let formats = formats.into_iter().flatten();
    let marks: Marks =
        formats.filter_map(|(name, it)| Some((name.to_string(), plain::read_mark(it)?))).collect();
    if let Out::Any(Any::String(characters)) = piece {
        text.push(characters, &marks);
    } else {
        text.push(PLACEHOLDER, &marks);
        text.embedded = Some(EMBED);
    }
}

/// What is visible in the sequence of a root.
#[derive(Default)]
pub(super) struct Survey {
    characters: bool,
    embeds: bool,
    /// Plain values or subdocuments, which only a list takes.
    items: bool,
    /// Plain values, which a text cannot even show.
    values: bool,
    /// Texts, maps or lists, which a text takes too.
    containers: bool,
}

impl Survey {
    pub(super) fn of(txn: &impl ReadTxn, root: BranchPtr) -> Self {
        let (mut survey, mut shown) = (Self::default(), 0);
        for piece in TextRef::from(root).diff(txn, |_| ()) {
            shown += 1;
            match piece.insert {
                Out::Any(Any::String(characters)) => {
                    survey.characters = true;
                    shown += characters.encode_utf16().count() - 1;
                }
                Out::Any(Any::Array(_)) => survey.items = true,
                Out::Any(_) => survey.embeds = true,
                Out::YText(_) | Out::YMap(_) | Out::YArray(_) => survey.containers = true,
                _ => {}
            }
        }
        survey.values = shown != root.len() as usize;
        survey.items |= survey.values;
        survey
    }

    /// Whether all of it can be read as a `kind`.
    pub(super) fn fits(&self, kind: Kind) -> bool {
        kind == Kind::Text && !self.values || kind == Kind::List && !self.characters
    }

    /// Whether a text is about as likely as a list.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.containers && !(self.characters || self.embeds || self.items)
    }

    /// The kind of a sequence that is not empty.
    pub(super) fn kind(&self, expected: Option<Kind>) -> Kind {
        match self {
            Self { characters: true, values: true, .. } => Kind::Foreign(MIXTURE),
            Self { characters: true, .. } => Kind::Text,
            Self { items: true, .. } => Kind::List,
            Self { embeds: true, .. } => Kind::Text,
            Self { containers: true, .. } if expected == Some(Kind::Text) => Kind::Text,
            Self { containers: true, .. } => Kind::List,
            _ => Kind::Foreign(XML),
        }
    }
}

fn text(txn: &impl ReadTxn, source: &TextRef) -> Value {
    let mut text = Text::default();
    for piece in source.diff(txn, |_| ()) {
        push_piece(&mut text, &piece.insert, piece.attributes.as_deref());
    }
    // Values in a text take up positions, and are not shown.
    if text.len() == source.len(txn) as usize { Value::Text(text) } else { Value::Foreign(MIXTURE) }
}
