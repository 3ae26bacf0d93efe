//! Other names for bridged rooms, for protocols that cannot say just any name.
//!
//! An alias is a hash, so it must be stored to lead back to its room. It outlives the bridge:
//! clients that have moved to it keep their document.

use dashmap::DashMap;
use syncmux_bus::RoomName;

use crate::{
    front_ends,
    store::{Put, Store, StoreError, Table, read_name},
};

/// By protocol and alias.
pub(crate) struct Aliases(DashMap<(&'static str, RoomName), RoomName>);

impl Aliases {
    pub(crate) async fn load(store: &dyn Store) -> Result<Self, StoreError> {
        let aliases = DashMap::new();
        for (key, room) in store.scan(Table::Aliases).await? {
            let (alias, room) = read_key(&key)
                .zip(read_name(&room))
                .ok_or(StoreError::Damaged("an alias is unreadable"))?;
            aliases.insert(alias, room);
        }
        Ok(Self(aliases))
    }

    /// The room that a client of `protocol` means by `name`.
    pub(crate) fn resolve(&self, protocol: &'static str, name: &RoomName) -> RoomName {
        self.0.get(&(protocol, name.clone())).map_or_else(|| name.clone(), |room| room.clone())
    }

    /// Returns the alias if it is new.
    pub(super) fn adopt(&self, key: &[u8], room: Option<&[u8]>) -> Option<RoomName> {
        let alias = read_key(key)?;
        match room.and_then(read_name) {
            Some(room) => self.0.insert(alias.clone(), room).is_none().then_some(alias.1),
            None => self.0.remove(&alias).and(None),
        }
    }

    /// Stores a room's aliases, and returns those that were not known.
    pub(super) async fn register(
        &self,
        room: &RoomName,
        store: &dyn Store,
    ) -> Result<Vec<RoomName>, StoreError> {
        let new: Vec<_> = aliases_of(room).filter(|alias| !self.0.contains_key(alias)).collect();
        if !new.is_empty() {
            store.put(new.iter().map(|alias| put(alias, Some(room))).collect()).await?;
        }
        new.iter().for_each(|alias| _ = self.0.insert(alias.clone(), room.clone()));
        Ok(new.into_iter().map(|(_, alias)| alias).collect())
    }

    /// Deletes a room from the store. Returns whether it was there, or had aliases.
    ///
    /// They go only with a room that held nothing. A client that still has the document may upload
    /// it under an alias, and must not start another room by that name.
    pub(crate) async fn delete_with_room(
        &self,
        room: &RoomName,
        store: &dyn Store,
    ) -> Result<bool, StoreError> {
        if store.delete(room).await? {
            return Ok(true);
        }
        let known: Vec<_> = aliases_of(room).filter(|alias| self.0.contains_key(alias)).collect();
        store.put(known.iter().map(|alias| put(alias, None)).collect()).await?;
        known.iter().for_each(|alias| _ = self.0.remove(alias));
        Ok(!known.is_empty())
    }
}

fn read_key(key: &[u8]) -> Option<(&'static str, RoomName)> {
    let (protocol, alias) = str::from_utf8(key).ok()?.split_once(' ')?;
    Some((front_ends::all().find(|end| end.name() == protocol)?.name(), RoomName::new(alias).ok()?))
}

fn aliases_of(room: &RoomName) -> impl Iterator<Item = (&'static str, RoomName)> {
    front_ends::all().filter_map(|end| Some((end.name(), end.alias(room)?)))
}

fn put((protocol, alias): &(&str, RoomName), room: Option<&RoomName>) -> Put {
    Put {
        table: Table::Aliases,
        key: format!("{protocol} {}", alias.as_str()).into(),
        value: room.map(|room| room.as_str().to_owned().into()),
    }
}
