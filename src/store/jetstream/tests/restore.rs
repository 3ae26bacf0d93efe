use super::*;
use crate::store::{
    EmbeddedStore,
    backup::{Reader, TABLES},
    jetstream::connect::Format,
    tests::{backup_of, items_in},
};

/// With more items than one batch of a restore.
async fn single_node_backup() -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let store = EmbeddedStore::open(directory.path()).unwrap();
    for number in 0..70 {
        append(&mut *log_of(&store, &format!("room {number}")).await, &["x"]).await.unwrap();
    }
    let mut log = log_of(&store, "r").await;
    log.compact(&entries(&[&big()])).await.unwrap();
    submit(&mut *log, &["b"], Some(resource("record"))).await.unwrap().unwrap();
    store.put(TABLES.map(|(_, table)| put(table, "key", Some("value"))).into()).await.unwrap();
    backup_of(&store).await
}

async fn restore(nats: &Nats, backup: &[u8]) -> Result<(), ClusterRestoreError> {
    JetStream::restore(&config(&nats.url), &mut Reader::new(backup).unwrap()).await
}

#[tokio::test]
async fn a_single_nodes_backup_fills_an_empty_cluster_once() {
    let (nats, backup) = (Nats::start().await, single_node_backup().await);
    restore(&nats, &backup).await.unwrap();
    assert!(matches!(restore(&nats, &backup).await, Err(ClusterRestoreError::NotEmpty)));

    let store = nats.store().await;
    let (found, expected) = (items_in(&backup_of(&*store).await), items_in(&backup));
    assert!(found.len() == expected.len() && expected.iter().all(|item| found.contains(item)));
    submit(&mut *log_of(&*store, "r").await, &["c"], Some(resource("next")))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(store.get(Table::Resources, "r".into()).await, Ok(Some("next".into())));
}

#[tokio::test]
async fn a_cut_backup_leaves_nothing_and_a_running_node_bars_a_restore() {
    let (nats, backup) = (Nats::start().await, single_node_backup().await);
    let cut = restore(&nats, &backup[..backup.len() - 1]).await;
    assert!(matches!(cut, Err(ClusterRestoreError::Backup(_))));

    let store = nats.store().await;
    assert_eq!(items_in(&backup_of(&*store).await), []);
    assert_eq!(contents(&*store, "room 1").await, Ok([vec![], vec![]]));
    assert!(matches!(restore(&nats, &backup).await, Err(ClusterRestoreError::Running)));
}

#[tokio::test]
async fn no_node_starts_on_an_unfinished_restore_and_the_next_one_starts_afresh() {
    let (nats, backup) = (Nats::start().await, single_node_backup().await);
    let (half, _) = JetStream::open(&config(&nats.url)).await.unwrap();
    half.api.publish(&half.layout.format(), Format::fresh(true)).await.unwrap();
    append(&mut *log_of(&*half, "r").await, &["half"]).await.unwrap();
    assert!(matches!(JetStream::connect(&config(&nats.url)).await, Err(ConnectError::Restoring)));

    restore(&nats, &backup).await.unwrap();
    let store = nats.store().await;
    assert_eq!(contents(&*store, "r").await.unwrap()[1], entries(&["b"]));
    assert_ne!(store.id(), half.id());
}
