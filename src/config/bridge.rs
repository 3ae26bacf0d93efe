use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use syncmux_bus::DocumentKind;

use super::Pattern;
use crate::document::translatable::Kind;

/// A `[[bridge]]` table: rooms in which the protocols meet.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Bridge {
    pub(crate) rooms: Pattern,
    #[serde(default)]
    pub(crate) automerge_presence: PresenceShape,
    #[serde(default)]
    pub(crate) roots: Roots,
    /// Which document to keep in a room that has several with different content.
    pub(crate) prefer: Option<Crdt>,
}

/// The kinds of the roots that every document in these rooms has.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "BTreeMap<String, Kind>")]
pub(crate) struct Roots(pub(crate) BTreeMap<String, Kind>);

/// The kinds of document that are translated. The names are those of the config and of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Crdt {
    Loro,
    Yjs,
    Automerge,
}

/// How Automerge clients put presence into their broadcasts. Each library throws on the other's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PresenceShape {
    /// The `Presence` class and `usePresence`.
    #[default]
    Presence,
    /// `useLocalAwareness` and `useRemoteAwareness`.
    Hooks,
}

impl Bridge {
    pub(crate) fn new(rooms: Pattern) -> Self {
        Self {
            rooms,
            automerge_presence: PresenceShape::default(),
            roots: Roots::default(),
            prefer: None,
        }
    }
}

impl TryFrom<BTreeMap<String, Kind>> for Roots {
    type Error = &'static str;

    fn try_from(roots: BTreeMap<String, Kind>) -> Result<Self, Self::Error> {
        if roots.contains_key("_root") {
            return Err("`_root` holds the top-level scalars, and cannot be declared");
        }
        if roots.values().any(|&kind| kind == Kind::Counter) {
            return Err("a root is declared as text, map, list or movable-list");
        }
        Ok(Self(roots))
    }
}

impl Crdt {
    pub(crate) const ALL: [Self; 3] = [Self::Loro, Self::Yjs, Self::Automerge];

    pub(crate) fn of(kind: DocumentKind) -> Option<Self> {
        Self::ALL.into_iter().find(|crdt| crdt.kind() == kind)
    }

    pub(crate) fn kind(self) -> DocumentKind {
        match self {
            Self::Loro => DocumentKind::Loro,
            Self::Yjs => DocumentKind::Yjs,
            Self::Automerge => DocumentKind::Automerge,
        }
    }
}

impl fmt::Display for Crdt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
