//! What only a store with several writers must do. Each `JetStream` stands for a node.

mod connection;
mod fencing;
mod restore;

use futures_util::StreamExt;

use super::{
    layout::Subject,
    message::{Body, Kind, Record, encode_content},
    rooms::Reading,
    *,
};
use crate::store::{
    record,
    tests::{nats::*, support::*},
};

async fn sequences(store: &JetStream, subject: &Subject) -> Vec<u64> {
    let last = store.api.end_of_stream(subject).await.unwrap();
    store.api.walk(subject, 1, last).await.unwrap().iter().map(|it| it.sequence).collect()
}

fn changed(table: Table, key: &'static str, value: Option<&'static str>) -> Changed {
    Changed { table, key: key.into(), value: value.map(Bytes::from), note: None }
}

fn filed(room: &'static str, record: &'static str) -> Changed {
    Changed { note: resource(record).note, ..changed(Table::Resources, room, Some(record)) }
}

#[test]
fn the_layout_of_format_1_holds() {
    let layout = Layout { cluster: "c".into() };
    // The BLAKE3 hash of "abc" starts with 64 37 b3.
    let log = layout.log(&name("abc"));
    assert_eq!([log.parts().name, log.stream], ["c.store.log0.YWJj.parts", "c_log0"]);
    assert_eq!(layout.claim(&name("abc")).name, "c.store.claims.YWJj");
    assert_eq!(layout.name(&name("abc")).name, "c.store.names.room.YWJj");
    assert!(layout.row(Table::Aliases, b"abc").name.starts_with("c.store.tables.6.ZDez"));

    let content = encode_content(Some(&resource("r")), &record::encode(&entries(&["x"])));
    let record = Record { kind: Kind::Data, previous: 300, body: Body::Inline(content) }.encode();
    assert_eq!(
        (record[0], &record[9..]),
        (1, &b"\xac\x02\0\x0c\x01\x01r\x01\x04of r\x05\x01x"[..])
    );
}

#[tokio::test]
async fn changes_are_those_of_other_nodes_once_and_in_order() {
    let nats = Nats::start().await;
    let writer = nats.store().await;
    writer.put(vec![put(Table::Routes, "early", Some(""))]).await.unwrap();
    let reader = nats.store().await;
    assert_eq!(reader.id(), writer.id());
    let mut hints = reader.hints().await;
    assert_eq!(reader.changes().await, Ok(vec![]));

    let puts = vec![
        put(Table::Aliases, "a", Some("replaced")),
        put(Table::Blobs, "b", Some("blob")),
        put(Table::Holders, "h", Some("")),
        put(Table::Aliases, "a", Some("room")),
        put(Table::Routes, "early", None),
    ];
    writer.put(puts).await.unwrap();
    reader.put(vec![put(Table::Routes, "own", Some(""))]).await.unwrap();
    submit(&mut *log_of(&*writer, "r").await, &["x"], Some(resource("one")))
        .await
        .unwrap()
        .unwrap();

    assert_eq!(hints.next().await, Some(()));
    let expected = vec![
        changed(Table::Holders, "h", Some("")),
        changed(Table::Aliases, "a", Some("room")),
        changed(Table::Routes, "early", None),
        filed("r", "one"),
    ];
    assert_eq!(reader.changes().await, Ok(expected));
    assert_eq!(reader.changes().await, Ok(vec![]));
    assert_eq!(writer.changes().await, Ok(vec![changed(Table::Routes, "own", Some(""))]));
}

#[tokio::test]
async fn compaction_purges_only_what_its_snapshot_has() {
    let nats = Nats::start().await;
    let (store, big) = (nats.store().await, big());
    let subject = store.layout.log(&name("r"));
    let mut others = (0..).map(|number| format!("other {number}"));
    let neighbour = others.find(|it| store.layout.log(&name(it)).stream == subject.stream).unwrap();
    append(&mut *log_of(&*store, &neighbour).await, &[&big]).await.unwrap();

    let mut log = log_of(&*store, "r").await;
    append(&mut *log, &[&big]).await.unwrap();
    let (old, old_parts) =
        (sequences(&store, &subject).await, sequences(&store, &subject.parts()).await);
    let compaction = log.compact(&entries(&["a", &big]));
    append(&mut *log, &["meanwhile"]).await.unwrap();
    compaction.await.unwrap();

    let (new, parts) =
        (sequences(&store, &subject).await, sequences(&store, &subject.parts()).await);
    assert_eq!(new.len(), 2);
    assert!(!old_parts.is_empty() && parts[0] > old[0] && new[0] > old[0]);
    assert!(contents(&*store, "r").await == Ok([entries(&["a", &big]), entries(&["meanwhile"])]));
    assert!(contents(&*store, &neighbour).await == Ok([vec![], entries(&[&big])]));

    // A reader that began before the compaction.
    let overtaken = store.read_to(&subject, old[0]).await.unwrap();
    assert!(matches!(overtaken, Reading::Lacks(sequence) if sequence == old[0]));

    store.delete(&name("r")).await.unwrap();
    assert_eq!(sequences(&store, &subject).await.len(), 1);
    assert!(sequences(&store, &subject.parts()).await.is_empty());
}

#[tokio::test]
async fn a_reader_has_all_that_was_acknowledged_while_another_node_compacts() {
    let nats = Nats::start().await;
    let (writer, reader) = (nats.store().await, nats.store().await);
    let texts: Vec<_> = (0..120).map(|number| number.to_string()).collect();
    let texts: Vec<_> = texts.iter().map(String::as_str).collect();
    let acknowledged = std::cell::Cell::new(0);
    let writing = async {
        let mut log = log_of(&*writer, "r").await;
        for count in 1..=texts.len() {
            append(&mut *log, &texts[count - 1..count]).await.unwrap();
            acknowledged.set(count);
            // Fewer times than a reader starts again.
            if count % 10 == 0 {
                log.compact(&entries(&texts[..count])).await.unwrap();
            }
        }
    };
    let reading = async {
        while acknowledged.get() < texts.len() {
            let least = acknowledged.get();
            let found = contents(&*reader, "r").await.unwrap().concat();
            assert_eq!(found, entries(&texts[..found.len().max(least)]));
        }
    };
    tokio::join!(writing, reading);
}

#[tokio::test]
async fn damage_is_refused_rather_than_read_around() {
    let nats = Nats::start().await;
    let store = nats.store().await;
    for (room, is_part) in [("record", false), ("part", true)] {
        let mut log = log_of(&*store, room).await;
        append(&mut *log, &[&big()]).await.unwrap();
        append(&mut *log, &["b"]).await.unwrap();
        let log = store.layout.log(&name(room));
        let subject = if is_part { log.parts() } else { log };
        store.api.remove(&subject, sequences(&store, &subject).await[0]).await.unwrap();

        assert!(matches!(contents(&*store, room).await, Err(StoreError::Damaged(_))), "{room}");
        assert_eq!(store.delete(&name(room)).await, Ok(true));
        assert_eq!(contents(&*store, room).await, Ok([vec![], vec![]]));
    }
}

#[tokio::test]
async fn a_write_that_is_sent_again_is_stored_once() {
    let nats = Nats::start().await;
    let store = nats.store().await;
    let subject = store.layout.log(&name("r"));
    assert_eq!(store.api.swap(&subject, 0, "ours".into()).await, Ok(Some(1)));
    assert_eq!(store.api.swap(&subject, 1, "a fence".into()).await, Ok(Some(2)));
    assert_eq!(store.api.swap(&subject, 0, "ours".into()).await, Ok(Some(1)));
    assert_eq!(store.api.swap(&subject, 0, "another's".into()).await, Ok(None));
    assert_eq!(sequences(&store, &subject).await, [1, 2]);
}

#[tokio::test]
async fn a_resource_too_big_for_a_row_is_refused_before_the_log_has_it() {
    let nats = Nats::start().await;
    let store = nats.store().await;
    let wordy = crate::store::Resource { record: "kept".into(), note: Some(big().into()) };
    let huge = crate::store::Resource { record: big().into(), note: None };
    let mut log = log_of(&*store, "r").await;
    assert_eq!(submit(&mut *log, &["a"], Some(wordy)).await, Ok(Ok(())));
    assert!(submit(&mut *log, &["b"], Some(huge)).await.unwrap().is_err());
    assert_eq!(contents(&*store, "r").await, Ok([vec![], entries(&["a"])]));
    assert_eq!(store.get(Table::Resources, "r".into()).await, Ok(Some("kept".into())));
}
