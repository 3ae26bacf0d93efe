//! The operator's settings. `docs/configuration.md` describes every key.

mod auth;
mod bridge;
mod cluster;
mod file;
mod limits;
mod mistake;
mod pattern;
mod proxies;
mod route;
mod tls;
mod values;
mod webhook;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use serde::Deserialize;
use syncmux_bus::RoomName;
use tracing::level_filters::LevelFilter;

pub(crate) use auth::{AuthConfig, Secret};
pub(crate) use bridge::{Bridge, Crdt, PresenceShape};
pub(crate) use cluster::ClusterConfig;
pub(crate) use file::{ConfigError, decode_text};
pub(crate) use limits::Limits;
pub(crate) use pattern::Pattern;
pub(crate) use proxies::Proxies;
pub(crate) use route::{Conversion, Direction, Lane, Route, Translator};
pub(crate) use tls::{HalfConfigured, PemFiles, TlsConfig};
pub(crate) use values::{PublicUrl, parse_address, parse_level};
pub(crate) use webhook::{Webhook, WebhookSecret};

#[derive(Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(deserialize_with = "values::address")]
    pub(crate) listen: SocketAddr,
    pub(crate) data: PathBuf,
    #[serde(deserialize_with = "values::level")]
    pub(crate) log: LevelFilter,
    pub(crate) log_format: LogFormat,
    /// Browser origins that may connect, besides loopback ones.
    pub(crate) origins: Vec<String>,
    /// Where clients reach the gateway besides its own address, such as through a proxy.
    pub(crate) public_urls: Vec<PublicUrl>,
    /// The peers whose word on a client's address is believed.
    pub(crate) trusted_proxies: Proxies,
    /// How long the gateway goes on serving once it is asked to stop.
    #[serde(deserialize_with = "values::pause")]
    pub(crate) drain_time: Duration,
    /// Whether callers without a token may read and write every room, from anywhere.
    pub(crate) allow_anonymous: bool,
    pub(crate) auth: AuthConfig,
    pub(crate) tls: TlsConfig,
    pub(crate) store: StoreConfig,
    pub(crate) limits: Limits,
    pub(crate) cluster: Option<ClusterConfig>,
    #[serde(rename = "bridge")]
    pub(crate) bridges: Vec<Bridge>,
    /// As they were at the start. The router has those in force.
    #[serde(rename = "route")]
    pub(crate) routes: Vec<Route>,
    /// A command has opened a stopped gateway's data, perhaps without its `--bridge` flags.
    #[serde(skip)]
    pub(crate) is_for_command: bool,
    #[serde(rename = "webhook")]
    pub(crate) webhooks: Vec<Webhook>,
}

impl Config {
    /// Whether being on this machine is all that guards the rooms.
    pub(crate) fn is_local_only(&self) -> bool {
        !self.allow_anonymous && !self.auth.is_set()
    }

    /// The first bridge rule that matches the room, if it is bridged.
    pub(crate) fn bridge(&self, room: &RoomName) -> Option<&Bridge> {
        self.bridges.iter().find(|bridge| bridge.rooms.matches(room.as_str()))
    }

    /// Where the data is kept, in words for the operator.
    pub(crate) fn data_place(&self) -> String {
        match &self.cluster {
            Some(cluster) => format!("the cluster {:?}", cluster.name),
            None => format!("{:?}", self.data),
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 8787).into(),
            data: "./syncmux-data".into(),
            log: LevelFilter::INFO,
            log_format: LogFormat::Text,
            origins: Vec::new(),
            public_urls: Vec::new(),
            trusted_proxies: Proxies::default(),
            drain_time: Duration::ZERO,
            allow_anonymous: false,
            auth: AuthConfig::default(),
            tls: TlsConfig::default(),
            store: StoreConfig::default(),
            limits: Limits::default(),
            cluster: None,
            bridges: Vec::new(),
            routes: Vec::new(),
            is_for_command: false,
            webhooks: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct StoreConfig {
    /// How long a room without members stays in memory.
    #[serde(deserialize_with = "values::duration")]
    pub(crate) idle_time: Duration,
    /// How many updates a room's log holds before a snapshot may replace them.
    #[serde(deserialize_with = "values::count")]
    pub(crate) compact_after: usize,
}

impl Default for StoreConfig {
    fn default() -> Self {
        Self { idle_time: Duration::from_secs(60), compact_after: 2000 }
    }
}
