//! The command line. `docs/cli.md` describes it.

mod backup;
mod banner;
mod check;
mod conform;
mod draft;
mod export;
mod failure;
mod file_names;
mod import;
mod reload;
mod rooms;
mod serve;
mod signals;
mod target;
mod terminal;
mod token;

use std::{io, process::ExitCode};

use clap::Parser;
use tokio::runtime::{Builder, Runtime};

use failure::Failure;

#[derive(Parser)]
#[command(version, about)]
enum Cli {
    /// Run the gateway
    Serve(serve::Serve),
    /// Check the settings that `serve` would be given, without opening the port or the data
    Check(check::Check),
    /// Print a token that gives rights to rooms
    Token(token::Token),
    /// List the rooms, with their addresses in every protocol
    Rooms(rooms::Rooms),
    /// Write documents out, as JSON or in their native form
    Export(export::Export),
    /// Add documents from native files, such as another server's
    Import(import::Import),
    /// Write all that a running or stopped gateway has stored to one file
    Backup(backup::Backup),
    /// Fill an empty data directory, or an empty cluster, from a backup
    Restore(backup::Restore),
    /// Test a sync server or client against its protocol
    Conform(Box<conform::Conform>),
}

pub(crate) fn run() -> ExitCode {
    let result: Result<(), Failure> = match Cli::parse() {
        Cli::Serve(serve) => {
            let file = serve.config.clone();
            serve.run().map_err(|error| check::located(error, file.as_deref()))
        }
        Cli::Check(check) => check.run(),
        Cli::Token(token) => token.run().map_err(Into::into),
        Cli::Rooms(rooms) => rooms.run(),
        Cli::Export(export) => export.run(),
        Cli::Import(import) => import.run(),
        Cli::Backup(backup) => backup.run(),
        Cli::Restore(restore) => restore.run(),
        Cli::Conform(conform) => conform.run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::remark(format_args!("syncmux: {error}"));
            ExitCode::FAILURE
        }
    }
}

fn runtime() -> io::Result<Runtime> {
    Builder::new_multi_thread().enable_all().thread_stack_size(serve::STACK_BYTES).build()
}
