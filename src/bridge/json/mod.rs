//! JSON as JavaScript sees it, to and from the encodings that clients use.
//!
//! Every conversion succeeds: what one member may say must not fail because another is listening.

pub(super) mod cbor;
pub(super) mod ephemeral;
#[cfg(test)]
mod tests;

use serde_json::{Number, Value};

/// How deep a value may be and still cross. It is serde_json's own limit; deeper parts become null.
const MAX_DEPTH: usize = 127;

/// Up to here JavaScript's numbers are exact.
const MAX_SAFE_INTEGER: f64 = ((1u64 << 53) - 1) as f64;

/// Half a surrogate pair becomes U+FFFD. JSON that is too deep becomes a string of its text.
pub(crate) fn parse(text: &[u8]) -> Value {
    serde_json::from_slice(text).unwrap_or_else(|_| {
        let text = String::from_utf8_lossy(text);
        serde_json::from_str(&mend_surrogates(&text)).unwrap_or_else(|_| text.into())
    })
}

/// As `JSON.stringify` writes it: no `.0` on a whole number, and null for NaN and the infinities.
fn number(float: f64) -> Value {
    if float.fract() == 0.0 && float.abs() <= MAX_SAFE_INTEGER {
        return (float as i64).into();
    }
    Number::from_f64(float).map_or(Value::Null, Value::Number)
}

/// `JSON.stringify` escapes a surrogate only when it is alone, as after slicing through an emoji.
fn mend_surrogates(mut text: &str) -> String {
    let escaped_unit =
        |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut mended = String::with_capacity(text.len());
    while let Some(start) = text.find('\\') {
        let (before, escape) = text.split_at(start);
        mended.push_str(before);
        let (length, is_alone) =
            match (escaped_unit(escape), escape.get(6..).and_then(escaped_unit)) {
                (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => (12, false),
                (Some(0xd800..0xe000), _) => (6, true),
                _ => (escape.ceil_char_boundary(2), false),
            };
        mended.push_str(if is_alone { "\u{fffd}" } else { &escape[..length] });
        text = &escape[length..];
    }
    mended + text
}
