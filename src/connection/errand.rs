//! Asks one thing of a room without taking a seat in it.

use std::{future::poll_fn, sync::Arc, task::Poll};

use bytes::Bytes;
use syncmux_bus::{Agent, Cause, Event, Notice, Refusal, RoomName, Seat};

use super::{Outbox, credit::Account};
use crate::{
    gateway::Gateway,
    room::{Address, Errand, Letter, Request},
};

/// Returns the parts of the answer, or none once a change is on disk.
pub(crate) async fn run_errand(
    gateway: &Gateway,
    room: RoomName,
    agent: Option<Agent>,
    errand: Errand,
) -> Result<Vec<Bytes>, Refusal> {
    let outbox = Arc::new(Outbox::new(&gateway.config.limits));
    let credit = Account::new(Arc::clone(&outbox)).charge_bytes(0);
    let from = Address::new(Seat(0), Arc::clone(&outbox));
    gateway
        .router
        .deliver(room, Letter { from, request: Request::Errand(agent, Box::new(errand)), credit });

    poll_fn(|task| {
        outbox.register(task);
        Poll::Ready(match (outbox.take().next(), outbox.closed()) {
            (Some(Event::Notice(_, Notice::Synced(synced))), _) => Ok(synced.updates),
            (Some(Event::Notice(_, Notice::Receipt(_))), _) => Ok(Vec::new()),
            (Some(Event::Notice(_, Notice::Rejected(_, refusal))), _) => Err(refusal),
            (_, Some(close)) => Err(Refusal::new(Cause::Unavailable, close.reason)),
            _ => return Poll::Pending,
        })
    })
    .await
}
