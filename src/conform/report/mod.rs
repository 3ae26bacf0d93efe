//! What a run has found. Its JSON is a format that users keep.

mod html;
mod junit;

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{
    Level, Listed, Sender, Suite,
    case::{Outcome, Stop},
    log::{Line, Log},
};
pub(crate) use html::html;
pub(crate) use junit::junit;

/// How much is kept of what was expected, and of what came.
const DETAIL_BYTES: usize = 2000;

/// Connections' names are lined up to this width. A report from a file may have any.
const NAME_COLUMNS: usize = 24;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    /// The tester's version.
    pub(crate) syncmux: String,
    pub(crate) protocol: String,
    /// Which side was under test.
    pub(crate) tested: Sender,
    /// What the user calls it, or else where it was.
    pub(crate) name: String,
    pub(crate) started: String,
    /// The case during which the server stopped taking connections.
    pub(crate) died_in: Option<String>,
    /// The case for which no client came.
    pub(crate) gave_up_at: Option<String>,
    #[serde(rename = "cases")]
    pub(crate) findings: Vec<Finding>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Finding {
    #[serde(flatten)]
    pub(crate) case: Listed,
    pub(crate) verdict: Verdict,
    pub(crate) millis: u64,
    /// These two are set for a failure.
    pub(crate) expected: Option<String>,
    pub(crate) got: Option<String>,
    /// Why it is unsupported, or was skipped.
    pub(crate) reason: Option<String>,
    /// Kept for a failure.
    pub(crate) log: Vec<Line>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Pass,
    Fail,
    Unsupported,
    /// It was not run.
    Skipped,
}

impl Report {
    pub(super) fn new(suite: &Suite, tested: Sender, name: String) -> Self {
        Self {
            syncmux: env!("CARGO_PKG_VERSION").to_owned(),
            protocol: suite.name.to_owned(),
            tested,
            name,
            started: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            died_in: None,
            gave_up_at: None,
            findings: Vec::new(),
        }
    }

    /// Puts the findings in the order of the `cases`, and gives a reason for each that was not run.
    pub(super) fn complete(
        &mut self,
        cases: impl Iterator<Item = Listed>,
        sends_malformed: bool,
        why_cut_short: &str,
    ) {
        let why = |case: &Listed| match case.malformed && !sends_malformed {
            true => "it sends malformed input; pass --malformed",
            false => why_cut_short,
        };
        let mut found = std::mem::take(&mut self.findings);
        self.findings.extend(cases.map(|case| {
            match found.iter().position(|it| it.case.id == case.id) {
                Some(index) => found.swap_remove(index),
                None => Finding {
                    reason: Some(why(&case).to_owned()),
                    ..Finding::bare(case, Verdict::Skipped)
                },
            }
        }));
    }

    pub(crate) fn count(&self, verdict: Verdict) -> usize {
        self.findings.iter().filter(|finding| finding.verdict == verdict).count()
    }

    pub(crate) fn failures(&self, level: Level) -> usize {
        self.findings
            .iter()
            .filter(|it| it.verdict == Verdict::Fail && it.case.level == level)
            .count()
    }

    /// Why the run has ended early, if it has.
    pub(crate) fn interruption(&self) -> Option<String> {
        let died = self.died_in.as_ref().map(|id| format!("the server died during {id}"));
        died.or_else(|| self.gave_up_at.as_ref().map(|id| format!("no client came for {id}")))
    }
}

impl Finding {
    pub(super) fn new(case: Listed, outcome: Outcome, time: Duration, log: &Log) -> Self {
        let short = |text: String| Some(log.quote(&text, DETAIL_BYTES));
        let passed = Self { millis: time.as_millis() as u64, ..Self::bare(case, Verdict::Pass) };
        match outcome {
            Ok(()) => passed,
            Err(Stop::Unsupported(why)) => {
                Self { verdict: Verdict::Unsupported, reason: short(why), ..passed }
            }
            Err(Stop::Failed { expected, got }) => Self {
                verdict: Verdict::Fail,
                expected: short(expected),
                got: short(got),
                log: log.lines(),
                ..passed
            },
        }
    }

    pub(super) fn note_death(&mut self, why: &str, log: &Log) {
        if self.verdict != Verdict::Fail {
            self.log = log.lines();
        }
        (self.verdict, self.reason) = (Verdict::Fail, None);
        self.expected = Some("the server to go on serving".to_owned());
        self.got = Some(format!("the server died: {why}"));
    }

    /// What was expected, what came and the log, a line each. Users' text in it is not escaped.
    pub(crate) fn details(&self) -> Vec<String> {
        let labelled = [("expected:", &self.expected), ("got:     ", &self.got)];
        let head = labelled
            .into_iter()
            .filter_map(|(label, text)| Some(format!("{label} {}", text.as_ref()?)));
        head.chain(self.log_lines()).collect()
    }

    fn log_lines(&self) -> impl Iterator<Item = String> {
        let width = self.log.iter().map(|line| line.connection.len()).max().unwrap_or(0);
        let width = width.min(NAME_COLUMNS);
        self.log.iter().map(move |Line { millis, connection, from, message }| {
            let arrow = if *from == Sender::Client { "client ->" } else { "<- server" };
            let message = message.as_str().map_or_else(|| message.to_string(), str::to_owned);
            format!("{millis:>6} ms  {connection:width$}  {arrow}  {message}")
        })
    }

    fn bare(case: Listed, verdict: Verdict) -> Self {
        Self { case, verdict, millis: 0, expected: None, got: None, reason: None, log: Vec::new() }
    }
}

impl Verdict {
    pub(crate) fn name(self) -> &'static str {
        ["pass", "fail", "unsupported", "skipped"][self as usize]
    }
}

/// Text for an element or an attribute of XML or HTML. XML cannot hold control characters at all.
fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' | '<' | '>' | '"' | '\'' => safe += &format!("&#{};", u32::from(c)),
            '\n' => safe.push(c),
            _ if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => {
                safe.extend(c.escape_default())
            }
            _ => safe.push(c),
        }
    }
    safe
}
