//! The payloads in the streams. They are in users' clusters: a change needs a new format.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use syncmux_bus::wire::{Reader, WireError, Writer};

use super::{api::Api, layout::Subject, random};
use crate::store::{Resource, StoreError};

/// NATS advises against big messages, whatever its `max_payload` allows.
const PART_BYTES: usize = 512 << 10;
const PARTS_AT_ONCE: usize = 4;

const UNREADABLE: StoreError = StoreError::Damaged("a message in JetStream is unreadable");

/// One message of a room's log.
pub(super) struct Record {
    pub(super) kind: Kind,
    /// The sequence of the room's record before it, or 0.
    pub(super) previous: u64,
    pub(super) body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The body has an optional resource, and entries.
    Data = 1,
    /// Like data, and all before it is void.
    Snapshot = 2,
    /// A new host's mark, which makes the old one's next append fail.
    Fence = 3,
    /// All before it is void. It stays, as a fence.
    Deletion = 4,
}

pub(super) enum Body {
    Inline(Bytes),
    Parts { sequences: Vec<u64>, hash: [u8; 32] },
}

/// A key of a table with its value, or a tombstone.
#[derive(Default)]
pub(super) struct Row {
    /// The process that needs no telling of it, or 0.
    pub(super) writer: u64,
    /// Orders the rows that follow a room's log, so that a late write does not undo a later one.
    pub(super) version: u64,
    pub(super) key: Bytes,
    pub(super) value: Option<Bytes>,
    pub(super) note: Option<Bytes>,
}

impl Record {
    /// No two calls give the same bytes, which [`Api::swap`] relies on.
    pub(super) fn encode(&self) -> Bytes {
        let mut bytes = vec![self.kind as u8];
        bytes.extend(random().to_be_bytes());
        bytes.put_var_uint(self.previous);
        self.body.write(&mut bytes);
        bytes.into()
    }

    pub(super) fn decode(payload: &Bytes) -> Result<Self, StoreError> {
        let kinds = [Kind::Data, Kind::Snapshot, Kind::Fence, Kind::Deletion];
        let kind = kinds.into_iter().find(|&kind| payload.first() == Some(&(kind as u8)));
        let kind = kind.ok_or(UNREADABLE)?;
        parse(payload, |reader| {
            let _kind_and_id = reader.take(9)?;
            Ok(Self { kind, previous: reader.var_uint()?, body: Body::read(reader, payload)? })
        })
    }
}

impl Body {
    pub(super) const EMPTY: Self = Self::Inline(Bytes::new());

    /// Stores the parts of `content` beside `subject`, if it is too big for one message.
    pub(super) async fn new(
        api: &Api,
        subject: &Subject,
        content: Bytes,
    ) -> Result<Self, StoreError> {
        match content.len() <= part_bytes(api) {
            true => Ok(Self::Inline(content)),
            false => Self::in_parts(api, subject, content).await,
        }
    }

    pub(super) async fn in_parts(
        api: &Api,
        subject: &Subject,
        content: Bytes,
    ) -> Result<Self, StoreError> {
        let (parts, mut writes) = (subject.parts(), Vec::new());
        for part in content.chunks(part_bytes(api)) {
            writes.push(api.publish(&parts, content.slice_ref(part)));
        }
        let sequences: Vec<u64> =
            stream::iter(writes).buffered(PARTS_AT_ONCE).try_collect().await?;
        Ok(Self::Parts { sequences, hash: blake3::hash(&content).into() })
    }

    /// `None` if a part is gone.
    pub(super) async fn fetch(
        &self,
        api: &Api,
        subject: &Subject,
    ) -> Result<Option<Bytes>, StoreError> {
        let (sequences, hash) = match self {
            Self::Inline(content) => return Ok(Some(content.clone())),
            Self::Parts { sequences, hash } => (sequences, hash),
        };
        let (mut reads, mut content) = (Vec::new(), Vec::new());
        for &sequence in sequences {
            reads.push(api.at(subject, sequence));
        }
        let mut parts = stream::iter(reads).buffered(PARTS_AT_ONCE);
        while let Some(part) = parts.next().await {
            let Some(part) = part? else { return Ok(None) };
            content.extend_from_slice(&part.payload);
        }
        match blake3::hash(&content).as_bytes() == hash {
            true => Ok(Some(content.into())),
            false => Err(StoreError::Damaged("its parts do not match their hash")),
        }
    }

    pub(super) fn first_part(&self) -> Option<u64> {
        match self {
            Self::Inline(_) => None,
            Self::Parts { sequences, .. } => sequences.iter().copied().min(),
        }
    }

    fn write(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Inline(content) => {
                bytes.push(0);
                bytes.put_var_bytes(content);
            }
            Self::Parts { sequences, hash } => {
                bytes.push(1);
                bytes.put_var_uint(sequences.len() as u64);
                sequences.iter().for_each(|&sequence| bytes.put_var_uint(sequence));
                bytes.extend_from_slice(hash);
            }
        }
    }

    fn read(reader: &mut Reader<'_>, payload: &Bytes) -> Result<Self, WireError> {
        if reader.byte()? == 0 {
            return Ok(Self::Inline(payload.slice_ref(reader.var_bytes()?)));
        }
        let count = reader.count()?;
        let sequences = (0..count).map(|_| reader.var_uint()).collect::<Result<_, _>>()?;
        Ok(Self::Parts { sequences, hash: reader.array()? })
    }
}

impl Row {
    pub(super) fn encode(&self) -> Bytes {
        let mut bytes = self.writer.to_be_bytes().to_vec();
        bytes.put_var_uint(self.version);
        bytes.put_var_bytes(&self.key);
        write_optional(&mut bytes, self.value.as_ref());
        write_optional(&mut bytes, self.note.as_ref());
        bytes.into()
    }

    pub(super) fn decode(payload: &Bytes) -> Result<Self, StoreError> {
        parse(payload, |reader| {
            Ok(Self {
                writer: u64::from_be_bytes(reader.array()?),
                version: reader.var_uint()?,
                key: payload.slice_ref(reader.var_bytes()?),
                value: read_optional(reader, payload)?,
                note: read_optional(reader, payload)?,
            })
        })
    }
}

/// The content of a record's body, from encoded entries.
pub(super) fn encode_content(resource: Option<&Resource>, entries: &[u8]) -> Bytes {
    let mut bytes = Vec::with_capacity(entries.len() + 2);
    write_optional(&mut bytes, resource.map(|resource| &resource.record));
    write_optional(&mut bytes, resource.and_then(|resource| resource.note.as_ref()));
    bytes.extend_from_slice(entries);
    bytes.into()
}

pub(super) fn decode_content(content: &Bytes) -> Result<(Option<Resource>, Bytes), StoreError> {
    parse(content, |reader| {
        let (record, note) = (read_optional(reader, content)?, read_optional(reader, content)?);
        Ok((record.map(|record| Resource { record, note }), content.slice_ref(reader.rest())))
    })
}

pub(super) fn encode_blob(key: &[u8], body: &Body) -> Bytes {
    let mut bytes = Vec::new();
    bytes.put_var_bytes(key);
    body.write(&mut bytes);
    bytes.into()
}

pub(super) fn decode_blob(payload: &Bytes) -> Result<(Bytes, Body), StoreError> {
    parse(payload, |reader| {
        Ok((payload.slice_ref(reader.var_bytes()?), Body::read(reader, payload)?))
    })
}

/// Half, since a message is read back in base64.
fn part_bytes(api: &Api) -> usize {
    (api.client.max_payload() / 2).clamp(1, PART_BYTES)
}

fn parse<T>(
    payload: &[u8],
    read: impl FnOnce(&mut Reader<'_>) -> Result<T, WireError>,
) -> Result<T, StoreError> {
    read(&mut Reader::new(payload)).map_err(|_| UNREADABLE)
}

fn write_optional(bytes: &mut Vec<u8>, value: Option<&Bytes>) {
    bytes.push(value.is_some().into());
    if let Some(value) = value {
        bytes.put_var_bytes(value);
    }
}

fn read_optional(reader: &mut Reader<'_>, payload: &Bytes) -> Result<Option<Bytes>, WireError> {
    match reader.byte()? {
        0 => Ok(None),
        _ => Ok(Some(payload.slice_ref(reader.var_bytes()?))),
    }
}
