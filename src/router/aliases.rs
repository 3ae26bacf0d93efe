//! Other names for bridged rooms, for protocols that cannot say just any name.
//!
//! An alias is a hash, so it must be stored to lead back to its room. It outlives the bridge:
//! clients that have moved to it keep their document.

use dashmap::DashMap;
use syncmux_bus::RoomName;

use crate::{
    front_ends,
    store::{Put, Store, StoreError, Table},
};

/// By protocol and alias.
pub(crate) struct Aliases(DashMap<(&'static str, RoomName), RoomName>);

impl Aliases {
    pub(crate) async fn load(store: &dyn Store) -> Result<Self, StoreError> {
        let aliases = DashMap::new();
        for (key, room) in store.scan(Table::Aliases).await? {
            let name = |text: &str| RoomName::new(text).ok();
            let read = || {
                let (protocol, alias) = str::from_utf8(&key).ok()?.split_once(' ')?;
                let protocol = front_ends::all().find(|end| end.name() == protocol)?.name();
                Some(((protocol, name(alias)?), name(str::from_utf8(&room).ok()?)?))
            };
            let (alias, room) = read().ok_or(StoreError::Damaged("an alias is unreadable"))?;
            aliases.insert(alias, room);
        }
        Ok(Self(aliases))
    }

    /// The room that a client of `protocol` means by `name`.
    pub(crate) fn resolve(&self, protocol: &'static str, name: &RoomName) -> RoomName {
        self.0.get(&(protocol, name.clone())).map_or_else(|| name.clone(), |room| room.clone())
    }

    /// Stores a room's aliases, and returns those that were not known.
    pub(super) async fn register(
        &self,
        room: &RoomName,
        store: &dyn Store,
    ) -> Result<Vec<RoomName>, StoreError> {
        let all = front_ends::all().filter_map(|end| Some((end.name(), end.alias(room)?)));
        let new: Vec<_> = all.filter(|alias| !self.0.contains_key(alias)).collect();
        if !new.is_empty() {
            let put = |(protocol, alias): &(&str, RoomName)| Put {
                table: Table::Aliases,
                key: format!("{protocol} {}", alias.as_str()).into(),
                value: Some(room.as_str().to_owned().into()),
            };
            store.put(new.iter().map(put).collect()).await?;
        }
        new.iter().for_each(|alias| _ = self.0.insert(alias.clone(), room.clone()));
        Ok(new.into_iter().map(|(_, alias)| alias).collect())
    }
}
