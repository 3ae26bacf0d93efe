//! The command line.

mod banner;
mod serve;
mod signals;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(version, about)]
enum Cli {
    /// Run the gateway
    Serve(serve::Serve),
}

pub(crate) fn run() -> ExitCode {
    let result = match Cli::parse() {
        Cli::Serve(serve) => serve.run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("syncmux: {error}");
            ExitCode::FAILURE
        }
    }
}
