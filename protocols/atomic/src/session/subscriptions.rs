//! SUB and SUBSCRIBE_QUERY, and the pushes that they bring.
//!
//! Each is a `Follow`. That hears only of resources, so a SUB for any other room also takes a seat
//! there, until the room becomes one.

use std::{
    collections::HashMap,
    ptr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Change, Close, Command, Context, DocumentKind, Frame, Join, Notice, Refusal,
    Request, RequestId, Response, RoomName, Seat, Shared, Transition,
};

use super::{Server, queue::Task};
use crate::{
    codec::{Message, NO_ID, Query, Revision, Update},
    fault::Fault,
    schema,
    site::Spelling,
};

/// The longest property or value of a filter. Each is a URL or a short text, and is sent back with
/// every change.
const MAX_FILTER_BYTES: usize = 4096;

/// How long a push is remembered. A second subscription hears of the same change straight after.
const REPEAT_TIME: Duration = Duration::from_secs(1);

/// The names under which subscribers share a push's frames.
const FORMATS: [&str; 2] = ["atomic/did", "atomic"];

/// A Loro snapshot has this mode in its header, after the magic and the checksum.
const SNAPSHOT_MODE: (std::ops::Range<usize>, &[u8]) = (20..22, &[0, 3]);

#[derive(Default)]
pub(super) struct Subscriptions {
    current: HashMap<Topic, RequestId>,
    /// Also those that a new agent's are about to replace.
    follows: HashMap<RequestId, (Topic, Spelling)>,
    seats: HashMap<RoomName, Seat>,
    seated: HashMap<Seat, (RoomName, Spelling)>,
    last_push: Option<(Shared<Change>, Instant)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Topic {
    name: RoomName,
    /// The property and value of a query. Both are empty if it is for the whole drive.
    filter: Option<(String, String)>,
}

/// Why a follow was started.
#[derive(Clone, Copy)]
pub(super) enum Reason {
    Asked,
    NewAgent,
}

impl Subscriptions {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.last_push.as_ref().map(|&(_, until)| until)
    }

    pub(super) fn forget_last_push(&mut self) {
        self.last_push = None;
    }

    fn is_repeat(&mut self, change: &Shared<Change>, now: Instant) -> bool {
        let is_same = |(last, _): (Shared<Change>, _)| ptr::eq::<Change>(&*last, &**change);
        self.follows.len() > 1
            && self.last_push.replace((change.clone(), now + REPEAT_TIME)).is_some_and(is_same)
    }

    fn unseat(&mut self, name: &RoomName) -> Option<Seat> {
        self.seats.remove(name).inspect(|seat| _ = self.seated.remove(seat))
    }
}

impl Topic {
    fn refused(&self, spelling: &Spelling, why: &Refusal) -> Fault {
        let what = if self.filter.is_some() { "SUBSCRIBE_QUERY" } else { "SUB" };
        Fault::of_aside(what, &spelling.spell(&self.name), why)
    }
}

impl Server {
    pub(super) fn subscribe(&mut self, subject: &str, cx: &mut Context) -> Result<(), Fault> {
        let name = self.room(subject).map_err(|why| Fault::of_aside("SUB", subject, &why))?;
        self.follow(Topic { name, filter: None }, self.spelling(subject), Reason::Asked, cx);
        Ok(())
    }

    pub(super) fn subscribe_query(&mut self, query: Query, cx: &mut Context) -> Result<(), Fault> {
        let Query { property, value, drive } = query;
        let refuse = |why| Fault::of_aside("SUBSCRIBE_QUERY", &drive, &why);
        let name = self.room(&drive).map_err(refuse)?;
        let (property, value) = property.filter(|it| !it.is_empty()).zip(value).unwrap_or_default();
        if property.len().max(value.len()) > MAX_FILTER_BYTES {
            let why = format_args!("a filter's property or value passes {MAX_FILTER_BYTES} bytes");
            return Err(refuse(Refusal::new(Cause::TooLarge, why)));
        }
        let topic = Topic { name, filter: Some((property, value)) };
        self.follow(topic, self.spelling(&drive), Reason::Asked, cx);
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, subject: &str, cx: &mut Context) {
        let Ok(name) = self.room(subject) else { return };
        self.leave_room(&name, cx);
        if let Some(id) = self.subscriptions.current.remove(&Topic { name, filter: None }) {
            self.subscriptions.follows.remove(&id);
            self.unfollow(id, cx);
        }
    }

    /// Each new follow starts before the old one ends, so that no change falls between them.
    pub(super) fn rebind_subscriptions(&mut self, cx: &mut Context) {
        let mut ids: Vec<_> = self.subscriptions.current.values().copied().collect();
        ids.sort_unstable_by_key(|id| id.0);
        for id in ids {
            let (topic, spelling) = self.subscriptions.follows[&id].clone();
            self.follow(topic, spelling, Reason::NewAgent, cx);
        }
    }

    pub(super) fn followed(
        &mut self,
        id: RequestId,
        reason: Reason,
        response: Result<Response, Refusal>,
        cx: &mut Context,
    ) {
        let Some((topic, spelling)) = self.subscriptions.follows.get(&id).cloned() else { return };
        let why = match response {
            Ok(Response::Following(true)) => return,
            Ok(_) if topic.filter.is_none() => return self.enter_room(topic.name, spelling, cx),
            Ok(_) => {
                self.unfollow(id, cx);
                Refusal::new(Cause::NotFound, "there is no such drive")
            }
            Err(why) => why,
        };
        self.subscriptions.follows.remove(&id);
        if self.subscriptions.current.get(&topic) == Some(&id) {
            self.subscriptions.current.remove(&topic);
        }
        let fault = topic.refused(&spelling, &why);
        match reason {
            Reason::Asked => self.report(NO_ID, fault, cx),
            // Before the AUTH_OK it would be taken for the answer to the AUTH.
            Reason::NewAgent => self.report_in_turn(NO_ID, fault, cx),
        }
    }

    pub(super) fn unfollowed(&mut self, id: RequestId) {
        self.subscriptions.follows.remove(&id);
    }

    pub(super) fn changed(
        &mut self,
        id: RequestId,
        transition: Transition,
        change: &Shared<Change>,
        cx: &mut Context,
    ) {
        let Some((topic, spelling)) = self.subscriptions.follows.get(&id).cloned() else { return };
        let (property, value) = match topic.filter {
            Some((property, _)) if !property.is_empty() && transition == Transition::Changed => {
                return;
            }
            Some(filter) => filter,
            None => {
                self.leave_room(&topic.name, cx);
                self.push_change(transition, change, &spelling, cx);
                let is_drive_wide = change.is_drive || change.name != topic.name;
                if !is_drive_wide || self.dialect.revision == Revision::Later {
                    return;
                }
                Default::default()
            }
        };
        let subjects = vec![spelling.spell(&change.name)];
        let (added, removed) = match transition {
            Transition::Left | Transition::Destroyed => (Vec::new(), subjects),
            _ => (subjects, Vec::new()),
        };
        cx.send(Message::QueryUpdate { property, value, added, removed }.encode());
    }

    /// News from a room that is not a resource.
    pub(super) fn hear_room(&mut self, seat: Seat, notice: Notice, cx: &mut Context) {
        let Some((name, spelling)) = self.subscriptions.seated.get(&seat).cloned() else { return };
        let was_seated = matches!(notice, Notice::Evicted(_));
        match notice {
            Notice::Update(update) => {
                let encode =
                    |update: &Bytes| vec![push(spelling.spell(&name), None, update.clone())];
                spelling.send(&update, FORMATS, encode, cx);
            }
            Notice::Refused(why) | Notice::Evicted(why) => {
                self.subscriptions.unseat(&name);
                match why.cause {
                    // It has become a resource, so the follow takes over.
                    Cause::Exists | Cause::Gone => {}
                    Cause::Forbidden if !was_seated => {}
                    // The protocol has no way to say that pushes have been missed.
                    _ if why.is_passing() => cx.close(Close::TRY_AGAIN, why.detail),
                    _ => self.report(
                        NO_ID,
                        Topic { name, filter: None }.refused(&spelling, &why),
                        cx,
                    ),
                }
            }
            _ => {}
        }
    }

    fn push_change(
        &mut self,
        transition: Transition,
        change: &Shared<Change>,
        spelling: &Spelling,
        cx: &mut Context,
    ) {
        if transition == Transition::Left || self.subscriptions.is_repeat(change, cx.now) {
            return;
        }
        let subject = || spelling.spell(&change.name);
        match transition {
            Transition::Destroyed => {
                cx.send(Message::Destroy { id: NO_ID, subject: subject() }.encode())
            }
            Transition::Entered => self.push_whole(change.name.clone(), spelling.clone(), cx),
            _ if self.queue.has_caused(change) => {}
            _ => {
                let encode = |change: &Change| {
                    // A client tells no listener of a push whose commit it has seen before.
                    let label = change.label.as_deref().filter(|_| change.updates.len() == 1);
                    let commit = label.map(|label| spelling.scheme.spell(label).into_owned());
                    change
                        .updates
                        .iter()
                        .map(|it| push(subject(), commit.clone(), it.clone()))
                        .collect()
                };
                spelling.send(change, FORMATS, encode, cx);
            }
        }
    }

    fn follow(&mut self, topic: Topic, spelling: Spelling, reason: Reason, cx: &mut Context) {
        let filter = topic.filter.as_ref().filter(|(property, _)| !property.is_empty());
        let term = filter.map(|(property, value)| schema::term(property, value));
        let id = self.queue.next_id();
        self.queue.ask(
            self.agent,
            Request::Follow(topic.name.clone(), term),
            Task::Follow(id, reason),
            cx,
        );
        self.subscriptions.follows.insert(id, (topic.clone(), spelling));
        if let Some(older) = self.subscriptions.current.insert(topic, id) {
            self.unfollow(older, cx);
        }
    }

    fn unfollow(&mut self, id: RequestId, cx: &mut Context) {
        self.queue.ask(self.agent, Request::Unfollow(id), Task::Unfollow(id), cx);
    }

    fn enter_room(&mut self, name: RoomName, spelling: Spelling, cx: &mut Context) {
        let topic = Topic { name, filter: None };
        if self.subscriptions.seats.contains_key(&topic.name)
            || !self.subscriptions.current.contains_key(&topic)
        {
            return;
        }
        let (seat, mut join) = (self.new_seat(), Join::new(topic.name.clone()));
        join.agent = self.agent;
        join.document = Some(DocumentKind::Loro);
        join.is_provisional = true;
        cx.command(Command::Join(seat, join));
        self.subscriptions.seats.insert(topic.name.clone(), seat);
        self.subscriptions.seated.insert(seat, (topic.name, spelling));
    }

    fn leave_room(&mut self, name: &RoomName, cx: &mut Context) {
        if let Some(seat) = self.subscriptions.unseat(name) {
            cx.act(seat, Action::Leave);
        }
    }
}

pub(super) fn push(subject: String, commit: Option<String>, data: Bytes) -> Frame {
    let is_snapshot = data.get(SNAPSHOT_MODE.0) == Some(SNAPSHOT_MODE.1);
    Message::Update(Update { id: NO_ID, subject, commit, is_snapshot, is_push: true, data })
        .encode()
}
