//! Runs a suite against a server or a client.

use std::{panic::AssertUnwindSafe, rc::Rc, time::Duration};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use super::{
    Door, Filter, Finding, Listed, Report, Sender, Suite, Target, Trial, Verdict, Visit,
    case::{Case, Outcome, failed},
    log::Log,
    socket::{Heard, ending},
};

/// A case's deadline is this many times the patience for one answer, besides its own waits.
const PATIENCES: u32 = 6;

/// A process that is crashing may still take a connection, and then drop it within this time.
const DYING_TIME: Duration = Duration::from_millis(100);

/// How long the last closes get to be delivered. Nothing else ends a QUIC connection for its peer.
const PARTING_TIME: Duration = Duration::from_secs(2);

/// A closed QUIC connection's last packet is sent by a task that ends with the process.
const FLUSH_TIME: Duration = Duration::from_millis(50);

/// Which cases to run.
pub(crate) struct Choice {
    pub(crate) filter: Filter,
    pub(crate) sends_malformed: bool,
}

/// Cases with malformed input run last and one at a time, so that a death has one suspect. An error
/// is why the server could not be reached at all.
pub(crate) async fn test_server(
    suite: &'static Suite,
    target: Target,
    Choice { filter, sends_malformed }: &Choice,
    at_once: usize,
    mut progress: impl FnMut(&Finding),
) -> Result<Report, String> {
    let mut report = Report::new(suite, Sender::Server, target.url.to_string());
    let target = Rc::new(target);
    check_pulse(suite, &target).await?;
    let cases: Vec<_> = suite.cases(suite.server_topics, filter).collect();
    let (malformed, sound): (Vec<_>, Vec<_>) =
        cases.iter().partition(|case| case.listed().malformed);

    let run = |case| {
        let trial = Trial::new(Rc::clone(&target), suite);
        async move { (judge(case, &trial, &trial.log, trial.target.patience).await, trial.log) }
    };
    // Those that wait for a timer do little else, and take nobody's turn.
    let (slow, quick): (Vec<_>, Vec<_>) = sound.into_iter().partition(|case| !case.waits.is_zero());
    let slow = stream::iter(slow).map(run).buffer_unordered(cases.len().max(1));
    let mut findings = stream::select(slow, stream::iter(quick).map(run).buffer_unordered(at_once));
    let mut malformed = malformed.into_iter().filter(|_| *sends_malformed);
    loop {
        let (mut finding, log) = match findings.next().await {
            Some(judged) => judged,
            None => match malformed.next() {
                Some(case) => run(case).await,
                None => break,
            },
        };
        if (finding.verdict == Verdict::Fail || finding.case.malformed)
            && let Err(why) = check_pulse(suite, &target).await
        {
            finding.note_death(&why, &log);
            report.died_in = Some(finding.case.id.clone());
        }
        progress(&finding);
        report.findings.push(finding);
        if report.died_in.is_some() {
            break;
        }
    }
    drop(findings);
    report.complete(cases.iter().map(Case::listed), *sends_malformed, "the server had died");
    part(&target.pumps).await;
    Ok(report)
}

/// Cases run one at a time, and those with malformed input last. `waiting` is called when a case's
/// client is slow to come.
pub(crate) async fn test_client(
    suite: &'static Suite,
    door: Door,
    Choice { filter, sends_malformed }: &Choice,
    mut waiting: impl FnMut(&Listed),
    mut progress: impl FnMut(&Finding),
) -> Report {
    let name = format!("a client of {}", door.acceptor.address);
    let mut report = Report::new(suite, Sender::Client, name);
    let door = Rc::new(door);
    let cases: Vec<_> = suite.cases(suite.client_topics, filter).collect();
    let mut chosen: Vec<_> =
        cases.iter().filter(|case| *sends_malformed || !case.listed().malformed).collect();
    chosen.sort_by_key(|case| (case.is_final, case.listed().malformed));
    let mut start = door.acceptor.opened;
    for case in chosen {
        let Some(visit) = Visit::begin(&door, suite, start, || waiting(&case.listed())).await
        else {
            report.gave_up_at = Some(case.listed().id);
            break;
        };
        let finding = judge(case, &visit, &visit.log, door.return_time()).await;
        start = std::time::Instant::now();
        progress(&finding);
        report.findings.push(finding);
    }
    let why = format!("no client connected within {}", humantime::format_duration(door.wait));
    report.complete(cases.iter().map(Case::listed), *sends_malformed, &why);
    part(&door.pumps).await;
    report
}

async fn part(pumps: &TaskTracker) {
    pumps.close();
    let _either_way = timeout(PARTING_TIME, pumps.wait()).await;
    sleep(FLUSH_TIME).await;
}

async fn judge<T>(case: &Case<T>, given: &T, log: &Log, patience: Duration) -> Finding {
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
                return Err(trial.log.quote(&ending(Some(&close)), usize::MAX));
            }
            Heard::End(_) => break,
        }
    }
    sleep(DYING_TIME).await;
    connect().await.map(drop)
}
