//! Runs a suite against a server.

use std::{panic::AssertUnwindSafe, rc::Rc, time::Duration};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Filter, Finding, Report, Sender, Suite, Target, Trial, Verdict,
    case::{Case, Outcome, failed},
    log::Log,
    socket::Heard,
};

/// A case's deadline is this many times the patience for one answer, besides its own waits.
const PATIENCES: u32 = 6;

/// A process that is crashing may still take a connection, and then drop it within this time.
const DYING_TIME: Duration = Duration::from_millis(100);

/// Cases with malformed input run last and one at a time, so that a death has one suspect. An error
/// is why the server could not be reached at all.
pub(crate) async fn test_server(
    suite: &'static Suite,
    target: Target,
    (filter, sends_malformed): (&Filter, bool),
    at_once: usize,
    mut progress: impl FnMut(&Finding),
) -> Result<Report, String> {
    let mut report = Report::new(suite, Sender::Server, target.url.to_string());
    let target = Rc::new(target);
    check_pulse(suite, &target).await?;
    let cases: Vec<_> =
        suite.server_cases().into_iter().filter(|it| filter.admits(&it.listed())).collect();
    let (malformed, sound): (Vec<_>, Vec<_>) =
        cases.iter().partition(|case| case.listed().malformed);

    let run = |case| {
        let trial = Trial::new(Rc::clone(&target), suite);
        async move { judge(case, &trial, &trial.log, trial.target.patience).await }
    };
    // Those that wait for a timer do little else, and take nobody's turn.
    let (slow, quick): (Vec<_>, Vec<_>) = sound.into_iter().partition(|case| !case.waits.is_zero());
    let slow = stream::iter(slow).map(run).buffer_unordered(cases.len().max(1));
    let mut findings = stream::select(slow, stream::iter(quick).map(run).buffer_unordered(at_once));
    let mut malformed = malformed.into_iter().filter(|_| sends_malformed);
    loop {
        let mut finding = match findings.next().await {
            Some(finding) => finding,
            None => match malformed.next() {
                Some(case) => run(case).await,
                None => break,
            },
        };
        if (finding.verdict == Verdict::Fail || finding.case.malformed)
            && let Err(why) = check_pulse(suite, &target).await
        {
            finding.note_death(&why);
            report.died_in = Some(finding.case.id.clone());
        }
        progress(&finding);
        report.findings.push(finding);
        if report.died_in.is_some() {
            break;
        }
    }
    let has_died = report.died_in.is_some();
    report.complete(cases.iter().map(Case::listed), |case| {
        match has_died && (sends_malformed || !case.malformed) {
            true => "the server had died",
            false => "it sends malformed input; pass --malformed",
        }
    });
    Ok(report)
}

pub(super) async fn judge<T>(case: &Case<T>, given: &T, log: &Log, patience: Duration) -> Finding {
    let (started, time) = (Instant::now(), patience * PATIENCES + case.waits);
    // The CRDT libraries panic on some of what a broken peer sends.
    let outcome: Outcome =
        match timeout(time, AssertUnwindSafe((case.run)(given)).catch_unwind()).await {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(_)) => {
                Err(failed("what the peer sends to be readable", "the tester panicked on it"))
            }
            Err(_) => Err(failed(format_args!("the case to end within {time:?}"), "it had not")),
        };
    Finding::new(case.listed(), outcome, started.elapsed(), log)
}

async fn check_pulse(suite: &'static Suite, target: &Rc<Target>) -> Result<(), String> {
    let trial = Trial::new(Rc::clone(target), suite);
    let connect = || async {
        let connected = trial.try_connect("probe", trial.approach(&trial.room())).await;
        connected.expect("a writer needs no token").map_err(|why| why.detail)
    };
    let (mut socket, end) = (connect().await?, Instant::now() + DYING_TIME);
    loop {
        match socket.hear_until(end).await {
            Heard::Frame(_) => {}
            Heard::Nothing => return Ok(()),
            Heard::End(Some(close)) if (4400..4500).contains(&close.code) => {
                return Err(super::socket::ending(Some(&close)));
            }
            Heard::End(_) => break,
        }
    }
    sleep(DYING_TIME).await;
    connect().await.map(drop)
}
