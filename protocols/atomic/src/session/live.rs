//! The live channels: cursors, presence and drafts. None of them is stored.
//!
//! Cursors and presence are one store, the room's, so they meet those of other protocols. A peer
//! hears it under the kind that it has subscribed to.

use std::{collections::HashMap, mem};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Command, Context, EventKind, Join, Notice, Presence, PresenceKind, Refusal,
    RoomName, Seat, Shared,
};

use super::Server;
use crate::{
    MAX_STATE_BYTES,
    codec::{Channel, Message, NO_ID, Text},
    fault::Fault,
    names,
    site::Spelling,
};

/// What a live subscription is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Interest {
    /// Cursors and drafts.
    Editing,
    Presence,
}

/// One seat serves both interests in a room, so that the peer never hears itself.
#[derive(Default)]
pub(super) struct Lobbies {
    seats: HashMap<RoomName, Seat>,
    lobbies: HashMap<Seat, Lobby>,
}

struct Lobby {
    name: RoomName,
    spelling: Spelling,
    interests: Vec<Interest>,
}

impl Interest {
    fn of(channel: Channel) -> Self {
        if channel == Channel::Presence { Self::Presence } else { Self::Editing }
    }

    fn keyword(self) -> &'static str {
        match self {
            Self::Editing => "LORO_SYNC_SUBSCRIBE",
            Self::Presence => "PRESENCE_SUBSCRIBE",
        }
    }
}

impl Lobbies {
    pub(super) fn has(&self, seat: Seat) -> bool {
        self.lobbies.contains_key(&seat)
    }

    fn find(&mut self, name: &RoomName) -> Option<(Seat, &mut Lobby)> {
        let seat = *self.seats.get(name)?;
        Some((seat, self.lobbies.get_mut(&seat)?))
    }

    fn remove(&mut self, seat: Seat) -> Option<Lobby> {
        self.lobbies.remove(&seat).inspect(|lobby| _ = self.seats.remove(&lobby.name))
    }
}

impl Lobby {
    fn refused(&self, why: &Refusal) -> Fault {
        Fault::of_aside("live channel of", &self.spelling.spell(&self.name), why)
    }
}

impl Server {
    pub(super) fn tune(
        &mut self,
        subject: &str,
        interest: Interest,
        is_on: bool,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        let name =
            self.room(subject).map_err(|why| Fault::of_aside(interest.keyword(), subject, &why))?;
        match (self.lobbies.find(&name), is_on) {
            (None, false) => {}
            (None, true) => {
                self.require_agent(interest.keyword())?;
                let spelling = self.spelling(subject);
                self.enter_lobby(Lobby { name, spelling, interests: vec![interest] }, cx);
            }
            (Some((seat, lobby)), true) => {
                if !lobby.interests.contains(&interest) {
                    lobby.interests.push(interest);
                    cx.act(seat, Action::QueryPresence);
                }
            }
            (Some((seat, lobby)), false) => {
                lobby.interests.retain(|it| *it != interest);
                if lobby.interests.is_empty() {
                    self.lobbies.remove(seat);
                    cx.act(seat, Action::Leave);
                }
            }
        }
        Ok(())
    }

    pub(super) fn send_live(
        &mut self,
        channel: Channel,
        subject: &str,
        payload: Bytes,
        cx: &mut Context,
    ) -> Result<(), Fault> {
        self.require_agent("A live channel")?;
        let refuse = |why| Fault::of_aside("live channel of", subject, &why);
        let (name, interest) = (self.room(subject).map_err(refuse)?, Interest::of(channel));
        let Some((seat, _)) =
            self.lobbies.find(&name).filter(|(_, it)| it.interests.contains(&interest))
        else {
            let why = format_args!("send {} first", interest.keyword());
            return Err(refuse(Refusal::new(Cause::Forbidden, why)));
        };
        let action = match channel {
            Channel::Drafts => Action::Emit(payload),
            _ if payload.len() <= MAX_STATE_BYTES => Action::Presence(Presence::new(payload), None),
            _ => {
                let why = format_args!("cursors and presence take at most {MAX_STATE_BYTES} bytes");
                return Err(refuse(Refusal::new(Cause::TooLarge, why)));
            }
        };
        cx.act(seat, action);
        Ok(())
    }

    pub(super) fn rebind_lobbies(&mut self, cx: &mut Context) {
        let mut lobbies = Vec::from_iter(mem::take(&mut self.lobbies).lobbies);
        lobbies.sort_unstable_by_key(|&(seat, _)| seat);
        for (seat, lobby) in lobbies {
            cx.act(seat, Action::Leave);
            self.enter_lobby(lobby, cx);
        }
    }

    pub(super) fn hear_live(&mut self, seat: Seat, notice: Notice, cx: &mut Context) {
        let lobby = &self.lobbies.lobbies[&seat];
        match notice {
            Notice::Presence(presence) => {
                for channel in [Channel::Cursors, Channel::Presence] {
                    self.relay(lobby, channel, &presence, |it| (it.key.as_deref(), &it.data), cx);
                }
            }
            Notice::Broadcast(draft) => {
                self.relay(lobby, Channel::Drafts, &draft, |it| (Some(&it.sender), &it.data), cx);
            }
            Notice::Rejected(_, why) => self.report(NO_ID, lobby.refused(&why), cx),
            // Its rights have changed, say. The client has no way to be told to join again.
            Notice::Evicted(why) if why.is_passing() => {
                let lobby = self.lobbies.remove(seat).expect("it was found just now");
                self.enter_lobby(lobby, cx);
            }
            Notice::Refused(why) | Notice::Evicted(why) => {
                self.report_in_turn(NO_ID, lobby.refused(&why), cx);
                self.lobbies.remove(seat);
            }
            _ => {}
        }
    }

    /// Sends news in the form that the peer speaks, if it has subscribed to the channel.
    fn relay<T>(
        &self,
        lobby: &Lobby,
        channel: Channel,
        news: &Shared<T>,
        read: fn(&T) -> (Option<&str>, &Bytes),
        cx: &mut Context,
    ) {
        if !lobby.interests.contains(&Interest::of(channel)) {
            return;
        }
        let is_binary = self.dialect.has_ephemeral;
        let encode = |news: &T| {
            let (author, payload) = read(news);
            let (subject, payload) = (lobby.spelling.spell(&lobby.name), payload.clone());
            // Members of other protocols have no agent.
            let agent = author.filter(|it| names::agent(it).is_some()).unwrap_or_default();
            let message = match is_binary {
                true => Message::Ephemeral {
                    channel,
                    subject,
                    agent: lobby.spelling.scheme.spell(agent).into(),
                    payload,
                },
                false => Message::Text(Text::Live { channel, subject, update: payload }),
            };
            vec![message.encode()]
        };
        lobby.spelling.send(news, formats(is_binary, Interest::of(channel)), encode, cx);
    }

    fn enter_lobby(&mut self, lobby: Lobby, cx: &mut Context) {
        let (seat, mut join) = (self.new_seat(), Join::new(lobby.name.clone()));
        join.agent = self.agent;
        join.identity = self.agent.map(|agent| names::of_agent(agent).into());
        join.presence = Some(PresenceKind::Ephemeral);
        join.events = Some(EventKind::Draft);
        cx.command(Command::Join(seat, join));
        self.lobbies.seats.insert(lobby.name.clone(), seat);
        self.lobbies.lobbies.insert(seat, lobby);
    }
}

/// The names under which members share frames. Drafts never share a payload with cursors.
fn formats(is_binary: bool, interest: Interest) -> [&'static str; 2] {
    match (is_binary, interest) {
        (true, Interest::Editing) => ["atomic/editing/did", "atomic/editing"],
        (true, Interest::Presence) => ["atomic/presence/did", "atomic/presence"],
        (false, Interest::Editing) => ["atomic/text/editing/did", "atomic/text/editing"],
        (false, Interest::Presence) => ["atomic/text/presence/did", "atomic/text/presence"],
    }
}
