//! The protocol's messages, in both directions.

mod codes;
#[cfg(test)]
mod tests;

use bytes::{BufMut, Bytes};
use syncmux_bus::{
    Frame, Permission, RoomName,
    wire::{Reader, WireError, Writer},
};

pub(crate) use self::codes::{AckStatus, JoinErrorCode, RoomErrorCode};

/// The keepalive, which has no envelope.
pub(crate) const PING: &[u8] = b"ping";
pub(crate) const PONG: &[u8] = b"pong";

/// The protocol's ceiling on an encoded message.
pub(crate) const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// The protocol's ceiling on a room id.
pub(crate) const MAX_ROOM_BYTES: usize = 128;

/// The four bytes that say what a room holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Magic(pub(crate) [u8; 4]);

impl Magic {
    pub(crate) const LORO: Self = Self(*b"%LOR");
    pub(crate) const ENCRYPTED: Self = Self(*b"%ELO");
    pub(crate) const EPHEMERAL: Self = Self(*b"%EPH");
    pub(crate) const PERSISTED: Self = Self(*b"%EPS");
    pub(crate) const YJS: Self = Self(*b"%YJS");
    pub(crate) const AWARENESS: Self = Self(*b"%YAW");
    pub(crate) const FLOCK: Self = Self(*b"%FLO");

    pub(crate) const ALL: [Self; 7] = [
        Self::LORO,
        Self::ENCRYPTED,
        Self::EPHEMERAL,
        Self::PERSISTED,
        Self::YJS,
        Self::AWARENESS,
        Self::FLOCK,
    ];
}

/// The room that a message is about. One that cannot be served is still read, so that the refusal
/// can be addressed to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) magic: Magic,
    pub(crate) room: Bytes,
}

impl Address {
    /// A copy that does not keep alive the frame that it came in.
    pub(crate) fn detached(&self) -> Self {
        Self { magic: self.magic, room: Bytes::copy_from_slice(&self.room) }
    }
}

/// The sender's label for one update message, or for one run of fragments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BatchId(pub(crate) [u8; 8]);

/// What follows the [`Address`] in a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    JoinRequest { credentials: Bytes, version: Bytes },
    JoinResponseOk { permission: Permission, version: Bytes, extra: Bytes },
    JoinError { code: JoinErrorCode, message: String },
    DocUpdate { updates: Vec<Bytes>, batch: BatchId },
    FragmentHeader { batch: BatchId, count: u64, total: u64 },
    Fragment { batch: BatchId, index: u64, data: Bytes },
    RoomError { code: RoomErrorCode, message: String },
    Leave,
    Ack { batch: BatchId, status: AckStatus },
}

/// Why a frame is no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("the frame does not start with a magic such as %LOR")]
    NoMagic,
    #[error("the room id has {0} bytes; the limit is {MAX_ROOM_BYTES}")]
    LongRoom(usize),
    #[error("message type {0:#04x} is unknown")]
    UnknownType(u8),
    #[error("the permission is neither read nor write")]
    UnknownPermission,
}

impl Message {
    /// Reads a frame. Payloads share its memory.
    pub(crate) fn decode(frame: &Bytes) -> Result<(Address, Self), DecodeError> {
        if !frame.starts_with(b"%") {
            return Err(DecodeError::NoMagic);
        }
        let shared = |reader: &mut Reader| reader.var_bytes().map(|part| frame.slice_ref(part));
        let mut reader = Reader::new(frame);
        let address = Address { magic: Magic(reader.array()?), room: shared(&mut reader)? };
        if address.room.len() > RoomName::MAX_BYTES {
            return Err(DecodeError::LongRoom(address.room.len()));
        }

        let kind = reader.byte()?;
        let message = match kind {
            JOIN_REQUEST => Self::JoinRequest {
                credentials: shared(&mut reader)?,
                version: shared(&mut reader)?,
            },
            JOIN_RESPONSE_OK => Self::JoinResponseOk {
                permission: match reader.var_bytes()? {
                    b"read" => Permission::Read,
                    b"write" => Permission::Write,
                    _ => return Err(DecodeError::UnknownPermission),
                },
                version: shared(&mut reader)?,
                extra: shared(&mut reader)?,
            },
            JOIN_ERROR => {
                let (code, message) = (reader.byte()?, reader.var_str()?.to_owned());
                Self::JoinError { code: JoinErrorCode::read(code, &mut reader)?, message }
            }
            DOC_UPDATE => Self::DocUpdate {
                updates: (0..reader.count()?)
                    .map(|_| shared(&mut reader))
                    .collect::<Result<_, _>>()?,
                batch: BatchId(reader.array()?),
            },
            FRAGMENT_HEADER => Self::FragmentHeader {
                batch: BatchId(reader.array()?),
                count: reader.var_uint()?,
                total: reader.var_uint()?,
            },
            FRAGMENT => Self::Fragment {
                batch: BatchId(reader.array()?),
                index: reader.var_uint()?,
                data: shared(&mut reader)?,
            },
            ROOM_ERROR => Self::RoomError {
                code: reader.byte()?.into(),
                message: reader.var_str()?.to_owned(),
            },
            LEAVE => Self::Leave,
            ACK => Self::Ack { batch: BatchId(reader.array()?), status: reader.byte()?.into() },
            _ => return Err(DecodeError::UnknownType(kind)),
        };
        // Like the published codec, let the other messages grow new fields.
        if matches!(kind, DOC_UPDATE | FRAGMENT_HEADER | FRAGMENT | ACK) {
            reader.finish()?;
        }
        Ok((address, message))
    }

    /// Writes a frame.
    pub(crate) fn encode(&self, address: &Address) -> Frame {
        let mut out = Vec::with_capacity(address.room.len() + self.size_hint());
        out.put_slice(&address.magic.0);
        out.put_var_bytes(&address.room);
        match self {
            Self::JoinRequest { credentials, version } => {
                out.put_u8(JOIN_REQUEST);
                out.put_var_bytes(credentials);
                out.put_var_bytes(version);
            }
            Self::JoinResponseOk { permission, version, extra } => {
                out.put_u8(JOIN_RESPONSE_OK);
                out.put_var_bytes(match permission {
                    Permission::Write => b"write",
                    _ => b"read",
                });
                out.put_var_bytes(version);
                out.put_var_bytes(extra);
            }
            Self::JoinError { code, message } => {
                out.put_slice(&[JOIN_ERROR, code.byte()]);
                out.put_var_bytes(message.as_bytes());
                if let Some(extra) = code.extra() {
                    out.put_var_bytes(extra);
                }
            }
            Self::DocUpdate { updates, batch } => {
                out.put_u8(DOC_UPDATE);
                out.put_var_uint(updates.len() as u64);
                updates.iter().for_each(|update| out.put_var_bytes(update));
                out.put_slice(&batch.0);
            }
            Self::FragmentHeader { batch, count, total } => {
                out.put_u8(FRAGMENT_HEADER);
                out.put_slice(&batch.0);
                out.put_var_uint(*count);
                out.put_var_uint(*total);
            }
            Self::Fragment { batch, index, data } => {
                out.put_u8(FRAGMENT);
                out.put_slice(&batch.0);
                out.put_var_uint(*index);
                out.put_var_bytes(data);
            }
            Self::RoomError { code, message } => {
                out.put_slice(&[ROOM_ERROR, *code as u8]);
                out.put_var_bytes(message.as_bytes());
            }
            Self::Leave => out.put_u8(LEAVE),
            Self::Ack { batch, status } => {
                out.put_u8(ACK);
                out.put_slice(&batch.0);
                out.put_u8(*status as u8);
            }
        }
        Frame::Binary(out.into())
    }

    /// Enough for the frequent messages to be written without growing their buffer.
    fn size_hint(&self) -> usize {
        const FIXED_FIELDS: usize = 24;
        let payload = match self {
            Self::DocUpdate { updates, .. } => updates.iter().map(chunk_size).sum(),
            Self::Fragment { data, .. } => chunk_size(data),
            _ => 0,
        };
        FIXED_FIELDS + payload
    }
}

/// The most that an update adds to a message that is within [`MAX_MESSAGE_BYTES`].
pub(crate) fn chunk_size(update: &Bytes) -> usize {
    const LENGTH_PREFIX: usize = 3;
    LENGTH_PREFIX + update.len()
}

const JOIN_REQUEST: u8 = 0x00;
const JOIN_RESPONSE_OK: u8 = 0x01;
const JOIN_ERROR: u8 = 0x02;
const DOC_UPDATE: u8 = 0x03;
const FRAGMENT_HEADER: u8 = 0x04;
const FRAGMENT: u8 = 0x05;
const ROOM_ERROR: u8 = 0x06;
const LEAVE: u8 = 0x07;
const ACK: u8 = 0x08;
