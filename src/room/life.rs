//! A room's task, from its first join until it has been idle for long enough to unload.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use syncmux_bus::{Cause, Refusal, RoomName};
use tokio::time::{Instant, timeout_at};

use super::{EventLane, Mailbox, Members, Order, PresenceLane, Room};
use crate::{config::Bridge, convoy, router::Router};

/// How long a room stays that nobody has stayed in. The sync of a drive visits thousands, once each.
const ERRAND_IDLE_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    /// Its mailbox has gone with it. Only in a cluster does a room end in any other way.
    Retired,
    Moved,
    Deposed,
}

/// `part` keeps other nodes from posting any more.
pub(crate) async fn run(
    name: RoomName,
    mailbox: Arc<Mailbox>,
    router: Arc<Router>,
    part: impl FnOnce(Ending),
) -> Ending {
    let mut room = Room::new(name, mailbox, router);
    let ending = loop {
        if let Ok(ending) = AssertUnwindSafe(room.live()).catch_unwind().await {
            break ending;
        }
        // Only a fault of our own gets this far. Members must not be left waiting on a dead room.
        let why = Refusal::new(Cause::Unavailable, "the room has restarted; rejoin");
        room.renew_lanes();
        Box::pin(room.forget_documents(&why)).await;
        room.evict_where(|_| true, &why);
    };
    match ending {
        Ending::Retired => {}
        Ending::Moved => {
            part(ending);
            Box::pin(room.move_out()).await;
        }
        Ending::Deposed => {
            part(ending);
            Box::pin(room.abdicate()).await;
        }
    }
    if let Some(documents) = room.documents {
        documents.close();
        tracing::debug!(room = ?room.name, "room unloaded");
    }
    ending
}

impl Room {
    pub(super) fn new(name: RoomName, mailbox: Arc<Mailbox>, router: Arc<Router>) -> Self {
        let rule = router.config.bridge(&name).cloned();
        let (presence, events) = lanes(rule.as_ref(), &router);
        let resource = router.catalog.index().get(&name).cloned();
        Self {
            rule,
            memory: router.memory.share(),
            resource,
            rights_epoch: 0,
            name,
            router,
            mailbox,
            members: Members::default(),
            documents: None,
            presence,
            events,
            routing: None,
            routes_epoch: 0,
        }
    }

    /// Starts presence and events afresh. No member may be using them.
    pub(super) fn renew_lanes(&mut self) {
        let rule = self.rule.as_ref().filter(|_| !self.upstream_bridges());
        (self.presence, self.events) = lanes(rule, &self.router);
    }

    async fn live(&mut self) -> Ending {
        let (mut unload_at, mut had_members, mut abroad_since) = (None, false, None);
        loop {
            // Whoever the last round has woken must not wait for this one.
            convoy::let_pass();
            let order = self.router.cluster.as_ref().and_then(|_| self.mailbox.take_order());
            if order == Some(Order::Abdicate) {
                return Ending::Deposed;
            }
            let letters = self.usher(self.mailbox.take()).await;
            self.follow_catalog();
            if !letters.is_empty() {
                unload_at = None;
                self.memory.stir();
                self.handle(letters).await;
            }
            if self.mailbox.take_dismissal() {
                let why =
                    Refusal::new(Cause::Unavailable, "this id has become another room's; rejoin");
                self.evict_where(|_| true, &why);
            }
            self.tend_journal().await;
            self.weigh();
            self.spread_changes();
            self.let_pipes_go();
            // A busy room would otherwise never let this thread's sockets be polled.
            tokio::task::consume_budget().await;

            let is_visited = self.router.cluster.is_some() && self.mailbox.visits() > 0;
            if !self.members.is_empty() || self.parked_until().is_some() || is_visited {
                had_members |= !self.members.is_empty();
                let moving =
                    match self.members.is_empty() && is_visited && self.router.is_stopping() {
                        true => Some(Instant::now()),
                        false => self.moving_time(&mut abroad_since),
                    };
                if moving.is_some_and(|time| time <= Instant::now()) {
                    return Ending::Moved;
                }
                let renewal = self.presence.renew(&self.members).map(Instant::from_std);
                match renewal.into_iter().chain(self.parked_until()).chain(moving).min() {
                    Some(next) => _ = timeout_at(next, self.mailbox.woken()).await,
                    None => self.mailbox.woken().await,
                }
                continue;
            }
            let idle_time = self.router.config.store.idle_time;
            let idle_time = if had_members { idle_time } else { idle_time.min(ERRAND_IDLE_TIME) };
            let deadline = *unload_at.get_or_insert_with(|| Instant::now() + idle_time);
            self.mailbox.note_vacancy();
            if order.is_none()
                && self.is_worth_keeping()
                && self.memory.rest(&self.mailbox)
                && timeout_at(deadline, self.mailbox.woken()).await.is_ok()
            {
                continue;
            }
            Box::pin(self.put_away()).await;
            if self.router.retire(&self.name) {
                return Ending::Retired;
            }
        }
    }

    /// Whether a member that comes back would be served sooner for it, or a roster would know it.
    fn is_worth_keeping(&self) -> bool {
        let has_content = self.documents.as_ref().is_some_and(|loaded| !loaded.is_blank());
        !self.router.is_stopping() && (has_content || self.presence.is_bridged())
    }
}

fn lanes(rule: Option<&Bridge>, router: &Router) -> (PresenceLane, EventLane) {
    (PresenceLane::new(rule, router.started), EventLane::new(rule.is_some()))
}
