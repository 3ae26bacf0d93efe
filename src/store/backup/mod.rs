//! The backup file, which knows nothing of the storage engine. `docs/storage.md` describes it.

#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

use bytes::Bytes;
use syncmux_bus::{
    RoomName,
    wire::{self, Writer as _},
};

use super::{Entry, Table, read_name, record};

pub(crate) const MAGIC: &[u8; 15] = b"syncmux backup\n";
const VERSION: u8 = 1;

/// These tags are in users' files. Add to them; never change one.
const END: u8 = 0;
const ROOM: u8 = 1;
const LEFT_OUT: u8 = 2;
pub(super) const TABLES: [(u8, Table); 5] = [
    (3, Table::Resources),
    (4, Table::Holders),
    (5, Table::Blobs),
    (6, Table::Aliases),
    (7, Table::Routes),
];

/// Against accidents, which is all that a hash without a key can be for.
const CHECK_BYTES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Item {
    Room {
        name: RoomName,
        snapshot: Vec<Entry>,
        tail: Vec<Entry>,
    },
    /// A damaged room, which must not keep all the others from being backed up.
    LeftOut {
        name: RoomName,
        cause: String,
    },
    Pair {
        table: Table,
        key: Vec<u8>,
        value: Bytes,
    },
}

pub(super) struct Writer<W> {
    output: W,
    hasher: blake3::Hasher,
}

/// Hands out only items that have been checked, and ends only where the backup does.
pub(crate) struct Reader<R> {
    input: R,
    hasher: blake3::Hasher,
    summary: Summary,
}

/// What has been read.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub(crate) bytes: u64,
    pub(crate) rooms: usize,
    pub(crate) blobs: usize,
    pub(crate) left_out: Vec<(RoomName, String)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("it is not a syncmux backup")]
    NotABackup,
    #[error("it has version {0}, and this build reads version {VERSION}; use a newer syncmux")]
    Version(u8),
    #[error("it is cut short after {0} bytes")]
    Cut(u64),
    #[error("it is damaged before byte {0}: {1}")]
    Damaged(u64, &'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl<W: Write> Writer<W> {
    pub(super) fn new(output: W) -> io::Result<Self> {
        let mut writer = Self { output, hasher: blake3::Hasher::new() };
        writer.put(MAGIC)?;
        writer.put(&[VERSION])?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Room { name, snapshot, tail } => {
                let mut value = Vec::new();
                value.put_var_bytes(&record::encode(snapshot));
                value.extend(record::encode(tail));
                self.frame(ROOM, name.as_str().as_bytes(), &value)
            }
            Item::LeftOut { name, cause } => {
                self.frame(LEFT_OUT, name.as_str().as_bytes(), cause.as_bytes())
            }
            Item::Pair { table, key, value } => {
                let tag = TABLES.iter().find(|(_, known)| known == table);
                self.frame(tag.expect("every table has a tag").0, key, value)
            }
        }
    }

    pub(super) fn finish(mut self) -> io::Result<W> {
        self.frame(END, &[], &[])?;
        self.output.flush()?;
        Ok(self.output)
    }

    /// The lengths have a check of their own, so that damage to one is not taken for a cut.
    fn frame(&mut self, tag: u8, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.put(&[tag])?;
        self.put(&u16::try_from(key.len()).map_err(io::Error::other)?.to_be_bytes())?;
        self.put(&(value.len() as u64).to_be_bytes())?;
        self.put(&check(&self.hasher))?;
        self.put(key)?;
        self.put(value)?;
        self.put(&check(&self.hasher))
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.output.write_all(bytes)
    }
}

impl Writer<Vec<u8>> {
    /// What has been written since the last call.
    pub(super) fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(input: R) -> Result<Self, ReadError> {
        let mut reader = Self { input, hasher: blake3::Hasher::new(), summary: Summary::default() };
        for &expected in MAGIC {
            if reader.array()? != [expected] {
                return Err(ReadError::NotABackup);
            }
        }
        match reader.array()? {
            [VERSION] => Ok(reader),
            [other] => Err(ReadError::Version(other)),
        }
    }

    /// The next item, or `None` at the end of a backup that is whole.
    pub(crate) fn read(&mut self) -> Result<Option<Item>, ReadError> {
        let [tag] = self.array()?;
        let key_length = u16::from_be_bytes(self.array()?);
        let value_length = u64::from_be_bytes(self.array()?);
        self.verify()?;
        let (key, value) = (self.take(key_length.into())?, self.take(value_length)?);
        self.verify()?;
        if tag == END {
            return match self.input.read(&mut [0])? {
                0 => Ok(None),
                _ => Err(ReadError::Damaged(self.summary.bytes + 1, "more follows its end")),
            };
        }
        let unreadable = ReadError::Damaged(self.summary.bytes, "an item is unreadable");
        let item = decode(tag, key, value).ok_or(unreadable)?;
        match &item {
            Item::Room { .. } => self.summary.rooms += 1,
            Item::LeftOut { name, cause } => {
                self.summary.left_out.push((name.clone(), cause.clone()));
            }
            Item::Pair { table, .. } => self.summary.blobs += usize::from(*table == Table::Blobs),
        }
        Ok(Some(item))
    }

    pub(crate) fn into_summary(self) -> Summary {
        self.summary
    }

    fn verify(&mut self) -> Result<(), ReadError> {
        if check(&self.hasher) == self.array()? {
            return Ok(());
        }
        Err(ReadError::Damaged(self.summary.bytes, "a checksum does not match"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], ReadError> {
        Ok(self.take(N as u64)?.try_into().expect("that many were taken"))
    }

    /// Memory grows with what is really there, not with what `length` claims.
    fn take(&mut self, length: u64) -> Result<Vec<u8>, ReadError> {
        let mut bytes = Vec::new();
        let count = self.input.by_ref().take(length).read_to_end(&mut bytes)? as u64;
        self.hasher.update(&bytes);
        self.summary.bytes += count;
        if count < length { Err(ReadError::Cut(self.summary.bytes)) } else { Ok(bytes) }
    }
}

/// Covers all that came before, so it also notices items that are missing or out of order.
fn check(hasher: &blake3::Hasher) -> [u8; CHECK_BYTES] {
    *hasher.finalize().as_bytes().first_chunk().expect("a hash is longer")
}

fn decode(tag: u8, key: Vec<u8>, value: Vec<u8>) -> Option<Item> {
    let name = || read_name(&key);
    match tag {
        ROOM => {
            let mut reader = wire::Reader::new(&value);
            let snapshot = record::decode(reader.var_bytes().ok()?).ok()?;
            Some(Item::Room { name: name()?, snapshot, tail: record::decode(reader.rest()).ok()? })
        }
        LEFT_OUT => Some(Item::LeftOut { name: name()?, cause: String::from_utf8(value).ok()? }),
        _ => {
            let &(_, table) = TABLES.iter().find(|(known, _)| *known == tag)?;
            (!key.is_empty()).then(|| Item::Pair { table, key, value: value.into() })
        }
    }
}
