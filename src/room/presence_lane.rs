//! The presence lane: members post to the board of their kind, and hear what changes on it.

use std::sync::Arc;

use syncmux_bus::{Notice, Presence, PresenceKind, Refusal, Shared};

use super::{
    members::{Member, Members},
    work,
};
use crate::{
    config::Limits,
    connection::Delivery,
    presence::{self, Audience, Board, Change, Now},
};

#[derive(Default)]
pub(super) struct PresenceLane {
    boards: Vec<(PresenceKind, Box<dyn Board>)>,
}

impl PresenceLane {
    /// Makes sure that there is a board of this kind.
    pub(super) fn open(&mut self, kind: PresenceKind, limits: &Limits) -> Result<(), Refusal> {
        if !self.boards.iter().any(|(known, _)| *known == kind) {
            self.boards.push((kind, presence::board(kind, limits)?));
        }
        Ok(())
    }

    pub(super) fn post(
        &mut self,
        from: &Member,
        presence: &Presence,
        members: &Members,
    ) -> Result<(), Refusal> {
        let board =
            self.board_of(from).ok_or_else(|| Refusal::invalid("this seat has no presence"))?;
        let post = || board.post(from.id(), presence, Now::read());
        announce(work::sized(presence.data.len(), post)??, from, members);
        Ok(())
    }

    /// Sends a member all the presence that it watches.
    pub(super) fn show(&mut self, to: &Member) {
        self.show_where(to, |_| true);
    }

    /// Changes what a member watches, and shows it the keys that are new to it.
    pub(super) fn watch(&mut self, member: &mut Member, mut keys: Arc<[Arc<str>]>) {
        if !keys.is_sorted() {
            Arc::make_mut(&mut keys).sort_unstable();
        }
        let before = member.watches.replace(keys);
        self.show_where(member, |presence| !is_watched(presence, before.as_deref()));
    }

    /// `member` is no longer among the `members`.
    pub(super) fn leave(&mut self, member: &Member, members: &Members) {
        if let Some(board) = self.board_of(member) {
            announce(board.leave(member.id(), Now::read()), member, members);
        }
    }

    fn show_where(&mut self, to: &Member, is_wanted: impl Fn(&Presence) -> bool) {
        let Some(board) = self.board_of(to) else { return };
        for presence in board.current(Now::read()) {
            if is_watched(&presence, to.watches.as_deref()) && is_wanted(&presence) {
                to.address.reply(Notice::Presence(Shared::new(presence)));
            }
        }
    }

    fn board_of(&mut self, member: &Member) -> Option<&mut Box<dyn Board>> {
        let own = self.boards.iter_mut().find(|(kind, _)| Some(*kind) == member.join.presence);
        own.map(|(_, board)| board)
    }
}

fn announce(changes: Vec<Change>, from: &Member, members: &Members) {
    for Change { slot, presence, audience } in changes {
        let presence = Shared::new(presence);
        let hears = |member: &&Member| match audience {
            Audience::Sender => member.id() == from.id(),
            Audience::Room => {
                member.join.presence == from.join.presence
                    && (member.id() != from.id() || member.join.presence_echo)
                    && is_watched(&presence, member.watches.as_deref())
            }
        };
        for member in members.iter().filter(hears) {
            member.address.send(Notice::Presence(presence.clone()), Delivery::Latest(slot));
        }
    }
}

fn is_watched(presence: &Presence, watches: Option<&[Arc<str>]>) -> bool {
    watches
        .is_none_or(|keys| presence.key.as_ref().is_some_and(|key| keys.binary_search(key).is_ok()))
}
