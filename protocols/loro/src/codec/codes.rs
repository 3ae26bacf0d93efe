//! The three sets of status codes, and which of them each cause of refusal gets, and back.
//!
//! A code that we do not know is read as `Unknown`, as the published codec reads it.

use bytes::Bytes;
use syncmux_bus::{
    Cause,
    wire::{Reader, WireError},
};

/// The outcome of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AckStatus {
    Ok = 0x00,
    Unknown = 0x01,
    PermissionDenied = 0x03,
    InvalidUpdate = 0x04,
    PayloadTooLarge = 0x05,
    RateLimited = 0x06,
    FragmentTimeout = 0x07,
    AppError = 0x7f,
}

impl AckStatus {
    /// Whether the same batch may succeed later. Stock clients never resend one by themselves.
    pub(crate) fn is_passing(self) -> bool {
        matches!(self, Self::Unknown | Self::RateLimited | Self::FragmentTimeout)
    }

    /// What went wrong, unless nothing did. An `Ack` has no text, so this has the spec's name.
    pub(crate) fn fault(self) -> Option<(Cause, &'static str)> {
        Some(match self {
            Self::Ok => return None,
            Self::Unknown => (Cause::Unavailable, "unknown"),
            Self::PermissionDenied => (Cause::Forbidden, "permission_denied"),
            Self::InvalidUpdate => (Cause::Invalid, "invalid_update"),
            Self::PayloadTooLarge => (Cause::TooLarge, "payload_too_large"),
            Self::RateLimited => (Cause::Busy, "rate_limited"),
            Self::FragmentTimeout => (Cause::Unavailable, "fragment_timeout"),
            Self::AppError => (Cause::Invalid, "app_error"),
        })
    }
}

impl From<u8> for AckStatus {
    fn from(byte: u8) -> Self {
        match byte {
            0x00 => Self::Ok,
            0x03 => Self::PermissionDenied,
            0x04 => Self::InvalidUpdate,
            0x05 => Self::PayloadTooLarge,
            0x06 => Self::RateLimited,
            0x07 => Self::FragmentTimeout,
            0x7f => Self::AppError,
            _ => Self::Unknown,
        }
    }
}

impl From<&Cause> for AckStatus {
    fn from(cause: &Cause) -> Self {
        match cause {
            Cause::Invalid | Cause::UnknownVersion(_) => Self::InvalidUpdate,
            Cause::TooLarge => Self::PayloadTooLarge,
            Cause::Forbidden | Cause::Superseded => Self::PermissionDenied,
            Cause::Busy => Self::RateLimited,
            Cause::Unavailable => Self::Unknown,
            _ => Self::AppError,
        }
    }
}

/// Why a join failed, with the optional field that the code brings.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum JoinErrorCode {
    Unknown,
    /// With the receiver's version.
    VersionUnknown(Option<Bytes>),
    AuthFailed,
    /// With the application's own code.
    AppError(Option<String>),
}

impl JoinErrorCode {
    /// The code `byte`, with its field if `rest` has one.
    pub(super) fn read(byte: u8, rest: &mut Reader) -> Result<Self, WireError> {
        let more = !rest.rest().is_empty();
        Ok(match byte {
            0x01 => Self::VersionUnknown(
                more.then(|| rest.var_bytes().map(Bytes::copy_from_slice)).transpose()?,
            ),
            0x02 => Self::AuthFailed,
            0x7f => Self::AppError(more.then(|| rest.var_str().map(str::to_owned)).transpose()?),
            _ => Self::Unknown,
        })
    }

    pub(super) fn byte(&self) -> u8 {
        match self {
            Self::Unknown => 0x00,
            Self::VersionUnknown(_) => 0x01,
            Self::AuthFailed => 0x02,
            Self::AppError(_) => 0x7f,
        }
    }

    pub(super) fn extra(&self) -> Option<&[u8]> {
        match self {
            Self::VersionUnknown(version) => version.as_deref(),
            Self::AppError(code) => code.as_ref().map(String::as_bytes),
            Self::Unknown | Self::AuthFailed => None,
        }
    }
}

impl From<Cause> for JoinErrorCode {
    fn from(cause: Cause) -> Self {
        let app_error = |code: &str| Self::AppError(Some(code.to_owned()));
        match cause {
            Cause::UnknownVersion(version) => Self::VersionUnknown(Some(version)),
            Cause::Forbidden => Self::AuthFailed,
            Cause::TooLarge => app_error("too_large"),
            Cause::Busy => app_error("busy"),
            Cause::Unavailable => app_error("unavailable"),
            Cause::Damaged => app_error("damaged"),
            _ => Self::Unknown,
        }
    }
}

impl From<JoinErrorCode> for Cause {
    fn from(code: JoinErrorCode) -> Self {
        match code {
            JoinErrorCode::Unknown => Self::Invalid,
            JoinErrorCode::VersionUnknown(theirs) => {
                Self::UnknownVersion(theirs.unwrap_or_default())
            }
            JoinErrorCode::AuthFailed => Self::Forbidden,
            JoinErrorCode::AppError(code) => match code.as_deref() {
                Some("too_large") => Self::TooLarge,
                Some("busy") => Self::Busy,
                Some("unavailable") => Self::Unavailable,
                Some("damaged") => Self::Damaged,
                _ => Self::Invalid,
            },
        }
    }
}

/// Why a member was put out of a room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RoomErrorCode {
    /// The spec calls it "unknown". Clients answer it with a join, at once.
    Rejoin = 0x01,
    Evicted = 0x02,
    Unknown = 0x7f,
}

impl From<u8> for RoomErrorCode {
    fn from(byte: u8) -> Self {
        match byte {
            0x01 => Self::Rejoin,
            0x02 => Self::Evicted,
            _ => Self::Unknown,
        }
    }
}

impl From<&Cause> for RoomErrorCode {
    fn from(cause: &Cause) -> Self {
        match cause {
            Cause::Busy | Cause::Unavailable => Self::Rejoin,
            Cause::Forbidden | Cause::Superseded => Self::Evicted,
            _ => Self::Unknown,
        }
    }
}

impl From<RoomErrorCode> for Cause {
    fn from(code: RoomErrorCode) -> Self {
        match code {
            RoomErrorCode::Rejoin => Self::Unavailable,
            RoomErrorCode::Evicted => Self::Forbidden,
            RoomErrorCode::Unknown => Self::Invalid,
        }
    }
}
