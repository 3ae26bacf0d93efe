use super::*;
use crate::store::jetstream::{claims::Standing, log::Writer};

async fn host(store: &JetStream, room: &str, node: u64) -> Claim {
    let known = store.owner(&name(room)).await.unwrap();
    store.claim(&name(room), node, known).await.unwrap().unwrap()
}

#[tokio::test]
async fn one_claim_wins_and_only_its_own_release_ends_it() {
    let nats = Nats::start().await;
    let (one, two, room) = (nats.store().await, nats.store().await, name("r"));
    let first = host(&one, "r", 1).await;
    assert_eq!(two.claim(&room, 2, None).await, Ok(None));
    let second = host(&two, "r", 2).await;
    assert_eq!(one.claim(&room, 3, Some(first)).await, Ok(None));

    assert_eq!(one.release(&room, first).await, Ok(()));
    assert_eq!(one.owner(&room).await, Ok(Some(second)));
    assert_eq!(two.release(&room, second).await, Ok(()));
    assert_eq!(one.owner(&room).await, Ok(None));
    assert_eq!(one.claim(&room, 1, Some(second)).await, Ok(None));
    assert_eq!(host(&one, "r", 1).await.node, 1);
    assert!(listed(&*one, "", "", 9).await.is_empty(), "a fence makes no room");
}

#[tokio::test]
async fn a_deposed_host_cannot_append_compact_delete_or_load() {
    let nats = Nats::start().await;
    let (old, new) = (nats.store().await, nats.store().await);
    for room in ["append", "compact", "delete", "load"] {
        host(&old, room, 1).await;
        let mut log = log_of(&*old, room).await;
        append(&mut *log, &["a"]).await.unwrap();
        host(&new, room, 2).await;
        let result = match room {
            "append" => submit(&mut *log, &["late"], Some(resource("late"))).await.unwrap(),
            "compact" => log.compact(&entries(&["late"])).await,
            "delete" => old.delete(&name(room)).await.map(drop),
            _ => contents(&*old, room).await.map(drop),
        };
        assert_eq!(result, Err(failing("this node no longer hosts the room")), "{room}");
        assert_eq!(old.next_fenced().await, name(room));
        assert!(append(&mut *log, &["later"]).await.is_err());

        append(&mut *log_of(&*new, room).await, &["b"]).await.unwrap();
        assert_eq!(contents(&*new, room).await, Ok([vec![], entries(&["a", "b"])]));
    }
    assert_eq!(new.scan(Table::Resources).await, Ok(vec![]));
}

#[tokio::test]
async fn deleting_a_room_does_not_let_its_old_host_back_in() {
    let nats = Nats::start().await;
    let (old, new) = (nats.store().await, nats.store().await);
    host(&old, "r", 1).await;
    let mut empty = log_of(&*old, "r").await;
    host(&new, "r", 2).await;
    append(&mut *log_of(&*new, "r").await, &["a"]).await.unwrap();
    assert_eq!(new.delete(&name("r")).await, Ok(true));

    assert!(append(&mut *empty, &["late"]).await.is_err());
    assert_eq!(contents(&*new, "r").await, Ok([vec![], vec![]]));
    assert!(listed(&*new, "", "", 9).await.is_empty());
}

#[tokio::test]
async fn a_host_that_never_pauses_is_deposed_and_keeps_what_was_acknowledged() {
    let nats = Nats::start().await;
    let (old, new) = (nats.store().await, nats.store().await);
    host(&old, "r", 1).await;
    let mut log = log_of(&*old, "r").await;
    let writing = async {
        let mut acknowledged = 0;
        while append(&mut *log, &["x"]).await.is_ok() {
            acknowledged += 1;
        }
        acknowledged
    };
    let (acknowledged, _) = tokio::join!(writing, host(&new, "r", 2));
    assert_eq!(contents(&*new, "r").await.unwrap()[1].len(), acknowledged);
}

#[tokio::test]
async fn a_takeover_files_the_resource_that_the_old_host_only_logged() {
    let nats = Nats::start().await;
    let (old, new, room) = (nats.store().await, nats.store().await, name("r"));
    let claim = host(&old, "r", 1).await;
    submit(&mut *log_of(&*old, "r").await, &["a"], Some(resource("one"))).await.unwrap().unwrap();
    assert_eq!(new.changes().await, Ok(vec![filed("r", "one")]));

    // The first half of an append, and the fence of a successor that got no further.
    let mut writer = Writer::new(Arc::clone(&old), room.clone(), Some(claim), 1, true);
    let content = encode_content(Some(&resource("two")), &record::encode(&entries(&["b"])));
    let (logged, _) = writer.write(Kind::Data, content).await.unwrap();
    writer.commit(Kind::Fence, Body::EMPTY).await.unwrap();
    old.claims.lose(&room, Some(claim), Standing::InDoubt);
    assert!(old.release(&room, claim).await.is_err());
    assert_eq!(new.owner(&room).await, Ok(Some(claim)));

    host(&new, "r", 2).await;
    assert_eq!(new.changes().await, Ok(vec![filed("r", "two")]));
    assert_eq!(contents(&*new, "r").await, Ok([vec![], entries(&["a", "b"])]));

    // The old host wakes for its second half.
    submit(&mut *log_of(&*new, "r").await, &["c"], Some(resource("three"))).await.unwrap().unwrap();
    old.file(&room, resource("two"), logged, 1).await.unwrap();
    assert_eq!(new.get(Table::Resources, "r".into()).await, Ok(Some("three".into())));
}
