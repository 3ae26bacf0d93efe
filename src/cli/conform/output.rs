//! What a run prints as it goes, and the reports that it leaves.

use std::{collections::BTreeSet, fs, path::PathBuf};

use crate::{
    cli::{
        failure::{Context, Failure},
        terminal::{counted, print, printable},
    },
    conform::{self, Finding, Level, Report, Verdict},
};

#[derive(clap::Args)]
pub(super) struct Files {
    /// Write the report as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(flatten)]
    pages: Pages,
}

#[derive(clap::Args)]
struct Pages {
    /// Write the report as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write the report as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct Merge {
    /// Files that --json has written
    #[arg(required = true, value_name = "REPORT")]
    reports: Vec<PathBuf>,
    #[command(flatten)]
    pages: Pages,
}

/// Prints each finding as it comes.
pub(super) struct Progress {
    done: usize,
    total: usize,
}

impl Progress {
    pub(super) fn new(total: usize) -> Self {
        Self { done: 0, total }
    }

    pub(super) fn show(&mut self, finding: &Finding) {
        self.done += 1;
        let (case, verdict) = (&finding.case, finding.verdict);
        let word = if verdict == Verdict::Fail { "FAIL" } else { verdict.name() };
        let (done, total, width) = (self.done, self.total, self.total.to_string().len());
        let mut text = format!(
            "[{done:width$}/{total}] {word:11} {} {}: {}\n",
            case.id,
            case.level.name(),
            case.requirement
        );
        let details = if verdict == Verdict::Fail {
            finding.details()
        } else {
            Vec::from_iter(finding.reason.clone())
        };
        text.extend(details.iter().map(|line| format!("    {}\n", printable(line))));
        // The reports are still worth writing.
        let _either_way = print(text);
    }
}

impl Merge {
    pub(super) fn run(self) -> Result<(), Failure> {
        let read = |path: &PathBuf| {
            let bytes = fs::read(path).context(format_args!("cannot read {path:?}"))?;
            let text =
                crate::config::decode_text(&bytes).context(format_args!("cannot read {path:?}"))?;
            serde_json::from_str(&text).context(format_args!("{path:?} is not a report"))
        };
        let reports: Vec<Report> = self.reports.iter().map(read).collect::<Result<_, _>>()?;
        print(reports.iter().map(summary).collect::<String>())?;
        self.pages.write(&reports)
    }
}

impl Pages {
    fn write(&self, reports: &[Report]) -> Result<(), Failure> {
        save(&self.junit, || conform::junit(reports))?;
        save(&self.html, || conform::html(reports))
    }
}

/// An error, and so exit status 1, unless it conforms.
pub(super) fn conclude(report: Report, files: &Files) -> Result<(), Failure> {
    print(format!("\n{}", summary(&report)))?;
    save(&files.json, || {
        serde_json::to_string_pretty(&report).expect("it has only string keys") + "\n"
    })?;
    files.pages.write(std::slice::from_ref(&report))?;
    match (report.interruption(), report.failures(Level::Must)) {
        (Some(why), _) => Err(Failure::new(why)),
        (None, 0) => Ok(()),
        (None, count) => Err(Failure::new(format!("{} failed", counted(count, "MUST case")))),
    }
}

fn summary(report: &Report) -> String {
    let [passed, failed, unsupported, skipped] =
        [Verdict::Pass, Verdict::Fail, Verdict::Unsupported, Verdict::Skipped]
            .map(|it| report.count(it));
    let levels = [Level::Must, Level::Should, Level::Interop]
        .map(|it| format!("{} {}", report.failures(it), it.name()));
    let levels = if failed > 0 { format!(" ({})", levels.join(", ")) } else { String::new() };
    let unrun = report.findings.iter().filter(|it| it.verdict == Verdict::Skipped);
    let reasons: BTreeSet<_> = unrun.filter_map(|it| it.reason.as_deref()).collect();
    let reasons = Vec::from_iter(reasons).join(", or ");
    let skipped =
        if skipped > 0 { format!(", {skipped} skipped ({reasons})") } else { String::new() };
    let line = format!(
        "{}, {}: {passed} passed, {failed} failed{levels}, {unsupported} unsupported{skipped}",
        report.protocol, report.name
    );
    printable(&line) + "\n"
}

fn save(path: &Option<PathBuf>, content: impl FnOnce() -> String) -> Result<(), Failure> {
    path.as_ref().map_or(Ok(()), |path| {
        fs::write(path, content()).context(format_args!("cannot write {path:?}"))
    })
}
