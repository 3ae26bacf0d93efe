//! Reaches NATS, and makes the streams or checks their format.

use std::{sync::Arc, time::Duration};

use async_nats::{ConnectOptions, ServerAddr};
use bytes::Bytes;
use futures_util::future::try_join_all;
use percent_encoding::percent_decode_str;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::{
    JetStream,
    api::Api,
    claims::Claims,
    failing,
    health::{self, Health},
    layout::Layout,
    random,
};
use crate::{config::ClusterConfig, store::StoreError};

const FORMAT: u32 = 1;

/// A server that has hung is left after three of these.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const RECONNECT_STEP: Duration = Duration::from_millis(25);
const RECONNECT_STEPS: usize = 10;

/// The most that JetStream allows.
const MAX_REPLICAS: usize = 5;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConnectError {
    #[error("cluster.nats is not a list of URLs such as nats://host:4222 or tls://host:4222")]
    Url,
    #[error("cluster.replicas is {0}, and JetStream allows {MAX_REPLICAS} at most")]
    Replicas(usize),
    #[error("cannot read {0:?}: {1}")]
    File(std::path::PathBuf, String),
    #[error("cannot connect to NATS at {0}: {1}")]
    Unreachable(String, String),
    #[error(
        "the NATS server has version {0:?}; syncmux needs 2.10.23 or later, since earlier ones can lose acknowledged writes"
    )]
    TooOld(String),
    #[error("the NATS server has no JetStream; start it with --jetstream")]
    NoJetStream,
    #[error(
        "the cluster's data has format {0}, and this build reads format {FORMAT}; use a newer syncmux"
    )]
    Format(u32),
    #[error("a restore into this cluster has not finished; wait for it, or run it again")]
    Restoring,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Says what the streams hold.
#[derive(Serialize, Deserialize)]
pub(super) struct Format {
    format: u32,
    id: String,
    pub(super) restoring: bool,
}

impl JetStream {
    pub(crate) async fn connect(config: &ClusterConfig) -> Result<Arc<Self>, ConnectError> {
        let (store, format) = Self::open(config).await?;
        if Format::decode(&format)?.restoring {
            return Err(ConnectError::Restoring);
        }
        let roll_calls =
            store.client().subscribe(store.layout.roll_call()).await.map_err(failing)?;
        // Before any table is scanned, so that no change falls between the two.
        let followed = store.api.last_sequence(&store.layout.tables()).await?;
        *store.followed.lock().await = followed;
        store.health.note_answer(true);
        tokio::spawn(health::watch(Arc::downgrade(&store), format, roll_calls));
        let version = store.client().server_info().version;
        tracing::info!(?version, "connected to NATS, which must be 2.10.23 or later");
        Ok(store)
    }

    /// Finds what is wrong with `config` and its files, without connecting.
    pub(crate) fn vet(config: &ClusterConfig) -> Result<(), ConnectError> {
        settings(config).map(drop)
    }

    /// A store that is no node of the cluster, with the payload of its [`Format`].
    pub(super) async fn open(config: &ClusterConfig) -> Result<(Arc<Self>, Bytes), ConnectError> {
        let health = Health::new();
        let api = Api::new(dial(config, Arc::clone(&health)).await?);
        let server = api.client.server_info();
        if !api.client.is_server_compatible(2, 10, 23) {
            return Err(ConnectError::TooOld(server.version));
        }
        if !server.jetstream && server.cluster.is_none() {
            return Err(ConnectError::NoJetStream);
        }

        let layout = Layout { cluster: config.name.clone() };
        let replicas = config.replicas.unwrap_or(if server.cluster.is_some() { 3 } else { 1 });
        let (streams, mut creations) = (layout.streams(), Vec::new());
        for (all, keeps_last) in &streams {
            creations.push(api.create(all, *keeps_last, replicas));
        }
        try_join_all(creations).await?;

        let subject = layout.format();
        api.swap(&subject, 0, Format::fresh(false)).await?;
        let format =
            api.last(&subject).await?.ok_or_else(|| failing("the format is gone"))?.payload;
        let id = Format::decode(&format)?.id.into();
        let store = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            api,
            layout,
            id,
            writer: random() | 1,
            health,
            claims: Claims::new(),
            followed: Mutex::new(0),
            listing: Mutex::default(),
        });
        Ok((store, format))
    }
}

impl Format {
    /// With a new id.
    pub(super) fn fresh(restoring: bool) -> Bytes {
        let format = Self { format: FORMAT, id: uuid::Uuid::new_v4().to_string(), restoring };
        serde_json::to_vec(&format).expect("it is plain data").into()
    }

    pub(super) fn decode(payload: &[u8]) -> Result<Self, ConnectError> {
        let unreadable =
            |error: serde_json::Error| failing(format!("its format is unreadable: {error}"));
        let found: Self = serde_json::from_slice(payload).map_err(unreadable)?;
        if found.format == FORMAT { Ok(found) } else { Err(ConnectError::Format(found.format)) }
    }
}

async fn dial(
    config: &ClusterConfig,
    health: Arc<Health>,
) -> Result<async_nats::Client, ConnectError> {
    let (servers, options) = settings(config)?;
    let shown: Vec<_> = servers.iter().map(|it| format!("{}:{}", it.host(), it.port())).collect();
    let options = options
        .name("syncmux")
        .ping_interval(PING_INTERVAL)
        .max_reconnects(None::<usize>)
        .reconnect_delay_callback(|attempts| {
            RECONNECT_STEP * attempts.saturating_sub(1).min(RECONNECT_STEPS) as u32
        })
        .event_callback(move |event| {
            health.hear(&event);
            std::future::ready(())
        });
    let connected = options.connect(servers).await;
    connected.map_err(|error| ConnectError::Unreachable(shown.join(", "), error.to_string()))
}

/// The credentials move from the URLs to the options, so that no error can show them.
fn settings(config: &ClusterConfig) -> Result<(Vec<ServerAddr>, ConnectOptions), ConnectError> {
    if let Some(replicas) = config.replicas.filter(|&replicas| replicas > MAX_REPLICAS) {
        return Err(ConnectError::Replicas(replicas));
    }
    let (mut servers, mut options) = (Vec::new(), ConnectOptions::new());
    let plain = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    for text in config.nats.0.split(',') {
        let server: ServerAddr = text.trim().parse().map_err(|_| ConnectError::Url)?;
        options = match (server.username(), server.password()) {
            (Some(user), Some(password)) => options.user_and_password(plain(user), plain(password)),
            (Some(token), None) => options.token(plain(token)),
            (None, _) => options,
        };
        let mut url = server.into_inner();
        let is_bare = url.set_username("").and(url.set_password(None)).is_ok();
        if !is_bare
            || !matches!(url.scheme(), "nats" | "tls")
            || url.path().len() > 1
            || url.host_str().is_none_or(str::is_empty)
        {
            return Err(ConnectError::Url);
        }
        servers.push(ServerAddr::from_url(url).map_err(|_| ConnectError::Url)?);
    }
    if let Some(path) = &config.credentials_file {
        let read = std::fs::read_to_string(path).and_then(|text| options.credentials(&text));
        options = read.map_err(|error| ConnectError::File(path.clone(), error.to_string()))?;
    }
    if let Some(path) = &config.ca_file {
        let unreadable = |error: rustls::pki_types::pem::Error| {
            ConnectError::File(path.clone(), error.to_string())
        };
        CertificateDer::from_pem_file(path).map_err(unreadable)?;
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    Ok((servers, options))
}
