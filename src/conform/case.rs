//! One requirement, and the code that tests it.

use std::{fmt::Display, rc::Rc, time::Duration};

use futures_util::{FutureExt, future::LocalBoxFuture};
use serde::{Deserialize, Serialize};

use crate::config::Pattern;

/// `T` is what it is given to work with.
pub(super) struct Case<T> {
    listed: Listed,
    /// How long it waits on purpose, besides the deadline that every case has.
    pub(super) waits: Duration,
    /// A client does not come back after it, so it runs last.
    pub(super) is_final: bool,
    pub(super) run: Run<T>,
}

type Run<T> = Box<dyn for<'a> Fn(&'a T) -> LocalBoxFuture<'a, Outcome>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) id: String,
    pub(crate) level: Level,
    pub(crate) requirement: String,
    /// It sends what no correct peer would, and may crash the other side.
    pub(crate) malformed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "UPPERCASE")]
pub(crate) enum Level {
    Must,
    Should,
    /// Real peers need it, though the specification does not say so.
    Interop,
}

/// Cases are numbered in order, and reports are compared by those numbers: add to the end.
pub(super) struct Topic<T> {
    name: &'static str,
    cases: Vec<Case<T>>,
}

pub(super) type Outcome<T = ()> = Result<T, Stop>;

/// Why a case has not passed.
#[derive(Debug)]
pub(super) enum Stop {
    Failed {
        expected: String,
        got: String,
    },
    /// The peer lacks an optional feature, or the run lacks what the case needs.
    Unsupported(String),
}

/// Which cases to run. What is empty chooses all.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) only: Vec<Pattern>,
    pub(crate) skip: Vec<Pattern>,
    pub(crate) levels: Vec<Level>,
}

impl<T: 'static> Topic<T> {
    pub(super) fn new(name: &'static str) -> Self {
        Self { name, cases: Vec::new() }
    }

    pub(super) fn must(
        self,
        requirement: &str,
        run: impl AsyncFn(&T) -> Outcome + 'static,
    ) -> Self {
        self.add(Level::Must, requirement, run)
    }

    pub(super) fn should(
        self,
        requirement: &str,
        run: impl AsyncFn(&T) -> Outcome + 'static,
    ) -> Self {
        self.add(Level::Should, requirement, run)
    }

    pub(super) fn interop(
        self,
        requirement: &str,
        run: impl AsyncFn(&T) -> Outcome + 'static,
    ) -> Self {
        self.add(Level::Interop, requirement, run)
    }

    /// The last case sends malformed input.
    pub(super) fn malformed(mut self) -> Self {
        self.last().listed.malformed = true;
        self
    }

    /// The last case waits for one of the protocol's timers.
    pub(super) fn waiting(mut self, seconds: u64) -> Self {
        self.last().waits = Duration::from_secs(seconds);
        self
    }

    /// The last case sends the client away for good. A suite can have one such case.
    pub(super) fn dismissing(mut self) -> Self {
        self.last().is_final = true;
        self
    }

    pub(super) fn into_cases(self, protocol: &str) -> impl Iterator<Item = Case<T>> {
        (1..).zip(self.cases).map(move |(number, mut case)| {
            case.listed.id = format!("{protocol}/{}/{number}", self.name);
            case
        })
    }

    fn add(
        mut self,
        level: Level,
        requirement: &str,
        run: impl AsyncFn(&T) -> Outcome + 'static,
    ) -> Self {
        let listed = Listed {
            id: String::new(),
            level,
            requirement: requirement.to_owned(),
            malformed: false,
        };
        let run = Rc::new(run);
        let run: Run<T> = Box::new(move |given| {
            let run = Rc::clone(&run);
            async move { run(given).await }.boxed_local()
        });
        self.cases.push(Case { listed, waits: Duration::ZERO, is_final: false, run });
        self
    }

    fn last(&mut self) -> &mut Case<T> {
        self.cases.last_mut().expect("it follows a case")
    }
}

impl<T> Case<T> {
    pub(super) fn listed(&self) -> Listed {
        self.listed.clone()
    }
}

impl Level {
    pub(crate) fn name(self) -> &'static str {
        ["MUST", "SHOULD", "INTEROP"][self as usize]
    }
}

impl Filter {
    /// A pattern names a case or a topic, with or without its protocol.
    pub(crate) fn admits(&self, case: &Listed) -> bool {
        let full = case.id.as_str();
        let short = full.split_once('/').map_or(full, |(_, rest)| rest);
        let names = |pattern: &Pattern| {
            let with_topics = |id: &'_ str| {
                let topics = id.match_indices('/').map(|(end, _)| &id[..end]);
                topics.chain([id]).any(|name| pattern.matches(name))
            };
            with_topics(full) || with_topics(short)
        };
        (self.only.is_empty() || self.only.iter().any(names))
            && !self.skip.iter().any(names)
            && (self.levels.is_empty() || self.levels.contains(&case.level))
    }
}

pub(super) fn failed(expected: impl Display, got: impl Display) -> Stop {
    Stop::Failed { expected: expected.to_string(), got: got.to_string() }
}

pub(super) fn unsupported(why: impl Display) -> Stop {
    Stop::Unsupported(why.to_string())
}

pub(super) fn ensure(holds: bool, expected: impl Display, got: impl Display) -> Outcome {
    if holds { Ok(()) } else { Err(failed(expected, got)) }
}

/// `what` names the value, such as "the text".
pub(super) fn ensure_eq<T: PartialEq + std::fmt::Debug>(
    what: &str,
    expected: T,
    got: T,
) -> Outcome {
    ensure(expected == got, format_args!("{what} to be {expected:?}"), format_args!("{got:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_a_case_or_a_whole_topic() {
        let (id, requirement) = ("loro/fragment/13".to_owned(), String::new());
        let case = Listed { id, level: Level::Must, requirement, malformed: false };
        let admits = |pattern: &str| {
            Filter { only: vec![pattern.parse().unwrap()], ..Filter::default() }.admits(&case)
        };
        assert!(
            ["loro", "fragment", "loro/fragment", "fragment/13", "*/13", "frag*"]
                .into_iter()
                .all(admits)
        );
        assert!(!["fragment/1", "frag", "13", "yjs"].into_iter().any(admits));
    }
}
