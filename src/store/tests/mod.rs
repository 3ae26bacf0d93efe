//! What every store must do. Each test runs on the embedded store and on JetStream.

pub(super) mod nats;
pub(super) mod support;

use bytes::Bytes;
use futures_util::TryStreamExt;
use syncmux_bus::RoomName;

use super::{
    Store, Table,
    backup::{Item, Reader, TABLES},
};
use support::*;

macro_rules! on_both_stores {
    ($($test:ident,)*) => {
        mod embedded {$(
            #[tokio::test]
            async fn $test() {
                let directory = tempfile::tempdir().unwrap();
                super::$test(&crate::store::EmbeddedStore::open(directory.path()).unwrap()).await;
            }
        )*}
        mod jetstream {$(
            #[tokio::test]
            async fn $test() {
                let nats = super::nats::Nats::start().await;
                super::$test(&*nats.store().await).await;
            }
        )*}
    };
}

on_both_stores! {
    appends_are_read_in_order_however_rooms_take_turns,
    a_resource_has_the_last_record_that_was_appended_with_it,
    rooms_whose_names_start_alike_stay_apart,
    a_snapshot_replaces_all_before_it,
    records_and_snapshots_may_be_big,
    rooms_are_listed_in_order_by_prefix_and_page,
    a_deleted_room_is_gone_and_can_start_again,
    tables_keep_their_keys_apart,
    blobs_may_be_big_or_empty,
    a_backup_has_every_room_and_pair,
}

async fn appends_are_read_in_order_however_rooms_take_turns(store: &dyn Store) {
    let texts: Vec<_> = (0..150).map(|number| number.to_string()).collect();
    let texts: Vec<_> = texts.iter().map(String::as_str).collect();
    let (mut hurried, mut calm) = (log_of(store, "hurried").await, log_of(store, "calm").await);
    let mut outcomes = Vec::new();
    for text in &texts {
        append(&mut *hurried, &[text]).await.unwrap();
        outcomes.push(submit(&mut *calm, &[text], None));
    }
    for outcome in outcomes {
        assert_eq!(outcome.await, Ok(Ok(())));
    }
    for room in ["hurried", "calm"] {
        assert_eq!(contents(store, room).await, Ok([vec![], entries(&texts)]));
    }
}

async fn a_resource_has_the_last_record_that_was_appended_with_it(store: &dyn Store) {
    let mut log = log_of(store, "r").await;
    submit(&mut *log, &["a"], Some(resource("first"))).await.unwrap().unwrap();
    assert_eq!(store.get(Table::Resources, "r".into()).await, Ok(Some("first".into())));

    let mut log = log_of(store, "r").await;
    let records = [Some("second"), Some("last"), None];
    for outcome in records.map(|record| submit(&mut *log, &["a"], record.map(resource))) {
        assert_eq!(outcome.await, Ok(Ok(())));
    }
    assert_eq!(store.scan(Table::Resources).await, Ok(vec![("r".into(), "last".into())]));
}

async fn rooms_whose_names_start_alike_stay_apart(store: &dyn Store) {
    let longest = "a".repeat(RoomName::MAX_BYTES);
    let rooms = ["a", "al", "a\0", "a/../b", "a\u{ff}", "a.parts", "a.*", ">", "a b\r\n", &longest];
    for room in rooms {
        append(&mut *log_of(store, room).await, &[room]).await.unwrap();
    }
    for room in rooms {
        assert_eq!(contents(store, room).await, Ok([vec![], entries(&[room])]));
    }
}

async fn a_snapshot_replaces_all_before_it(store: &dyn Store) {
    let mut log = log_of(store, "r").await;
    log.compact(&entries(&["a"])).await.unwrap();
    append(&mut *log, &["b"]).await.unwrap();
    assert_eq!(contents(store, "r").await, Ok([entries(&["a"]), entries(&["b"])]));

    log.compact(&entries(&["ab", "z"])).await.unwrap();
    assert_eq!(contents(store, "r").await, Ok([entries(&["ab", "z"]), vec![]]));
    append(&mut *log_of(store, "r").await, &["c"]).await.unwrap();
    assert_eq!(contents(store, "r").await, Ok([entries(&["ab", "z"]), entries(&["c"])]));
}

async fn records_and_snapshots_may_be_big(store: &dyn Store) {
    let (mut log, big) = (log_of(store, "r").await, big());
    log.compact(&entries(&[&big, "a"])).await.unwrap();
    append(&mut *log, &["b", &big]).await.unwrap();
    append(&mut *log, &["c"]).await.unwrap();
    assert!(contents(store, "r").await == Ok([entries(&[&big, "a"]), entries(&["b", &big, "c"])]));

    log.compact(&entries(&["d", &big])).await.unwrap();
    assert!(contents(store, "r").await == Ok([entries(&["d", &big]), vec![]]));
}

async fn rooms_are_listed_in_order_by_prefix_and_page(store: &dyn Store) {
    for room in ["b", "ab", "a", "aé", "abc"] {
        append(&mut *log_of(store, room).await, &["x"]).await.unwrap();
    }
    let _only_loaded = log_of(store, "aa").await;
    assert_eq!(listed(store, "", "", 9).await, ["a", "ab", "abc", "aé", "b"]);
    assert_eq!(listed(store, "a", "", 2).await, ["a", "ab"]);
    assert_eq!(listed(store, "a", "ab", 9).await, ["abc", "aé"]);
    assert_eq!(listed(store, "ab", "ab", 9).await, ["abc"]);
    assert!(listed(store, "a", "b", 9).await.is_empty());

    log_of(store, "c").await.compact(&entries(&["x"])).await.unwrap();
    assert_eq!(listed(store, "", "aé", 9).await, ["b", "c"]);
}

async fn a_deleted_room_is_gone_and_can_start_again(store: &dyn Store) {
    for room in ["r", "r2"] {
        let mut log = log_of(store, room).await;
        log.compact(&entries(&["a"])).await.unwrap();
        append(&mut *log, &["b"]).await.unwrap();
    }
    assert_eq!(listed(store, "", "", 9).await, ["r", "r2"]);
    for (room, was_stored) in [("r", true), ("r", false), ("never", false)] {
        assert_eq!(store.delete(&name(room)).await, Ok(was_stored));
    }
    assert_eq!(contents(store, "r").await, Ok([vec![], vec![]]));
    assert_eq!(contents(store, "r2").await, Ok([entries(&["a"]), entries(&["b"])]));
    assert_eq!(listed(store, "", "", 9).await, ["r2"]);

    append(&mut *log_of(store, "r").await, &["c"]).await.unwrap();
    assert_eq!(contents(store, "r").await, Ok([vec![], entries(&["c"])]));
    assert_eq!(listed(store, "", "", 9).await, ["r", "r2"]);
}

async fn tables_keep_their_keys_apart(store: &dyn Store) {
    let long = "k".repeat(5000);
    for (tag, table) in TABLES {
        let first = [&*long, "b", "a", "gone"].map(|key| put(table, key, Some("")));
        store.put(first.into()).await.unwrap();
        let then = [("b", Some(&*tag.to_string())), ("gone", None), ("never", None)]
            .map(|(key, value)| put(table, key, value));
        store.put(then.into()).await.unwrap();
    }
    for (tag, table) in TABLES {
        let pairs = [
            ("a".to_owned(), String::new()),
            ("b".into(), tag.to_string()),
            (long.clone(), String::new()),
        ];
        let pairs = pairs.map(|(key, value)| (Bytes::from(key), Bytes::from(value)));
        assert_eq!(store.scan(table).await, Ok(pairs.into()), "{table:?}");
        assert_eq!(store.get(table, "b".into()).await, Ok(Some(tag.to_string().into())));
        assert_eq!(store.get(table, "gone".into()).await, Ok(None));
    }
}

async fn blobs_may_be_big_or_empty(store: &dyn Store) {
    for content in [Some(&*big()), None, Some(""), Some("small")] {
        store.put(vec![put(Table::Blobs, "hash", content)]).await.unwrap();
        let found = store.get(Table::Blobs, "hash".into()).await.unwrap();
        assert!(found.as_deref() == content.map(str::as_bytes));
    }
}

async fn a_backup_has_every_room_and_pair(store: &dyn Store) {
    let mut log = log_of(store, "r").await;
    log.compact(&entries(&["a"])).await.unwrap();
    submit(&mut *log, &["b"], Some(resource("record"))).await.unwrap().unwrap();
    store.put(TABLES.map(|(_, table)| put(table, "key", Some("value"))).into()).await.unwrap();

    let mut expected = vec![
        Item::Room { name: name("r"), snapshot: entries(&["a"]), tail: entries(&["b"]) },
        Item::Pair { table: Table::Resources, key: "r".into(), value: "record".into() },
    ];
    expected.extend(TABLES.map(|(_, table)| Item::Pair {
        table,
        key: "key".into(),
        value: "value".into(),
    }));
    let found = items_in(&backup_of(store).await);
    assert!(
        found.len() == expected.len() && expected.iter().all(|it| found.contains(it)),
        "{found:?}"
    );
}

pub(super) async fn backup_of(store: &dyn Store) -> Vec<u8> {
    store.backup().try_collect::<Vec<_>>().await.unwrap().concat()
}

pub(super) fn items_in(backup: &[u8]) -> Vec<Item> {
    let mut reader = Reader::new(backup).unwrap();
    std::iter::from_fn(|| reader.read().unwrap()).collect()
}
