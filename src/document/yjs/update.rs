//! Updates and state vectors, and how they are written in format v1.

use std::{cmp::Reverse, collections::BTreeMap};

use bytes::BufMut;
use syncmux_bus::wire::Writer;

use super::{
    block::{Block, Kind, Link, Parent},
    ids::{Client, Id, IdSet, Span},
};

/// The first byte of a block: one of these two, or its [`Kind`] with the flags below.
pub(super) const COLLECTED: u8 = 0;
pub(super) const SKIP: u8 = 10;

pub(super) const HAS_LEFT: u8 = 0x80;
pub(super) const HAS_RIGHT: u8 = 0x40;
pub(super) const HAS_KEY: u8 = 0x20;

/// A state vector: the next clock of each client.
pub(super) type Version = BTreeMap<Client, u32>;

#[derive(Debug, Default)]
pub(super) struct Update<'a> {
    pub(super) blocks: Vec<Block<'a>>,
    pub(super) deletions: IdSet,
}

/// Who will read an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dialect {
    Yjs,
    /// yrs reads one more [`Kind::Json`] value than the count says.
    Yrs,
}

impl Update<'_> {
    pub(super) fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.deletions.spans().len() == 0
    }

    /// Writes it as Yjs would, highest client first. The blocks must not overlap.
    pub(super) fn encode(mut self, dialect: Dialect) -> Vec<u8> {
        self.blocks.sort_by_key(|block| (Reverse(block.id.client), block.id.clock));
        let mut out = Vec::with_capacity(self.blocks.iter().map(|it| it.body.len() + 32).sum());

        let clients = self.blocks.chunk_by(|a, b| a.id.client == b.id.client);
        out.put_var_uint(clients.clone().count() as u64);
        clients.for_each(|blocks| put_blocks(&mut out, blocks, dialect));

        let spans: Vec<Span> = self.deletions.spans().collect();
        let clients = spans.chunk_by(|a, b| a.client == b.client);
        out.put_var_uint(clients.clone().count() as u64);
        for spans in clients.rev() {
            out.put_var_uint(spans[0].client);
            out.put_var_uint(spans.len() as u64);
            for span in spans {
                out.put_var_uint(span.start.into());
                out.put_var_uint((span.end - span.start).into());
            }
        }
        out
    }

    /// A hash that is the same for updates that differ only in where their blocks are cut.
    pub(super) fn fingerprint(mut self) -> blake3::Hash {
        self.blocks.sort_by_key(|block| block.id);
        let (mut hasher, mut previous) = (blake3::Hasher::new(), None);
        for block in self.blocks.drain(..).filter(|block| block.kind != Kind::Deleted) {
            if !previous.is_some_and(|tail| block.carries_on(tail)) {
                let mut header = Vec::new();
                put_id(&mut header, block.id);
                put_header(&mut header, &block);
                hasher.update(&header);
            }
            hasher.update(&block.body);
            previous = Some(block.tail());
        }
        hasher.update(&self.encode(Dialect::Yjs)).finalize()
    }
}

/// Writes a state vector from each client's next id.
pub(super) fn encode_version(ids: impl ExactSizeIterator<Item = Id>) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_var_uint(ids.len() as u64);
    ids.for_each(|id| put_id(&mut out, id));
    out
}

/// Writes one client's blocks, with a skip for each gap between them.
fn put_blocks(out: &mut Vec<u8>, blocks: &[Block], dialect: Dialect) {
    let gaps = blocks.windows(2).filter(|pair| pair[0].end() < pair[1].id.clock).count();
    out.put_var_uint((blocks.len() + gaps) as u64);
    put_id(out, blocks[0].id);
    let mut clock = blocks[0].id.clock;
    for block in blocks {
        if clock < block.id.clock {
            out.put_u8(SKIP);
            out.put_var_uint((block.id.clock - clock).into());
        }
        put_header(out, block);
        match block.kind {
            Kind::Json if dialect == Dialect::Yrs => out.put_var_uint((block.len - 1).into()),
            Kind::Deleted | Kind::Json | Kind::Values => out.put_var_uint(block.len.into()),
            Kind::Text => out.put_var_uint(block.body.len() as u64),
            _ => {}
        }
        out.put_slice(&block.body);
        clock = block.end();
    }
}

fn put_header(out: &mut Vec<u8>, block: &Block) {
    let flag = |set: bool, bit: u8| if set { bit } else { 0 };
    let kind = block.kind as u8;
    match &block.link {
        Link::Nowhere => out.put_u8(COLLECTED),
        Link::Beside { left, right, keyed } => {
            let sides = flag(left.is_some(), HAS_LEFT) | flag(right.is_some(), HAS_RIGHT);
            out.put_u8(kind | sides | flag(*keyed, HAS_KEY));
            left.iter().chain(right).for_each(|&id| put_id(out, id));
        }
        Link::Inside { parent, key } => {
            out.put_u8(kind | flag(key.is_some(), HAS_KEY));
            out.put_u8(matches!(parent, Parent::Root(_)).into());
            match parent {
                Parent::Root(name) => out.put_var_bytes(name.as_bytes()),
                Parent::Nested(id) => put_id(out, *id),
            }
            key.iter().for_each(|key| out.put_var_bytes(key.as_bytes()));
        }
    }
}

fn put_id(out: &mut Vec<u8>, id: Id) {
    out.put_var_uint(id.client);
    out.put_var_uint(id.clock.into());
}
