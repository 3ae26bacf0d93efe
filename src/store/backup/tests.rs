use futures_util::{StreamExt, TryStreamExt};
use syncmux_bus::DocumentKind;

use super::*;
use crate::store::{EmbeddedStore, Part, Put, Store};

fn room(name: &str, snapshot: Vec<u8>) -> Item {
    let snapshot = vec![Entry::update(DocumentKind::Loro, snapshot.into())];
    let link = Entry { part: Part::Link, data: "{}".into() };
    let tail = vec![Entry::update(DocumentKind::Yjs, "tail".into()), link];
    Item::Room { name: RoomName::new(name).unwrap(), snapshot, tail }
}

fn pairs() -> [Item; TABLES.len()] {
    TABLES.map(|(tag, table)| Item::Pair { table, key: vec![tag], value: "value".into() })
}

fn file(items: &[Item]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file).unwrap();
    items.iter().for_each(|item| writer.write(item).unwrap());
    writer.finish().unwrap();
    file
}

fn items(file: &[u8]) -> Result<Vec<Item>, ReadError> {
    let mut reader = Reader::new(file)?;
    std::iter::from_fn(|| reader.read().transpose()).collect()
}

fn sample() -> Vec<Item> {
    let left_out = Item::LeftOut { name: RoomName::new("b").unwrap(), cause: "why".into() };
    [room("a", "x".into()), left_out].into_iter().chain(pairs()).collect()
}

#[test]
fn the_layout_of_version_1_holds() {
    let mut expected = b"syncmux backup\n\x01".to_vec();
    let parts: [&[u8]; 4] =
        [b"\x01\0\x01\0\0\0\0\0\0\0\x0e", b"a\x03\x01\x01x\x02\x04tail\x07\x02{}", &[0; 11], &[]];
    for part in parts {
        expected.extend(part);
        expected.extend(&blake3::hash(&expected).as_bytes()[..16]);
    }
    assert_eq!(file(&[room("a", "x".into())]), expected);
}

#[test]
fn every_cut_every_changed_byte_and_any_addition_is_refused_as_what_it_is() {
    let whole = file(&sample());
    assert_eq!(items(&whole).unwrap(), sample());
    for at in 0..whole.len() {
        assert!(matches!(items(&whole[..at]), Err(ReadError::Cut(n)) if n == at as u64));
        let mut changed = whole.clone();
        changed[at] ^= 0x10;
        match items(&changed) {
            Err(ReadError::NotABackup) => assert!(at < MAGIC.len()),
            Err(ReadError::Version(17)) => assert_eq!(at, MAGIC.len()),
            Err(ReadError::Damaged(before, _)) => assert!(before > at as u64),
            other => panic!("byte {at}: {other:?}"),
        }
    }
    assert!(matches!(items(&[&whole, &b"\n"[..]].concat()), Err(ReadError::Damaged(..))));
}

#[tokio::test]
async fn a_backup_is_of_one_moment_and_equals_what_was_restored() {
    // In the order of their keys, and too large to be read before the writes below.
    let rooms = [room("ab", vec![7; 8 << 20]), room("aé", "y".into()), room("a", "x".into())];
    let original = file(&[&rooms[..], &pairs()].concat());
    let directory = tempfile::tempdir().unwrap();
    EmbeddedStore::restore(directory.path(), &mut Reader::new(&*original).unwrap()).unwrap();
    let store = EmbeddedStore::open(directory.path()).unwrap();

    let mut stream = store.backup();
    let first = stream.next().await.unwrap().unwrap();
    let mut log = store.load(&RoomName::new("a").unwrap()).await.unwrap().log;
    log.compact(&[Entry::update(DocumentKind::Loro, "later".into())]).await.unwrap();
    store.put(vec![Put { table: Table::Blobs, key: vec![5], value: None }]).await.unwrap();

    let rest: Vec<Bytes> = stream.try_collect().await.unwrap();
    assert!([first.to_vec(), rest.concat()].concat() == original);
}
