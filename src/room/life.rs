//! A room's task, from its first join until it has been idle for long enough to unload.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use syncmux_bus::{Cause, Refusal, RoomName};
use tokio::time::{Instant, timeout_at};

use super::{EventLane, Mailbox, Members, PresenceLane, Room};
use crate::{config::Bridge, router::Router};

/// How long a room stays that nobody has stayed in. The sync of a drive visits thousands, once each.
const ERRAND_IDLE_TIME: Duration = Duration::from_secs(2);

pub(crate) async fn run(name: RoomName, mailbox: Arc<Mailbox>, router: Arc<Router>) {
    let mut room = Room::new(name, mailbox, router);
    // Only a fault of our own gets this far. Members must not be left waiting on a dead room.
    while AssertUnwindSafe(room.live()).catch_unwind().await.is_err() {
        let why = Refusal::new(Cause::Unavailable, "the room has restarted; rejoin");
        room.renew_lanes();
        Box::pin(room.forget_documents(&why)).await;
        room.evict_where(|_| true, &why);
    }
    if let Some(documents) = room.documents {
        documents.close();
        tracing::debug!(room = ?room.name, "room unloaded");
    }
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

    async fn live(&mut self) {
        let (mut unload_at, mut had_members) = (None, false);
        loop {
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

            if !self.members.is_empty() || self.parked_until().is_some() {
                had_members = true;
                let renewal = self.presence.renew(&self.members).map(Instant::from_std);
                match renewal.into_iter().chain(self.parked_until()).min() {
                    Some(next) => _ = timeout_at(next, self.mailbox.woken()).await,
                    None => self.mailbox.woken().await,
                }
                continue;
            }
            let idle_time = self.router.config.store.idle_time;
            let idle_time = if had_members { idle_time } else { idle_time.min(ERRAND_IDLE_TIME) };
            let deadline = *unload_at.get_or_insert_with(|| Instant::now() + idle_time);
            if self.is_worth_keeping()
                && self.memory.rest(&self.mailbox)
                && timeout_at(deadline, self.mailbox.woken()).await.is_ok()
            {
                continue;
            }
            Box::pin(self.put_away()).await;
            if self.router.retire(&self.name) {
                return;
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
