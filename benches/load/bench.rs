//! Runs each workload on each server, and keeps what was found.

use std::{
    cell::{Cell, RefCell},
    fs,
    num::NonZero,
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tokio::time::timeout;

use crate::{
    Options, Result,
    script::Trace,
    server::{Entrant, Kind, Server},
    table::{Figures, Row, Table, rounded},
    usage::stolen_time,
};

/// The share of a run that a hypervisor may take. On a crowded host all CPU figures double.
const TOLERABLE_THEFT: f64 = 0.02;

pub(crate) struct Bench<'a> {
    options: &'a Options,
    pub(crate) trace: Option<Trace>,
    /// The time that is left for repeating disturbed runs.
    spare: Cell<Duration>,
    tables: RefCell<Vec<Table>>,
    targets: RefCell<Vec<Target>>,
}

/// One table to be filled.
pub(crate) struct Plan<'a> {
    pub(crate) title: String,
    pub(crate) entrants: &'a [Entrant],
    /// A run that takes longer has failed.
    pub(crate) patience: Duration,
    /// For work that is too long to repeat.
    pub(crate) is_single: bool,
    /// Whether the gateway bridges every room.
    pub(crate) is_bridged: bool,
    /// Figures that are also shown as a ratio to this entrant's.
    pub(crate) ratios: Option<(Entrant, &'a [&'a str])>,
}

#[derive(Clone, Copy)]
pub(crate) enum Bound {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

struct Target {
    what: String,
    bound: String,
    figure: Option<f64>,
    verdict: &'static str,
}

impl<'a> Plan<'a> {
    pub(crate) fn new(title: String, entrants: &'a [Entrant]) -> Self {
        let patience = Duration::from_secs(60);
        Self { title, entrants, patience, is_single: false, is_bridged: false, ratios: None }
    }

    /// The Node servers are slow, so by default one that no target depends on runs once.
    fn repeats(&self, Row { entrant, .. }: &Row) -> bool {
        matches!(entrant.kind, Kind::Gateway | Kind::Floor)
            || self.ratios.is_some_and(|(peer, _)| peer == *entrant)
    }
}

impl<'a> Bench<'a> {
    pub(crate) fn new(options: &'a Options, trace: Option<Trace>) -> Self {
        let spare = Cell::new(Duration::from_secs(if options.quick { 0 } else { options.spare }));
        Self { options, trace, spare, tables: RefCell::default(), targets: RefCell::default() }
    }

    /// `amount`, or a tenth of it in a quick run.
    pub(crate) fn scaled(&self, amount: usize) -> usize {
        if self.options.quick { amount.div_ceil(10) } else { amount }
    }

    pub(crate) fn includes(&self, kind: Kind) -> bool {
        self.options.servers.is_empty() || self.options.servers.contains(&kind)
    }

    /// The machine and the runs, as a sentence.
    pub(crate) fn setting(&self) -> String {
        let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        format!(
            "{} cores of {}, load average {} at the start. Runs: up to {}.{}",
            thread::available_parallelism().map_or(1, NonZero::get),
            model.map_or(std::env::consts::ARCH, |(_, model)| model),
            load.split(' ').next().unwrap_or_default(),
            self.runs(),
            if cfg!(debug_assertions) { " The generator is a debug build." } else { "" },
        )
    }

    /// Gives each entrant a fresh server for each run, in turns, and prints the table.
    pub(crate) async fn measure(
        &self,
        plan: Plan<'_>,
        work: impl AsyncFn(&mut Server) -> Result<Figures>,
    ) -> Table {
        let entrants = plan.entrants.iter().filter(|entrant| self.includes(entrant.kind));
        let mut rows: Vec<_> = entrants.copied().map(Row::new).collect();
        for run in 1..=if plan.is_single { 1 } else { self.runs() } {
            let is_due = |row: &Row| run == 1 || self.options.runs.is_some() || plan.repeats(row);
            for row in rows.iter_mut().filter(|row| row.failure.is_none() && is_due(row)) {
                let start = Instant::now();
                match self.run_undisturbed(&plan, row.entrant, &work).await {
                    Ok((figures, was_disturbed)) => {
                        row.runs.push(figures);
                        row.disturbed += usize::from(was_disturbed);
                    }
                    Err(error) => row.failure = Some(error.to_string()),
                }
                let name = plan.title.split(':').next().unwrap_or_default();
                let outcome = row.failure.as_deref().unwrap_or("done");
                let (entrant, seconds) = (row.entrant, start.elapsed().as_secs_f64());
                eprintln!("{name}, run {run}, {entrant}: {outcome} after {seconds:.1} s");
            }
        }
        let table = Table { title: plan.title, rows };
        if !table.rows.is_empty() {
            println!("\n{}", table.markdown(plan.ratios));
            self.tables.borrow_mut().push(table.clone());
        }
        table
    }

    /// Notes a target. It has no figure if a server that it needs has failed or was not run.
    pub(crate) fn target(&self, what: impl Into<String>, figure: Option<f64>, bound: Bound) {
        let (bound, is_met) = match bound {
            Bound::AtMost(limit) => (format!("at most {limit}"), figure.map(|it| it <= limit)),
            Bound::Under(limit) => (format!("under {limit}"), figure.map(|it| it < limit)),
            Bound::AtLeast(limit) => (format!("at least {limit}"), figure.map(|it| it >= limit)),
        };
        let verdict = match is_met {
            None => "not measured",
            Some(_) if self.options.quick => "not judged",
            Some(true) => "met",
            Some(false) => "**missed**",
        };
        self.targets.borrow_mut().push(Target { what: what.into(), bound, figure, verdict });
    }

    pub(crate) fn json(&self) -> Value {
        let tables: Vec<_> = self.tables.borrow().iter().map(Table::json).collect();
        let target = |Target { what, bound, figure, verdict }: &Target| {
            let verdict = verdict.trim_matches('*');
            json!({ "what": what, "bound": bound, "figure": figure, "verdict": verdict })
        };
        let targets: Vec<_> = self.targets.borrow().iter().map(target).collect();
        json!({ "quick": self.options.quick, "tables": tables, "targets": targets })
    }

    /// Prints the targets. A missed one is a finding, but a gateway that failed is an error.
    pub(crate) fn conclude(&self) -> Result {
        println!("\n### Targets\n\n| Target | Bound | Measured | Verdict |\n|---|---|--:|---|");
        for Target { what, bound, figure, verdict } in self.targets.borrow().iter() {
            let figure = figure.map(rounded).unwrap_or_default();
            println!("| {what} | {bound} | {figure} | {verdict} |");
        }
        let tables = self.tables.borrow();
        let mut rows = tables.iter().flat_map(|table| &table.rows);
        if rows.any(|row| row.entrant.kind == Kind::Gateway && row.failure.is_some()) {
            return Err("the gateway failed a workload".into());
        }
        Ok(())
    }

    fn runs(&self) -> usize {
        self.options.runs.map_or(if self.options.quick { 1 } else { 3 }, NonZero::get)
    }

    /// Also returns whether the run was disturbed after all. Its figures have no say in that.
    async fn run_undisturbed(
        &self,
        plan: &Plan<'_>,
        entrant: Entrant,
        work: &impl AsyncFn(&mut Server) -> Result<Figures>,
    ) -> Result<(Figures, bool)> {
        loop {
            let (start, stolen) = (Instant::now(), stolen_time()?);
            let figures = self.run_once(plan, entrant, work).await?;
            let theft = (stolen_time()? - stolen).div_duration_f64(start.elapsed());
            let was_disturbed = theft > TOLERABLE_THEFT;
            match self.spare.get().checked_sub(start.elapsed()) {
                Some(left) if was_disturbed && !plan.is_single => self.spare.set(left),
                _ => return Ok((figures, was_disturbed)),
            }
            eprintln!("{entrant}: again, since the hypervisor took {:.0}%", 100.0 * theft);
        }
    }

    async fn run_once(
        &self,
        plan: &Plan<'_>,
        entrant: Entrant,
        work: &impl AsyncFn(&mut Server) -> Result<Figures>,
    ) -> Result<Figures> {
        let mut server = Server::start(self.options, entrant, plan.is_bridged).await?;
        let outcome = timeout(plan.patience, work(&mut server)).await;
        server.check()?;
        outcome.map_err(|_| format!("not finished in {} s", plan.patience.as_secs()))?
    }
}
