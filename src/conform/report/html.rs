//! Reports as one page, which runs no script and loads nothing.

use std::collections::HashMap;

use super::{Finding, Level, Listed, Report, Sender, Verdict, escape};

const STYLE: &str = include_str!("style.css");

pub(crate) fn html(reports: &[Report]) -> String {
    let mut groups: Vec<Vec<&Report>> = Vec::new();
    for report in reports {
        match groups.iter_mut().find(|group| title(group[0]) == title(report)) {
            Some(group) => group.push(report),
            None => groups.push(vec![report]),
        }
    }
    let summary: String = (1..)
        .zip(&groups)
        .flat_map(|(number, runs)| runs.iter().map(move |run| summary_row(number, run)))
        .collect();
    let sections: String = (1..).zip(&groups).map(|(number, runs)| section(number, runs)).collect();
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Conformance report</title>
<style>
{STYLE}</style>
<h1>Conformance report</h1>
<p class="note">MUST and SHOULD are the protocol's own rules. INTEROP is what real peers need beyond it.</p>
<div class="wide"><table id="summary">
<thead><tr><th>Suite<th>Tested<th>Passed<th>Failed MUST<th>Failed SHOULD<th>Failed INTEROP<th>Unsupported<th>Skipped</thead>
{summary}</table></div>
{sections}</html>
"#
    )
}

fn title(report: &Report) -> String {
    let side = if report.tested == Sender::Client { "clients" } else { "servers" };
    format!("{} {side}", escape(&report.protocol))
}

fn summary_row(section: usize, run: &Report) -> String {
    let cell = |verdict: Verdict, count| {
        let class = if count == 0 { "note" } else { verdict.name() };
        format!("<td class=\"{class}\">{count}")
    };
    let total = |verdict| cell(verdict, run.count(verdict));
    let failures = [Level::Must, Level::Should, Level::Interop]
        .map(|it| cell(Verdict::Fail, run.failures(it)));
    let interruption =
        run.interruption().map(|why| format!("<p class=\"fail\">{}</p>", escape(&why)));
    format!(
        "<tr><th><a href=\"#suite-{section}\">{}</a><th>{}<p class=\"note\">{}, by syncmux {}</p>{}{}{}{}{}\n",
        title(run),
        escape(&run.name),
        escape(&run.started),
        escape(&run.syncmux),
        interruption.unwrap_or_default(),
        total(Verdict::Pass),
        failures.concat(),
        total(Verdict::Unsupported),
        total(Verdict::Skipped),
    )
}

/// Runs with different filters have different cases. The fullest run gives the order.
fn section(number: usize, runs: &[&Report]) -> String {
    let mut order = Vec::from_iter(runs.iter().enumerate());
    order.sort_by_key(|(_, run)| std::cmp::Reverse(run.findings.len()));
    let (mut cases, mut findings) = (Vec::new(), HashMap::new());
    for (column, run) in order {
        for finding in &run.findings {
            findings.entry(&finding.case.id).or_insert_with(|| {
                cases.push(&finding.case);
                vec![None; runs.len()]
            })[column] = Some(finding);
        }
    }
    let names: String = runs.iter().map(|run| format!("<th>{}", escape(&run.name))).collect();
    let rows: String = cases.iter().map(|case| rows(case, runs, &findings[&case.id])).collect();
    format!(
        "<h2 id=\"suite-{number}\">{}</h2>\n<div class=\"wide\"><table>\n\
         <thead><tr><th>Case<th>Requirement{names}</thead>\n{rows}</table></div>\n",
        title(runs[0])
    )
}

/// One case: its verdicts, and under them each failure at the table's full width.
fn rows(case: &Listed, runs: &[&Report], findings: &[Option<&Finding>]) -> String {
    let cells: String = findings.iter().map(|finding| verdict(*finding)).collect();
    let failures: String = (runs.iter().zip(findings))
        .filter_map(|(run, finding)| Some((run, finding.filter(|it| it.verdict == Verdict::Fail)?)))
        .map(|(run, finding)| {
            format!("<tr><td><td colspan=\"{}\">{}\n", runs.len() + 1, failure(run, finding))
        })
        .collect();
    format!(
        "<tbody><tr><th><code>{}</code><td><span class=\"note\">{}{}</span> {}{cells}\n{failures}</tbody>\n",
        escape(&case.id),
        case.level.name(),
        if case.malformed { ", malformed" } else { "" },
        escape(&case.requirement),
    )
}

fn verdict(finding: Option<&Finding>) -> String {
    let Some(finding) = finding else { return "<td class=\"skipped\">not chosen".to_owned() };
    let reason =
        finding.reason.as_ref().map(|why| format!("<p class=\"note\">{}</p>", escape(why)));
    format!("<td class=\"{0}\">{0}{1}", finding.verdict.name(), reason.unwrap_or_default())
}

fn failure(run: &Report, finding: &Finding) -> String {
    let text = |text: &Option<String>| escape(text.as_deref().unwrap_or_default());
    let log: String = finding.log_lines().map(|line| format!("<p>{}</p>", escape(&line))).collect();
    format!(
        "<details><summary>Why {} fails</summary><dl><dt>Expected<dd>{}<dt>Got<dd>{}</dl>\
         <div class=\"log\">{log}</div></details>",
        escape(&run.name),
        text(&finding.expected),
        text(&finding.got),
    )
}
