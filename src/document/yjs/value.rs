//! Checks on the two encodings of plain values, lib0's binary one and JSON, that build nothing.

use serde::de::IgnoredAny;
use syncmux_bus::{Cause, Refusal, wire::Reader};

pub(super) const BUFFER: u8 = 116;
pub(super) const ARRAY: u8 = 117;
pub(super) const OBJECT: u8 = 118;
pub(super) const STRING: u8 = 119;
pub(super) const TRUE: u8 = 120;
pub(super) const FALSE: u8 = 121;
pub(super) const BIG_INTEGER: u8 = 122;
pub(super) const FLOAT_64: u8 = 123;
pub(super) const FLOAT_32: u8 = 124;
pub(super) const INTEGER: u8 = 125;
pub(super) const NULL: u8 = 126;
pub(super) const UNDEFINED: u8 = 127;

/// The bits that a JavaScript number holds exactly. lib0 throws on an integer with more.
pub(super) const SAFE_BITS: u32 = 53;

/// Reads one lib0 value that nests no deeper than `nesting`, and returns its bytes.
pub(super) fn read<'a>(reader: &mut Reader<'a>, nesting: usize) -> Result<&'a [u8], Refusal> {
    let start = reader.rest();
    skip(reader, 0, nesting)?;
    Ok(&start[..start.len() - reader.rest().len()])
}

/// Checks that `JSON.parse` takes `text`, and that it nests no deeper than `nesting`.
pub(super) fn check_json(text: &str, nesting: usize) -> Result<(), Refusal> {
    let (mut depth, mut quoted, mut bytes) = (0usize, false, text.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => quoted = !quoted,
            b'\\' => _ = bytes.next(),
            b'[' | b'{' if !quoted && depth == nesting => return Err(too_deep(nesting)),
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    // Ignoring a value does not recurse, and allows the lone surrogates that JavaScript writes.
    match serde_json::from_str(text) {
        Ok(IgnoredAny) => Ok(()),
        Err(error) => Err(Refusal::invalid(format_args!("invalid JSON: {error}"))),
    }
}

pub(super) fn too_deep(nesting: usize) -> Refusal {
    Refusal::new(Cause::TooLarge, format_args!("content nests too deep; nesting is {nesting}"))
}

fn skip(reader: &mut Reader, depth: usize, nesting: usize) -> Result<(), Refusal> {
    match reader.byte()? {
        UNDEFINED | NULL | TRUE | FALSE => {}
        INTEGER => {
            // The first byte holds a sign and six bits; the rest is an ordinary integer.
            if reader.byte()? & 0x80 != 0 && reader.var_uint()? >> (SAFE_BITS - 6) != 0 {
                return Err(Refusal::invalid("an integer is too large"));
            }
        }
        FLOAT_32 => _ = reader.take(4)?,
        FLOAT_64 | BIG_INTEGER => _ = reader.take(8)?,
        STRING => _ = reader.var_str()?,
        BUFFER => _ = reader.var_bytes()?,
        ARRAY | OBJECT if depth == nesting => return Err(too_deep(nesting)),
        tag @ (ARRAY | OBJECT) => {
            for _ in 0..reader.count()? {
                if tag == OBJECT {
                    reader.var_str()?;
                }
                skip(reader, depth + 1, nesting)?;
            }
        }
        tag => return Err(Refusal::invalid(format_args!("unknown value type {tag}"))),
    }
    Ok(())
}
