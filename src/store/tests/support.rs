//! Short ways to write and read a store.

use bytes::Bytes;
use syncmux_bus::{DocumentKind, RoomName};
use tokio::sync::oneshot;

use crate::store::{Entry, Haste, Log, Put, Resource, Store, StoreError, Table};

pub(crate) fn name(room: &str) -> RoomName {
    RoomName::new(room).unwrap()
}

pub(crate) fn entries(texts: &[&str]) -> Vec<Entry> {
    let entry = |text: &&str| Entry::update(DocumentKind::Opaque, text.to_string().into());
    texts.iter().map(entry).collect()
}

/// Over twice NATS's default `max_payload`, and no two pieces of it are alike.
pub(crate) fn big() -> String {
    (0..400_000).map(|number| format!("{number},")).collect()
}

pub(crate) fn resource(record: &'static str) -> Resource {
    Resource { record: record.into(), note: Some(format!("of {record}").into()) }
}

pub(crate) fn put(table: Table, key: &str, value: Option<&str>) -> Put {
    Put { table, key: key.into(), value: value.map(|value| Bytes::from(value.to_owned())) }
}

/// Appends without hurrying the store.
pub(crate) fn submit(
    log: &mut dyn Log,
    texts: &[&str],
    resource: Option<Resource>,
) -> oneshot::Receiver<Result<(), StoreError>> {
    let (done, outcome) = oneshot::channel();
    log.append(&entries(texts), resource, Box::new(|result| drop(done.send(result))));
    outcome
}

pub(crate) async fn append(log: &mut dyn Log, texts: &[&str]) -> Result<(), StoreError> {
    let outcome = submit(log, texts, None);
    log.hurry(Haste::Full);
    outcome.await.unwrap()
}

pub(crate) async fn log_of(store: &dyn Store, room: &str) -> Box<dyn Log> {
    store.load(&name(room)).await.unwrap().log
}

/// The snapshot and the tail.
pub(crate) async fn contents(store: &dyn Store, room: &str) -> Result<[Vec<Entry>; 2], StoreError> {
    store.load(&name(room)).await.map(|loaded| [loaded.snapshot, loaded.tail])
}

pub(crate) async fn listed(
    store: &dyn Store,
    prefix: &str,
    after: &str,
    limit: usize,
) -> Vec<String> {
    let rooms = store.rooms(prefix, after, limit).await.unwrap();
    rooms.iter().map(|room| room.as_str().to_owned()).collect()
}
