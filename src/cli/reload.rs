//! Reads the routes again on SIGHUP.

use std::{convert::Infallible, future::pending, path::Path};

use futures_util::{Stream, StreamExt};

use super::{check::located, serve::ServeError};
use crate::{config::Config, convoy, gateway::Gateway, route::Table};

pub(super) async fn on_request(
    gateway: &Gateway,
    file: Option<&Path>,
    mut requests: impl Stream<Item = ()> + Unpin,
) -> Infallible {
    while let (Some(()), Some(file)) = (requests.next().await, file) {
        match convoy::block(|| read(file, &gateway.config)) {
            Ok(table) => {
                gateway.router.install_routes(table);
                tracing::info!(routes = gateway.router.routes.count(), "routes reloaded");
            }
            Err(error) => {
                let cause = located(error, Some(file)).to_string();
                tracing::error!(?cause, "cannot reload the routes");
            }
        }
    }
    pending().await
}

/// Every other setting stays as it was at the start, and the routes are judged by those.
fn read(file: &Path, running: &Config) -> Result<Table, ServeError> {
    let new = Config::read(file).map_err(|error| ServeError::Config(file.into(), error.into()))?;
    Ok(Table::new(&new.routes, running)?)
}
