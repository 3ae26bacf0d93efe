//! The outer layer of Loro's binary format: a checksum, then blocks of changes or a snapshot.

use bytes::{BufMut, Bytes};
use syncmux_bus::{
    Refusal,
    wire::{Reader, WireError, Writer},
};
use xxhash_rust::xxh32::xxh32;

/// The magic, and the unused part of the checksum's field.
const PREFIX: [u8; 16] = *b"loro\0\0\0\0\0\0\0\0\0\0\0\0";
const CHECKSUM_SEED: u32 = u32::from_le_bytes(*b"LORO");

pub(super) const SNAPSHOT: u16 = 3;
pub(super) const UPDATE: u16 = 4;

/// In place of a snapshot's latest state, this makes the library work it out from the history.
const NO_STATE: &[u8] = b"E";

/// An update or a snapshot, whose checksum is right.
pub(super) enum Envelope<'a> {
    /// Blocks, each a run of one peer's changes.
    Update(Vec<&'a [u8]>),
    /// Two key-value tables. The second is empty unless the snapshot is shallow; then it is the
    /// state at which the history starts.
    Snapshot { history: &'a [u8], base: &'a [u8] },
}

impl<'a> Envelope<'a> {
    pub(super) fn open(bytes: &'a [u8]) -> Result<Self, Refusal> {
        if !bytes.starts_with(b"loro") {
            return Err(Refusal::invalid("the update is not in Loro's format"));
        }
        let mut reader = Reader::new(bytes);
        reader.take(PREFIX.len())?;
        let checksum = u32::from_le_bytes(reader.array()?);
        let is_intact = checksum == xxh32(reader.rest(), CHECKSUM_SEED);
        match u16::from_be_bytes(reader.array()?) {
            UPDATE | SNAPSHOT if !is_intact => Err(Refusal::invalid("the checksum is wrong")),
            UPDATE => {
                let mut blocks = Vec::new();
                while !reader.rest().is_empty() {
                    blocks.push(reader.var_bytes()?);
                }
                Ok(Self::Update(blocks))
            }
            SNAPSHOT => {
                let history = section(&mut reader)?;
                let _latest_state = section(&mut reader)?;
                let base = section(&mut reader)?;
                reader.finish()?;
                Ok(Self::Snapshot { history, base })
            }
            mode => Err(Refusal::invalid(format_args!("Loro encoding {mode} is not supported"))),
        }
    }
}

/// An update of these blocks.
pub(super) fn update(blocks: &[impl AsRef<[u8]>]) -> Bytes {
    seal(UPDATE, |body| blocks.iter().for_each(|block| body.put_var_bytes(block.as_ref())))
}

/// One update with the blocks of all of these, which have been screened.
pub(super) fn join<'a>(updates: impl Iterator<Item = &'a [u8]>) -> Bytes {
    const HEADER_BYTES: usize = PREFIX.len() + size_of::<u32>() + size_of::<u16>();
    seal(UPDATE, |body| updates.for_each(|update| body.put_slice(&update[HEADER_BYTES..])))
}

/// A snapshot without its latest state.
pub(super) fn snapshot(history: &[u8], base: &[u8]) -> Bytes {
    seal(SNAPSHOT, |body| {
        for section in [history, NO_STATE, base] {
            body.put_u32_le(section.len() as u32);
            body.put_slice(section);
        }
    })
}

pub(super) fn seal(mode: u16, write_body: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut bytes = PREFIX.to_vec();
    bytes.put_u32(0);
    let checked_from = bytes.len();
    bytes.put_u16(mode);
    write_body(&mut bytes);
    let checksum = xxh32(&bytes[checked_from..], CHECKSUM_SEED);
    bytes[PREFIX.len()..checked_from].copy_from_slice(&checksum.to_le_bytes());
    bytes.into()
}

fn section<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], WireError> {
    let length = u32::from_le_bytes(reader.array()?);
    reader.take(length as usize)
}
