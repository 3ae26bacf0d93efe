//! `syncmux serve`.

use std::{
    io::{self, Write},
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::SystemTime,
};

use tracing::level_filters::LevelFilter;

use super::{banner::banner, reload, signals, token::SecretSource};
use crate::{
    auth::{Authority, SetupError},
    cluster::Cluster,
    config::{self, Bridge, Config, ConfigError, HalfConfigured, LogFormat, Pattern, TlsConfig},
    convoy, drain,
    gateway::{self, Gateway},
    http::Routes,
    logging,
    route::{self, RouteError},
    store::{ConnectError, EmbeddedStore, JetStream, OpenError, Store},
    transport::{
        self, quic, tcp,
        tls::{Keeper, PairError},
    },
    webhook,
};

/// The CRDT libraries recurse on nested data, and an overflow cannot be caught. Only the pages
/// that are touched cost memory.
pub(super) const STACK_BYTES: usize = 16 << 20;

/// A busy thread looks at its sockets after about this many tasks, though they come in convoys.
const TASKS_BETWEEN_POLLS: u32 = 128;

/// Flags beat `SYNCMUX_*` variables, which beat the config file.
#[derive(clap::Args)]
pub(super) struct Serve {
    /// The address and port to serve, on TCP and UDP [default: 127.0.0.1:8787]
    #[arg(long, env = "SYNCMUX_LISTEN", value_name = "ADDR", value_parser = config::parse_address)]
    listen: Option<SocketAddr>,
    /// The directory that holds the documents [default: ./syncmux-data]
    #[arg(long, env = "SYNCMUX_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// A TOML file of settings
    #[arg(long, env = "SYNCMUX_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Let protocols meet in the rooms that match, where `*` is any text; adds to the file's rules
    #[arg(long, env = "SYNCMUX_BRIDGE", value_name = "PATTERN")]
    bridge: Vec<Pattern>,
    #[command(flatten)]
    secret: SecretSource,
    /// Let anyone read and write every room without a token, on any address
    #[arg(long, env = "SYNCMUX_ALLOW_ANONYMOUS", value_name = "BOOL", num_args = 0..=1)]
    #[arg(require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    allow_anonymous: Option<bool>,
    /// A PEM certificate chain for wss, https and QUIC [default: plain TCP, self-signed QUIC]
    #[arg(long, env = "SYNCMUX_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key of that certificate
    #[arg(long, env = "SYNCMUX_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// How much to log: off, error, warn, info, debug or trace [default: info]
    #[arg(long, env = "SYNCMUX_LOG", value_name = "LEVEL", value_parser = config::parse_level)]
    log: Option<LevelFilter>,
    /// Lines for people, or one JSON object on each [default: text]
    #[arg(long, env = "SYNCMUX_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ServeError {
    #[error("cannot read the config {0:?}: {1}")]
    Config(PathBuf, Box<ConfigError>),
    #[error(transparent)]
    Access(#[from] SetupError),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot open the data directory {0:?}: {1}")]
    Data(PathBuf, OpenError),
    #[error(transparent)]
    HalfTls(#[from] HalfConfigured),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] PairError),
    #[error(transparent)]
    Webhook(#[from] webhook::KeyError),
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error("cannot join the cluster: {0}")]
    Cluster(#[from] ConnectError),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
}

impl Serve {
    pub(super) fn run(self) -> Result<(), ServeError> {
        let (file, config) = (self.config.clone(), self.into_config()?);
        logging::start(config.log, config.log_format);
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.event_interval(TASKS_BETWEEN_POLLS / convoy::LENGTH as u32);
        runtime.enable_all().thread_stack_size(STACK_BYTES).build()?.block_on(serve(config, file))
    }

    pub(super) fn into_config(self) -> Result<Config, ServeError> {
        let read =
            |path: PathBuf| Config::read(&path).map_err(|e| ServeError::Config(path, e.into()));
        let file = self.config.map(read).transpose()?.unwrap_or_default();
        Ok(Config {
            listen: self.listen.unwrap_or(file.listen),
            data: self.data.unwrap_or(file.data),
            log: self.log.unwrap_or(file.log),
            log_format: self.log_format.unwrap_or(file.log_format),
            allow_anonymous: self.allow_anonymous.unwrap_or(file.allow_anonymous),
            auth: self.secret.apply(file.auth),
            tls: TlsConfig {
                cert: self.tls_cert.or(file.tls.cert),
                key: self.tls_key.or(file.tls.key),
            },
            bridges: file
                .bridges
                .into_iter()
                .chain(self.bridge.into_iter().map(Bridge::new))
                .collect(),
            ..file
        })
    }
}

async fn serve(config: Config, file: Option<PathBuf>) -> Result<(), ServeError> {
    let authority = Authority::new(&config)?;
    let webhook_keys = webhook::Keys::read(&config)?;
    let route_table = route::Table::new(&config.routes, &config)?;
    if config.allow_anonymous {
        tracing::warn!("anyone who reaches the gateway may read and write every room");
    }
    let mut stop_requests = signals::stop_requests()?;
    let (tls_reloads, route_reloads) = (signals::reload_requests()?, signals::reload_requests()?);
    let now = SystemTime::now();
    let from_files = config.tls.files()?.map(|files| Keeper::from_files(files, now)).transpose()?;
    let has_tls = from_files.is_some();

    let (store, embedded, cluster): (Arc<dyn Store>, _, _) = match &config.cluster {
        Some(settings) => {
            let store = JetStream::connect(settings).await?;
            (Arc::clone(&store) as _, None, Some(Cluster::new(settings.clone(), store)))
        }
        None => {
            let store = EmbeddedStore::open(&config.data);
            let store = Arc::new(store.map_err(|e| ServeError::Data(config.data.clone(), e))?);
            (Arc::clone(&store) as _, Some(store), None)
        }
    };
    // After the store, which locks the directory. A node keeps only this there.
    if cluster.is_some() && !has_tls {
        let _served_from_memory = std::fs::create_dir_all(&config.data);
    }
    let keeper = from_files.unwrap_or_else(|| Keeper::self_signed(&config.data, now));
    let certificate = keeper.certificate();

    let (tcp, udp) =
        transport::bind(config.listen).map_err(|e| ServeError::Listen(config.listen, e))?;
    let quic = quic::Listener::new(udp, &certificate, &config.limits)?;
    let (listen, data) = (tcp.local_addr()?, config.data.clone());
    // A full disk is no reason not to serve: commands can still be given the URL.
    let _ = embedded.map(|store| store.announce(&super::target::local_url(listen, has_tls)));
    let gateway =
        Gateway::guarded(Config { listen, ..config }, authority, store, cluster.clone()).await;
    let gateway = gateway.map_err(|error| ServeError::Data(data, error.into()))?;
    let membership = cluster.map(|cluster| cluster.join(&gateway));
    gateway.router.install_routes(route_table);
    let webhooks = webhook::Senders::start(&gateway, webhook_keys);
    // Nobody reading the addresses is no reason to stop serving them.
    let _ = io::stdout().write_all(banner(listen, has_tls).as_bytes());

    let routes = Routes::new(Arc::clone(&gateway), Arc::clone(&certificate));
    tokio::select! {
        never = tcp::listen(tcp, has_tls.then_some(&certificate), routes, &gateway) => match never {},
        never = quic.listen(&gateway) => match never {},
        never = keeper.run(tls_reloads) => match never {},
        never = reload::on_request(&gateway, file.as_deref(), route_reloads) => match never {},
        () = drain::notice(&gateway, &mut stop_requests) => {}
    }
    drain::stop(&gateway, stop_requests).await;
    let close = gateway::stopping();
    tokio::join!(quic.stop(&close), webhooks.stop());
    if let Some(membership) = membership {
        // A webhook may have opened a room for its document.
        gateway.router.stop().await;
        membership.leave().await;
    }
    Ok(())
}
