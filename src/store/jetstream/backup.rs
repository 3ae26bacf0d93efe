//! Streams the cluster's data as a backup. Each room is as it was at one moment, with its resource.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use syncmux_bus::RoomName;
use tokio::sync::mpsc;

use super::{JetStream, failing, rooms::Contents};
use crate::store::{
    StoreError, Table,
    backup::{Item, Writer},
};

/// These bound what a slow reader makes the gateway hold.
const ROOMS_AT_ONCE: usize = 4;
const WAITING_ITEMS: usize = 2;

type Sender = mpsc::Sender<Result<Bytes, StoreError>>;

struct Output<'a> {
    writer: Writer<Vec<u8>>,
    sender: &'a Sender,
}

pub(super) fn stream(store: Arc<JetStream>) -> BoxStream<'static, Result<Bytes, StoreError>> {
    let (sender, mut receiver) = mpsc::channel(WAITING_ITEMS);
    tokio::spawn(async move {
        let end = write(&store, &sender).await;
        let _reader_may_have_gone = sender.send(end).await;
    });
    stream::poll_fn(move |task| receiver.poll_recv(task)).boxed()
}

/// Sends all but the end of the backup, which it returns.
async fn write(store: &JetStream, sender: &Sender) -> Result<Bytes, StoreError> {
    store.health.check()?;
    let mut output = Output { writer: Writer::new(Vec::new()).map_err(failing)?, sender };
    let mut resources: BTreeMap<_, _> = store.pairs(Table::Resources).await?.into_iter().collect();

    let names = store.list("", "", usize::MAX).await?;
    for some in names.chunks(ROOMS_AT_ONCE) {
        let mut reads = Vec::new();
        for name in some {
            resources.remove(name.as_str().as_bytes());
            reads.push(items_of(store, name.clone()));
        }
        for items in futures_util::future::try_join_all(reads).await? {
            for item in items {
                output.send(item).await?;
            }
        }
    }
    for (key, value) in resources {
        output.send(Item::Pair { table: Table::Resources, key: key.into(), value }).await?;
    }
    for table in [Table::Holders, Table::Aliases, Table::Routes] {
        for (key, value) in store.pairs(table).await? {
            output.send(Item::Pair { table, key: key.into(), value }).await?;
        }
    }
    // After their holders, which are stored after them.
    for key in store.blob_keys().await? {
        if let Some(value) = store.blob(&key).await? {
            output.send(Item::Pair { table: Table::Blobs, key: key.into(), value }).await?;
        }
    }
    Ok(output.writer.finish().map_err(failing)?.into())
}

async fn items_of(store: &JetStream, name: RoomName) -> Result<Vec<Item>, StoreError> {
    let key = name.as_str().as_bytes().to_vec();
    let row = store.row(Table::Resources, &key).await?.unwrap_or_default();
    let (room, logged) = match store.read(&name).await {
        Ok(Contents { snapshot, tail, resource, is_stored, .. }) => {
            (is_stored.then_some(Item::Room { name, snapshot, tail }), resource)
        }
        Err(StoreError::Damaged(cause)) => {
            (Some(Item::LeftOut { name, cause: cause.into() }), None)
        }
        Err(error) => return Err(error),
    };
    let newer = logged.filter(|(sequence, _)| *sequence > row.version).map(|(_, record)| record);
    let resource =
        newer.or(row.value).map(|value| Item::Pair { table: Table::Resources, key, value });
    Ok(room.into_iter().chain(resource).collect())
}

impl Output<'_> {
    async fn send(&mut self, item: Item) -> Result<(), StoreError> {
        self.writer.write(&item).map_err(failing)?;
        self.sender.send(Ok(self.writer.take().into())).await.map_err(failing)
    }
}
