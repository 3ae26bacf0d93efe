//! What routes must remember across a restart.

use std::sync::Arc;

use bytes::Bytes;
use dashmap::DashSet;
use syncmux_bus::RoomName;

use crate::store::{Put, Store, StoreError, Table, read_name};

/// These start keys on users' disks. Add to them; never change one.
const DEBTOR: u8 = b'd';
const TRANSLATOR: u8 = b't';

pub(crate) struct Ledger {
    store: Arc<dyn Store>,
    keys: DashSet<Vec<u8>>,
}

impl Ledger {
    pub(super) async fn load(store: &Arc<dyn Store>) -> Result<Self, StoreError> {
        let keys = store.scan(Table::Routes).await?.into_iter().map(|(key, _)| key.to_vec());
        Ok(Self { keys: keys.collect(), store: Arc::clone(store) })
    }

    /// The rooms that may hold edits which a route has yet to pass on.
    pub(super) fn debtors(&self) -> Vec<RoomName> {
        let name = |key: &[u8]| read_name(key.strip_prefix(&[DEBTOR])?);
        self.keys.iter().filter_map(|key| name(&key)).collect()
    }

    pub(crate) fn is_debtor(&self, room: &RoomName) -> bool {
        self.keys.contains(&key(DEBTOR, room.as_str()))
    }

    /// Only the room itself calls it, and before its first edit is stored.
    pub(crate) async fn set_debtor(&self, room: &RoomName, owes: bool) -> Result<(), StoreError> {
        self.set(key(DEBTOR, room.as_str()), owes).await
    }

    /// Whether the gateway at this URL has ever said that it translates a room.
    pub(super) fn is_translator(&self, url: &str) -> bool {
        self.keys.contains(&key(TRANSLATOR, url))
    }

    pub(super) async fn note_translator(&self, url: &str) -> Result<(), StoreError> {
        self.set(key(TRANSLATOR, url), true).await
    }

    /// Takes in what has been stored, here or by another node.
    pub(crate) fn adopt(&self, key: &[u8], is_set: bool) {
        if is_set { _ = self.keys.insert(key.to_vec()) } else { _ = self.keys.remove(key) }
    }

    async fn set(&self, key: Vec<u8>, is_set: bool) -> Result<(), StoreError> {
        if self.keys.contains(&key) != is_set {
            let value = is_set.then(Bytes::new);
            self.store.put(vec![Put { table: Table::Routes, key: key.clone(), value }]).await?;
            self.adopt(&key, is_set);
        }
        Ok(())
    }
}

fn key(tag: u8, text: &str) -> Vec<u8> {
    [&[tag], text.as_bytes()].concat()
}
