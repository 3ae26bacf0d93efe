//! Fills an empty cluster from a backup.

use std::{io::Read, mem};

use async_nats::RequestErrorKind;
use bytes::Bytes;
use futures_util::future::try_join_all;

use super::{
    ConnectError, JetStream,
    connect::Format,
    failing,
    log::Writer,
    message::{Kind, Row, encode_content},
};
use crate::{
    config::ClusterConfig,
    store::{
        StoreError, Table,
        backup::{Item, ReadError, Reader, TABLES},
        record,
    },
};

/// Items are written side by side until they come to either of these.
const BATCH_ITEMS: usize = 64;
const BATCH_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum RestoreError {
    #[error("it is not empty; give the new cluster another `name`, or delete this one's streams")]
    NotEmpty,
    #[error("a node of it is running; stop them all first")]
    Running,
    #[error(transparent)]
    Backup(#[from] ReadError),
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl JetStream {
    /// Restores all of `backup` or nothing, under a new id. No node starts meanwhile, and one that
    /// missed the roll call refuses to work once it sees that id. Reading `backup` blocks.
    pub(crate) async fn restore(
        config: &ClusterConfig,
        backup: &mut Reader<impl Read>,
    ) -> Result<(), RestoreError> {
        let (store, format) = Self::open(config).await?;
        // What an interrupted restore left counts as nothing.
        if !Format::decode(&format)?.restoring && !store.is_empty().await? {
            return Err(RestoreError::NotEmpty);
        }
        let roll_call = store.client().request(store.layout.roll_call(), Bytes::new()).await;
        if !roll_call.is_err_and(|error| error.kind() == RequestErrorKind::NoResponders) {
            return Err(RestoreError::Running);
        }

        let begun = store.api.publish(&store.layout.format(), Format::fresh(true)).await?;
        store.clear().await?;
        let filled = store.fill(backup).await;
        if filled.is_err() && store.clear().await.is_err() {
            return filled;
        }
        let ended = store.api.swap(&store.layout.format(), begun, Format::fresh(false)).await?;
        ended.ok_or_else(|| failing("another restore has begun meanwhile"))?;
        filled
    }

    async fn is_empty(&self) -> Result<bool, StoreError> {
        let mut is_empty =
            self.list("", "", 1).await?.is_empty() && self.blob_keys().await?.is_empty();
        for (_, table) in TABLES {
            // A node may note its routes as it starts, before it has any data.
            is_empty = is_empty && (table == Table::Routes || self.pairs(table).await?.is_empty());
        }
        Ok(is_empty)
    }

    /// Removes all but the format.
    async fn clear(&self) -> Result<(), StoreError> {
        let names = self.layout.names();
        for (all, _) in self.layout.streams() {
            let filter = if all.stream == names.stream { &names } else { &all };
            self.api.purge(filter, self.api.end_of_stream(filter).await? + 1).await?;
        }
        Ok(())
    }

    async fn fill(&self, backup: &mut Reader<impl Read>) -> Result<(), RestoreError> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(item) = backup.read()? {
            bytes += match &item {
                Item::Room { snapshot, tail, .. } => {
                    snapshot.iter().chain(tail).map(|entry| entry.data.len()).sum()
                }
                Item::Pair { value, .. } => value.len(),
                Item::LeftOut { .. } => 0,
            };
            batch.push(self.restore_item(item));
            if batch.len() >= BATCH_ITEMS || bytes >= BATCH_BYTES {
                try_join_all(mem::take(&mut batch)).await?;
                bytes = 0;
            }
        }
        try_join_all(batch).await?;
        Ok(())
    }

    async fn restore_item(&self, item: Item) -> Result<(), StoreError> {
        match item {
            Item::Room { name, snapshot, tail } => {
                let mut writer = Writer::new(self.shared(), name, None, 0, false);
                for (kind, entries) in [(Kind::Snapshot, snapshot), (Kind::Data, tail)] {
                    if !entries.is_empty() {
                        writer.write(kind, encode_content(None, &record::encode(&entries))).await?;
                    }
                }
                Ok(())
            }
            Item::Pair { table: Table::Blobs, key, value } => {
                self.put_blob(&key, Some(value)).await
            }
            Item::Pair { table, key, value } => {
                let subject = self.layout.row(table, &key);
                let row = Row { key: key.into(), value: Some(value), ..Row::default() };
                self.set(&subject, row, 0, |_| false).await.map(drop)
            }
            Item::LeftOut { .. } => Ok(()),
        }
    }
}
