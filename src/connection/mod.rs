//! One peer's connection: any front-end on any transport.

mod bell;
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

use syncmux_bus::{Close, Context, Frame, FrontEnd, Session};
use tokio::time::timeout;

use crate::{
    auth::{Need, Pass},
    convoy,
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
pub(crate) use outbox::{Delivery, Forwarded, Outbox, Slot, size_of_notice};
pub(crate) use peer::{Caller, Peer, Transport};
pub(crate) use registry::Registry;
pub(crate) use seats::Seats;

/// Serves a link until either side ends it.
///
/// It is no `async fn`, and its start and its end are boxed, so that an idle connection carries
/// neither a second copy of its arguments nor the state of those steps.
pub(crate) fn serve(
    gateway: Arc<Gateway>,
    target: Target,
    caller: Caller,
    link: impl Link + 'static,
) -> impl Future<Output = ()> {
    let (mut link, request) = (Box::new(Metered::new(link)), Box::new((target, caller)));
    convoy::enlist(async move {
        let mut cx = Context::new(Instant::now());
        let outbox = Arc::new(Outbox::new(&gateway.config.limits));
        let registration = gateway.connections.register(&outbox);
        let opened = Box::pin(open(&gateway, *request, &mut link, &mut cx, &outbox)).await;
        let close = match opened {
            Ok(opened) => Driver::new(&mut *link, opened, &mut cx, outbox).run().await,
            Err(Ended(close)) => close,
        };
        drop(registration);
        tracing::debug!(?close, "connection ended");

        let time = gateway.config.limits.silence_time;
        if Box::pin(timeout(time, link.close(cx.frames, close))).await.is_err() {
            tracing::debug!("the peer did not take its last frames");
        }
    })
}

/// The request ends here: its headers hold on to the whole buffer that they were read into.
async fn open(
    gateway: &Arc<Gateway>,
    (target, caller): (Target, Caller),
    link: &mut Metered<impl Link>,
    cx: &mut Context,
    outbox: &Arc<Outbox>,
) -> Result<(Box<dyn Session>, Box<Seats>), Ended> {
    let (front_end, first) = match target.front_end {
        Some(front_end) => (front_end, None),
        None => recognise(gateway, link, outbox).await.map(|(end, first)| (end, Some(first)))?,
    };

    let pass = gateway.authority.pass(&caller, &gateway.config);
    let Caller { transport, address, .. } = caller;
    outbox.introduce(Peer { protocol: front_end.name(), transport, address });
    link.introduce(front_end.name(), transport);
    let greeting = Greeting::of(&caller);
    if let Some(greeting) = &greeting {
        greet(gateway, greeting, &pass).await.map_err(|close| Ended(Some(close)))?;
    }
    let relay = greeting.map(|greeting| Arc::new(greeting.relay()));
    driver::set_clocks(cx);
    let mut opening = gateway.opening(target.room);
    opening.datagram_size = link.datagram_size();
    opening.subprotocol = target.subprotocol;
    opening.is_relay = relay.is_some();
    let mut session = front_end.open(&opening, cx);
    if let Some(first) = first {
        session.handle_frame(first, cx);
    }
    let seats = Seats::new(Arc::clone(gateway), front_end.name(), Arc::clone(outbox), pass);
    Ok((session, Box::new(seats.for_relay(relay))))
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
