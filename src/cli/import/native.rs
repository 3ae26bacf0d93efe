//! Tells a file's kind by its content.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use bytes::Bytes;

use super::yjs;
use crate::{cli::failure::Failure, config::decode_text, store::backup};

const LORO_MAGIC: &[u8] = b"loro\0";
const AUTOMERGE_MAGIC: &[u8] = b"\x85\x6f\x4a\x83";

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Files that people have to hand, by their first bytes, and what to do with them.
const NEAR_MISSES: [(&[u8], &str); 4] = [
    (backup::MAGIC, "it is a backup; use `syncmux restore`"),
    (b"SQLite format 3", "it is a SQLite database; write each document's blob to a file"),
    (b"\x1f\x8b", "it is compressed with gzip; unpack it first"),
    (b"PK\x03\x04", "it is a zip archive; unpack it first"),
];

/// A document as the HTTP API takes it.
pub(super) struct Native {
    pub(super) kind: &'static str,
    pub(super) updates: Vec<Bytes>,
}

impl Native {
    pub(super) fn recognise(bytes: Vec<u8>) -> Result<Self, Failure> {
        let bytes = Bytes::from(bytes);
        if let Some(native) = Self::binary(&bytes) {
            return Ok(native);
        }
        let text = decode_text(&bytes).ok();
        let text = text.as_deref().map(str::trim);
        let mut spelled = text.into_iter().flat_map(unspell);
        if let Some(native) = spelled.find_map(|bytes| Self::binary(&bytes.into())) {
            return Ok(native);
        }
        let near_miss = NEAR_MISSES.iter().find(|(start, _)| bytes.starts_with(start));
        Err(Failure::new(match (near_miss, text) {
            (Some((_, advice)), _) => advice,
            (_, Some("")) => "it is empty",
            (_, Some(text)) if text.starts_with(['{', '[']) => {
                "it is JSON, which has no history; import a native file, or send a JSON Patch"
            }
            _ => "it is no Loro, Yjs or Automerge document, or it is cut short",
        }))
    }

    fn binary(bytes: &Bytes) -> Option<Self> {
        let (kind, updates) = if bytes.starts_with(LORO_MAGIC) {
            ("loro", vec![bytes.clone()])
        } else if bytes.starts_with(AUTOMERGE_MAGIC) {
            ("automerge", vec![bytes.clone()])
        } else {
            ("yjs", yjs::updates(bytes)?)
        };
        Some(Self { kind, updates })
    }
}

/// What the text means as hex and as base64, which is how databases print a blob.
fn unspell(text: &str) -> impl Iterator<Item = Vec<u8>> {
    let digits: String = text.trim_matches(['"', '\'']).split_whitespace().collect();
    let hex = ["\\x", "0x"].iter().find_map(|start| digits.strip_prefix(start)).unwrap_or(&digits);
    let base64 = digits.replace('-', "+").replace('_', "/");
    [hex::decode(hex).ok(), BASE64.decode(base64).ok()].into_iter().flatten()
}
