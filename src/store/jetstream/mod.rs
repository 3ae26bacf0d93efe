//! The store of a cluster, on NATS JetStream. `docs/storage.md` describes its streams.

mod api;
mod backup;
mod blobs;
mod claims;
mod connect;
mod health;
mod layout;
mod log;
mod message;
mod restore;
mod rooms;
mod tables;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture, stream::BoxStream};
use syncmux_bus::RoomName;
use tokio::sync::Mutex;

use super::{Loaded, Put, Store, StoreError, Table};
use api::Api;
pub(crate) use claims::Claim;
use claims::Claims;
pub(crate) use connect::ConnectError;
use health::Health;
use layout::Layout;
pub(crate) use restore::RestoreError as ClusterRestoreError;
use rooms::Listing;
pub(crate) use tables::Changed;

pub(crate) struct JetStream {
    /// For the futures that outlive a call.
    this: Weak<Self>,
    api: Api,
    layout: Layout,
    id: Arc<str>,
    /// Tells this process's rows from those of others. Never 0.
    writer: u64,
    health: Arc<Health>,
    claims: Claims,
    /// The last sequence of the tables that [`Self::changes`] has told of.
    followed: Mutex<u64>,
    listing: Mutex<Listing>,
}

impl JetStream {
    pub(crate) fn client(&self) -> &async_nats::Client {
        &self.api.client
    }

    fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("it is only ever made in an `Arc`")
    }

    /// Runs `work` to its end even if the caller leaves, unless NATS is known to be away.
    fn run<T, F>(
        &self,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> BoxFuture<'static, Result<T, StoreError>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
    {
        if let Err(error) = self.health.check() {
            return std::future::ready(Err(error)).boxed();
        }
        let task = tokio::spawn(work(self.shared()));
        task.map(|ended| ended.unwrap_or_else(|error| Err(failing(error)))).boxed()
    }
}

impl Store for JetStream {
    fn id(&self) -> Arc<str> {
        Arc::clone(&self.id)
    }

    fn load(&self, room: &RoomName) -> BoxFuture<'static, Result<Loaded, StoreError>> {
        let room = room.clone();
        self.run(|store| async move { store.load_room(room).await })
    }

    fn rooms(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> BoxFuture<'static, Result<Vec<RoomName>, StoreError>> {
        let (prefix, after) = (prefix.to_owned(), after.to_owned());
        self.run(|store| async move { store.list(&prefix, &after, limit).await })
    }

    fn delete(&self, room: &RoomName) -> BoxFuture<'static, Result<bool, StoreError>> {
        let room = room.clone();
        self.run(|store| async move { store.delete_room(&room).await })
    }

    fn scan(&self, table: Table) -> BoxFuture<'static, Result<Vec<(Bytes, Bytes)>, StoreError>> {
        self.run(|store| async move {
            match table {
                Table::Blobs => store.blobs().await,
                _ => store.pairs(table).await,
            }
        })
    }

    fn get(
        &self,
        table: Table,
        key: Vec<u8>,
    ) -> BoxFuture<'static, Result<Option<Bytes>, StoreError>> {
        self.run(|store| async move {
            match table {
                Table::Blobs => store.blob(&key).await,
                _ => Ok(store.row(table, &key).await?.and_then(|row| row.value)),
            }
        })
    }

    fn put(&self, puts: Vec<Put>) -> BoxFuture<'static, Result<(), StoreError>> {
        self.run(|store| async move {
            for put in puts {
                store.put_one(put).await?;
            }
            Ok(())
        })
    }

    fn backup(&self) -> BoxStream<'static, Result<Bytes, StoreError>> {
        backup::stream(self.shared())
    }

    fn health(&self) -> Result<(), StoreError> {
        self.health.check()
    }
}

fn failing(cause: impl ToString) -> StoreError {
    StoreError::Failing(cause.to_string().into())
}

fn random() -> u64 {
    getrandom::u64().expect("the system has random numbers")
}
