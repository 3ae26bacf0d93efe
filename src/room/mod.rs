//! A room: one task that owns its members and its three lanes, and drains its queue in batches.

mod address;
mod announce;
mod contents;
#[cfg(test)]
mod disk;
mod document_lane;
mod documents;
mod errands;
mod event_lane;
mod followers;
mod journal;
mod life;
mod mailbox;
mod members;
mod moving;
mod presence_lane;
mod resource;
mod routing;
mod status;
mod storage;
mod tasks;
#[cfg(test)]
mod tests;
mod translation;
mod work;

use std::{mem, sync::Arc};

use bytes::Bytes;
use syncmux_bus::{
    Action, Cause, Departure, Join, Joined, Notice, PresenceKind, Refusal, RoomName, Trail,
};

use crate::{
    bridge::OwnStream,
    catalog::Record,
    config::Bridge,
    connection::Credit,
    document::MemberId,
    router::{Router, Share},
};
pub(crate) use address::{Address, Introduction};
use document_lane::{Content, Write};
use documents::Documents;
pub(crate) use errands::{Errand, Look, RECEIPT};
use event_lane::{EventLane, Unheard};
pub(crate) use life::{Ending, run};
pub(crate) use mailbox::{Letter, Mailbox, Order, Request};
use members::{Member, Members};
pub(crate) use moving::Resumption;
use presence_lane::PresenceLane;
use routing::Routing;
pub(crate) use routing::{Routed, Wish};

pub(crate) use tasks::{Actor, Task};

struct Room {
    name: RoomName,
    router: Arc<Router>,
    mailbox: Arc<Mailbox>,
    /// The rule that bridges it.
    rule: Option<Bridge>,
    members: Members,
    /// Loaded for the first member that follows a document.
    documents: Option<Documents>,
    /// What the documents take of `limits.room_memory`.
    memory: Share,
    /// Its record, if it is a resource. It is ahead of the catalog's while a write is on its way.
    resource: Option<Arc<Record>>,
    /// The catalog's epoch when the members' rights were last checked.
    rights_epoch: u64,
    presence: PresenceLane,
    events: EventLane,
    /// Set if any route concerns it.
    routing: Option<Box<Routing>>,
    /// The epoch of the routes that `routing` follows from.
    routes_epoch: u64,
}

/// Letters that are put off, so that writes with cursor moves between them make one import.
#[derive(Default)]
struct Run {
    writes: Vec<Write>,
    /// They go after the writes: a cursor may point into the text that was typed before it.
    passing: Vec<(Address, Action, Credit)>,
}

impl Room {
    async fn handle(&mut self, letters: Vec<Letter>) {
        let mut run = Run::default();
        let mut letters = letters.into_iter().peekable();
        while let Some(Letter { from, request, credit }) = letters.next() {
            match request {
                Request::Resume(first) => {
                    self.finish(&mut run).await;
                    let mut resumed = vec![(from, first)];
                    let is_more = |letter: &Letter| matches!(letter.request, Request::Resume(_));
                    while let Some(Letter { from, request: Request::Resume(next), .. }) =
                        letters.next_if(is_more)
                    {
                        resumed.push((from, next));
                    }
                    Box::pin(self.resume(resumed)).await;
                }
                Request::Act(Action::Update(updates, receipt)) => {
                    self.add_write(&mut run, from, Content::Updates(updates, receipt), credit)
                        .await;
                }
                Request::Act(Action::Reconcile(message)) => {
                    self.add_write(&mut run, from, Content::Message(message), credit).await;
                }
                Request::Act(Action::Sync(version)) => {
                    self.finish(&mut run).await;
                    let asker = self.members.get(from.member).filter(|_| from.is_listening());
                    if let Some(kind) = asker.and_then(|member| member.join.document) {
                        match self.rouse(&from, kind).await {
                            Ok(()) => self.sync(&from, kind, &version).await,
                            Err(why) => from.reject(None, why),
                        }
                    }
                }
                Request::Act(Action::Leave) => {
                    self.finish(&mut run).await;
                    self.remove(from.member, Departure::Left);
                }
                Request::Flush => {
                    self.finish(&mut run).await;
                    Box::pin(self.settle()).await;
                }
                Request::Lost => {
                    self.finish(&mut run).await;
                    self.remove(from.member, Departure::Lost);
                }
                Request::Act(action) => run.passing.push((from, action, credit)),
                Request::Errand(agent, errand) => {
                    self.finish(&mut run).await;
                    Box::pin(self.run_errand(from, agent, *errand, credit)).await;
                }
                Request::Routed(request) => {
                    self.finish(&mut run).await;
                    Box::pin(self.serve_pipe(&from, request)).await;
                }
                Request::Join(join) => {
                    self.finish(&mut run).await;
                    if let Err(refusal) = Box::pin(self.join(&from, join)).await {
                        from.reply(Notice::Refused(refusal));
                    }
                }
            }
        }
        self.finish(&mut run).await;
    }

    async fn add_write(&mut self, run: &mut Run, from: Address, content: Content, credit: Credit) {
        let member = self.members.get_mut(from.member);
        let Some((kind, member)) = member.and_then(|member| Some((member.join.document?, member)))
        else {
            return from.turn_away(content.receipt());
        };
        member.reconciles |= matches!(content, Content::Message(_));
        let (permission, agent) = (member.permission, member.join.agent);
        if run.writes.last().is_some_and(|last| last.kind != kind) {
            self.finish(run).await;
        }
        run.writes.push(Write {
            from,
            kind,
            permission,
            agent,
            is_admin: false,
            label: None,
            content,
            credit,
        });
    }

    async fn finish(&mut self, run: &mut Run) {
        if !run.writes.is_empty() {
            self.write(mem::take(&mut run.writes)).await;
        }
        for (from, action, _credit) in run.passing.drain(..) {
            let receipt = action.receipt();
            if self.members.get(from.member).is_none() {
                from.turn_away(receipt);
            } else if let Err(refusal) = self.pass_on(from.member, action) {
                from.reject(receipt, refusal);
            } else if let Some(receipt) = receipt {
                from.reply(Notice::Receipt(receipt));
            }
        }
    }

    /// A member's action on the presence lane or the event lane.
    fn pass_on(&mut self, id: MemberId, action: Action) -> Result<(), Refusal> {
        let Self { members, presence, events, router, .. } = self;
        if let (Action::Watch(keys), Some(member)) = (&action, members.get_mut(id)) {
            presence.watch(member, Arc::clone(keys));
            return Ok(());
        }
        let member = members.get(id).expect("the caller has looked");
        let limits = &router.config.limits;
        match action {
            Action::Presence(state, _) => presence.post(member, &state, members)?,
            Action::QueryPresence if member.address.is_listening() => presence.show(member),
            Action::QueryPresence => {}
            // A bridge elsewhere speaks for its guests, and this one has its own.
            Action::Publish(event)
                if OwnStream::numbered(&event) && presence.is_announcement(member, &event) => {}
            Action::Publish(event) => {
                let unheard = events.admit(member, &event, members, limits)?;
                if unheard != Unheard::Nobody {
                    let is_presence = presence.overhear(member, &event, members);
                    events.deliver(member, event, members, !is_presence && unheard == Unheard::All);
                }
            }
            Action::Emit(data) => {
                let event = events.number(member, data, limits)?;
                events.deliver(member, event, members, true);
            }
            _ => return Err(Refusal::invalid("rooms do not serve this action")),
        }
        Ok(())
    }

    async fn join(&mut self, from: &Address, join: Box<Join>) -> Result<(), Refusal> {
        let (member, version, _) = self.admit(from, join).await?;
        from.reply(Notice::Joined(Joined::new(member.permission, version)));
        self.presence.welcome(&member, &self.members);
        self.members.insert(member);
        self.spread_changes();
        Ok(())
    }

    /// Makes a member that has yet to be told and inserted. Returns its document's version, and
    /// whose place it has taken.
    async fn admit(
        &mut self,
        from: &Address,
        join: Box<Join>,
    ) -> Result<(Member, Bytes, Option<MemberId>), Refusal> {
        let permission = self.permission_for(from, join.agent)?;
        let mut member = Member::new(from.clone(), join, permission);
        member.trail = self.trail_of(&member)?;
        let mut version = Bytes::new();
        if let Some(kind) = member.join.document {
            self.load().await?;
            self.admit_pipe(from, kind)?;
            if !member.is_dormant {
                self.bridge(kind).await?;
            }
            version = self.document(kind)?.replica()?.version();
        }
        self.members.check_identity(&member)?;
        let superseded = self.presence.join(&member, &self.members, &self.router.config.limits)?;
        if let Some(older) = superseded.and_then(|id| self.members.remove(id)) {
            older.evict(&id_taken());
        }
        Ok((member, version, superseded))
    }

    fn trail_of(&self, member: &Member) -> Result<Option<Trail>, Refusal> {
        if member.join.presence != Some(PresenceKind::Json) || member.is_onlooker() {
            return Ok(None);
        }
        let so_far = member.address.relay().map_or(&[][..], |relay| &relay.trail);
        match self.router.routes.mark(self.name.as_str()) {
            here if so_far.contains(&here) => {
                Err(Refusal::new(Cause::Superseded, "this member has come from here"))
            }
            here => Ok(Some(so_far.iter().copied().chain([here]).collect())),
        }
    }

    fn remove(&mut self, id: MemberId, how: Departure) -> Option<Box<Member>> {
        let member = self.members.remove(id)?;
        if let Some(kind) = member.join.document.filter(|_| member.reconciles) {
            self.converse(kind, |reconciler| reconciler.forget(id));
        }
        self.presence.leave(&member, how, &self.members);
        Some(member)
    }

    fn evict_where(&mut self, is_chosen: impl Fn(&Member) -> bool, why: &Refusal) {
        let chosen: Vec<_> = self.members.iter().filter(|m| is_chosen(m)).map(Member::id).collect();
        for id in chosen {
            if let Some(member) = self.remove(id, Departure::Lost) {
                member.evict(why);
            }
        }
    }
}

fn id_taken() -> Refusal {
    Refusal::new(Cause::Superseded, "a newer connection has taken this id")
}
