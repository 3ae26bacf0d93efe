//! How the tester reaches a server.

use std::{path::PathBuf, time::Duration};

use hyper::{
    HeaderMap,
    header::{HeaderName, HeaderValue},
};

use crate::{
    cli::failure::Failure,
    config::Limits,
    conform::Target,
    transport::dial::{Dialer, Trust},
};

/// Leaves space for a case's own part in the shortest name that any protocol allows.
const PREFIX_BYTES: usize = 64;

/// However short `--timeout` is, a server that is only busy must not be taken for dead.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Dialling {
    /// How long any one answer may take
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = patience)]
    pub(super) timeout: Duration,
    /// A token that may write, sent as a bearer token and in Loro's join
    #[arg(long, env = "SYNCMUX_TOKEN", hide_env_values = true, value_parser = token)]
    token: Option<String>,
    /// A token that may only read, for the cases about rights
    #[arg(long, env = "SYNCMUX_READ_TOKEN", hide_env_values = true, value_name = "TOKEN", value_parser = token)]
    read_token: Option<String>,
    /// A header for every connection, such as "Cookie: session=abc"
    #[arg(long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// What every room's name starts with
    #[arg(long, value_name = "TEXT", default_value = "conform-", value_parser = prefix)]
    prefix: String,
    /// Trust these PEM certificates in place of the system's roots
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Trust the one certificate with this SHA-256, as a gateway's /api/cert gives it
    #[arg(long, value_name = "HEX", conflicts_with = "ca_file", value_parser = Trust::parse_pin)]
    cert_sha256: Option<[u8; 32]>,
}

impl Dialling {
    pub(super) fn target(self, url: &str) -> Result<Target, Failure> {
        let trust = self.ca_file.map(Trust::CaFile).or(self.cert_sha256.map(Trust::Pinned));
        let usual = Limits::default();
        let limits = Limits {
            handshake_time: self.timeout.max(HANDSHAKE_TIME),
            quic_silence_time: self.timeout.max(usual.quic_silence_time),
            ..usual
        };
        let headers: Option<HeaderMap> = self.header.iter().map(|line| header(line)).collect();
        Ok(Target {
            url: url.parse().map_err(Failure::new)?,
            dialer: Dialer::new(&trust.unwrap_or(Trust::Roots), &limits).map_err(Failure::new)?,
            headers: headers
                .ok_or_else(|| Failure::new("a --header is written \"Name: value\""))?,
            token: self.token.filter(|it| !it.is_empty()),
            read_token: self.read_token.filter(|it| !it.is_empty()),
            prefix: self.prefix,
            patience: self.timeout,
            pumps: Default::default(),
        })
    }
}

fn header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
}

pub(super) fn patience(text: &str) -> Result<Duration, &'static str> {
    let usable = Duration::from_millis(1)..=Duration::from_secs(3600);
    let time = humantime::parse_duration(text).ok().filter(|time| usable.contains(time));
    time.ok_or("expected a time from 1ms to 1h, with its unit")
}

/// A pasted token often has a line break in it.
fn token(text: &str) -> Result<String, std::convert::Infallible> {
    Ok(text.chars().filter(char::is_ascii_graphic).collect())
}

fn prefix(text: &str) -> Result<String, String> {
    let is_plain =
        text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_/.:".contains(&byte));
    match is_plain && text.len() <= PREFIX_BYTES {
        true => Ok(text.to_owned()),
        false => Err(format!("expected at most {PREFIX_BYTES} letters, digits or -_/.:")),
    }
}
