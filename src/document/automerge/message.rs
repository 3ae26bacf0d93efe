//! Reads a message of Automerge's sync protocol without copying its changes.

use automerge::{
    ChangeHash,
    sync::{BloomFilter, Have, MessageFlags},
};
use bytes::Bytes;
use syncmux_bus::{Refusal, wire::Reader};

use super::{chunk::read_hashes, ledger::too_many};

/// Every change is tested against every filter. Real messages have one at most.
const MAX_FILTERS: usize = 8;

/// The library allocates and loops by this number for each test. Real filters use 7.
const MAX_PROBES: u64 = 32;

/// The library's sums of bit positions must fit in 32 bits. This covers 100 million changes.
const MAX_FILTER_BYTES: usize = 1 << 27;

/// Each becomes an update of its own. Only old clients send more than one, one for each change.
const MAX_UPDATES: usize = 1 << 20;

/// What a member says of itself.
#[derive(Hash)]
pub(super) struct Status {
    pub(super) heads: Vec<ChangeHash>,
    pub(super) need: Vec<ChangeHash>,
    pub(super) have: Vec<Have>,
    pub(super) flags: Option<MessageFlags>,
    pub(super) has_changes: bool,
}

impl Status {
    pub(super) fn has_flag(&self, flag: u8) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }
}

/// Where a message's sender stands. Hashes are end to end, as in a version.
pub(crate) struct Standing {
    pub(crate) heads: Bytes,
    /// The latest that it knows both sides to have.
    pub(crate) shared: Bytes,
    pub(crate) has_changes: bool,
    /// It takes no changes.
    pub(crate) is_read_only: bool,
}

pub(crate) fn standing(message: &Bytes) -> Option<Standing> {
    let (status, _) = read(message).ok()?;
    let join = |hashes: &[ChangeHash]| hashes.iter().flat_map(|hash| hash.0).collect();
    Some(Standing {
        heads: join(&status.heads),
        shared: status.have.first().map(|have| join(&have.last_sync)).unwrap_or_default(),
        has_changes: status.has_changes,
        is_read_only: status.has_flag(MessageFlags::READ_ONLY),
    })
}

/// Splits a message into its sender's status and its updates.
pub(super) fn read(message: &Bytes) -> Result<(Status, Vec<Bytes>), Refusal> {
    read_parts(message)
        .map_err(|fault| Refusal::new(fault.cause, format!("bad sync message: {}", fault.detail)))
}

fn read_parts(message: &Bytes) -> Result<(Status, Vec<Bytes>), Refusal> {
    let reader = &mut Reader::new(message);
    if !matches!(reader.byte()?, 0x42 | 0x43) {
        return Err(Refusal::invalid("it has an unknown type"));
    }
    let (heads, need) = (read_set(reader)?, read_set(reader)?);
    let have = (0..count(reader, MAX_FILTERS, "Bloom filters")?)
        .map(|_| Ok(Have { last_sync: read_set(reader)?, bloom: filter(reader.var_bytes()?)? }))
        .collect::<Result<_, Refusal>>()?;
    let updates = (0..count(reader, MAX_UPDATES, "updates")?)
        .map(|_| Ok(message.slice_ref(reader.var_bytes()?)))
        .collect::<Result<Vec<_>, Refusal>>()?;
    // Old clients end here, and newer ones may add more after the flags.
    let flags = (!reader.rest().is_empty()).then(|| reader.var_bytes().map(flags)).transpose()?;
    Ok((Status { heads, need, have, flags, has_changes: !updates.is_empty() }, updates))
}

fn count(reader: &mut Reader<'_>, limit: usize, what: &str) -> Result<usize, Refusal> {
    Some(reader.count()?).filter(|&count| count <= limit).ok_or_else(|| too_many(limit, what))
}

/// The library assumes that hashes are sorted and distinct.
fn read_set(reader: &mut Reader<'_>) -> Result<Vec<ChangeHash>, Refusal> {
    let mut hashes = read_hashes(reader)?;
    hashes.sort_unstable();
    hashes.dedup();
    Ok(hashes)
}

fn filter(bytes: &[u8]) -> Result<BloomFilter, Refusal> {
    if !bytes.is_empty() {
        let mut header = Reader::new(bytes);
        let (entries, bits, probes) = (header.var_uint()?, header.var_uint()?, header.var_uint()?);
        if (entries > 0 && bits == 0) || probes > MAX_PROBES || bytes.len() > MAX_FILTER_BYTES {
            let detail = format!("a Bloom filter has {bits} bits an entry and {probes} probes");
            return Err(Refusal::invalid(detail));
        }
    }
    BloomFilter::try_from(bytes).map_err(|_| Refusal::invalid("a Bloom filter is malformed"))
}

/// A byte with the top bit holds flags. The others name formats, which any flags imply.
fn flags(bytes: &[u8]) -> MessageFlags {
    let mut flags = MessageFlags::new();
    bytes.iter().filter(|&byte| byte & 0x80 != 0).for_each(|byte| flags.set(byte & 0x7f));
    flags
}
