//! Patterns of room names.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Text in which `*` matches any run of characters, slashes too.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(crate) struct Pattern(String);

impl Pattern {
    pub(crate) fn matches(&self, name: &str) -> bool {
        let Some((start, rest)) = self.0.split_once('*') else { return self.0 == name };
        let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
        // The earliest match of each part leaves the most for the next, so nothing backtracks.
        let find = |name| {
            middle.split('*').try_fold(name, |name: &str, part| Some(name.split_once(part)?.1))
        };
        between.and_then(find).is_some()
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
