//! Rooms driven through the bus, on a store whose commits the test lets through or fails.

use std::{collections::VecDeque, future::poll_fn, task::Poll, time::Duration};

use futures_util::FutureExt;
use syncmux_bus::{
    Broadcast, Cause, Command, DocumentKind, Event, EventKind, ReceiptId, Seat, Shared,
};

use super::{disk::Disk, *};
use crate::{
    config::Limits,
    connection::{Outbox, Seats, run_errand},
    gateway::Gateway,
    store::{Entry, StoreError},
};

const SEAT: Seat = Seat(0);
const PATIENCE: Duration = Duration::from_secs(60);

struct Peer {
    seats: Seats,
    outbox: Arc<Outbox>,
    inbox: VecDeque<Event>,
}

impl Peer {
    fn asking(gateway: &Arc<Gateway>, name: &str, document: DocumentKind) -> Self {
        let outbox = Arc::new(Outbox::new(&gateway.config.limits));
        let pass = crate::auth::Pass::Open { is_admin: false };
        let mut seats = Seats::new(Arc::clone(gateway), "test", Arc::clone(&outbox), pass);
        let mut join = Join::new(RoomName::new("room").unwrap());
        (join.identity, join.document) = (Some(name.into()), Some(document));
        join.events = Some(EventKind::Cbor);
        seats.run(Command::Join(SEAT, join));
        Self { seats, outbox, inbox: VecDeque::new() }
    }

    async fn joined(gateway: &Arc<Gateway>, name: &str, document: DocumentKind) -> Self {
        let mut peer = Self::asking(gateway, name, document);
        assert!(matches!(peer.next().await, Notice::Joined(_)));
        peer
    }

    fn act(&mut self, action: Action) {
        self.seats.run(Command::Act(SEAT, action));
    }

    fn write(&mut self, update: &'static [u8], receipt: u64) {
        self.act(Action::Update(vec![update.into()], Some(ReceiptId(receipt))));
    }

    async fn next(&mut self) -> Notice {
        let event = poll_fn(|task| {
            self.outbox.register(task);
            self.inbox.extend(self.outbox.take());
            self.inbox.pop_front().map_or(Poll::Pending, Poll::Ready)
        });
        match tokio::time::timeout(PATIENCE, event).await.unwrap() {
            Event::Notice(_, notice) => notice,
            event => panic!("{event:?}"),
        }
    }

    /// The document. That this is the next notice also shows that nothing else has come.
    async fn document(&mut self) -> Vec<Bytes> {
        self.act(Action::Sync(Bytes::new()));
        match self.next().await {
            Notice::Synced(synced) => synced.updates,
            notice => panic!("{notice:?}"),
        }
    }
}

fn update(bytes: &'static [u8]) -> Notice {
    Notice::Update(Shared::new(bytes.into()))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receipt_waits_for_the_disk_even_for_a_duplicate_but_readers_do_not() {
    let disk = Disk::default();
    let gateway = disk.gateway(Limits::default());
    let mut ann = Peer::joined(&gateway, "ann", DocumentKind::Opaque).await;
    let mut bob = Peer::joined(&gateway, "bob", DocumentKind::Opaque).await;

    ann.write(b"a", 1);
    assert_eq!(bob.next().await, update(b"a"));
    bob.write(b"a", 2);
    for _ in 0..2 {
        assert_eq!(bob.document().await, ["a"]);
        assert_eq!(ann.document().await, ["a"]);
    }

    ann.act(Action::Leave);
    disk.finish(Ok(()));
    assert_eq!(ann.next().await, Notice::Receipt(ReceiptId(1)));
    assert_eq!(bob.next().await, Notice::Receipt(ReceiptId(2)));
    assert_eq!(disk.0.lock().stored.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_write_is_refused_and_forgotten() {
    let disk = Disk::default();
    let gateway = disk.gateway(Limits::default());
    let mut ann = Peer::joined(&gateway, "ann", DocumentKind::Opaque).await;
    ann.write(b"lost", 1);
    assert_eq!(ann.document().await, ["lost"]);

    let full = StoreError::Failing("no space".into());
    disk.finish(Err(full.clone()));
    assert_eq!(ann.next().await, Notice::Rejected(Some(ReceiptId(1)), full.clone().into()));
    assert_eq!(ann.next().await, Notice::Evicted(full.into()));
    ann.write(b"late", 2);
    assert!(matches!(ann.next().await, Notice::Rejected(Some(ReceiptId(2)), _)));

    let mut again = Peer::joined(&gateway, "ann", DocumentKind::Opaque).await;
    assert_eq!(again.document().await, [] as [Bytes; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_waits_for_a_lost_write_is_refused() {
    let disk = Disk::default();
    let gateway = disk.gateway(Limits::default());
    let mut ann = Peer::joined(&gateway, "ann", DocumentKind::Opaque).await;
    ann.write(b"lost", 1);
    let status = Errand::Task(Actor::Admin, Task::Status);
    let mut read = Box::pin(run_errand(&gateway, RoomName::new("room").unwrap(), None, status));
    assert!((&mut read).now_or_never().is_none());
    assert_eq!(ann.document().await, ["lost"]);

    let full = StoreError::Failing("no space".into());
    disk.finish(Err(full.clone()));
    assert_eq!(tokio::time::timeout(PATIENCE, read).await.unwrap(), Err(full.into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_bad_update_among_many_costs_only_itself() {
    const FIRST: &[u8] = b"\x01\x01a\x00\x02";
    const SECOND: &[u8] = b"\x01\x01b\x00\x02";
    let gateway = Disk::default().gateway(Limits::default());
    let mut bob = Peer::joined(&gateway, "bob", DocumentKind::KeyValue).await;
    let mut ann = Peer::asking(&gateway, "ann", DocumentKind::KeyValue);
    for (receipt, update) in (0..).zip([FIRST, b"\x09", SECOND]) {
        ann.write(update, receipt);
    }
    assert!(matches!(ann.next().await, Notice::Joined(_)));
    assert!(matches!(ann.next().await, Notice::Rejected(Some(ReceiptId(1)), _)));
    assert_eq!([bob.next().await, bob.next().await], [update(FIRST), update(SECOND)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_document_that_does_not_open_refuses_its_joins_and_spares_its_neighbours() {
    let disk = Disk::default();
    let entries =
        [DocumentKind::KeyValue, DocumentKind::Opaque].map(|kind| Entry::update(kind, "?".into()));
    disk.0.lock().stored = entries.to_vec();
    let gateway = disk.gateway(Limits::default());

    let mut ann = Peer::asking(&gateway, "ann", DocumentKind::KeyValue);
    ann.write(b"\x01\x01a\x00\x02", 1);
    assert!(matches!(ann.next().await, Notice::Refused(why) if why.cause == Cause::Damaged));
    assert!(matches!(ann.next().await, Notice::Rejected(Some(ReceiptId(1)), _)));
    assert_eq!(Peer::joined(&gateway, "bob", DocumentKind::Opaque).await.document().await, ["?"]);
    assert!(disk.0.lock().waiting.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn each_limit_admits_its_value_and_names_itself_past_it() {
    let limits = Limits {
        update_size: 4,
        document_size: 4000,
        event_size: 4,
        rooms_per_connection: 1,
        ..Limits::default()
    };
    let disk = Disk::default();
    disk.0.lock().stored = vec![Entry::update(DocumentKind::Opaque, vec![0; 3996].into())];
    let mut ann = Peer::joined(&disk.gateway(limits), "ann", DocumentKind::Opaque).await;
    let event = |data: &'static str| Broadcast::new("ann".into(), "s".into(), 1, data.into());

    ann.write(b"12345", 0);
    ann.write(b"1234", 0);
    ann.act(Action::Publish(event("1234")));
    ann.act(Action::Publish(event("12345")));
    for limit in ["update_size", "event_size"] {
        let notice = ann.next().await;
        assert!(
            matches!(&notice, Notice::Rejected(_, why) if why.detail.contains(limit)),
            "{notice:?}"
        );
    }
    assert_eq!(ann.document().await.len(), 2);
    disk.finish(Ok(()));
    assert_eq!(ann.next().await, Notice::Receipt(ReceiptId(0)));
    ann.write(b"1", 0);
    assert!(
        matches!(ann.next().await, Notice::Rejected(_, why) if why.detail.contains("document_size"))
    );
    ann.seats.run(Command::Join(Seat(1), Join::new(RoomName::new("other").unwrap())));
    assert!(matches!(ann.next().await, Notice::Refused(why) if why.detail.contains("rooms_per")));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_is_sent_on_once_and_only_its_author_can_advance_its_count() {
    let gateway = Disk::default().gateway(Limits::default());
    let mut ann = Peer::joined(&gateway, "ann", DocumentKind::Opaque).await;
    let mut bob = Peer::joined(&gateway, "bob", DocumentKind::Opaque).await;
    let event =
        |sender: &str, count| Broadcast::new(sender.into(), "s".into(), count, Bytes::new());

    bob.act(Action::Publish(event("ann", 99)));
    for (sender, count) in
        [("ann", 2), ("ann", 2), ("ann", 1), ("behind ann", 1), ("behind ann", 1)]
    {
        ann.act(Action::Publish(event(sender, count)));
    }
    for expected in [event("ann", 2), event("behind ann", 1)] {
        assert_eq!(bob.next().await, Notice::Broadcast(Shared::new(expected)));
    }
    for peer in [&mut ann, &mut bob] {
        assert_eq!(peer.document().await, [] as [Bytes; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_at_the_size_limit_is_compacted_to_make_space() {
    let overwrite =
        |stamp| Entry::update(DocumentKind::KeyValue, vec![1, 1, b'a', 0, stamp].into());
    let disk = Disk::default();
    disk.0.lock().stored = (0..100).map(overwrite).collect();
    let gateway = disk.gateway(Limits { document_size: 500, ..Limits::default() });
    let mut ann = Peer::joined(&gateway, "ann", DocumentKind::KeyValue).await;
    ann.write(b"\x01\x01b\x00\x02", 1);
    ann.document().await;
    disk.finish(Ok(()));
    assert_eq!(ann.next().await, Notice::Receipt(ReceiptId(1)));
    assert_eq!(disk.0.lock().stored.len(), 2);
}
