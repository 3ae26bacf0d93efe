//! One peer's connection: any front-end on any transport.

mod credit;
mod driver;
mod errand;
mod follower;
mod inquiries;
mod outbox;
mod peer;
mod registry;
mod seats;

use std::{future::poll_fn, sync::Arc, task::Poll, time::Instant};

use syncmux_bus::{Close, Context, Frame, FrontEnd};
use tokio::time::timeout;

use crate::{
    auth::{Need, Pass},
    front_ends::{self, Target},
    gateway::{Gateway, stopping},
    metrics::Metered,
    route::{self, Greeting},
    transport::{Ended, Link},
};
pub(crate) use credit::{Account, Credit};
use driver::Driver;
pub(crate) use errand::run_errand;
pub(crate) use follower::{Follower, News};
pub(crate) use inquiries::{Inquiries, Interest};
pub(crate) use outbox::{Delivery, Outbox, Slot, size_of_notice};
pub(crate) use peer::{Caller, Peer, Transport};
pub(crate) use registry::Registry;
pub(crate) use seats::Seats;

/// Serves a link until either side ends it.
pub(crate) async fn serve(gateway: Arc<Gateway>, target: Target, caller: Caller, link: impl Link) {
    let mut link = Metered::new(link);
    let mut cx = Context::new(Instant::now());
    let close = converse(&gateway, target, caller, &mut link, &mut cx).await;
    tracing::debug!(?close, "connection ended");

    // Boxed, so that a connection does not carry this state for all of its life.
    let farewell = Box::pin(link.close(cx.frames, close));
    if timeout(gateway.config.limits.silence_time, farewell).await.is_err() {
        tracing::debug!("the peer did not take its last frames");
    }
}

async fn converse(
    gateway: &Arc<Gateway>,
    target: Target,
    caller: Caller,
    link: &mut Metered<impl Link>,
    cx: &mut Context,
) -> Option<Close> {
    let outbox = Arc::new(Outbox::new(&gateway.config.limits));
    let _registration = gateway.connections.register(&outbox);
    let (front_end, first) = match target.front_end {
        Some(front_end) => (front_end, None),
        None => match Box::pin(recognise(gateway, link, &outbox)).await {
            Ok((front_end, first)) => (front_end, Some(first)),
            Err(Ended(close)) => return close,
        },
    };

    let pass = gateway.authority.pass(&caller, &gateway.config);
    let Caller { transport, address, .. } = caller;
    outbox.introduce(Peer { protocol: front_end.name(), transport, address });
    link.introduce(front_end.name(), transport);
    let greeting = Greeting::of(&caller);
    if let Some(greeting) = &greeting
        && let Err(close) = Box::pin(greet(gateway, greeting, &pass)).await
    {
        return Some(close);
    }
    let relay = greeting.map(|greeting| Arc::new(greeting.relay()));
    driver::set_clocks(cx);
    let mut session = {
        let mut opening = gateway.opening(target.room);
        opening.datagram_size = link.datagram_size();
        opening.subprotocol = target.subprotocol;
        opening.is_relay = relay.is_some();
        front_end.open(&opening, cx)
    };
    if let Some(first) = first {
        session.handle_frame(first, cx);
    }
    let seats = Seats::new(Arc::clone(gateway), front_end.name(), Arc::clone(&outbox), pass)
        .for_relay(relay);
    Driver { link, session, cx, seats, outbox, answers: 0, is_flushed: false }.run().await
}

/// Gets a bridged room ready for an edge, and turns away one that would translate it too.
async fn greet(gateway: &Gateway, greeting: &Greeting, pass: &Pass) -> Result<(), Close> {
    if gateway.config.bridge(&greeting.room).is_none() {
        return Ok(());
    }
    match pass.grant(&greeting.room, Need::Read).await {
        Ok(_) => gateway.router.give_aliases(&greeting.room).await,
        Err(why) if why.is_passing() => return Err(Close::new(Close::TRY_AGAIN, why.detail)),
        // Its join is refused in the protocol's own way.
        Err(_) => return Ok(()),
    }
    match greeting.would_translate {
        true => Err(Close::new(route::TRANSLATES, Greeting::TAKEN)),
        false => Ok(()),
    }
}

/// Tells the protocol of a connection to `/` by its first frame.
async fn recognise(
    gateway: &Gateway,
    link: &mut impl Link,
    outbox: &Outbox,
) -> Result<(&'static dyn FrontEnd, Frame), Ended> {
    let first = poll_fn(|task| {
        outbox.register(task);
        match outbox.closed() {
            Some(close) => Poll::Ready(Err(Ended(Some(close)))),
            None if outbox.is_dismissed() => Poll::Ready(Err(Ended(Some(stopping())))),
            None => link.poll_recv(task),
        }
    });
    let late = |_| Ended::with(Close::GOING_AWAY, "no first frame within limits.handshake_time");
    let first = timeout(gateway.config.limits.handshake_time, first).await.map_err(late)??;
    match front_ends::recognise(&first) {
        Some(front_end) => Ok((front_end, first)),
        None => {
            Err(Ended::with(Close::PROTOCOL_ERROR, "the first frame is of no protocol served at /"))
        }
    }
}
