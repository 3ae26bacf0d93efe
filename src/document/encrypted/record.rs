//! Containers of encrypted records, and the plaintext header of each record.

use bytes::Bytes;
use syncmux_bus::{
    Refusal,
    wire::{Reader, Writer},
};

/// The spec's limit on a peer id and on a key id.
const MAX_ID_BYTES: usize = 64;
const IV_BYTES: usize = 12;
/// AES-GCM ends every ciphertext with a tag of this size.
const TAG_BYTES: usize = 16;

const SPAN: u8 = 0x00;
const SNAPSHOT: u8 = 0x01;

/// One record. The header is authenticated with the ciphertext, so `bytes` must never change.
pub(super) struct Record<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) content: Content<'a>,
    pub(super) key_id: &'a str,
}

/// What the header says that the ciphertext holds.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Content<'a> {
    /// The operations of `peer` from `start` up to, but not including, `end`.
    Span { peer: &'a [u8], start: u64, end: u64 },
    /// A document at this version. Some clients leave the version empty.
    Snapshot(Vec<(&'a [u8], u64)>),
}

impl<'a> Record<'a> {
    /// The records of a container.
    pub(super) fn unpack(container: &'a [u8]) -> Result<Vec<Self>, Refusal> {
        let mut reader = Reader::new(container);
        let records = (0..reader.count()?).map(|_| Self::read(reader.var_bytes()?));
        let records = records.collect::<Result<_, _>>()?;
        reader.finish()?;
        Ok(records)
    }

    fn read(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let mut reader = Reader::new(bytes);
        let content = match reader.byte()? {
            SPAN => {
                let (peer, start, end) =
                    (peer(&mut reader)?, reader.var_uint()?, reader.var_uint()?);
                if end <= start {
                    return Err(Refusal::invalid("a span must end after it starts"));
                }
                Content::Span { peer, start, end }
            }
            SNAPSHOT => {
                let entries =
                    (0..reader.count()?).map(|_| Ok((peer(&mut reader)?, reader.var_uint()?)));
                Content::Snapshot(entries.collect::<Result<_, Refusal>>()?)
            }
            kind => return Err(Refusal::invalid(format_args!("record kind {kind} is unknown"))),
        };
        let key_id = reader.var_str()?;
        check_id("key", key_id.as_bytes())?;
        if reader.var_bytes()?.len() != IV_BYTES {
            return Err(Refusal::invalid(format_args!("an IV must have {IV_BYTES} bytes")));
        }
        if reader.var_bytes()?.len() < TAG_BYTES {
            return Err(Refusal::invalid("a ciphertext is shorter than its tag"));
        }
        reader.finish()?;
        Ok(Self { bytes, content, key_id })
    }
}

/// A container of these records.
pub(super) fn pack(records: &[&[u8]]) -> Bytes {
    let mut container = Vec::new();
    container.put_var_uint(records.len() as u64);
    records.iter().for_each(|record| container.put_var_bytes(record));
    container.into()
}

fn peer<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Refusal> {
    check_id("peer", reader.var_bytes()?)
}

fn check_id<'a>(of: &str, id: &'a [u8]) -> Result<&'a [u8], Refusal> {
    if id.len() > MAX_ID_BYTES {
        return Err(Refusal::invalid(format_args!("a {of} id has over {MAX_ID_BYTES} bytes")));
    }
    Ok(id)
}
