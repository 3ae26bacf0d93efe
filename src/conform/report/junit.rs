//! Reports as JUnit XML.

use super::{Finding, Report, Verdict, escape};

pub(crate) fn junit(reports: &[Report]) -> String {
    let suites: String = reports.iter().map(suite).collect();
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n{suites}</testsuites>\n")
}

fn suite(report: &Report) -> String {
    let (name, started) =
        (escape(&format!("{}: {}", report.protocol, report.name)), escape(&report.started));
    let failures = report.count(Verdict::Fail);
    let skipped = report.count(Verdict::Unsupported) + report.count(Verdict::Skipped);
    let mut cases: String = report.findings.iter().map(case).collect();
    // A server's death is a failed case already.
    let error = report.interruption().filter(|_| report.gave_up_at.is_some());
    let errors = usize::from(error.is_some());
    cases.extend(error.map(|why| {
        format!("    <testcase name=\"the run\"><error message=\"{}\"/></testcase>\n", escape(&why))
    }));
    let tests = report.findings.len() + errors;
    format!(
        "  <testsuite name=\"{name}\" timestamp=\"{started}\" tests=\"{tests}\" \
         failures=\"{failures}\" errors=\"{errors}\" skipped=\"{skipped}\">\n{cases}  </testsuite>\n"
    )
}

fn case(finding: &Finding) -> String {
    let (id, level) = (&finding.case.id, finding.case.level.name());
    let topic = escape(&id.rsplit_once('/').map_or(&**id, |(topic, _)| topic).replace('/', "."));
    let name = escape(&format!("{id} {level}: {}", finding.case.requirement));
    let text = |text: &Option<String>| escape(text.as_deref().unwrap_or_default());
    let content = match finding.verdict {
        Verdict::Pass => String::new(),
        Verdict::Fail => format!(
            "<failure type=\"{level}\" message=\"expected {}\">{}</failure>",
            text(&finding.expected),
            escape(&finding.details().join("\n"))
        ),
        _ => format!("<skipped message=\"{}\"/>", text(&finding.reason)),
    };
    let seconds = finding.millis as f64 / 1000.0;
    format!(
        "    <testcase classname=\"{topic}\" name=\"{name}\" time=\"{seconds}\">{content}</testcase>\n"
    )
}
