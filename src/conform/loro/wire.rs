//! The envelope and its nine messages.

use std::{error::Error, fmt};

use syncmux_bus::wire::{Reader, Writer};

pub(super) const MAX_MESSAGE_BYTES: usize = 256 << 10;
pub(super) const MAX_ROOM_BYTES: usize = 128;

/// Where the published client cuts an update.
pub(super) const FRAGMENT_BYTES: usize = 240 << 10;

pub(super) const LOR: Magic = *b"%LOR";
pub(super) const ELO: Magic = *b"%ELO";
pub(super) const EPH: Magic = *b"%EPH";
pub(super) const EPS: Magic = *b"%EPS";
pub(super) const YJS: Magic = *b"%YJS";
pub(super) const YAW: Magic = *b"%YAW";
pub(super) const FLO: Magic = *b"%FLO";

/// The codes of a `JoinError`.
pub(super) const VERSION_UNKNOWN: u8 = 0x01;
pub(super) const AUTH_FAILED: u8 = 0x02;
pub(super) const APP_ERROR: u8 = 0x7f;

/// The code of a `RoomError` that asks for a new join.
pub(super) const REJOIN: u8 = 0x01;

pub(super) type Magic = [u8; 4];
pub(super) type BatchId = [u8; 8];

/// The error says what is wrong with the bytes.
pub(super) type Parsed<T> = Result<T, Box<dyn Error>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Room {
    pub(super) magic: Magic,
    pub(super) id: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Message {
    JoinRequest {
        payload: Vec<u8>,
        version: Vec<u8>,
    },
    JoinResponseOk {
        permission: String,
        version: Vec<u8>,
        extra: Vec<u8>,
    },
    /// `detail` is the receiver's version, or the application's code.
    JoinError {
        code: u8,
        message: String,
        detail: Option<Vec<u8>>,
    },
    DocUpdate {
        updates: Vec<Vec<u8>>,
        batch: BatchId,
    },
    FragmentHeader {
        batch: BatchId,
        count: u64,
        total: u64,
    },
    Fragment {
        batch: BatchId,
        index: u64,
        data: Vec<u8>,
    },
    RoomError {
        code: u8,
        message: String,
    },
    Leave,
    Ack {
        batch: BatchId,
        status: Status,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Status(pub(super) u8);

impl Room {
    pub(super) fn new(magic: Magic, id: impl Into<Vec<u8>>) -> Self {
        Self { magic, id: id.into() }
    }
}

impl Message {
    pub(super) fn decode(frame: &[u8]) -> Parsed<(Room, Self)> {
        let mut reader = Reader::new(frame);
        let room = Room::new(reader.array()?, reader.var_bytes()?);
        if ![LOR, ELO, EPH, EPS, YJS, YAW, FLO].contains(&room.magic) {
            return Err(format!("the magic \"{}\" is unknown", room.magic.escape_ascii()).into());
        }
        if room.id.len() > MAX_ROOM_BYTES {
            return Err(format!("the room id has {} bytes", room.id.len()).into());
        }
        let message = Self::read(&mut reader)?;
        reader.finish()?;
        Ok((room, message))
    }

    /// A header, and the parts of `size` bytes that it announces.
    pub(super) fn fragments(batch: BatchId, update: &[u8], size: usize) -> Vec<Self> {
        let parts = update.chunks(size);
        let (count, total) = (parts.len() as u64, update.len() as u64);
        let part = |(index, data): (_, &[u8])| Self::Fragment { batch, index, data: data.into() };
        let header = Self::FragmentHeader { batch, count, total };
        [header].into_iter().chain((0..).zip(parts).map(part)).collect()
    }

    /// It checks nothing, so that a case can break the rules.
    pub(super) fn encode(&self, room: &Room) -> Vec<u8> {
        let mut out = room.magic.to_vec();
        out.put_var_bytes(&room.id);
        match self {
            Self::JoinRequest { payload, version } => {
                out.push(0x00);
                out.put_var_bytes(payload);
                out.put_var_bytes(version);
            }
            Self::JoinResponseOk { permission, version, extra } => {
                out.push(0x01);
                out.put_var_bytes(permission.as_bytes());
                out.put_var_bytes(version);
                out.put_var_bytes(extra);
            }
            Self::JoinError { code, message, detail } => {
                out.extend([0x02, *code]);
                out.put_var_bytes(message.as_bytes());
                detail.iter().for_each(|detail| out.put_var_bytes(detail));
            }
            Self::DocUpdate { updates, batch } => {
                out.push(0x03);
                out.extend(write_list(updates));
                out.extend(batch);
            }
            Self::FragmentHeader { batch, count, total } => {
                out.push(0x04);
                out.extend(batch);
                out.put_var_uint(*count);
                out.put_var_uint(*total);
            }
            Self::Fragment { batch, index, data } => {
                out.push(0x05);
                out.extend(batch);
                out.put_var_uint(*index);
                out.put_var_bytes(data);
            }
            Self::RoomError { code, message } => {
                out.extend([0x06, *code]);
                out.put_var_bytes(message.as_bytes());
            }
            Self::Leave => out.push(0x07),
            Self::Ack { batch, status } => {
                out.push(0x08);
                out.extend(batch);
                out.push(status.0);
            }
        }
        out
    }

    fn read(reader: &mut Reader) -> Parsed<Self> {
        let bytes = |reader: &mut Reader| reader.var_bytes().map(Vec::from);
        Ok(match reader.byte()? {
            0x00 => Self::JoinRequest { payload: bytes(reader)?, version: bytes(reader)? },
            0x01 => {
                let permission = reader.var_str()?.to_owned();
                if permission != "read" && permission != "write" {
                    return Err("the permission is neither \"read\" nor \"write\"".into());
                }
                Self::JoinResponseOk { permission, version: bytes(reader)?, extra: bytes(reader)? }
            }
            0x02 => {
                let (code, message) = (reader.byte()?, reader.var_str()?.into());
                let has_detail =
                    matches!(code, VERSION_UNKNOWN | APP_ERROR) && !reader.rest().is_empty();
                let detail = has_detail.then(|| bytes(reader)).transpose()?;
                Self::JoinError { code, message, detail }
            }
            0x03 => Self::DocUpdate { updates: read_list(reader)?, batch: reader.array()? },
            0x04 => Self::FragmentHeader {
                batch: reader.array()?,
                count: reader.var_uint()?,
                total: reader.var_uint()?,
            },
            0x05 => Self::Fragment {
                batch: reader.array()?,
                index: reader.var_uint()?,
                data: bytes(reader)?,
            },
            0x06 => Self::RoomError { code: reader.byte()?, message: reader.var_str()?.into() },
            0x07 => Self::Leave,
            0x08 => Self::Ack { batch: reader.array()?, status: Status(reader.byte()?) },
            other => return Err(format!("the message type {other:02x} is unknown").into()),
        })
    }
}

impl Status {
    pub(super) const OK: Self = Self(0x00);
    pub(super) const PERMISSION_DENIED: Self = Self(0x03);
    pub(super) const INVALID_UPDATE: Self = Self(0x04);
    pub(super) const PAYLOAD_TOO_LARGE: Self = Self(0x05);
    pub(super) const RATE_LIMITED: Self = Self(0x06);
    pub(super) const FRAGMENT_TIMEOUT: Self = Self(0x07);
}

impl fmt::Debug for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match *self {
            Self::OK => "ok",
            Self(0x01) => "unknown",
            Self::PERMISSION_DENIED => "permission_denied",
            Self::INVALID_UPDATE => "invalid_update",
            Self::PAYLOAD_TOO_LARGE => "payload_too_large",
            Self::RATE_LIMITED => "rate_limited",
            Self::FRAGMENT_TIMEOUT => "fragment_timeout",
            Self(APP_ERROR) => "app_error",
            Self(_) => "unassigned",
        };
        write!(out, "{:02x} {name}", self.0)
    }
}

pub(super) fn new_batch_id() -> BatchId {
    uuid::Uuid::new_v4().as_u64_pair().1.to_be_bytes()
}

/// A count, and that many byte strings.
pub(super) fn write_list(items: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_var_uint(items.len() as u64);
    items.iter().for_each(|item| out.put_var_bytes(item.as_ref()));
    out
}

pub(super) fn read_list(reader: &mut Reader) -> Parsed<Vec<Vec<u8>>> {
    (0..reader.count()?).map(|_| Ok(reader.var_bytes()?.into())).collect()
}
