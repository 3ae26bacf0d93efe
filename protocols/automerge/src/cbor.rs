//! Checks the shape of CBOR (RFC 8949) without building it, so that a decoded message has a known
//! size and a relayed payload is one that clients can read.

use syncmux_bus::{Cause, Refusal, wire::Reader};

const BYTES: u8 = 2;
const TEXT: u8 = 3;
const ARRAY: u8 = 4;
const MAP: u8 = 5;
const TAG: u8 = 6;
const INDEFINITE: u8 = 31;
const BREAK: u8 = 0xff;

/// Decoders recurse. Messages nest four deep; this leaves the rest to applications' payloads.
pub(crate) const MAX_DEPTH: usize = 128;

pub(crate) fn starts_with_map(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|first| first >> 5 == MAP)
}

/// Checks that `bytes` are exactly one value, and returns how many items it is made of.
pub(crate) fn count_items(bytes: &[u8]) -> Result<usize, Refusal> {
    let mut reader = Reader::new(bytes);
    let items = skip_value(&mut reader, 0)?;
    reader.finish()?;
    Ok(items)
}

fn skip_value(reader: &mut Reader<'_>, depth: usize) -> Result<usize, Refusal> {
    if depth > MAX_DEPTH {
        return Err(Refusal::new(Cause::TooLarge, format!("it nests deeper than {MAX_DEPTH}")));
    }
    let first = reader.byte()?;
    let major = first >> 5;
    let argument = match first & 31 {
        small @ ..24 => Some(u64::from(small)),
        width @ 24..28 => {
            let bytes = reader.take(1 << (width - 24))?;
            Some(bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
        }
        // Strings of indefinite length are valid CBOR, but the stock client cannot read them.
        INDEFINITE if matches!(major, ARRAY | MAP) => None,
        _ => return Err(Refusal::invalid(format_args!("no value starts with {first:#04x}"))),
    };

    let mut items = 1;
    match (major, argument) {
        (BYTES | TEXT, Some(length)) => {
            reader.take(usize::try_from(length).unwrap_or(usize::MAX))?;
        }
        (TAG, _) => items += skip_value(reader, depth + 1)?,
        (ARRAY | MAP, length) => {
            let mut entries = 0;
            while length.map_or(reader.rest().first() != Some(&BREAK), |length| entries < length) {
                items += skip_value(reader, depth + 1)?;
                if major == MAP {
                    items += skip_value(reader, depth + 1)?;
                }
                entries += 1;
            }
            if length.is_none() {
                reader.byte()?;
            }
        }
        _ => {}
    }
    Ok(items)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(text: &str) -> Result<usize, Refusal> {
        count_items(&hex::decode(text).unwrap())
    }

    #[test]
    fn what_applications_send_is_accepted() {
        let heartbeat = "b900016a5f5f70726573656e6365b90001647479706569686561727462656174";
        assert_eq!(count(heartbeat), Ok(5));
        assert_eq!(count("f7"), Ok(1), "undefined");
        assert_eq!(count("c1fb41d9000000000000"), Ok(2), "a Date");
        assert_eq!(count("d90102820102"), Ok(4), "a Set");
        assert_eq!(count("bf61619f01ffff"), Ok(4), "collections of indefinite length");
    }

    #[test]
    fn what_a_client_cannot_read_is_refused() {
        let huge = ["5b000000ffffffffff", "9bffffffffffffffff"];
        for text in ["", "0101", "ff", "1c", "7f6161ff", "bf01ff", "9f01"].into_iter().chain(huge) {
            assert_eq!(count(text).unwrap_err().cause, Cause::Invalid, "{text}");
        }
    }

    #[test]
    fn nesting_is_bounded() {
        for opener in ["81", "c1", "a100"] {
            assert!(count(&(opener.repeat(MAX_DEPTH) + "00")).is_ok());
            let deep = count(&(opener.repeat(MAX_DEPTH + 1) + "00"));
            assert_eq!(deep.unwrap_err().cause, Cause::TooLarge);
        }
    }
}
