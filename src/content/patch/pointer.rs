//! JSON Pointers (RFC 6901).

use std::fmt;

use serde::{Deserialize, Serialize};
use syncmux_bus::{Cause, Refusal};

use crate::content::{Path, Step, Value};

/// Its tokens, unescaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Pointer(Vec<String>);

impl Pointer {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn first(&self) -> Option<&str> {
        self.0.first().map(String::as_str)
    }

    pub(super) fn starts_with(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    pub(super) fn split_last(&self) -> Option<(Self, &str)> {
        self.0.split_last().map(|(last, parent)| (Self(parent.to_vec()), last.as_str()))
    }

    /// What it points to, and the way there.
    pub(super) fn find<'a>(&self, mut value: &'a Value) -> Result<(Path, &'a Value), Refusal> {
        let mut path = Path::new();
        for token in &self.0 {
            let step = match value.bare() {
                Value::List(items) => {
                    Step::Index(index(token, items.len()).ok_or_else(|| self.missing())?)
                }
                _ => Step::Key(token.clone()),
            };
            value = value.at(std::slice::from_ref(&step)).map_err(|_| self.missing())?;
            path.push(step);
        }
        Ok((path, value))
    }

    pub(super) fn missing(&self) -> Refusal {
        Refusal::new(Cause::Conflict, format_args!("the document has no place {self}"))
    }

    fn escaped(&self) -> String {
        let escape = |token: &String| format!("/{}", token.replace('~', "~0").replace('/', "~1"));
        self.0.iter().map(escape).collect()
    }
}

impl From<Pointer> for String {
    fn from(pointer: Pointer) -> Self {
        pointer.escaped()
    }
}

impl TryFrom<String> for Pointer {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_escaped = text.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']));
        if !is_escaped || !(text.is_empty() || text.starts_with('/')) {
            return Err(format!("{text:?} is not a JSON Pointer"));
        }
        let unescape = |token: &str| token.replace("~1", "/").replace("~0", "~");
        Ok(Self(text.split('/').skip(1).map(unescape).collect()))
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.escaped())
    }
}

/// The place that a token names in a list of this length, which may be its end.
pub(super) fn index(token: &str, length: usize) -> Option<usize> {
    match token {
        "-" => Some(length),
        _ => token
            .parse()
            .ok()
            .filter(|index: &usize| *index <= length && index.to_string() == token),
    }
}
