//! The presence lane: members post to the board of their format, and hear what changes on it. In a
//! bridged room the boards are the dialects of one roster.

use std::{sync::Arc, time::Instant};

use syncmux_bus::{
    Broadcast, Departure, EventKind, Notice, Presence, PresenceKind, Refusal, Shared,
};

use super::{
    members::{Member, Members},
    work,
};
use crate::{
    bridge::{Format, Roster},
    config::{Bridge, Limits},
    connection::Delivery,
    document::MemberId,
    presence::{self, Audience, Board, Change, Now},
};

pub(super) struct PresenceLane {
    /// The boards that are not the roster's.
    boards: Vec<(Format, Box<dyn Board>)>,
    roster: Option<Box<Roster>>,
}

impl PresenceLane {
    pub(super) fn new(bridge: Option<&Bridge>, started: Now) -> Self {
        let roster = bridge.map(|bridge| Box::new(Roster::new(bridge.automerge_presence, started)));
        Self { boards: Vec::new(), roster }
    }

    /// Takes in a member that is not yet among the `members`, and returns the one that it replaces.
    pub(super) fn join(
        &mut self,
        member: &Member,
        members: &Members,
        limits: &Limits,
    ) -> Result<Option<MemberId>, Refusal> {
        let mut superseded = None;
        for format in formats(member) {
            self.open(format, limits)?;
            let Some(board) = self.board(format) else { continue };
            let is_roster = format == Format::Presence(PresenceKind::Json);
            if is_roster && member.is_onlooker() {
                continue;
            }
            let arrival = board.join(member.id(), member.join.identity.as_ref())?;
            if member.address.relay().is_some() {
                board.note_relay(member.id());
            }
            if is_roster {
                tell_onlookers(member, arrival.supersedes.is_some(), members);
            }
            superseded = superseded.or(arrival.supersedes);
            self.announce(format, arrival.changes, members);
        }
        Ok(superseded)
    }

    pub(super) fn post(
        &mut self,
        from: &Member,
        presence: &Presence,
        members: &Members,
    ) -> Result<(), Refusal> {
        let kind =
            from.join.presence.ok_or_else(|| Refusal::invalid("this seat has no presence"))?;
        self.post_as(Format::Presence(kind), from, presence, members)
    }

    /// Takes note of an event if it is presence in disguise, and says whether it was. Its sender
    /// has only sent an event, so a full roster is no reason to refuse it.
    pub(super) fn overhear(&mut self, from: &Member, event: &Broadcast, members: &Members) -> bool {
        if !self.is_announcement(from, event) {
            return false;
        }
        let presence = Presence::keyed(Arc::clone(&event.sender), None, event.data.clone());
        if let Err(why) = self.post_as(Format::Announcements, from, &presence, members) {
            tracing::debug!(sender = ?event.sender, cause = ?why.detail, "cannot bridge a state");
        }
        true
    }

    pub(super) fn is_announcement(&self, from: &Member, event: &Broadcast) -> bool {
        let roster = self.roster.as_ref().filter(|_| uses(from, Format::Announcements));
        roster.is_some_and(|it| {
            work::sized(event.data.len(), || it.is_announcement(&event.data)).unwrap_or(false)
        })
    }

    pub(super) fn is_bridged(&self) -> bool {
        self.roster.is_some()
    }

    /// Sends a newcomer what there is.
    pub(super) fn welcome(&mut self, to: &Member, members: &Members) {
        self.current(to, members).into_iter().for_each(|notice| to.address.reply(notice));
    }

    pub(super) fn current(&mut self, to: &Member, members: &Members) -> Vec<Notice> {
        if to.address.is_stand_in() {
            return vec![Notice::Roster(Vec::new())];
        }
        let mut notices = Vec::new();
        if to.is_onlooker() {
            notices.extend(members.iter().filter_map(relayed));
        }
        for format in formats(to) {
            let current = self.board(format).map(|board| board.current(to.id(), Now::read()));
            notices.extend(
                current.into_iter().flatten().filter(|it| is_watched(it, to.watches.as_deref())),
            );
        }
        notices
    }

    /// Sends a member all the presence that it watches.
    pub(super) fn show(&mut self, to: &Member) {
        formats(to).for_each(|format| self.show_where(to, format, |_| true));
    }

    /// Changes what a member watches, and shows it the keys that are new to it.
    pub(super) fn watch(&mut self, member: &mut Member, mut keys: Arc<[Arc<str>]>) {
        if !keys.is_sorted() {
            Arc::make_mut(&mut keys).sort_unstable();
        }
        let before = member.watches.replace(keys);
        if let Some(format) = member.join.presence.map(Format::Presence) {
            self.show_where(member, format, |notice| !is_watched(notice, before.as_deref()));
        }
    }

    /// `member` is no longer among the `members`.
    pub(super) fn leave(&mut self, member: &Member, how: Departure, members: &Members) {
        for format in formats(member) {
            let changes =
                self.board(format).map(|board| board.leave(member.id(), how, Now::read()));
            self.announce(format, changes.unwrap_or_default(), members);
        }
    }

    /// Keeps the roster from expiring in the clients, if that is due. Returns when it next is.
    pub(super) fn renew(&mut self, members: &Members) -> Option<Instant> {
        let roster = self.roster.as_mut()?;
        for (format, change) in roster.renew(Now::read()) {
            send(format, &change, members);
        }
        Some(roster.next_renewal())
    }

    fn post_as(
        &mut self,
        format: Format,
        from: &Member,
        presence: &Presence,
        members: &Members,
    ) -> Result<(), Refusal> {
        work::sized(presence.data.len(), || {
            let board = self.board(format).expect("the member's join opened it");
            let changes = board.post(from.id(), presence, Now::read())?;
            self.announce(format, changes, members);
            Ok(())
        })?
    }

    fn open(&mut self, format: Format, limits: &Limits) -> Result<(), Refusal> {
        if let Some(roster) = &mut self.roster {
            roster.open(format, limits, Now::read());
        }
        if let (Format::Presence(kind), None) = (format, self.board(format)) {
            self.boards.push((format, presence::board(kind, limits)?));
        }
        Ok(())
    }

    fn board(&mut self, format: Format) -> Option<&mut dyn Board> {
        match self.boards.iter_mut().find(|(known, _)| *known == format) {
            Some((_, board)) => Some(board.as_mut()),
            None => self.roster.as_mut()?.board(format),
        }
    }

    /// Sends what has changed on one board, and then what follows from it on the others.
    fn announce(&mut self, format: Format, changes: Vec<Change>, members: &Members) {
        changes.iter().for_each(|change| send(format, change, members));
        if let Some(roster) = &mut self.roster {
            for (format, change) in roster.spread(Now::read()) {
                send(format, &change, members);
            }
        }
    }

    fn show_where(&mut self, to: &Member, format: Format, is_wanted: impl Fn(&Notice) -> bool) {
        let Some(board) = self.board(format) else { return };
        for notice in board.current(to.id(), Now::read()) {
            if is_watched(&notice, to.watches.as_deref()) && is_wanted(&notice) {
                to.address.reply(notice);
            }
        }
    }
}

fn formats(member: &Member) -> impl Iterator<Item = Format> + use<> {
    let announces = member.join.events == Some(EventKind::Cbor);
    member
        .join
        .presence
        .map(Format::Presence)
        .into_iter()
        .chain(announces.then_some(Format::Announcements))
}

fn uses(member: &Member, format: Format) -> bool {
    formats(member).any(|own| own == format)
}

fn send(format: Format, change: &Change, members: &Members) {
    let hears = |member: &&Member| {
        let is_meant = match change.audience {
            Audience::All => true,
            Audience::Besides(author) => member.id() != author || member.join.presence_echo,
            Audience::Only(chosen) => member.id() == chosen,
        };
        is_meant
            && !member.address.is_stand_in()
            && uses(member, format)
            && is_watched(&change.notice, member.watches.as_deref())
    };
    for member in members.iter().filter(hears) {
        member.address.send(change.notice.clone(), change.delivery);
    }
}

/// To them a new connection under an id is news too, since it may have come another way.
fn tell_onlookers(newcomer: &Member, supersedes: bool, members: &Members) {
    for onlooker in members.iter().filter(|member| member.is_onlooker()) {
        let again = newcomer.join.identity.clone().filter(|_| supersedes);
        for notice in
            relayed(newcomer).into_iter().chain(again.map(|id| Notice::Arrived(Shared::new(id))))
        {
            onlooker.address.send(notice, Delivery::Push);
        }
    }
}

fn relayed(member: &Member) -> Option<Notice> {
    Some(Notice::Relayed(member.join.identity.clone()?, member.trail.clone()?))
}

fn is_watched(notice: &Notice, watches: Option<&[Arc<str>]>) -> bool {
    let (Notice::Presence(presence), Some(keys)) = (notice, watches) else { return true };
    presence.key.as_ref().is_some_and(|key| keys.binary_search(key).is_ok())
}
