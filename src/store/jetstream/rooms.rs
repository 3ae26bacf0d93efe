//! Reads, lists and deletes rooms.

use std::{collections::BTreeSet, ops::Bound};

use bytes::Bytes;
use syncmux_bus::RoomName;

use super::{
    JetStream, failing,
    layout::Subject,
    log::{RoomLog, Writer},
    message::{Body, Kind, Record, Row, decode_content},
};
use crate::store::{Entry, Loaded, StoreError, record};

/// A reader starts again each time that a compaction overtakes it.
const READINGS: usize = 16;

const GAP: StoreError = StoreError::Damaged("a record is missing from its log");

/// The rooms' names as of sequence `end`. It is empty until somebody asks for a list.
#[derive(Default)]
pub(super) struct Listing {
    names: BTreeSet<Box<str>>,
    end: u64,
}

#[derive(Default)]
pub(super) struct Contents {
    pub(super) snapshot: Vec<Entry>,
    pub(super) tail: Vec<Entry>,
    /// The last resource in the tail, with its sequence.
    pub(super) resource: Option<(u64, Bytes)>,
    /// Whether there is more than fences and deletions.
    pub(super) is_stored: bool,
    pub(super) last: u64,
}

pub(super) enum Reading {
    Whole(Contents),
    /// The record with this sequence is gone, or a part of it.
    Lacks(u64),
}

impl JetStream {
    pub(super) async fn load_room(&self, room: RoomName) -> Result<Loaded, StoreError> {
        let claim = self.claims.of(&room);
        let Contents { snapshot, tail, is_stored, last, .. } = self.read(&room).await?;
        self.confirm(&room, claim).await?;
        let log = RoomLog::start(Writer::new(self.shared(), room, claim, last, is_stored));
        Ok(Loaded { snapshot, tail, log: Box::new(log) })
    }

    pub(super) async fn read(&self, room: &RoomName) -> Result<Contents, StoreError> {
        let (log, mut lacked) = (self.layout.log(room), None);
        for _ in 0..READINGS {
            let last = self.api.last_sequence(&log).await?;
            match self.read_to(&log, last).await? {
                Reading::Whole(contents) => return Ok(contents),
                // A purge follows a snapshot, and the reading after it needs nothing older.
                Reading::Lacks(sequence) if lacked == Some(sequence) => return Err(GAP),
                Reading::Lacks(sequence) => lacked = Some(sequence),
            }
        }
        Err(failing("the room is compacted faster than it can be read"))
    }

    /// Follows the records back from `last`, each of which names the one before.
    pub(super) async fn read_to(&self, log: &Subject, last: u64) -> Result<Reading, StoreError> {
        let mut messages = self.api.walk(log, 1, last).await?;
        let (mut chain, mut wanted) = (Vec::new(), last);
        while wanted != 0 {
            let Some(message) = messages.pop().filter(|it| it.sequence == wanted) else {
                return Ok(Reading::Lacks(wanted));
            };
            let record = Record::decode(&message.payload)?;
            wanted =
                if matches!(record.kind, Kind::Data | Kind::Fence) { record.previous } else { 0 };
            if matches!(record.kind, Kind::Data | Kind::Snapshot) {
                chain.push((message.sequence, record));
            }
        }

        let mut contents = Contents { is_stored: !chain.is_empty(), last, ..Contents::default() };
        while let Some((sequence, Record { kind, body, .. })) = chain.pop() {
            let Some(content) = body.fetch(&self.api, log).await? else {
                return Ok(Reading::Lacks(sequence));
            };
            let (resource, entries) = decode_content(&content)?;
            if let Some(resource) = resource {
                contents.resource = Some((sequence, resource.record));
            }
            match kind {
                Kind::Snapshot => contents.snapshot = record::decode(&entries)?,
                _ => contents.tail.extend(record::decode(&entries)?),
            }
        }
        Ok(Reading::Whole(contents))
    }

    /// Files the resource of the last append up to `last`. Those of earlier ones have been filed.
    pub(super) async fn repair(&self, room: &RoomName, last: u64) -> Result<(), StoreError> {
        let log = self.layout.log(room);
        if let Some((sequence, Record { kind: Kind::Data, body, .. })) =
            self.behind_fences(&log, last).await?
            && let Some(content) = body.fetch(&self.api, &log).await?
            && let (Some(resource), _) = decode_content(&content)?
        {
            self.file_late(room, resource, sequence).await?;
        }
        Ok(())
    }

    pub(super) async fn delete_room(&self, room: &RoomName) -> Result<bool, StoreError> {
        let (log, claim) = (self.layout.log(room), self.claims.of(room));
        let last = self.api.last_sequence(&log).await?;
        self.confirm(room, claim).await?;
        if last == 0 && self.api.last(&self.layout.name(room)).await?.is_none() {
            return Ok(false);
        }
        let was_stored = match self.behind_fences(&log, last).await {
            Ok(found) => found.is_some_and(|(_, record)| record.kind != Kind::Deletion),
            Err(StoreError::Damaged(_)) => true,
            Err(error) => return Err(error),
        };
        let mut writer = Writer::new(self.shared(), room.clone(), claim, last, true);
        let sequence = writer.commit(Kind::Deletion, Body::EMPTY).await?.0;
        self.set_listed(room, false, sequence).await?;
        self.api.purge(&log, sequence).await?;
        self.api.purge(&log.parts(), sequence).await?;
        Ok(was_stored)
    }

    /// Lists a room whose log ends at `last`, or unlists one whose deletion is there.
    pub(super) async fn set_listed(
        &self,
        room: &RoomName,
        is_listed: bool,
        last: u64,
    ) -> Result<(), StoreError> {
        let version = 2 * last + u64::from(is_listed);
        let key = Bytes::copy_from_slice(room.as_str().as_bytes());
        let row = Row { version, key, value: is_listed.then(Bytes::new), ..Row::default() };
        self.set(&self.layout.name(room), row, 0, move |old| old.version >= version).await.map(drop)
    }

    pub(super) async fn list(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<RoomName>, StoreError> {
        let mut listing = self.listing.lock().await;
        let (messages, end) = self.rows_after(&self.layout.names(), listing.end).await?;
        for message in messages {
            let row = Row::decode(&message.payload)?;
            let name = String::from_utf8_lossy(&row.key);
            match row.value {
                Some(_) => listing.names.insert(name.into()),
                None => listing.names.remove(&*name),
            };
        }
        listing.end = end;
        let start = if prefix > after { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let names = listing.names.range::<str, _>((start, Bound::Unbounded));
        let names = names.take_while(|name| name.starts_with(prefix));
        Ok(names.filter_map(|name| RoomName::new(name).ok()).take(limit).collect())
    }

    /// The last record up to `sequence` that is no fence.
    async fn behind_fences(
        &self,
        log: &Subject,
        mut sequence: u64,
    ) -> Result<Option<(u64, Record)>, StoreError> {
        while sequence != 0 {
            let record = Record::decode(&self.api.at(log, sequence).await?.ok_or(GAP)?.payload)?;
            if record.kind != Kind::Fence {
                return Ok(Some((sequence, record)));
            }
            if record.previous >= sequence {
                return Err(GAP);
            }
            sequence = record.previous;
        }
        Ok(None)
    }
}
