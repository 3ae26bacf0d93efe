//! The default store: fjall in a local directory.

mod backup;
mod commit;
mod directory;
mod restore;
mod tables;
#[cfg(test)]
mod tests;

use std::{
    path::Path,
    sync::{Arc, atomic::AtomicBool},
    thread::{self, JoinHandle},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture, stream::BoxStream};
use syncmux_bus::RoomName;

use super::{Done, Entry, Haste, Loaded, Log, Put, Resource, Store, StoreError, Table, record};
use commit::{Append, Committer};
use directory::Directory;
pub(crate) use directory::OpenError;
pub(crate) use restore::RestoreError;
use tables::{RoomKey, Tables};

/// Dropping it commits what is queued and releases the directory.
pub(crate) struct EmbeddedStore {
    committer: Arc<Committer>,
    thread: Option<JoinHandle<()>>,
}

impl EmbeddedStore {
    /// Opens the data directory at `path`, making it if it is not there.
    pub(crate) fn open(path: &Path) -> Result<Self, OpenError> {
        let committer = Arc::new(Committer::new(Directory::open(path)?)?);
        let runner = Arc::clone(&committer);
        let thread = thread::Builder::new().name("commit".into()).spawn(move || runner.run())?;
        Ok(Self { committer, thread: Some(thread) })
    }

    /// Whether `path` is a data directory.
    pub(crate) fn exists(path: &Path) -> std::io::Result<bool> {
        directory::exists(path)
    }

    /// Leaves the gateway's URL in the directory, for commands that find it in use.
    pub(crate) fn announce(&self, url: &str) -> std::io::Result<()> {
        self.committer.directory().announce(url)
    }

    /// The URL of the gateway that is using the directory at `path`.
    pub(crate) fn announced(path: &Path) -> Option<String> {
        directory::announced(path)
    }
}

impl Store for EmbeddedStore {
    fn id(&self) -> Arc<str> {
        self.committer.directory().id()
    }

    fn load(&self, room: &RoomName) -> BoxFuture<'static, Result<Loaded, StoreError>> {
        let (committer, room) = (Arc::clone(&self.committer), RoomKey::new(room));
        off_thread(move || {
            committer.check_settled(&room)?;
            let (snapshot, tail, next) = committer.read(|tables| tables.load(&room))?;
            let log = Box::new(RoomLog { committer, room, next, broken: Arc::default() });
            Ok(Loaded { snapshot, tail, log })
        })
    }

    fn rooms(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
    ) -> BoxFuture<'static, Result<Vec<RoomName>, StoreError>> {
        let committer = Arc::clone(&self.committer);
        let (prefix, after) = (prefix.to_owned(), after.to_owned());
        off_thread(move || committer.read(|tables| tables.names(&prefix, &after, limit)))
    }

    fn delete(&self, room: &RoomName) -> BoxFuture<'static, Result<bool, StoreError>> {
        let (committer, room) = (Arc::clone(&self.committer), RoomKey::new(room));
        off_thread(move || {
            let was_stored = committer.read(|tables| tables.has(&room))?;
            committer.delete(room).map(|()| was_stored)
        })
    }

    fn scan(&self, table: Table) -> BoxFuture<'static, Result<Vec<(Bytes, Bytes)>, StoreError>> {
        let committer = Arc::clone(&self.committer);
        let pair = |found: fjall::Guard| {
            let (key, value) = found.into_inner()?;
            Ok((Bytes::from_owner(key), Bytes::from_owner(value)))
        };
        off_thread(move || committer.read(|tables| tables.table(table).iter().map(pair).collect()))
    }

    fn get(
        &self,
        table: Table,
        key: Vec<u8>,
    ) -> BoxFuture<'static, Result<Option<Bytes>, StoreError>> {
        let committer = Arc::clone(&self.committer);
        off_thread(move || {
            committer.read(|tables| Ok(tables.table(table).get(key)?.map(Bytes::from_owner)))
        })
    }

    fn put(&self, puts: Vec<Put>) -> BoxFuture<'static, Result<(), StoreError>> {
        let committer = Arc::clone(&self.committer);
        off_thread(move || {
            committer.write(|tables| {
                let mut batch = tables.batch();
                puts.iter().for_each(|put| tables.stage(&mut batch, put));
                Ok(batch.commit()?)
            })
        })
    }

    fn backup(&self) -> BoxStream<'static, Result<Bytes, StoreError>> {
        backup::stream(Arc::clone(&self.committer))
    }

    fn health(&self) -> Result<(), StoreError> {
        self.committer.health()
    }
}

impl Drop for EmbeddedStore {
    fn drop(&mut self) {
        self.committer.stop();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the store's thread panicked");
        }
    }
}

struct RoomLog {
    committer: Arc<Committer>,
    room: RoomKey,
    /// The number of the next record.
    next: u64,
    broken: Arc<AtomicBool>,
}

impl Log for RoomLog {
    fn append(&mut self, entries: &[Entry], resource: Option<Resource>, done: Done) {
        let (key, record) = (self.room.record(self.next), record::encode(entries));
        self.next += 1;
        let put =
            |value| Put { table: Table::Resources, key: self.room.name(), value: Some(value) };
        self.committer.submit(Append {
            key,
            record,
            resource: resource.map(|resource| put(resource.record)),
            broken: Arc::clone(&self.broken),
            done,
        });
    }

    fn hurry(&self, haste: Haste) {
        self.committer.hurry(haste);
    }

    fn compact(&mut self, snapshot: &[Entry]) -> BoxFuture<'static, Result<(), StoreError>> {
        let (committer, room, next) = (Arc::clone(&self.committer), self.room.clone(), self.next);
        let snapshot = snapshot.to_vec();
        off_thread(move || {
            committer
                .write(|tables: &Tables| tables.compact(&room, &record::encode(&snapshot), next))
        })
    }
}

fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> BoxFuture<'static, Result<T, StoreError>> {
    let panicked = |_| Err(StoreError::Failing("the storage engine panicked".into()));
    tokio::task::spawn_blocking(work).map(move |done| done.unwrap_or_else(panicked)).boxed()
}
