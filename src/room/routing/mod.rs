//! A room's part in its routes: it keeps their pipes open, has joins wait for them, and tells them
//! of edits.

mod requests;
mod translator;

use std::{collections::HashSet, mem, sync::Arc};

use syncmux_bus::{Agent, Cause, Channel, Joined, Notice, Permission, Refusal};
use tokio::time::Instant;

use super::{
    Address, Letter, Request, Room,
    document_lane::{News, Write},
};
use crate::route::{Backlog, Hold, Plan, Readiness, Relay};
pub(crate) use requests::{Routed, Wish};

pub(super) struct Routing {
    plan: Plan,
    hold: Hold,
    /// Joins and errands that wait for the pipes, and all that their senders have sent since.
    parked: Vec<Letter>,
    parked_until: Option<Instant>,
    upstream_translates: bool,
}

impl Room {
    /// Returns the letters whose turn has come, the earliest first.
    pub(super) async fn usher(&mut self, letters: Vec<Letter>) -> Vec<Letter> {
        let mut earlier = self.take_parked();
        self.follow_routes();
        if self.routing.is_none() && earlier.is_empty() {
            return letters;
        }
        earlier.extend(letters);
        let (mut due, mut parked, mut waiters, mut until) =
            (Vec::new(), Vec::new(), HashSet::new(), None);
        for mut letter in earlier {
            if !waiters.contains(&letter.from.member) {
                let readiness = match &mut letter.request {
                    Request::Routed(Routed::Wish(wish)) => self.grant_wish(&letter.from, wish),
                    _ => Box::pin(self.readiness_for(channels_for(&letter))).await,
                };
                let Readiness::Waiting(end) = readiness else {
                    due.push(letter);
                    continue;
                };
                waiters.insert(letter.from.member);
                until = Some(end.min(until.unwrap_or(end)));
            }
            parked.push(letter);
        }
        if let Some(routing) = &mut self.routing {
            (routing.parked, routing.parked_until) = (parked, until);
        }
        due
    }

    pub(super) fn take_parked(&mut self) -> Vec<Letter> {
        self.routing.as_mut().map(|it| mem::take(&mut it.parked)).unwrap_or_default()
    }

    /// When the letters that wait must be looked at again, if any do.
    pub(super) fn parked_until(&self) -> Option<Instant> {
        self.routing.as_ref()?.parked_until
    }

    /// Pipes must not keep each other open.
    pub(super) fn let_pipes_go(&mut self) {
        if let Some(routing) = &mut self.routing
            && routing.parked.is_empty()
            && self.members.client_count() == 0
        {
            routing.hold = Hold::default();
        }
    }

    /// For a room that is being deleted. Its pipes come back, and the next join waits for them.
    pub(super) fn unseat_pipes(&mut self, why: &Refusal) {
        let why = Refusal::new(Cause::Unavailable, &why.detail);
        self.evict_where(|member| member.address.is_pipe(), &why);
        self.routing.iter().for_each(|routing| routing.plan.want_again(&self.router));
    }

    pub(super) fn is_mirror(&self) -> bool {
        self.routing.as_ref().is_some_and(|routing| routing.plan.is_mirror)
    }

    pub(super) fn refuse_if_mirror(&self) -> Result<(), Refusal> {
        match self.is_mirror() {
            true => Err(Refusal::new(Cause::Forbidden, "the room is a read-only mirror")),
            false => Ok(()),
        }
    }

    /// What a seat may do, by the room's rights, its token and the routes.
    pub(super) fn permission_for(
        &self,
        seat: &Address,
        agent: Option<Agent>,
    ) -> Result<Permission, Refusal> {
        let permission = seat.limit(self.permission(agent)?);
        Ok(if self.is_mirror() && !seat.is_pipe() { Permission::Read } else { permission })
    }

    /// Notes on disk that the room has edits to pass on, before it has them.
    pub(super) async fn note_debt(&mut self, batch: &[Write]) {
        let (Some(routing), Some(first)) = (&self.routing, batch.first()) else { return };
        let ledger = &self.router.routes.ledger;
        if !ledger.is_debtor(&self.name)
            && routing.plan.passes_on(first.kind, sole_pipe(batch).as_deref())
            && batch
                .iter()
                .any(|write| write.permission == Permission::Write && write.content.has_updates())
        {
            // A store that cannot take this refuses the edits too.
            let _logged = Box::pin(ledger.set_debtor(&self.name, true)).await;
        }
    }

    pub(super) async fn clear_debt(&mut self) {
        let owes = self.router.routes.ledger.is_debtor(&self.name);
        if owes && self.routing.as_ref().is_some_and(|it| it.plan.has_paid(&self.router)) {
            let _tried_again = self.router.routes.ledger.set_debtor(&self.name, false).await;
        }
    }

    /// `author` is the pipe that has brought the whole batch, if one has.
    pub(super) fn tell_pipes(&mut self, news: &[News], author: Option<&Relay>) {
        let Some(Routing { plan, hold, .. }) = self.routing.as_deref_mut() else { return };
        for run in news.chunk_by(|a, b| a.kind == b.kind) {
            let authored = run.iter().filter(|news| news.author.is_some());
            let bytes = authored.clone().map(|news| news.data.len() as u64).sum();
            let amount = Backlog { updates: authored.count() as u64, bytes };
            plan.note_edits(&self.router, run[0].kind, author, amount, hold);
        }
    }

    fn follow_routes(&mut self) {
        let epoch = self.router.routes.epoch();
        if mem::replace(&mut self.routes_epoch, epoch) == epoch {
            return;
        }
        let (was_mirror, upstream_bridged) = (self.is_mirror(), self.upstream_bridges());
        let old = self.routing.take();
        self.routing = Plan::new(&self.router, &self.name).map(|plan| {
            let mut hold = Hold::default();
            for member in self.members.iter().filter(|member| !member.address.is_pipe()) {
                member.join.channels().for_each(|it| plan.want(&self.router, Some(it), &mut hold));
            }
            // A link that stays open is not asked again.
            let known = old.as_ref().filter(|old| plan.defers_like(&old.plan));
            let upstream_translates =
                known.map_or(plan.upstream_translates, |it| it.upstream_translates);
            Box::new(Routing {
                plan,
                hold,
                parked: Vec::new(),
                parked_until: None,
                upstream_translates,
            })
        });
        if self.is_mirror() != was_mirror {
            self.follow_mirroring();
        }
        self.follow_bridging(upstream_bridged);
    }

    /// Members keep their seats, and hear their new permission.
    fn follow_mirroring(&mut self) {
        let changes = self.members.iter().filter_map(|member| {
            let permission = self.permission_for(&member.address, member.join.agent).ok()?;
            (permission != member.permission).then_some((member.id(), permission))
        });
        for (id, permission) in changes.collect::<Vec<_>>() {
            let Some(member) = self.members.get_mut(id).filter(|it| it.following.is_none()) else {
                continue;
            };
            member.permission = permission;
            let (seat, reconciles) = (member.address.clone(), member.reconciles);
            let Some(kind) = member.join.document else { continue };
            let version = self.document(kind).and_then(|it| Ok(it.replica()?.version()));
            seat.reply(Notice::Joined(Joined::new(permission, version.unwrap_or_default())));
            if reconciles {
                self.converse(kind, |reconciler| reconciler.open(id, permission));
            }
        }
    }

    async fn readiness_for(&mut self, channels: Vec<Option<Channel>>) -> Readiness {
        let Some(&first) = channels.first().filter(|_| self.routing.is_some()) else {
            return Readiness::Ready;
        };
        // Whoever would otherwise be told that there is nothing waits through failures too.
        let is_patient = matches!(first, None | Some(Channel::Document(_)))
            && self.read_store().await.is_ok()
            && self.documents.as_ref().is_some_and(|documents| match first {
                Some(Channel::Document(kind)) if self.rule.is_none() => !documents.is_stored(kind),
                _ => documents.is_blank(),
            });
        let Some(Routing { plan, hold, .. }) = self.routing.as_deref_mut() else {
            return Readiness::Ready;
        };
        channels.into_iter().for_each(|channel| plan.want(&self.router, channel, hold));
        hold.readiness(is_patient, &self.mailbox)
    }
}

/// The seat of the pipe that has brought all of a batch, if one has.
pub(super) fn sole_pipe(batch: &[Write]) -> Option<Arc<Relay>> {
    let first = &batch.first()?.from;
    let is_alone = first.is_pipe() && batch.iter().all(|write| write.from.member == first.member);
    first.shared_relay().filter(|relay| is_alone && relay.carries_documents())
}

/// What the routes must carry before a letter is served. `None` stands for whatever is stored.
fn channels_for(letter: &Letter) -> Vec<Option<Channel>> {
    match &letter.request {
        Request::Join(join) if !letter.from.is_pipe() => join.channels().map(Some).collect(),
        Request::Resume(resumed) => resumed.join.channels().map(Some).collect(),
        Request::Errand(_, errand) => Vec::from_iter(errand.channel(letter.from.is_pipe())),
        _ => Vec::new(),
    }
}
