//! How the tester waits for a client.

use std::{net::SocketAddr, time::Duration};

use super::target::patience;
use crate::{
    cli::{
        failure::{Context, Failure},
        runtime,
        terminal::print,
    },
    config::{self, Limits},
    conform::{self, Choice, Door, Finding, Listed, Report, Suite},
    transport::accept::Acceptor,
};

#[derive(clap::Args)]
pub(super) struct Listening {
    /// Test a client instead: play the server on this address, over TCP and UDP
    #[arg(long, value_name = "ADDR", value_parser = config::parse_address)]
    pub(super) listen: Option<SocketAddr>,
    /// How long each case waits for the client to connect
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = patience)]
    wait: Duration,
}

impl Listening {
    pub(super) fn run(
        self,
        suite: &'static Suite,
        choice: &Choice,
        patience: Duration,
        progress: impl FnMut(&Finding),
    ) -> Result<Report, Failure> {
        let (address, wait) = (self.listen.expect("it is required without a URL"), self.wait);
        runtime()?.block_on(async {
            let acceptor = Acceptor::bind(address, suite.subprotocol, Limits::default())
                .context(format_args!("cannot listen on {address}"))?;
            let Acceptor { address, sha256, .. } = &acceptor;
            let time = humantime::format_duration(wait);
            print(format!(
                "Playing the server for {}, on any path:\n  \
                 WebSocket     ws://{address}\n  \
                 WebTransport  https://{address}\n  \
                 raw QUIC      quic://{address}\n  \
                 certificate   SHA-256 {sha256}\n\
                 Waiting up to {time} for a client with a document open.\n\n",
                suite.name
            ))?;
            let waiting = |case: &Listed| {
                let _either_way = print(format!(
                    "Waiting for a client for {}; start or restart it if it does not come.\n",
                    case.id
                ));
            };
            let door = Door { acceptor, wait, patience, pumps: Default::default() };
            Ok(conform::test_client(suite, door, choice, waiting, progress).await)
        })
    }
}
