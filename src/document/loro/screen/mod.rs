//! Reads an update before the library does, and refuses what would make that overflow the stack,
//! allocate for a claimed length, or panic.

mod block;
mod columns;
mod state;
mod table;
mod values;

use bytes::Bytes;
use loro::{ContainerID, IdSpan, VersionVector};
use syncmux_bus::{Cause, Refusal};

pub(super) use self::{block::STRING, columns::lone_table};
use super::{
    envelope::{self, Envelope},
    nesting::{Link, too_deep},
};
use crate::document::Limits;

/// What an operation, a value or a row counts as once it is decoded. Run-length encoding lets a few
/// bytes claim a billion of them.
const ITEM_BYTES: usize = 16;

/// The size of the key under which a snapshot keeps a block: a peer and a counter.
const BLOCK_KEY_BYTES: usize = 12;

/// An update that the library may see.
#[derive(Clone, Default)]
pub(super) struct Update {
    pub(super) bytes: Bytes,
    /// The operations of each block.
    pub(super) spans: Vec<IdSpan>,
    /// Where each peer's changes end.
    pub(super) ends: VersionVector,
    /// What its changes depend on, inside it or not.
    pub(super) needs: VersionVector,
    /// The containers that it makes.
    pub(super) links: Vec<Link>,
    /// The containers that it takes to exist, each with its tree if it stands for a node.
    pub(super) uses: Vec<(ContainerID, Option<ContainerID>)>,
    /// Its size in bytes, encoded or decoded, whichever is more.
    pub(super) weight: usize,
    /// Whether it is a snapshot, which only an empty document can take.
    pub(super) is_snapshot: bool,
    /// Whether it is the history of a shallow snapshot. That must not wait: its sender cannot
    /// supply what came before, and the state that stood for it has been dropped.
    pub(super) must_apply: bool,
}

impl Update {
    /// Screens what a peer has sent to a document at `version`.
    ///
    /// Nothing ties a snapshot's state to its history, so only the history is passed on. The one
    /// exception is the state that a shallow snapshot starts from, if it `may_found` the document.
    pub(super) fn from_peer(
        bytes: &Bytes,
        version: &VersionVector,
        may_found: bool,
        limits: Limits,
    ) -> Result<Self, Refusal> {
        let mut screen = Screen::new(limits);
        let (history, base) = match Envelope::open(bytes)? {
            Envelope::Update(blocks) => return screen.update(bytes, &blocks),
            Envelope::Snapshot { history, base } => (history, base),
        };
        if may_found && !base.is_empty() {
            return screen.snapshot(envelope::snapshot(history, base), history, base);
        }
        let mut blocks = Vec::new();
        for block in screen.history(history)? {
            if !version.includes_id(screen.block(&block)?) {
                blocks.push(block);
            }
        }
        Ok(Self { must_apply: !base.is_empty(), ..screen.finish(envelope::update(&blocks)) })
    }

    /// Reads what we have stored, which no limit binds.
    pub(super) fn from_store(bytes: &Bytes) -> Result<Self, Refusal> {
        let screen = Screen::new(super::UNLIMITED);
        match Envelope::open(bytes)? {
            Envelope::Update(blocks) => screen.update(bytes, &blocks),
            Envelope::Snapshot { history, base } => screen.snapshot(bytes.clone(), history, base),
        }
    }
}

/// One pass over an update. The submodules each read one part of the format.
struct Screen {
    limits: Limits,
    /// Bytes that were sent, or that came out of decompression.
    unpacked: usize,
    /// Bytes that decoding those will take.
    decoded: usize,
    found: Update,
}

impl Screen {
    fn new(limits: Limits) -> Self {
        Self { limits, unpacked: 0, decoded: 0, found: Update::default() }
    }

    fn update(mut self, bytes: &Bytes, blocks: &[&[u8]]) -> Result<Update, Refusal> {
        self.unpack(bytes.len())?;
        for block in blocks {
            self.block(block)?;
        }
        Ok(self.finish(bytes.clone()))
    }

    fn snapshot(mut self, bytes: Bytes, history: &[u8], base: &[u8]) -> Result<Update, Refusal> {
        for block in self.history(history)? {
            self.block(&block)?;
        }
        for (key, state) in self.table(base)? {
            self.state(&key, &state)?;
        }
        Ok(Update { is_snapshot: true, ..self.finish(bytes) })
    }

    fn history(&mut self, table: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        let blocks = self.table(table)?.into_iter().filter(|(key, _)| key.len() == BLOCK_KEY_BYTES);
        Ok(blocks.map(|(_, block)| block).collect())
    }

    fn finish(self, bytes: Bytes) -> Update {
        Update { weight: self.decoded.max(bytes.len()), bytes, ..self.found }
    }

    /// The name of a mergeable container spells out its ancestors.
    fn link_by_name(&mut self, container: &ContainerID) -> Result<(), Refusal> {
        let mut child = container.clone();
        let mut depth = 0;
        while let Some((parent, ..)) = child.parse_mergeable() {
            depth += 1;
            if depth > self.limits.nesting {
                return Err(too_deep("containers", self.limits.nesting));
            }
            self.decode(child.name().len())?;
            self.found.links.push((child, parent.clone()));
            child = parent;
        }
        Ok(())
    }

    fn unpack(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.unpacked = self.unpacked.saturating_add(bytes);
        self.check_size(self.unpacked)
    }

    fn decode(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.decoded = self.decoded.saturating_add(bytes);
        self.check_size(self.decoded)
    }

    fn decode_items(&mut self, count: usize) -> Result<(), Refusal> {
        self.decode(count.saturating_mul(ITEM_BYTES))
    }

    fn check_size(&self, size: usize) -> Result<(), Refusal> {
        let limit = self.limits.update_size;
        if size > limit {
            let detail =
                format_args!("once decoded, the update passes update_size ({limit} bytes)");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(())
    }
}

/// Refuses the update unless a rule of the format holds.
fn require(holds: bool, fault: &str) -> Result<(), Refusal> {
    holds.then_some(()).ok_or_else(|| Refusal::invalid(fault))
}

/// The entry of a block's table that an index names.
fn entry<T>(table: &[T], index: impl TryInto<usize>) -> Result<&T, Refusal> {
    let entry = index.try_into().ok().and_then(|index| table.get(index));
    entry.ok_or_else(|| Refusal::invalid("an index is out of range"))
}
