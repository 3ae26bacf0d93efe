//! The tables but for the blobs: a subject for each key, which keeps its last row.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use syncmux_bus::RoomName;
use tokio::time::Instant;

use super::{
    JetStream,
    api::{Message, PATIENCE},
    failing,
    layout::{self, Subject},
    message::Row,
};
use crate::store::{Put, Resource, StoreError, Table, read_name};

/// A row that is replaced while it is being read has moved to the end, so the end is read again.
/// Only a key that is rewritten during each of this many passes is left for the next reading.
const PASSES: usize = 8;

/// Space for a row's numbers, and the header that it is sent with.
const HEADER_BYTES: usize = 128;

/// What another process has done to a table.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Changed {
    pub(crate) table: Table,
    pub(crate) key: Bytes,
    pub(crate) value: Option<Bytes>,
    pub(crate) note: Option<Bytes>,
}

impl JetStream {
    /// Those since the last call that succeeded, in order. Of a key's, only the last is certain.
    pub(crate) async fn changes(&self) -> Result<Vec<Changed>, StoreError> {
        let mut followed = self.followed.lock().await;
        let (messages, end) = self.rows_after(&self.layout.tables(), *followed).await?;
        let mut changes = Vec::new();
        for message in messages {
            match (layout::table_in(&message.subject), Row::decode(&message.payload)) {
                (_, Ok(row)) if row.writer == self.writer => {}
                (Some(table), Ok(Row { key, value, note, .. })) => {
                    changes.push(Changed { table, key, value, note })
                }
                _ => tracing::error!(subject = ?message.subject, "passing over an unreadable row"),
            }
        }
        *followed = end;
        Ok(changes)
    }

    /// Yields when [`Self::changes`] may have some. A hint can be lost.
    pub(crate) async fn hints(&self) -> BoxStream<'static, ()> {
        let own = self.writer.to_be_bytes();
        match self.client().subscribe(self.layout.hint()).await {
            Ok(hints) => {
                let others =
                    hints.filter(move |hint| std::future::ready(hint.payload[..] != own[..]));
                others.map(drop).chain(stream::pending()).boxed()
            }
            Err(_) => stream::pending().boxed(),
        }
    }

    pub(super) async fn row(&self, table: Table, key: &[u8]) -> Result<Option<Row>, StoreError> {
        let found = self.api.last(&self.layout.row(table, key)).await?;
        found.map(|found| Row::decode(&found.payload)).transpose()
    }

    pub(super) async fn pairs(&self, table: Table) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let mut pairs = BTreeMap::new();
        for message in self.rows_after(&self.layout.table(table), 0).await?.0 {
            let row = Row::decode(&message.payload)?;
            match row.value {
                Some(value) => pairs.insert(row.key, value),
                None => pairs.remove(&row.key),
            };
        }
        Ok(pairs.into_iter().collect())
    }

    pub(super) async fn put_one(&self, Put { table, key, value }: Put) -> Result<(), StoreError> {
        let room = read_name(&key);
        let version = match (table, room) {
            (Table::Blobs, _) => return self.put_blob(&key, value).await,
            // So that no record which is in the log by now is filed over it.
            (Table::Resources, Some(room)) => {
                self.api.end_of_stream(&self.layout.log(&room)).await?
            }
            _ => 0,
        };
        let subject = self.layout.row(table, &key);
        let row = Row { writer: self.writer, version, key: key.into(), value, note: None };
        self.set(&subject, row, 0, |_| false).await?;
        self.hint().await;
        Ok(())
    }

    /// Files the resource of the log's record `version`. Takes and returns the row's sequence.
    pub(super) async fn file(
        &self,
        room: &RoomName,
        resource: Resource,
        version: u64,
        known: u64,
    ) -> Result<u64, StoreError> {
        let row = resource_row(room, resource, version, self.writer);
        let subject = self.layout.row(Table::Resources, &row.key);
        let sequence = self.set(&subject, row, known, move |old| old.version >= version).await?;
        self.hint().await;
        Ok(sequence)
    }

    /// Like [`Self::file`] for an append that never finished, so this process must hear of it too.
    pub(super) async fn file_late(
        &self,
        room: &RoomName,
        resource: Resource,
        version: u64,
    ) -> Result<(), StoreError> {
        let (row, own) = (resource_row(room, resource, version, 0), self.writer);
        let subject = self.layout.row(Table::Resources, &row.key);
        let stays =
            move |old: &Row| old.version > version || (old.version == version && old.writer != own);
        self.set(&subject, row, 0, stays).await?;
        self.hint().await;
        Ok(())
    }

    /// Writes `row` unless the one that is there `stays`, and returns the subject's sequence.
    /// `expected` is a guess at that. A write that arrives late can never replace a later one.
    pub(super) async fn set(
        &self,
        subject: &Subject,
        mut row: Row,
        mut expected: u64,
        stays: impl Fn(&Row) -> bool + Send,
    ) -> Result<u64, StoreError> {
        let (mut payload, deadline) = (row.encode(), Instant::now() + PATIENCE);
        if !self.fits_row(payload.len()) {
            row.note = None;
            payload = row.encode();
        }
        while Instant::now() < deadline {
            if let Some(sequence) = self.api.swap(subject, expected, payload.clone()).await? {
                return Ok(sequence);
            }
            let old = self.api.last(subject).await?;
            expected = old.as_ref().map_or(0, |old| old.sequence);
            if old.is_some_and(|old| Row::decode(&old.payload).is_ok_and(|old| stays(&old))) {
                return Ok(expected);
            }
        }
        Err(failing("other nodes keep changing the same key"))
    }

    /// The messages after sequence `end`, in order, and the sequence to go on from.
    pub(super) async fn rows_after(
        &self,
        filter: &Subject,
        mut end: u64,
    ) -> Result<(Vec<Message>, u64), StoreError> {
        let mut messages = Vec::new();
        for _ in 0..PASSES {
            let Some(last) = self.api.last(filter).await?.filter(|last| last.sequence > end) else {
                break;
            };
            let found = self.api.walk(filter, end + 1, last.sequence - 1).await?;
            let is_whole = found.len() as u64 + 1 == last.sequence - end;
            end = last.sequence;
            messages.extend(found);
            messages.push(last);
            if is_whole {
                break;
            }
        }
        Ok((messages, end))
    }

    pub(super) fn fits_row(&self, bytes: usize) -> bool {
        bytes + HEADER_BYTES <= self.client().max_payload()
    }

    async fn hint(&self) {
        let writer = Bytes::copy_from_slice(&self.writer.to_be_bytes());
        let sent = self.client().publish(self.layout.hint(), writer);
        let _nodes_also_poll = tokio::time::timeout(PATIENCE, sent).await;
    }
}

fn resource_row(room: &RoomName, resource: Resource, version: u64, writer: u64) -> Row {
    let key = Bytes::copy_from_slice(room.as_str().as_bytes());
    Row { writer, version, key, value: Some(resource.record), note: resource.note }
}
