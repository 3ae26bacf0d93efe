//! What a replica does so that it can be translated to and from others.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use syncmux_bus::Refusal;

use crate::content::{Op, Path, Value};

/// A replica as [content](crate::content). Texts are indexed in UTF-16 units unless it says
/// otherwise. Reading never changes what is stored or sent.
pub(crate) trait Translatable {
    /// Starts to note what imports do, and to write as the peer or actor made from `author`, which
    /// is random. The translator calls it before anything else.
    fn start(&mut self, author: u64);

    /// Whether the whole document is one map, [`Root::whole`], and not a set of named roots.
    fn is_one_map(&self) -> bool {
        false
    }

    /// Whether the texts in [`Self::take_edits`] are indexed in code points.
    fn reports_code_points(&self) -> bool {
        false
    }

    /// The roots that have anything in them.
    fn roots(&mut self, expected: Expected<'_>) -> Vec<Root>;

    /// Whether a root of this name has ever been written to, even if it is empty now.
    fn has_root(&self, _name: &str) -> bool {
        false
    }

    /// The root that would hold a `kind` called `name`, if the name is allowed and nothing of
    /// another kind is in the way.
    fn root_for(&mut self, name: &str, kind: Kind) -> Option<Root>;

    /// All of a root that `roots` or `root_for` gave. One that was never written is empty.
    fn read(&mut self, root: &Root) -> Value;

    /// What the imports since the last call have done, in an order in which each edit fits the
    /// content that the earlier ones leave; `None` if it has lost track. Edits that nobody can see,
    /// as in a deleted container, are left out, and so are the gateway's own.
    fn take_edits(&mut self, expected: Expected<'_>) -> Option<Vec<Edit>>;

    /// Makes edits as the gateway's own. After an error the replica is rebuilt.
    fn apply(&mut self, edits: &[Edit]) -> Result<Applied, Refusal>;

    /// For a document that is one map: adds empty containers that lose to any that a client has
    /// made under the same key, and gives a document that has no history its first change.
    fn seed(&mut self, _roots: &[(&str, Kind)]) -> Result<Vec<Bytes>, Refusal> {
        Ok(Vec::new())
    }
}

/// The kind that a root is known or declared to have, for a CRDT that does not send it.
pub(crate) type Expected<'a> = &'a dyn Fn(&str) -> Option<Kind>;

/// A top-level container. One name may have several, of different kinds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Root {
    pub(crate) name: String,
    pub(crate) kind: Kind,
}

impl Root {
    pub(crate) fn whole() -> Self {
        Self { name: String::new(), kind: Kind::Map }
    }
}

/// The names are those of the config and of the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Text,
    Map,
    #[serde(alias = "array")]
    List,
    MovableList,
    /// It reads as a number, and is empty at zero.
    Counter,
    /// Something that only this CRDT has, by name. Its edits say only that it was touched.
    #[serde(skip)]
    Foreign(Name),
}

/// Spelled out in `Kind`, serde would take it for a string to borrow from the input.
type Name = &'static str;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Edit {
    pub(crate) root: Root,
    pub(crate) path: Path,
    pub(crate) op: Op,
}

/// What came of the gateway's own edits.
#[derive(Debug, Default)]
pub(crate) struct Applied {
    /// What to store and relay. The replica holds it as if it had been imported.
    pub(crate) updates: Vec<Bytes>,
    /// It stopped at an edit that did not fit, or found that one had not done what it should. The
    /// translator then reads it and sends the difference.
    pub(crate) is_astray: bool,
    /// How many edits it had to widen, because they would have cut something that cannot be cut.
    pub(crate) repairs: u64,
}
