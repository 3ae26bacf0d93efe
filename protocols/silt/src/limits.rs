//! Limits on what one peer may make every other peer read.

use syncmux_bus::{Cause, Refusal};

/// An id goes into every datagram, so even the longest leaves most of one to the state.
const ID_BYTES: usize = 256;

/// Hundreds of datagrams' worth, yet one peer cannot use up a room's `limits.presence_size`.
const STATE_BYTES: usize = 256 << 10;

/// Some JSON parsers stop at 128 levels, and a snapshot wraps each state in three. A deeper state
/// would keep their users out of the room.
const DEPTH: usize = 120;

pub(crate) fn check_id(id: &str) -> Result<(), Refusal> {
    if id.is_empty() {
        return Err(Refusal::invalid("the id is empty"));
    }
    check("id", id.len(), "bytes", ID_BYTES)
}

pub(crate) fn check_state(json: &[u8]) -> Result<(), Refusal> {
    check("state", json.len(), "bytes", STATE_BYTES)?;
    check("state", depth(json), "levels", DEPTH)
}

/// The room judges an event's size.
pub(crate) fn check_event(json: &[u8]) -> Result<(), Refusal> {
    check("event", depth(json), "levels", DEPTH)
}

fn check(what: &str, amount: usize, unit: &str, limit: usize) -> Result<(), Refusal> {
    if amount <= limit {
        return Ok(());
    }
    let detail = format!("the {what} has {amount} {unit}; the limit is {limit}");
    Err(Refusal::new(Cause::TooLarge, detail))
}

/// How far the arrays and objects of well-formed JSON nest.
fn depth(json: &[u8]) -> usize {
    let (mut level, mut deepest, mut in_string) = (0usize, 0, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', _) => _ = bytes.next(),
            (b'[' | b'{', false) => {
                level += 1;
                deepest = deepest.max(level);
            }
            (b']' | b'}', false) => level = level.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_limit_admits_its_own_value_and_no_more() {
        let nested = |levels| ["[".repeat(levels), "]".repeat(levels)].concat().into_bytes();
        for (excess, outcome) in [(0, Ok(())), (1, Err(Cause::TooLarge))] {
            for result in [
                check_id(&"i".repeat(ID_BYTES + excess)),
                check_state(&vec![b'1'; STATE_BYTES + excess]),
                check_state(&nested(DEPTH + excess)),
                check_event(&nested(DEPTH + excess)),
            ] {
                assert_eq!(result.map_err(|refusal| refusal.cause), outcome);
            }
        }
    }

    #[test]
    fn only_brackets_outside_strings_nest() {
        assert_eq!(depth(br#""[[{""#), 0);
        assert_eq!(depth(br#"[{"a\"[[":"\\"},{"]]":[]},[]]"#), 3);
    }
}
