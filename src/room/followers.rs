//! Members that follow a room through the API. They are told only that something has changed, and
//! ask for it when they are ready, so a slow one costs the room nothing.

use std::mem;

use bytes::Bytes;
use syncmux_bus::{EventKind, Join, Notice, Permission, Shared};

use super::{Address, Room, members::Member, tasks::Actor};
use crate::connection::{Delivery, Slot};

#[derive(Clone, Copy)]
pub(super) struct Following {
    pub(super) actor: Actor,
    documents: Slot,
    members: Slot,
}

impl Room {
    pub(super) fn admit_follower(&mut self, from: &Address, actor: Actor) {
        let mut join = Join::new(self.name.clone());
        join.events = Some(EventKind::Json);
        let mut member = Member::new(from.clone(), Box::new(join), Permission::Read);
        member.following =
            Some(Following { actor, documents: Slot::unique(), members: Slot::unique() });
        self.members.insert(member);
    }

    /// Tells the followers, and whoever lists rooms, what has changed since the last call.
    pub(super) fn spread_changes(&mut self) {
        let is_edited = self.documents.as_mut().is_some_and(|it| mem::take(&mut it.is_edited));
        let have_moved = self.members.take_moves();
        if have_moved {
            self.mailbox.count_members(self.members.client_count());
        }
        for (address, following) in self.members.followers() {
            if is_edited {
                let nothing = Shared::new(Bytes::new());
                address.send(Notice::Update(nothing), Delivery::Latest(following.documents));
            }
            if have_moved {
                address.send(Notice::Roster(Vec::new()), Delivery::Latest(following.members));
            }
        }
    }
}
