//! Why something was refused, in the codes and words that Atomic's clients act on.

use std::fmt::Display;

use http::StatusCode;
use syncmux_bus::{Cause, Refusal};

/// The first words by which clients tell these two faults.
const NOT_FOUND: &str = "Resource not found. ";
const UNAUTHORIZED: &str = "Unauthorized. ";

/// The code of an ERROR frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub(crate) u16);

impl Code {
    /// A client tries a commit again after this one.
    pub(crate) const OTHER: Self = Self(0);
    pub(crate) const EXISTS: Self = Self(1);
    pub(crate) const MISSING_PROPERTY: Self = Self(2);
    pub(crate) const NO_WRITE_RIGHT: Self = Self(3);
    pub(crate) const AUTH_NEEDED: Self = Self(5);
    pub(crate) const SYNC_OR_QUOTA: Self = Self(6);
    pub(crate) const NO_READ_RIGHT: Self = Self(7);
    pub(crate) const AUTH_FAILED: Self = Self(8);
    pub(crate) const BAD_SIGNATURE: Self = Self(9);
    pub(crate) const TARGET_IS_COMMIT: Self = Self(10);
    pub(crate) const CONFLICT: Self = Self(11);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub(crate) code: Code,
    pub(crate) status: StatusCode,
    pub(crate) message: String,
}

impl Fault {
    pub(crate) fn new(code: Code, message: impl Display) -> Self {
        let status = match code {
            Code::AUTH_NEEDED | Code::AUTH_FAILED | Code::BAD_SIGNATURE => StatusCode::UNAUTHORIZED,
            _ => StatusCode::BAD_REQUEST,
        };
        Self { code, status, message: message.to_string() }
    }

    pub(crate) fn auth_needed(what: &str) -> Self {
        Self::new(Code::AUTH_NEEDED, format_args!("{UNAUTHORIZED}{what} needs AUTH first"))
    }

    pub(crate) fn auth_failed(why: impl Display) -> Self {
        Self::new(Code::AUTH_FAILED, format_args!("Authentication failed: {why}"))
    }

    /// A GET's code is always 0, and clients tell its faults apart by their first words.
    pub(crate) fn of_read(refusal: &Refusal) -> Self {
        Self::of(Code::OTHER, refusal)
    }

    pub(crate) fn of_write(refusal: &Refusal) -> Self {
        let code = match refusal.cause {
            Cause::Exists => Code::EXISTS,
            Cause::Forbidden | Cause::Gone => Code::NO_WRITE_RIGHT,
            Cause::TooLarge => Code::SYNC_OR_QUOTA,
            Cause::Unproven => Code::BAD_SIGNATURE,
            Cause::Conflict => Code::CONFLICT,
            _ => Code::OTHER,
        };
        Self::of(code, refusal)
    }

    /// A room that is not a resource never can be destroyed, so there is no use in trying again.
    pub(crate) fn of_destroy(refusal: &Refusal) -> Self {
        match refusal.cause {
            Cause::NotFound => Self::of(Code::NO_WRITE_RIGHT, refusal),
            _ => Self::of_write(refusal),
        }
    }

    /// For a frame that has no id, so the message says what was refused. Without an id, any code but
    /// 5, 6 or 7 would make the client give up all of its other requests.
    pub(crate) fn of_aside(what: &str, subject: &str, refusal: &Refusal) -> Self {
        let mut fault = Self::of(Code::NO_READ_RIGHT, refusal);
        fault.message += &format!(" ({what} {})", excerpt(subject));
        fault
    }

    /// The client finds the drive in these words.
    pub(crate) fn of_push(drive: &str, why: impl Display) -> Self {
        let drive = excerpt(drive);
        Self::new(Code::SYNC_OR_QUOTA, format_args!("SYNC_PUSH rejected for drive {drive}: {why}"))
    }

    pub(crate) fn of(code: Code, refusal: &Refusal) -> Self {
        let (prefix, status) = match refusal.cause {
            Cause::NotFound | Cause::Gone => (NOT_FOUND, StatusCode::NOT_FOUND),
            Cause::Forbidden => (UNAUTHORIZED, StatusCode::UNAUTHORIZED),
            Cause::Unproven => ("", StatusCode::UNAUTHORIZED),
            Cause::Exists | Cause::Conflict => ("", StatusCode::CONFLICT),
            Cause::TooLarge => ("", StatusCode::PAYLOAD_TOO_LARGE),
            Cause::Busy | Cause::Unavailable => ("", StatusCode::SERVICE_UNAVAILABLE),
            Cause::Damaged => ("", StatusCode::INTERNAL_SERVER_ERROR),
            _ => ("", StatusCode::BAD_REQUEST),
        };
        Self { code, status, message: format!("{prefix}{refusal}") }
    }
}

/// What a server's ERROR means, in its own words.
pub(crate) fn heard(code: Code, message: &str) -> Refusal {
    let says = |words: &str| message.starts_with(words.trim_end());
    let cause = match code {
        Code::NO_WRITE_RIGHT if says(NOT_FOUND) => Cause::Gone,
        _ if says(NOT_FOUND) => Cause::NotFound,
        _ if says(UNAUTHORIZED) => Cause::Forbidden,
        Code::OTHER => Cause::Unavailable,
        Code::EXISTS => Cause::Exists,
        Code::NO_WRITE_RIGHT | Code::NO_READ_RIGHT | Code::AUTH_NEEDED | Code::AUTH_FAILED => {
            Cause::Forbidden
        }
        Code::SYNC_OR_QUOTA => Cause::TooLarge,
        Code::BAD_SIGNATURE => Cause::Unproven,
        Code::CONFLICT => Cause::Conflict,
        _ => Cause::Invalid,
    };
    Refusal::new(cause, excerpt(message))
}

/// As much of a peer's text as is worth sending back: all of any subject that can name a room.
pub(crate) fn excerpt(text: &str) -> &str {
    &text[..text.floor_char_boundary(syncmux_bus::RoomName::MAX_BYTES)]
}
