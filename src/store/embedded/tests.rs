use std::fs;

use tempfile::{TempDir, tempdir};

use super::*;
use crate::store::tests::support::*;

fn fresh() -> (TempDir, EmbeddedStore) {
    let directory = tempdir().unwrap();
    let store = EmbeddedStore::open(directory.path()).unwrap();
    (directory, store)
}

/// Changes the database behind the store's back. `None` removes the key.
fn tamper(store: &EmbeddedStore, key: Vec<u8>, value: Option<&str>) {
    let change = |tables: &Tables| match value {
        Some(value) => Ok(tables.rooms.insert(key, value)?),
        None => Ok(tables.rooms.remove(key)?),
    };
    store.committer.write(change).unwrap();
}

fn keys(store: &EmbeddedStore) -> Vec<String> {
    let key = |found: fjall::Guard| hex::encode(found.key().unwrap());
    store.committer.read(|tables| Ok(tables.rooms.iter().map(key).collect())).unwrap()
}

#[tokio::test]
async fn closing_commits_what_nobody_waited_for() {
    let (directory, store) = fresh();
    let id = store.id();
    log_of(&store, "r").await.append(&entries(&["a", "b"]), None, Box::new(drop));
    drop(store);

    let store = EmbeddedStore::open(directory.path()).unwrap();
    assert_eq!(contents(&store, "r").await, Ok([vec![], entries(&["a", "b"])]));
    assert_eq!(store.id(), id);
}

#[tokio::test]
async fn a_snapshot_replaces_the_log_the_last_snapshot_and_stray_chunks() {
    let (_directory, store) = fresh();
    let big = "x".repeat(1_300_000);
    let mut log = log_of(&store, "r").await;
    append(&mut *log, &["a"]).await.unwrap();
    log.compact(&entries(&[&big])).await.unwrap();
    append(&mut *log, &["b"]).await.unwrap();
    // As a crash in the next compaction would leave it.
    tamper(&store, RoomKey::new(&name("r")).chunk(1, 4), Some("stray"));
    assert_eq!(contents(&store, "r").await, Ok([entries(&[&big]), entries(&["b"])]));

    log.compact(&entries(&["ab"])).await.unwrap();
    append(&mut *log, &["c"]).await.unwrap();
    assert_eq!(contents(&store, "r").await, Ok([entries(&["ab"]), entries(&["c"])]));
    let format_1 = ["72ff68", "72ff6c0000000000000002", "72ff7300000000000000010000000000000000"];
    assert_eq!(keys(&store), format_1);
}

#[tokio::test]
async fn damage_is_refused_rather_than_read_around() {
    let (_directory, store) = fresh();
    for room in ["gap", "snapshot"] {
        let mut log = log_of(&store, room).await;
        log.compact(&entries(&["a"])).await.unwrap();
        append(&mut *log, &["b"]).await.unwrap();
        append(&mut *log, &["c"]).await.unwrap();
    }
    tamper(&store, RoomKey::new(&name("gap")).record(0), None);
    tamper(&store, RoomKey::new(&name("snapshot")).chunk(0, 0), Some("\u{5}\u{1}z"));
    for room in ["gap", "snapshot"] {
        assert!(matches!(contents(&store, room).await, Err(StoreError::Damaged(_))), "{room}");
    }
}

#[tokio::test]
async fn a_log_that_lost_a_write_takes_no_more_after_the_store_recovers() {
    let (_directory, store) = fresh();
    let (mut unlucky, mut quiet) = (log_of(&store, "unlucky").await, log_of(&store, "quiet").await);
    let full = StoreError::Failing("no space".into());
    store.committer.write(|_| Err(full.clone())).unwrap_err();
    assert_eq!(append(&mut *unlucky, &["lost"]).await, Err(full));

    while store.health().is_err() {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    assert!(append(&mut *unlucky, &["after the gap"]).await.is_err());
    assert_eq!(append(&mut *quiet, &["kept"]).await, Ok(()));
    assert_eq!(contents(&store, "unlucky").await, Ok([vec![], vec![]]));
}

#[test]
fn a_directory_that_is_locked_or_of_another_format_is_refused() {
    let (directory, store) = fresh();
    let open = || EmbeddedStore::open(directory.path()).err();
    assert!(matches!(open(), Some(OpenError::Locked)));
    drop(store);

    let format = directory.path().join("format");
    fs::write(&format, "2\n").unwrap();
    assert!(matches!(open(), Some(OpenError::UnknownFormat(found)) if found == "2"));
    fs::remove_file(format).unwrap();
    assert!(matches!(open(), Some(OpenError::NoFormat)));
}
