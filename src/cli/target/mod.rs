//! Finds the gateway that a command is meant for: a running one, or a stopped one's data.

mod client;
mod pinned;

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use hyper::Uri;

use super::{
    failure::{Context, Failure},
    token::SecretSource,
};
use crate::{
    auth::{self, Claims, Rights},
    config::{self, AuthConfig, Bridge, Config, Pattern},
    store::{EmbeddedStore, OpenError},
};
use client::Credentials;
pub(super) use client::{Client, Error, Room, encoded};

/// Each request has its own token, so this only allows for a gateway whose clock is ahead.
const TOKEN_LIFETIME: Duration = Duration::from_secs(120);

/// Where a gateway keeps its data, as `serve` is told.
#[derive(clap::Args)]
#[command(next_help_heading = "Which gateway")]
pub(super) struct Place {
    /// The gateway's data directory [default: ./syncmux-data]
    #[arg(long, env = "SYNCMUX_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// The gateway's TOML file
    #[arg(long, env = "SYNCMUX_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Which gateway")]
pub(super) struct Target {
    /// A running gateway, such as https://sync.example [default: the one that uses the data]
    #[arg(long, env = "SYNCMUX_URL", value_parser = parse_url)]
    url: Option<String>,
    /// A token for it [default: one made with the config's secret]
    #[arg(long, env = "SYNCMUX_TOKEN", hide_env_values = true)]
    token: Option<String>,
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    secret: SecretSource,
    /// The gateway's address, as `serve` was given it
    #[arg(long, env = "SYNCMUX_LISTEN", value_name = "ADDR", value_parser = config::parse_address)]
    listen: Option<SocketAddr>,
    /// The gateway's certificate, which is then trusted whatever names it has
    #[arg(long, env = "SYNCMUX_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The rooms that a stopped gateway bridges, as `serve` is given them
    #[arg(long, env = "SYNCMUX_BRIDGE", value_name = "PATTERN")]
    bridge: Vec<Pattern>,
}

/// Only a command that writes may make a data directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intent {
    Read,
    Write,
}

impl Place {
    pub(super) fn config(&self) -> Result<Config, Failure> {
        let read =
            |path| Config::read(path).context(format_args!("cannot read the config {path:?}"));
        let file = self.config.as_deref().map(read).transpose()?.unwrap_or_default();
        Ok(Config { data: self.data.clone().unwrap_or(file.data), ..file })
    }
}

impl Target {
    pub(super) fn connect(self, intent: Intent) -> Result<Client, Failure> {
        let mut config = self.place.config()?;
        config.listen = self.listen.unwrap_or(config.listen);
        config.tls.cert = self.tls_cert.clone().or(config.tls.cert);
        config.auth = self.secret.clone().apply(config.auth);
        config.bridges.extend(self.bridge.iter().cloned().map(Bridge::new));

        if let Some(url) = &self.url {
            // The config's certificate is the gateway's own, and a proxy may stand before it.
            return self.running(url, self.tls_cert.clone(), &config);
        }
        if config.cluster.is_some() {
            let url = local_url(config.listen, config.tls.cert.is_some());
            let client = self.running(&url, config.tls.cert.clone(), &config)?;
            let advice = "name a running node of the cluster with --url";
            client.probe().map_err(|error| Failure::new(format_args!("{error}; {advice}")))?;
            return Ok(client);
        }
        let (data, is_named) = (config.data.clone(), self.place.data.is_some());
        let cannot_open = format!("cannot open the data directory {data:?}");
        let exists = EmbeddedStore::exists(&data);
        if !is_named && (self.listen.is_some() || !matches!(exists, Ok(true))) {
            let url = local_url(config.listen, config.tls.cert.is_some());
            let client = self.running(&url, config.tls.cert.clone(), &config)?;
            match (client.probe(), exists) {
                (Ok(()), _) => return Ok(client),
                // The default directory may be another gateway's, but a config's is this one's.
                (Err(_), Ok(true)) if self.place.config.is_some() => {}
                (Err(error), _) => {
                    let advice = "name a running gateway with --url, or a stopped one with --data";
                    return Err(Failure::new(format_args!("{error}; {advice}")));
                }
            }
        } else if !exists.context(&cannot_open)? && intent == Intent::Read {
            return Err("it holds no syncmux data").context(cannot_open);
        }

        match EmbeddedStore::open(&data) {
            Ok(store) => Client::stopped(config, store).context(cannot_open),
            Err(OpenError::Locked) => match EmbeddedStore::announced(&data) {
                Some(url) => self.running(&url, config.tls.cert.clone(), &config),
                None => Err(OpenError::Locked).context(cannot_open),
            },
            Err(error) => Err(error).context(cannot_open),
        }
    }

    fn running(&self, url: &str, pin: Option<PathBuf>, config: &Config) -> Result<Client, Failure> {
        let http = match pin {
            Some(path) => pinned::client(&path)
                .context(format_args!("cannot read the certificate {path:?}"))?,
            None => crate::http::client::new(),
        };
        let credentials: Credentials = match &self.token {
            Some(token) => {
                let token = token.trim().to_owned();
                Box::new(move || Some(token.clone()))
            }
            None => minter(config)?,
        };
        Client::running(url, http, credentials)
    }
}

/// Makes admin tokens if the config has the secret.
fn minter(config: &Config) -> Result<Credentials, Failure> {
    let secret =
        auth::secret(&config.auth).context("cannot make a token, and --token gives none")?;
    let AuthConfig { issuer, audience, .. } = &config.auth;
    let auth =
        AuthConfig { issuer: issuer.clone(), audience: audience.clone(), ..Default::default() };
    Ok(Box::new(move || {
        let rights = Rights { admin: true, ..Rights::default() };
        Some(Claims::new(&auth, rights, TOKEN_LIFETIME).sign(secret.as_ref()?))
    }))
}

/// The URL at which this machine reaches a gateway that listens on `address`.
pub(super) fn local_url(mut address: SocketAddr, has_tls: bool) -> String {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    format!("{}://{address}", if has_tls { "https" } else { "http" })
}

/// Also takes the base that clients are given, and a bare address.
fn parse_url(text: &str) -> Result<String, &'static str> {
    let text = text.trim().trim_end_matches('/');
    let url = match text.split_once("://").unwrap_or(("http", text)) {
        ("http" | "ws", rest) => format!("http://{rest}"),
        ("https" | "wss", rest) => format!("https://{rest}"),
        _ => String::new(),
    };
    let is_base = url.parse::<Uri>().is_ok() && !url.contains(['?', '#', '@']);
    is_base.then_some(url).ok_or("expected a URL without a query, such as https://sync.example")
}
