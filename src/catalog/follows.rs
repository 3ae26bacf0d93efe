//! One connection's follows.

use std::{collections::HashMap, future::poll_fn, sync::Arc, task::Poll};

use syncmux_bus::{Agent, Cause, Close, Event, Refusal, RequestId, Response, RoomName, Term};

use super::followers::Follower;
use crate::{
    auth::{Need, Pass},
    connection::{Delivery, Inquiries, Interest, Outbox},
    gateway::Gateway,
};

/// Dropping it ends them.
pub(super) struct Follows {
    gateway: Arc<Gateway>,
    pass: Pass,
    outbox: Arc<Outbox>,
    /// Where the catalog puts changes. A token may allow a drive and not all that is in it, so with
    /// one they wait here to be checked. Without one, this is the outbox.
    tray: Arc<Outbox>,
    names: HashMap<RequestId, (RoomName, Option<Interest>)>,
    lapses: Inquiries<Refusal>,
}

impl Follows {
    pub(super) fn new(gateway: Arc<Gateway>, pass: Pass, outbox: Arc<Outbox>) -> Self {
        let tray = match pass.is_open() {
            true => Arc::clone(&outbox),
            false => Arc::new(Outbox::new(&gateway.config.limits)),
        };
        Self { gateway, pass, outbox, tray, names: HashMap::new(), lapses: Inquiries::new() }
    }

    pub(super) async fn add(
        &mut self,
        id: RequestId,
        agent: Option<Agent>,
        name: RoomName,
        term: Option<Term>,
    ) -> Result<Response, Refusal> {
        let limit = self.gateway.config.limits.rooms_per_connection;
        if self.names.len() >= limit {
            let detail =
                format!("this connection has {limit} subscriptions (limits.rooms_per_connection)");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        // A client does not subscribe again after an error, but it does after a reconnect.
        let grant = self.pass.grant(&name, Need::Read).await;
        let grant = grant.inspect_err(|why| _ = why.is_passing().then(|| self.restart(why)))?;

        let catalog = &self.gateway.router.catalog;
        let index = catalog.index();
        let permission = index.node(&name).map(|node| index.permission(node, agent)).transpose()?;
        let lapse = grant.map(|grant| {
            let (pass, name) = (self.pass.clone(), name.clone());
            self.lapses.ask(async move { pass.lapse(&name, Some(grant)).await })
        });
        self.names.insert(id, (name.clone(), lapse));
        let follower = Follower { outbox: Arc::clone(&self.tray), id, agent, term };
        catalog.followers.write().add(name, follower);
        Ok(Response::Following(permission.is_some()))
    }

    pub(super) fn remove(&mut self, id: RequestId) -> Response {
        if let Some((name, _)) = self.names.remove(&id) {
            self.gateway.router.catalog.followers.write().remove(&name, &self.tray, id);
        }
        Response::Done
    }

    /// Waits for changes that have yet to be checked. It may be cancelled.
    pub(super) async fn unchecked(&mut self) -> Vec<Event> {
        poll_fn(|task| {
            if self.pass.is_open() {
                return Poll::Pending;
            }
            while let Some(why) = self.lapses.poll(task) {
                self.restart(&why);
            }
            self.tray.register(task);
            let changes = self.take();
            if changes.is_empty() { Poll::Pending } else { Poll::Ready(changes) }
        })
        .await
    }

    /// The changes that have yet to be checked.
    pub(super) fn take(&mut self) -> Vec<Event> {
        if self.pass.is_open() {
            return Vec::new();
        }
        if let Some(close) = self.tray.closed() {
            self.outbox.close(close);
        }
        self.tray.take().collect()
    }

    /// Sends on the changes to rooms that the pass may read.
    pub(super) async fn relay(&mut self, changes: Vec<Event>) {
        for event in changes {
            match self.may_hear(&event).await {
                Ok(true) => self.outbox.send(event, Delivery::Push),
                Ok(false) => {}
                Err(why) => return self.restart(&why),
            }
        }
    }

    async fn may_hear(&mut self, event: &Event) -> Result<bool, Refusal> {
        let rooms = match event {
            Event::Change(_, _, change) => return self.pass.allows(&change.name, Need::Read).await,
            Event::BlobArrived(blob) => self.gateway.router.catalog.rooms_of(*blob).await,
            _ => unreachable!("the catalog tells followers nothing else"),
        };
        let readable = self.pass.reach(rooms.clone(), Need::Read).await?;
        Ok(rooms.iter().any(|room| readable.covers(room)))
    }

    /// A follow cannot be taken away by itself, and must not fall silent.
    fn restart(&self, why: &Refusal) {
        self.outbox.close(Close::new(Close::TRY_AGAIN, &why.detail));
    }
}

impl Drop for Follows {
    fn drop(&mut self) {
        let mut followers = self.gateway.router.catalog.followers.write();
        self.names.iter().for_each(|(&id, (name, _))| followers.remove(name, &self.tray, id));
    }
}
