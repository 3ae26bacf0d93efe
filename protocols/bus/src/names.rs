use std::{fmt, sync::Arc};

use crate::{Cause, Refusal};

/// A name in the one space of rooms that all protocols share.
///
/// It is users' text. `Debug` quotes and escapes it, and there is no `Display`, so that it cannot
/// forge a log line by accident.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct RoomName(Arc<str>);

impl RoomName {
    /// The longest name, in bytes. It leaves space for a URL, which some protocols use as a name.
    pub const MAX_BYTES: usize = 1024;

    /// Accepts any text of 1 to [`Self::MAX_BYTES`] bytes.
    pub fn new(name: &str) -> Result<Self, Refusal> {
        match name.len() {
            0 => Err(Refusal::invalid("the room name is empty")),
            1..=Self::MAX_BYTES => Ok(Self(name.into())),
            length => Err(Refusal::new(
                Cause::TooLarge,
                format!("the room name has {length} bytes; the limit is {}", Self::MAX_BYTES),
            )),
        }
    }

    /// The name as the client gave it.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for RoomName {
    type Error = Refusal;

    fn try_from(name: String) -> Result<Self, Refusal> {
        Self::new(&name)
    }
}

impl fmt::Debug for RoomName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One membership of one room. The session picks the number and never reuses it, so a late event
/// for a seat that it has left cannot be taken for a new one's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seat(pub u64);

/// The session's own label for an action whose outcome it wants to hear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct ReceiptId(pub u64);

/// The rooms through which a member has been relayed, each by a number that no room of any other
/// gateway has. A relay never takes it back to one of them.
pub type Trail = Arc<[u64]>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_one_byte_up_to_the_limit() {
        assert!(RoomName::new(&"n".repeat(RoomName::MAX_BYTES)).is_ok());
        let long = RoomName::new(&"n".repeat(RoomName::MAX_BYTES + 1));
        assert_eq!(long.unwrap_err().cause, Cause::TooLarge);
        assert_eq!(RoomName::new("").unwrap_err().cause, Cause::Invalid);
    }

    #[test]
    fn a_name_cannot_break_a_log_line() {
        let name = RoomName::new("a\nb\u{1b}").unwrap();
        assert_eq!(format!("{name:?}"), r#""a\nb\u{1b}""#);
    }
}
