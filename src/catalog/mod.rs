//! The catalog: an index of every resource, with its version, its place and its rights.
//!
//! A room writes its own [`Record`] in the same atomic batch as the updates that changed it, and
//! the catalog takes the record in once that is on disk. So whatever is said from the catalog is as
//! good as a receipt, and none of it needs a room to be loaded.

mod blobs;
mod clerk;
mod followers;
mod follows;
mod foreign;
mod index;
mod placement;
mod record;
#[cfg(test)]
mod tests;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use syncmux_bus::{Change, RoomName, Schema};

use crate::store::{Store, StoreError, Table, read_name};
use blobs::Blobs;
pub(crate) use clerk::{Clerk, purge, serve};
use followers::Followers;
pub(crate) use foreign::{Unfetched, note};
pub(crate) use index::{Index, gone, no_right};
use placement::Moves;
pub(crate) use record::Record;

pub(crate) struct Catalog {
    /// `None` if no front-end has resources.
    pub(crate) schema: Option<Arc<dyn Schema>>,
    index: RwLock<Index>,
    followers: RwLock<Followers>,
    /// Locked after the index.
    moves: Mutex<Moves>,
    /// Rises whenever anyone's rights may have changed.
    rights_epoch: AtomicU64,
    blobs: Blobs,
}

impl Catalog {
    /// Fails if any record is damaged: without it, its room would be open to all.
    pub(crate) async fn load(
        store: &Arc<dyn Store>,
        schema: Option<Arc<dyn Schema>>,
    ) -> Result<Self, StoreError> {
        let mut index = Index::default();
        for (key, value) in store.scan(Table::Resources).await? {
            let name = read_name(&key);
            let found = name.zip(Record::decode(&value).ok());
            let (name, record) =
                found.ok_or(StoreError::Damaged("a resource's record is unreadable"))?;
            index.insert(name, Arc::new(record));
        }
        let (followers, moves, rights_epoch) = Default::default();
        let blobs = Blobs::load(Arc::clone(store)).await?;
        Ok(Self { schema, index: RwLock::new(index), followers, moves, rights_epoch, blobs })
    }

    pub(crate) fn index(&self) -> RwLockReadGuard<'_, Index> {
        self.index.read()
    }

    pub(crate) fn rights_epoch(&self) -> u64 {
        self.rights_epoch.load(Ordering::Acquire)
    }

    /// Takes in a record that is on disk, and tells its followers. Returns the other resources
    /// whose rights may have changed with it.
    pub(crate) fn commit(&self, record: Arc<Record>, change: Change) -> Vec<RoomName> {
        self.take_in(record, change, None)
    }

    /// Followers that need the updates are left to `unfetched`, if the change comes without them.
    fn take_in(
        &self,
        record: Arc<Record>,
        mut change: Change,
        mut unfetched: Option<&mut Unfetched>,
    ) -> Vec<RoomName> {
        change.is_drive = record.description.parent.is_none();
        unfetched.iter_mut().for_each(|it| it.change.is_drive = change.is_drive);
        let mut index = self.index.write();
        let known = index.get(&change.name);
        let is_new = known.is_none();
        let governs_anew = known.is_none_or(|known| !known.governs_like(&record));
        let below = if governs_anew { index.perhaps_below(&change.name) } else { Vec::new() };
        let followers = self.followers.read();
        let views = |index: &Index| -> Vec<_> {
            [&change.name]
                .into_iter()
                .chain(&below)
                .map(|name| followers.viewing(index, name))
                .collect()
        };

        let before = views(&index);
        self.moves.lock().settle(&change.name, &record);
        index.insert(change.name.clone(), record);
        let after = views(&index);
        if governs_anew {
            self.rights_epoch.fetch_add(1, Ordering::Release);
        }

        let bystanders = below.iter().map(|name| Change::new(name.clone(), Vec::new(), None));
        for (place, change) in [change].into_iter().chain(bystanders).enumerate() {
            let news = followers::News {
                is_new: is_new && place == 0,
                is_gone: index.is_gone(&change.name),
                change,
            };
            news.tell(&before[place], &after[place], unfetched.take());
        }
        below
    }
}
