//! The index and its followers. Real clients drive the rest in `tests/interop/atomic*.test.js`.

use bytes::Bytes;
use syncmux_bus::{
    Agent, BlobId, Cause, Description, Event, Permission, RequestId, Term, Transition,
};

use super::{followers::Follower, *};
use crate::auth::Reach;
use crate::{config::Limits, connection::Outbox, store::EmbeddedStore};

const ANN: Option<Agent> = Some(Agent([1; 32]));
const BOB: Option<Agent> = Some(Agent([2; 32]));

fn name(text: &str) -> RoomName {
    RoomName::new(text).unwrap()
}

fn record(born_in: &str, parent: Option<&str>, change: impl FnOnce(&mut Record)) -> Record {
    let mut description = Description::default();
    description.parent = parent.map(name);
    let (version, born_in) = ([(7, 1)].into(), name(born_in));
    let mut record = Record {
        version,
        description,
        creator: None,
        blob_by: None,
        born_in,
        is_adrift: false,
        destroyed: None,
    };
    change(&mut record);
    record
}

struct Fixture {
    catalog: Catalog,
    _directory: tempfile::TempDir,
}

impl Fixture {
    /// Ann's drive, with a folder and a file in it.
    async fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let store: Arc<dyn Store> = Arc::new(EmbeddedStore::open(directory.path()).unwrap());
        let fixture =
            Self { catalog: Catalog::load(&store, None).await.unwrap(), _directory: directory };
        fixture.put("drive", record("drive", None, |it| it.creator = ANN));
        fixture.put("folder", record("drive", Some("drive"), |_| {}));
        fixture.put("file", record("drive", Some("folder"), |_| {}));
        fixture
    }

    fn put(&self, resource: &str, record: Record) {
        self.catalog
            .commit(Arc::new(record), Change::new(name(resource), vec!["update".into()], None));
    }

    fn edit(&self, resource: &str, change: impl FnOnce(&mut Record)) {
        let mut record = Record::clone(self.catalog.index().get(&name(resource)).unwrap());
        change(&mut record);
        self.put(resource, record);
    }

    fn permission(&self, resource: &str, agent: Option<Agent>) -> Result<Permission, Cause> {
        let index = self.catalog.index();
        index.permission(index.node(&name(resource)).unwrap(), agent).map_err(|why| why.cause)
    }

    fn place(
        &self,
        new: &str,
        parent: &str,
        drive: Option<&str>,
        agent: Option<Agent>,
    ) -> Result<(RoomName, bool), Cause> {
        let placed = self.catalog.place_new(
            &name(new),
            Some(&name(parent)),
            drive.map(name).as_ref(),
            agent,
        );
        placed.map_err(|why| why.cause)
    }

    fn shift(&self, resource: &str, parent: &str) -> Result<(), Cause> {
        let moved = record("drive", Some(parent), |_| {});
        self.catalog.place_again(&name(resource), &moved, [ANN]).map_err(|why| why.cause)
    }

    fn listed(&self, drive: &str, agent: Option<Agent>) -> Vec<String> {
        let listing = self.catalog.index().list(&name(drive), agent).unwrap();
        listing.resources.iter().map(|(name, _)| name.as_str().to_owned()).collect()
    }

    fn follow(
        &self,
        agent: Option<Agent>,
        term: Option<Term>,
    ) -> impl Fn() -> Vec<(String, Transition)> + use<> {
        let outbox = Arc::new(Outbox::new(&Limits::default()));
        let follower = Follower { outbox: Arc::clone(&outbox), id: RequestId(0), agent, term };
        self.catalog.followers.write().add(name("drive"), follower);
        move || {
            let news = outbox.take().map(|event| match event {
                Event::Change(_, transition, change) => {
                    assert!(transition != Transition::Left || change.updates.is_empty());
                    (change.name.as_str().to_owned(), transition)
                }
                other => panic!("{other:?}"),
            });
            news.collect()
        }
    }
}

fn all(transition: Transition, names: &[&str]) -> Vec<(String, Transition)> {
    names.iter().map(|&name| (name.to_owned(), transition)).collect()
}

#[test]
fn the_layout_of_a_record_holds() {
    let record = record("d", Some("p"), |it| {
        (it.is_adrift, it.destroyed) = (true, Some("e".into()));
        (it.description.read, it.description.append) = (vec![None], vec![ANN]);
        (it.description.blob, it.description.terms) = (Some(BlobId([3; 32])), vec![Term(4)]);
    });
    let (ann, blob) = ("01".repeat(32), "03".repeat(32));
    let layout =
        format!("010701 0164 01 010170 00 0100 00 0101{ann} 01{blob} 00 010000000000000004 010165");
    let bytes = record.encode();
    assert_eq!(hex::encode(&bytes), layout.replace(' ', ""));
    assert_eq!(Record::decode(&bytes), Ok(record));
    assert!((0..bytes.len()).all(|cut| Record::decode(&bytes[..cut]).is_err()));
}

#[tokio::test]
async fn rights_flow_down_and_never_up() {
    let fixture = Fixture::new().await;
    assert_eq!(fixture.permission("file", ANN), Ok(Permission::Write));
    assert_eq!(fixture.permission("file", None), Err(Cause::Forbidden));

    fixture.edit("folder", |it| {
        (it.description.read, it.description.append) = (vec![None], vec![BOB])
    });
    assert_eq!(fixture.permission("file", BOB), Ok(Permission::Read));
    assert_eq!(fixture.permission("drive", BOB), Err(Cause::Forbidden));
    let admit =
        |new, parent, agent| fixture.place(new, parent, None, agent).map(|(drive, _)| drive);
    assert_eq!(admit("new", "file", BOB), Ok(name("drive")));
    assert_eq!(admit("new", "file", None), Err(Cause::Forbidden));
    assert_eq!(admit("new", "drive", BOB), Err(Cause::Forbidden));
}

#[tokio::test]
async fn a_child_that_came_first_joins_its_parent_only_in_the_same_drive() {
    let fixture = Fixture::new().await;
    fixture.put("bob's", record("bob's", None, |it| it.creator = BOB));
    fixture.put("early", record("drive", Some("late"), |it| it.is_adrift = true));
    fixture.put("planted", record("bob's", Some("late"), |it| it.is_adrift = true));
    assert_eq!(fixture.listed("drive", ANN), ["drive", "early", "file", "folder"]);

    fixture.put("late", record("drive", Some("drive"), |_| {}));
    assert_eq!(fixture.listed("late", ANN), ["early", "late"]);
    assert_eq!(fixture.listed("bob's", BOB), ["bob's", "planted"]);
}

#[tokio::test]
async fn only_those_with_rights_on_the_whole_drive_come_before_a_parent_or_supply_it() {
    let fixture = Fixture::new().await;
    fixture.edit("folder", |it| it.description.append = vec![BOB]);
    assert_eq!(fixture.place("early", "late", Some("folder"), BOB), Err(Cause::NotFound));
    assert_eq!(fixture.place("early", "late", Some("folder"), ANN), Ok((name("drive"), true)));

    fixture.put("early", record("drive", Some("late"), |it| it.is_adrift = true));
    assert_eq!(fixture.place("late", "folder", None, BOB), Err(Cause::Forbidden));
    assert_eq!(fixture.place("late", "early", None, ANN), Err(Cause::Invalid));
    assert_eq!(fixture.place("late", "late", Some("drive"), ANN), Err(Cause::Invalid));
    assert_eq!(fixture.place("late", "folder", None, ANN), Ok((name("drive"), false)));
}

#[tokio::test]
async fn a_parent_must_be_in_the_drive_that_was_claimed() {
    let fixture = Fixture::new().await;
    fixture.put("other", record("other", None, |it| it.creator = ANN));
    assert_eq!(fixture.place("new", "folder", Some("other"), ANN), Err(Cause::Invalid));
    assert_eq!(fixture.place("new", "folder", Some("absent"), ANN), Err(Cause::NotFound));
}

#[tokio::test]
async fn a_move_is_checked_against_those_that_are_not_yet_stored() {
    let fixture = Fixture::new().await;
    fixture.put("other", record("drive", Some("drive"), |_| {}));
    assert_eq!(fixture.shift("folder", "file"), Err(Cause::Invalid));
    assert_eq!(fixture.shift("other", "file"), Ok(()));
    assert_eq!(fixture.shift("folder", "other"), Err(Cause::Invalid));
    fixture.catalog.cancel_placement(&name("other"));
    assert_eq!(fixture.shift("folder", "other"), Ok(()));
}

#[tokio::test]
async fn a_move_counts_the_levels_that_it_takes_along() {
    let fixture = Fixture::new().await;
    let level = |depth| if depth == 0 { "drive".to_owned() } else { format!("level {depth}") };
    for depth in 1..=255 {
        fixture.put(&level(depth), record("drive", Some(&level(depth - 1)), |_| {}));
    }
    assert_eq!(fixture.shift("folder", &level(255)), Err(Cause::TooLarge));
    assert_eq!(fixture.shift("folder", &level(254)), Ok(()));
    assert_eq!(fixture.place("new", "file", None, ANN), Err(Cause::TooLarge));
}

#[tokio::test]
async fn a_ring_in_the_store_hangs_nothing() {
    let fixture = Fixture::new().await;
    fixture.edit("folder", |it| (it.description.parent, it.creator) = (Some(name("file")), BOB));
    assert_eq!(fixture.listed("file", BOB), ["file", "folder"]);
    assert_eq!(fixture.listed("drive", ANN), ["drive"]);
}

#[tokio::test]
async fn followers_hear_resources_come_into_view_and_go() {
    let fixture = Fixture::new().await;
    let (ann, bob, filter) =
        (fixture.follow(ANN, None), fixture.follow(BOB, None), fixture.follow(ANN, Some(Term(1))));

    fixture.put("new", record("drive", Some("drive"), |it| it.description.terms = vec![Term(1)]));
    fixture.edit("new", |it| it.description.terms.clear());
    assert_eq!(
        filter(),
        [all(Transition::Created, &["new"]), all(Transition::Left, &["new"])].concat()
    );
    assert_eq!(
        ann(),
        [all(Transition::Created, &["new"]), all(Transition::Changed, &["new"])].concat()
    );
    assert_eq!(bob(), []);

    fixture.edit("folder", |it| it.description.read = vec![BOB]);
    assert_eq!(bob(), all(Transition::Entered, &["folder", "file"]));
    fixture.edit("folder", |it| it.description.read.clear());
    assert_eq!(bob(), all(Transition::Left, &["folder", "file"]));
    assert_eq!(ann(), all(Transition::Changed, &["folder", "folder"]));

    fixture.edit("folder", |it| it.destroyed = Some("proof".into()));
    assert_eq!(ann(), all(Transition::Destroyed, &["folder", "file"]));
    assert_eq!(fixture.permission("file", ANN), Err(Cause::Gone));
    let destroyed = fixture.catalog.index().list(&name("drive"), ANN).unwrap().destroyed;
    assert_eq!(destroyed, [(name("file"), Bytes::new()), (name("folder"), "proof".into())]);
}

#[tokio::test]
async fn naming_a_blob_does_not_open_it() {
    let (fixture, content) = (Fixture::new().await, Bytes::from("content"));
    let (catalog, blob) = (&fixture.catalog, BlobId(blake3::hash(&content).into()));
    assert!(
        catalog.put_blob(blob, content.clone(), ANN, &Reach::ALL).await.is_err(),
        "nothing names it"
    );
    fixture.edit("file", |it| it.description.blob = Some(blob));
    assert!(catalog.put_blob(blob, "other".into(), ANN, &Reach::ALL).await.is_err());
    assert!(catalog.put_blob(blob, content.clone(), BOB, &Reach::ALL).await.is_err());
    catalog.put_blob(blob, content.clone(), ANN, &Reach::ALL).await.unwrap();

    fixture.put(
        "bob's",
        record("bob's", None, |it| {
            (it.creator, it.blob_by, it.description.blob) = (BOB, BOB, Some(blob))
        }),
    );
    assert_eq!(catalog.claim_blob(&name("bob's"), BOB, &Reach::ALL).await, Ok(Some(blob)));
    // Ann may write it too, edits it, and uploads her own file again in both ways.
    fixture.edit("bob's", |it| it.description.write = vec![ANN]);
    assert_eq!(catalog.claim_blob(&name("bob's"), ANN, &Reach::ALL).await, Ok(None));
    for agent in [ANN, None] {
        catalog.put_blob(blob, content.clone(), agent, &Reach::ALL).await.unwrap();
    }
    assert!(catalog.get_blob(blob, BOB, &Reach::ALL).await.is_err());

    fixture.edit("folder", |it| (it.blob_by, it.description.blob) = (ANN, Some(blob)));
    assert_eq!(catalog.claim_blob(&name("folder"), ANN, &Reach::ALL).await, Ok(None));
    catalog.sweep_blobs(&[name("file")].into()).await.unwrap();
    assert_eq!(catalog.get_blob(blob, ANN, &Reach::ALL).await, Ok(content));
    catalog.sweep_blobs(&[name("folder")].into()).await.unwrap();
    assert!(catalog.get_blob(blob, ANN, &Reach::ALL).await.is_err());
}

#[tokio::test]
async fn an_unsigned_upload_of_a_stored_blob_serves_whoever_has_just_named_it() {
    let (fixture, content) = (Fixture::new().await, Bytes::from("content"));
    let (catalog, blob) = (&fixture.catalog, BlobId(blake3::hash(&content).into()));
    fixture.edit("file", |it| (it.blob_by, it.description.blob) = (ANN, Some(blob)));
    catalog.put_blob(blob, content.clone(), None, &Reach::ALL).await.unwrap();
    assert_eq!(catalog.claim_blob(&name("file"), ANN, &Reach::ALL).await, Ok(None));

    let own =
        |it: &mut Record| (it.creator, it.blob_by, it.description.blob) = (BOB, BOB, Some(blob));
    fixture.put("bob's", record("bob's", None, own));
    assert_eq!(catalog.claim_blob(&name("bob's"), BOB, &Reach::ALL).await, Ok(Some(blob)));
    catalog.put_blob(blob, content.clone(), None, &Reach::ALL).await.unwrap();
    assert_eq!(catalog.get_blob(blob, BOB, &Reach::ALL).await, Ok(content));
}
