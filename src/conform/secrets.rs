//! Keeps a run's credentials out of its reports. Frames carry them, and servers repeat them.

use hyper::header::{HOST, ORIGIN};

use super::Target;

/// A credential is known by this much of its start, because it may be quoted only in part.
const TELLING_BYTES: usize = 12;

/// A shorter token would be found in any text.
const SHORTEST_TOKEN: usize = 4;

/// A shorter word of a header or a query is a name or a setting.
const SHORTEST_WORD: usize = 8;

/// Each credential as text and as hex, with the length of its telling start.
#[derive(Default)]
pub(super) struct Secrets(Vec<(String, usize)>);

impl Secrets {
    pub(super) fn of(target: &Target) -> Self {
        let headers = target.headers.iter().filter(|(name, _)| ![HOST, ORIGIN].contains(name));
        let lines = headers.flat_map(|(_, value)| value.to_str()).chain(target.url.query());
        let words = lines.flat_map(|line| line.split([' ', ';', '&', '=']));
        let tokens = target.token.iter().chain(&target.read_token).map(String::as_str);
        let tokens = tokens.filter(|token| token.len() >= SHORTEST_TOKEN);
        Self::new(tokens.chain(words.filter(|word| word.len() >= SHORTEST_WORD)))
    }

    fn new<'a>(secrets: impl Iterator<Item = &'a str>) -> Self {
        let forms = |secret: &str| {
            let telling = secret.floor_char_boundary(TELLING_BYTES);
            [(secret.to_owned(), telling), (hex::encode(secret), 2 * telling)]
        };
        Self(secrets.flat_map(forms).collect())
    }

    pub(super) fn hide(&self, mut text: &str) -> String {
        let mut shown = String::new();
        let starts = || self.0.iter().map(|(secret, telling)| &secret[..*telling]);
        while let Some(at) = starts().filter_map(|start| text.find(start)).min() {
            // Tokens of one issuer begin alike, so the one that goes on the furthest is it.
            let shared = self.0.iter().map(|(secret, _)| shared_bytes(secret, &text[at..])).max();
            shown.extend([&text[..at], "(hidden)"]);
            text = &text[at + shared.unwrap_or_default()..];
        }
        shown + text
    }
}

fn shared_bytes(one: &str, other: &str) -> usize {
    one.chars().zip(other.chars()).take_while(|(a, b)| a == b).map(|(c, _)| c.len_utf8()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_hidden_as_text_or_hex_and_whole_or_cut() {
        let secrets =
            Secrets::new(["same-header.writer", "same-header.reader", "pass"].into_iter());
        for (text, shown) in [
            ("is same-header.reader, or same-header.writer?", "is (hidden), or (hidden)?"),
            ("bad token same-header.wr…", "bad token (hidden)…"),
            ("000470617373ff", "0004(hidden)ff"),
            ("the same-old é", "the same-old é"),
        ] {
            assert_eq!(secrets.hide(text), shown);
        }
    }
}
