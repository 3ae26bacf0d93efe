//! A store in memory, whose commits a test lets through, fails or loses.

use std::{future::ready, sync::Arc};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use syncmux_bus::RoomName;

use crate::{
    config::{Config, Limits},
    gateway::Gateway,
    store::{Done, Entry, Loaded, Log, Put, Store, StoreError, Table},
};

/// One room's worth of storage. It keeps no tables.
#[derive(Clone, Default)]
pub(super) struct Disk(pub(super) Arc<Mutex<DiskState>>);

#[derive(Default)]
pub(super) struct DiskState {
    pub(super) stored: Vec<Entry>,
    pub(super) waiting: Vec<(Vec<Entry>, Done)>,
    /// After one append has failed all do, until the room is loaded again.
    failure: Option<StoreError>,
}

impl Disk {
    pub(super) fn finish(&self, result: Result<(), StoreError>) {
        self.finish_first(usize::MAX, result);
    }

    pub(super) fn finish_first(&self, count: usize, result: Result<(), StoreError>) {
        let DiskState { stored, waiting, failure } = &mut *self.0.lock();
        for (entries, done) in waiting.drain(..count.min(waiting.len())) {
            *failure = failure.take().or(result.clone().err());
            stored.extend(entries.into_iter().filter(|_| failure.is_none()));
            done(failure.clone().map_or(Ok(()), Err));
        }
    }

    pub(super) fn gateway(&self, limits: Limits) -> Arc<Gateway> {
        self.gateway_with(Config { limits, ..Config::default() })
    }

    pub(super) fn gateway_with(&self, config: Config) -> Arc<Gateway> {
        Gateway::open(config, Arc::new(self.clone())).now_or_never().unwrap().unwrap()
    }
}

impl Store for Disk {
    fn id(&self) -> Arc<str> {
        "disk".into()
    }

    fn load(&self, _: &RoomName) -> BoxFuture<'static, Result<Loaded, StoreError>> {
        self.0.lock().failure = None;
        let tail = self.0.lock().stored.clone();
        ready(Ok(Loaded { snapshot: Vec::new(), tail, log: Box::new(self.clone()) })).boxed()
    }

    fn rooms(
        &self,
        _: &str,
        _: &str,
        _: usize,
    ) -> BoxFuture<'static, Result<Vec<RoomName>, StoreError>> {
        ready(Ok(Vec::new())).boxed()
    }

    fn delete(&self, _: &RoomName) -> BoxFuture<'static, Result<bool, StoreError>> {
        ready(Ok(!std::mem::take(&mut self.0.lock().stored).is_empty())).boxed()
    }

    fn scan(&self, _: Table) -> BoxFuture<'static, Result<Vec<(Bytes, Bytes)>, StoreError>> {
        ready(Ok(Vec::new())).boxed()
    }

    fn get(&self, _: Table, _: Vec<u8>) -> BoxFuture<'static, Result<Option<Bytes>, StoreError>> {
        ready(Ok(None)).boxed()
    }

    fn put(&self, _: Vec<Put>) -> BoxFuture<'static, Result<(), StoreError>> {
        ready(Ok(())).boxed()
    }

    fn backup(&self) -> futures_util::stream::BoxStream<'static, Result<Bytes, StoreError>> {
        Box::pin(futures_util::stream::empty())
    }

    fn health(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

impl Log for Disk {
    fn append(&mut self, entries: &[Entry], _: Option<crate::store::Resource>, done: Done) {
        self.0.lock().waiting.push((entries.to_vec(), done));
    }

    fn hurry(&self, _: crate::store::Haste) {}

    fn compact(&mut self, snapshot: &[Entry]) -> BoxFuture<'static, Result<(), StoreError>> {
        self.0.lock().stored = snapshot.to_vec();
        ready(Ok(())).boxed()
    }
}
