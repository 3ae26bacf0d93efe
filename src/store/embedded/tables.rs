//! The keys and values in fjall.

use std::{error::Error, path::Path};

use fjall::{
    Database, Keyspace, KeyspaceCreateOptions, OwnedWriteBatch, PersistMode, Readable, Snapshot,
};
use syncmux_bus::{
    RoomName,
    wire::{Reader, WireError},
};

use crate::store::{Entry, Put, StoreError, Table, read_name, record};

/// A snapshot is written in pieces of this size, so that other rooms' commits get in between.
const CHUNK_BYTES: usize = 512 << 10;

/// Rooms are read once and then live in memory, so a big block cache would only hold copies.
const CACHE_BYTES: u64 = 8 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall allows. The journal is replayed at start-up.
const JOURNAL_BYTES: u64 = 64 << 20;

pub(super) struct Tables {
    database: Database,
    pub(super) rooms: Keyspace,
    resources: Keyspace,
    holders: Keyspace,
    blobs: Keyspace,
    aliases: Keyspace,
    routes: Keyspace,
}

impl Tables {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let builder = Database::builder(path).cache_size(CACHE_BYTES);
        let builder = builder.max_cached_files(Some(crate::descriptors::for_store_cache()));
        let database = builder.max_journaling_size(JOURNAL_BYTES).open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let rooms = database.keyspace("rooms", options)?;
        let (resources, holders) =
            (database.keyspace("resources", options)?, database.keyspace("holders", options)?);
        // Kept apart from their keys, blobs are not copied each time that the tree is merged.
        let blobs = database
            .keyspace("blobs", || options().with_kv_separation(Some(Default::default())))?;
        let aliases = database.keyspace("aliases", options)?;
        let routes = database.keyspace("routes", options)?;
        Ok(Self { database, rooms, resources, holders, blobs, aliases, routes })
    }

    pub(super) fn table(&self, table: Table) -> &Keyspace {
        match table {
            Table::Resources => &self.resources,
            Table::Holders => &self.holders,
            Table::Blobs => &self.blobs,
            Table::Aliases => &self.aliases,
            Table::Routes => &self.routes,
        }
    }

    pub(super) fn stage(&self, batch: &mut OwnedWriteBatch, Put { table, key, value }: &Put) {
        match value {
            Some(value) => batch.insert(self.table(*table), &**key, &**value),
            None => batch.remove(self.table(*table), &**key),
        }
    }

    /// A batch whose commit returns once it is on disk.
    pub(super) fn batch(&self) -> OwnedWriteBatch {
        self.database.batch().durability(Some(PersistMode::SyncData))
    }

    /// The room's snapshot, the entries after it, and the number of its next record.
    pub(super) fn load(&self, room: &RoomKey) -> Result<(Vec<Entry>, Vec<Entry>, u64), StoreError> {
        self.load_in(&self.view(), room)
    }

    /// Every table as it is now, whatever is written later.
    pub(super) fn view(&self) -> Snapshot {
        self.database.snapshot()
    }

    pub(super) fn load_in(
        &self,
        view: &Snapshot,
        room: &RoomKey,
    ) -> Result<(Vec<Entry>, Vec<Entry>, u64), StoreError> {
        let (snapshot, mut next) = match self.head(view, room)? {
            Some(head) => (record::decode(&self.snapshot(view, room, &head)?)?, head.next),
            None => (Vec::new(), 0),
        };
        let mut tail = Vec::new();
        for found in view.range(&self.rooms, room.record(next)..=room.record(u64::MAX)) {
            let (key, value) = found.into_inner()?;
            if *key != *room.record(next) {
                return Err(StoreError::Damaged("a record is missing from its log"));
            }
            tail.extend(record::decode(&value)?);
            next += 1;
        }
        Ok((snapshot, tail, next))
    }

    /// Puts `snapshot` in the place of the last one and of the records before `next`.
    ///
    /// The old ones go in the same atomic batch that names the new one, after it has been synced
    /// and read back. A crash before that leaves only unnamed chunks, which the next run removes.
    pub(super) fn compact(
        &self,
        room: &RoomKey,
        snapshot: &[u8],
        next: u64,
    ) -> Result<(), StoreError> {
        let old = self.head(&self.view(), room)?;
        let (generation, first) = old.map_or((0, 0), |old| (old.generation + 1, old.next));
        let chunks = snapshot.len().div_ceil(CHUNK_BYTES) as u64;
        let head = Head { generation, chunks, next, hash: blake3::hash(snapshot).into() };

        for (index, chunk) in (0..).zip(snapshot.chunks(CHUNK_BYTES)) {
            let mut batch = self.batch();
            batch.insert(&self.rooms, room.chunk(generation, index), chunk);
            batch.commit()?;
        }
        self.snapshot(&self.view(), room, &head)?;

        let mut batch = self.batch();
        batch.insert(&self.rooms, room.head(), head.encode());
        let in_use = room.chunk(generation, 0)..room.chunk(generation, chunks);
        // Older generations went when their successors were named.
        let since_old = room.chunk(generation.saturating_sub(1), 0)..room.chunk(generation + 1, 0);
        for found in self.rooms.range(since_old) {
            let key = found.key()?.to_vec();
            if !in_use.contains(&key) {
                batch.remove(&self.rooms, key);
            }
        }
        (first..next).for_each(|number| batch.remove(&self.rooms, room.record(number)));
        Ok(batch.commit()?)
    }

    /// See [`Store::rooms`](crate::store::Store::rooms). It reads one key of each room.
    pub(super) fn names(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<RoomName>, StoreError> {
        let is_wanted =
            |name: &RoomName| name.as_str().starts_with(prefix) && name.as_str() > after;
        let (mut names, mut from) = (Vec::new(), prefix.max(after).as_bytes().to_vec());
        while names.len() < limit
            && let Some(found) = self.rooms.range(from..).next()
            && let key = found.key()?
            && key.starts_with(prefix.as_bytes())
        {
            let name = RoomKey::name_in(&key).ok_or(StoreError::Damaged("a key has no name"))?;
            from = RoomKey::new(&name).end();
            names.extend(Some(name).filter(is_wanted));
        }
        // By their keys "ab" comes before "a". All that this can have hidden start the last name.
        if let Some(last) = names.last().filter(|_| names.len() == limit).cloned() {
            let starts = last.as_str().char_indices().map(|(end, _)| &last.as_str()[..end]);
            for name in starts.filter_map(|start| RoomName::new(start).ok()).filter(is_wanted) {
                if self.has(&RoomKey::new(&name))? {
                    names.push(name);
                }
            }
        }
        names.sort_unstable();
        names.truncate(limit);
        Ok(names)
    }

    pub(super) fn has(&self, room: &RoomKey) -> Result<bool, StoreError> {
        Ok(self.rooms.prefix(&room.0).next().map(fjall::Guard::key).transpose()?.is_some())
    }

    pub(super) fn delete(&self, room: &RoomKey) -> Result<(), StoreError> {
        let mut batch = self.batch();
        for found in self.rooms.prefix(&room.0) {
            batch.remove(&self.rooms, found.key()?);
        }

        Ok(batch.commit()?)
    }

    /// Adds the whole of a room that is not stored yet to `batch`.
    pub(super) fn stage_room(
        &self,
        batch: &mut OwnedWriteBatch,
        room: &RoomKey,
        snapshot: &[Entry],
        tail: &[Entry],
    ) {
        if !snapshot.is_empty() {
            let snapshot = record::encode(snapshot);
            let chunks = snapshot.len().div_ceil(CHUNK_BYTES) as u64;
            let head =
                Head { generation: 0, chunks, next: 0, hash: blake3::hash(&snapshot).into() };
            batch.insert(&self.rooms, room.head(), head.encode());
            for (index, chunk) in (0..).zip(snapshot.chunks(CHUNK_BYTES)) {
                batch.insert(&self.rooms, room.chunk(0, index), chunk);
            }
        }
        if !tail.is_empty() {
            batch.insert(&self.rooms, room.record(0), record::encode(tail));
        }
    }

    fn head(&self, view: &Snapshot, room: &RoomKey) -> Result<Option<Head>, StoreError> {
        let head =
            view.get(&self.rooms, room.head())?.map(|bytes| Head::decode(&bytes)).transpose();
        head.map_err(|_| StoreError::Damaged("its snapshot's header is unreadable"))
    }

    fn snapshot(
        &self,
        view: &Snapshot,
        room: &RoomKey,
        head: &Head,
    ) -> Result<Vec<u8>, StoreError> {
        let mut snapshot = Vec::new();
        let chunks = room.chunk(head.generation, 0)..room.chunk(head.generation, head.chunks);
        for chunk in view.range(&self.rooms, chunks) {
            snapshot.extend_from_slice(&chunk.value()?);
        }
        if blake3::hash(&snapshot) != head.hash {
            return Err(StoreError::Damaged("its snapshot does not match its hash"));
        }
        Ok(snapshot)
    }
}

/// The start of all of a room's keys: its name and `ff`, a byte that UTF-8 never has.
#[derive(Clone, PartialEq)]
pub(super) struct RoomKey(Box<[u8]>);

impl RoomKey {
    pub(super) fn new(room: &RoomName) -> Self {
        Self([room.as_str().as_bytes(), &[0xff]].concat().into())
    }

    pub(super) fn name(&self) -> Vec<u8> {
        self.0[..self.0.len() - 1].to_vec()
    }

    pub(super) fn head(&self) -> Vec<u8> {
        [&*self.0, b"h"].concat()
    }

    pub(super) fn record(&self, number: u64) -> Vec<u8> {
        [&*self.0, b"l", &number.to_be_bytes()].concat()
    }

    pub(super) fn chunk(&self, generation: u64, index: u64) -> Vec<u8> {
        [&*self.0, b"s", &generation.to_be_bytes(), &index.to_be_bytes()].concat()
    }

    /// Comes after all of the room's keys, and before the next room's.
    pub(super) fn end(&self) -> Vec<u8> {
        [&*self.0, &[0xff]].concat()
    }

    pub(super) fn name_in(key: &[u8]) -> Option<RoomName> {
        read_name(key.split(|&byte| byte == 0xff).next()?)
    }
}

/// Names a room's current snapshot.
struct Head {
    generation: u64,
    chunks: u64,
    /// The first record that the snapshot does not cover.
    next: u64,
    hash: [u8; 32],
}

impl Head {
    fn encode(&self) -> Vec<u8> {
        let numbers = [self.generation, self.chunks, self.next].map(u64::to_be_bytes);
        [numbers.as_flattened(), &self.hash].concat()
    }

    fn decode(bytes: &[u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(bytes);
        let mut number = || reader.array().map(u64::from_be_bytes);
        let (generation, chunks, next) = (number()?, number()?, number()?);
        Ok(Self { generation, chunks, next, hash: reader.array()? })
    }
}

impl From<fjall::Error> for StoreError {
    /// fjall prints its errors as Rust syntax; the innermost cause is usually the system's own.
    fn from(error: fjall::Error) -> Self {
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        Self::Failing(causes.last().unwrap_or(&error).to_string().into())
    }
}
