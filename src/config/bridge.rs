use serde::Deserialize;

use super::Pattern;

/// A `[[bridge]]` table: rooms in which the protocols meet.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Bridge {
    pub(crate) rooms: Pattern,
    #[serde(default)]
    pub(crate) automerge_presence: PresenceShape,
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
        Self { rooms, automerge_presence: PresenceShape::default() }
    }
}
