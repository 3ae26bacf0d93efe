//! The load generator: runs the gateway and the servers that it replaces on the same work.
//!
//! `benches/run` builds and starts it, and `docs/performance.md` gives the method.

mod bench;
mod floor;
mod latency;
mod link;
mod member;
mod relay;
mod replica;
mod script;
mod server;
mod table;
mod usage;
mod workloads;

use std::{error::Error, fs, num::NonZero, path::PathBuf, process::ExitCode};

use clap::{Parser, ValueEnum};
use tokio::{
    runtime::{self, Runtime},
    signal::unix::{SignalKind, signal},
};

use crate::{bench::Bench, server::Kind, workloads::Workload};

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// Measures syncmux beside the servers that it replaces.
#[derive(Parser)]
#[command(bin_name = "benches/run", args_override_self = true)]
struct Options {
    /// What to run [default: all]
    #[arg(value_name = "WORKLOAD")]
    workloads: Vec<Workload>,
    /// The servers to run, with commas between them [default: all]
    #[arg(long, value_delimiter = ',')]
    servers: Vec<Kind>,
    /// How many runs each median is taken from [default: 3, or 1 for a server that no target needs]
    #[arg(long, value_name = "N")]
    runs: Option<NonZero<usize>>,
    /// The seconds to spend, in all, on repeating runs that a hypervisor has disturbed
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    spare: u64,
    /// The editing trace for `long`, as gzipped JSON
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Do a tenth of the work, to see that all of it runs. No target is judged
    #[arg(long)]
    quick: bool,
    /// Also write the figures of every run to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// The gateway to measure
    #[arg(long, env = "SYNCMUX_BIN", value_name = "FILE")]
    #[arg(default_value = env!("CARGO_BIN_EXE_syncmux"), hide_default_value = true)]
    gateway: PathBuf,
    /// An installed y-sweet
    #[arg(long, env = "YSWEET_BIN", value_name = "FILE", default_value = "y-sweet")]
    y_sweet: PathBuf,
    /// `cargo bench` passes this, and `cargo test --all-targets` does not.
    #[arg(long, hide = true)]
    bench: bool,
    /// Be the floor.
    #[arg(long, hide = true)]
    forward: bool,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("this is a benchmark, not a test: start it with benches/run");
        return ExitCode::SUCCESS;
    }
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(mut options: Options) -> Result {
    // Servers inherit the limit.
    rlimit::increase_nofile_limit(u64::MAX)?;
    if options.forward {
        return Runtime::new()?.block_on(floor::serve());
    }
    if options.workloads.is_empty() {
        options.workloads = Workload::value_variants().to_vec();
    }
    let trace = options.trace.as_deref().map(script::Trace::read).transpose()?;
    let bench = Bench::new(&options, trace);
    println!("{}", bench.setting());
    let runtime = one_thread()?;
    let outcome = runtime.block_on(unless_stopped(async {
        for workload in &options.workloads {
            workload.run(&bench).await?;
            if let Some(path) = &options.json {
                fs::write(path, format!("{:#}\n", bench.json()))
                    .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
            }
        }
        bench.conclude()
    }));
    runtime.shutdown_background();
    outcome
}

/// Drops the work on a signal, which ends its server and removes the data.
async fn unless_stopped(work: impl Future<Output = Result>) -> Result {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        biased;
        _ = interrupt.recv() => Err("interrupted".into()),
        _ = terminate.recv() => Err("terminated".into()),
        outcome = work => outcome,
    }
}

/// The generator shares its cores with the server, so it takes only one.
fn one_thread() -> Result<Runtime> {
    Ok(runtime::Builder::new_current_thread().enable_all().build()?)
}
