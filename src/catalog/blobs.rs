//! Blobs, each stored once under its hash.
//!
//! Naming a hash proves nothing, so a resource opens a blob to its readers only once it *holds* it:
//! the bytes were put for it, or whoever made it name them could read them already.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{Agent, BlobId, Cause, Event, Refusal, RoomName};
use tokio::sync::Mutex;

use super::{Catalog, Index};
use crate::{
    auth::Reach,
    connection::Delivery,
    store::{Put, Store, StoreError, Table, read_name},
};

/// A client uploads a file again straight after each change to its resource.
const REPEAT_TIME: Duration = Duration::from_secs(60);

type Holders = HashMap<BlobId, BTreeSet<RoomName>>;

pub(super) struct Blobs {
    store: Arc<dyn Store>,
    /// Locked until a change is on disk, so that a blob is not removed while it is being put.
    holders: Mutex<Holders>,
    /// How many unsigned uploads of each blob its readers are expected to repeat, and until when.
    repeats: parking_lot::Mutex<HashMap<BlobId, (u32, Instant)>>,
}

impl Blobs {
    pub(super) async fn load(store: Arc<dyn Store>) -> Result<Self, StoreError> {
        let mut holders = Holders::new();
        for (key, _) in store.scan(Table::Holders).await? {
            let (blob, name) =
                read_holding(&key).ok_or(StoreError::Damaged("a blob's holder is unreadable"))?;
            holders.entry(blob).or_default().insert(name);
        }
        Ok(Self { store, holders: Mutex::new(holders), repeats: Default::default() })
    }

    /// An entry is made only for a stored blob, and goes with it.
    fn expect_repeat(&self, blob: BlobId) {
        let (mut repeats, now) = (self.repeats.lock(), Instant::now());
        let earlier = repeats.get(&blob).filter(|(_, until)| *until > now).map_or(0, |it| it.0);
        repeats.insert(blob, (earlier.saturating_add(1), now + REPEAT_TIME));
    }

    fn is_repeat(&self, blob: BlobId) -> bool {
        let mut repeats = self.repeats.lock();
        let expected =
            repeats.get_mut(&blob).filter(|(count, until)| *count > 0 && *until > Instant::now());
        expected.map(|(count, _)| *count -= 1).is_some()
    }
}

impl Catalog {
    /// Takes in what another node has stored in [`Table::Holders`].
    pub(crate) async fn adopt_holder(&self, key: &[u8], holds: bool) {
        let Some((blob, name)) = read_holding(key) else { return };
        let mut holders = self.blobs.holders.lock().await;
        let names = holders.entry(blob).or_default();
        if !holds {
            names.remove(&name);
        } else if names.insert(name.clone()) {
            self.announce_blob(blob, &[name]);
        }
        if names.is_empty() {
            holders.remove(&blob);
        }
    }

    /// The resources that hold a blob or name it. A token's right to the blob is its right to these.
    pub(super) async fn rooms_of(&self, blob: BlobId) -> Vec<RoomName> {
        let mut names = self.blobs.holders.lock().await.get(&blob).cloned().unwrap_or_default();
        names.extend(self.index().naming(blob).map(|(name, _)| name.clone()));
        names.into_iter().collect()
    }

    pub(super) async fn get_blob(
        &self,
        blob: BlobId,
        agent: Option<Agent>,
        readable: &Reach,
    ) -> Result<Bytes, Refusal> {
        // A stranger is not told whether it is here.
        let missing =
            || Refusal::new(Cause::NotFound, "there is no such blob, or no right to read it");
        let holders = self.blobs.holders.lock().await;
        let is_readable = may_read(&self.index(), &holders, blob, agent, readable);
        drop(holders);
        if !is_readable {
            return Err(missing());
        }
        self.blobs.store.get(Table::Blobs, blob.0.into()).await?.ok_or_else(missing)
    }

    /// Stores a blob for the resources that `agent` made name it or, if it is new and there are
    /// none, for those that `agent` may write.
    ///
    /// Browsers upload unsigned. That is for all that name the blob, unless it is only a repeat.
    pub(super) async fn put_blob(
        &self,
        blob: BlobId,
        content: Bytes,
        agent: Option<Agent>,
        writable: &Reach,
    ) -> Result<(), Refusal> {
        let hashed = content.clone();
        let hash = tokio::task::spawn_blocking(move || blake3::hash(&hashed)).await;
        if !hash.is_ok_and(|hash| hash == blob.0) {
            return Err(Refusal::invalid("the blob's bytes do not have its hash"));
        }
        let mut holders = self.blobs.holders.lock().await;
        let is_stored = holders.contains_key(&blob);
        let mut names = wanting(&self.index(), blob, agent, writable, is_stored)?;
        names.retain(|name| !holders.get(&blob).is_some_and(|held| held.contains(name)));
        if (agent.is_none() && self.blobs.is_repeat(blob)) || names.is_empty() {
            return Ok(());
        }
        self.hold(&mut holders, blob, names, Some(content).filter(|_| !is_stored)).await
    }

    /// After `agent` has written a resource: the blob that it names, if that has yet to be put.
    pub(super) async fn claim_blob(
        &self,
        name: &RoomName,
        agent: Option<Agent>,
        readable: &Reach,
    ) -> Result<Option<BlobId>, Refusal> {
        let record = self.index().get(name).cloned();
        let Some((blob, named_by)) = record.and_then(|it| Some((it.description.blob?, it.blob_by)))
        else {
            return Ok(None);
        };
        let mut holders = self.blobs.holders.lock().await;
        let Some(is_held) = holders.get(&blob).map(|names| names.contains(name)) else {
            return Ok(Some(blob));
        };
        let is_readable = may_read(&self.index(), &holders, blob, agent, readable);
        if is_readable {
            self.blobs.expect_repeat(blob);
        }
        match (!is_held && named_by == agent, is_readable) {
            (false, _) => Ok(None),
            (true, false) => {
                // The next upload may be this one's, and a client does not try again.
                self.blobs.repeats.lock().remove(&blob);
                Ok(Some(blob))
            }
            (true, true) => {
                self.hold(&mut holders, blob, vec![name.clone()], None).await.map(|()| None)
            }
        }
    }

    /// Removes the blobs that only destroyed resources hold. One that a live resource has stopped
    /// naming stays, since its history can bring the name back.
    pub(super) async fn sweep_blobs(&self, destroyed: &BTreeSet<RoomName>) -> Result<(), Refusal> {
        let mut holders = self.blobs.holders.lock().await;
        let mut puts = Vec::new();
        for (&blob, names) in holders.iter() {
            puts.extend(names.intersection(destroyed).map(|name| holding(blob, name, None)));
            if names.is_subset(destroyed) {
                puts.push(Put { table: Table::Blobs, key: blob.0.into(), value: None });
            }
        }
        // Forgotten first: if the write fails half-way, the next upload stores the bytes again.
        holders.retain(|_, names| {
            names.retain(|name| !destroyed.contains(name));
            !names.is_empty()
        });
        self.blobs.repeats.lock().retain(|blob, _| holders.contains_key(blob));
        Ok(self.blobs.store.put(puts).await?)
    }

    async fn hold(
        &self,
        holders: &mut Holders,
        blob: BlobId,
        names: Vec<RoomName>,
        content: Option<Bytes>,
    ) -> Result<(), Refusal> {
        let content = content.map(|content| Put {
            table: Table::Blobs,
            key: blob.0.into(),
            value: Some(content),
        });
        // The bytes go first, so that a holder never names a blob that is not there.
        let holdings = names.iter().map(|name| holding(blob, name, Some(Bytes::new())));
        self.blobs.store.put(content.into_iter().chain(holdings).collect()).await?;
        self.announce_blob(blob, &names);
        holders.entry(blob).or_default().extend(names);
        Ok(())
    }

    fn announce_blob(&self, blob: BlobId, holders: &[RoomName]) {
        let (index, followers) = (self.index(), self.followers.read());
        for follower in holders.iter().flat_map(|name| followers.viewing(&index, name)) {
            follower.outbox.send(Event::BlobArrived(blob), Delivery::Push);
        }
    }
}

fn read_holding(key: &[u8]) -> Option<(BlobId, RoomName)> {
    let (blob, name) = key.split_first_chunk()?;
    Some((BlobId(*blob), read_name(name)?))
}

fn may_read(
    index: &Index,
    holders: &Holders,
    blob: BlobId,
    agent: Option<Agent>,
    readable: &Reach,
) -> bool {
    let mut holders = holders.get(&blob).into_iter().flatten().filter_map(|name| index.node(name));
    holders.any(|holder| readable.covers(holder.0) && index.permission(holder, agent).is_ok())
}

fn wanting(
    index: &Index,
    blob: BlobId,
    agent: Option<Agent>,
    writable: &Reach,
    is_stored: bool,
) -> Result<Vec<RoomName>, Refusal> {
    let may_put =
        |node: &_| index.living_rights(*node, agent).is_ok_and(|it| it.write || agent.is_none());
    let mut wanting: Vec<_> =
        index.naming(blob).filter(|node| writable.covers(node.0)).filter(may_put).collect();
    if wanting.is_empty() {
        return Err(Refusal::new(
            Cause::Forbidden,
            "no resource that you may write names this blob",
        ));
    }
    if agent.is_some() && (is_stored || wanting.iter().any(|(_, it)| it.blob_by == agent)) {
        wanting.retain(|(_, it)| it.blob_by == agent);
    }
    Ok(wanting.into_iter().map(|(name, _)| name.clone()).collect())
}

fn holding(blob: BlobId, name: &RoomName, value: Option<Bytes>) -> Put {
    Put { table: Table::Holders, key: [&blob.0, name.as_str().as_bytes()].concat(), value }
}
