//! Patterns of room names.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Text in which `*` matches any run of characters, slashes too.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(crate) struct Pattern(String);

impl Pattern {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn stars(&self) -> usize {
        self.0.matches('*').count()
    }

    pub(crate) fn matches(&self, name: &str) -> bool {
        self.scan(name, |_| {}).is_some()
    }

    /// What each `*` stands for in `name`. All but the last take as little as they can.
    pub(crate) fn captures<'a>(&self, name: &'a str) -> Option<Vec<&'a str>> {
        let mut parts = Vec::new();
        self.scan(name, |part| parts.push(part)).map(|()| parts)
    }

    /// The name with `parts` in place of the `*`s, in order.
    pub(crate) fn fill(&self, parts: &[&str]) -> String {
        let gaps = [""].iter().chain(parts);
        gaps.zip(self.0.split('*')).flat_map(|(part, text)| [*part, text]).collect()
    }

    fn scan<'a>(&self, name: &'a str, mut found: impl FnMut(&'a str)) -> Option<()> {
        let mut texts = self.0.split('*');
        let mut rest = name.strip_prefix(texts.next()?)?;
        let Some(end) = texts.next_back() else { return rest.is_empty().then_some(()) };
        rest = rest.strip_suffix(end)?;
        // The earliest match of each part leaves the most for the next, so nothing backtracks.
        for text in texts {
            let (part, after) = rest.split_once(text)?;
            found(part);
            rest = after;
        }
        found(rest);
        Some(())
    }
}

impl TryFrom<String> for Pattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.is_empty() {
            Err("an empty pattern matches no room; \"*\" matches all")
        } else {
            Ok(Self(text))
        }
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.to_owned().try_into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_matches_any_run_of_characters_and_nothing_else_is_special() {
        for (pattern, name, expected) in [
            ("*", "a/b", true),
            ("docs/*", "docs/", true),
            ("docs/*", "docs/a/é", true),
            ("docs/*", "my/docs/a", false),
            ("docs", "docs/a", false),
            ("a*a", "a", false),
            ("a*b*c", "a/b/b/c", true),
            ("a*b*b*c", "abc", false),
            ("**x", "x", true),
            ("a?[b].", "a?[b].", true),
            ("a?", "ab", false),
        ] {
            assert_eq!(
                pattern.parse::<Pattern>().unwrap().matches(name),
                expected,
                "{pattern} {name}"
            );
        }
    }
}
