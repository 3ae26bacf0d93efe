//! How the gateway stops without losing what it owes.

use std::time::Duration;

use futures_util::{Stream, StreamExt};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::gateway::{Gateway, stopping};

/// How long connections get to take their receipts, and then their close. HTTP requests get both.
/// Rooms are waited for in full.
const RECEIPT_TIME: Duration = Duration::from_secs(2);
const FAREWELL_TIME: Duration = Duration::from_secs(1);

/// Waits for a request to stop, and then for `drain_time`, during which the ports must be served.
/// A second request cuts that short.
pub(crate) async fn notice(gateway: &Gateway, requests: &mut (impl Stream<Item = ()> + Unpin)) {
    requests.next().await;
    gateway.draining.cancel();
    let time = gateway.config.drain_time;
    if time.is_zero() {
        return;
    }
    tracing::info!(?time, "draining");
    tokio::select! {
        () = thin_out(gateway, time / 2) => {}
        _ = requests.next() => {}
    }
}

/// Closes every connection, and returns once all that they sent is on disk. Peers are waited for
/// no longer once there is another request.
pub(crate) async fn stop(gateway: &Gateway, mut requests: impl Stream<Item = ()> + Unpin) {
    tracing::info!("stopping");
    gateway.stopping.cancel();
    gateway.connections.turn_away(stopping()).iter().for_each(|outbox| outbox.dismiss());
    gateway.tasks.close();
    let farewells = async {
        let _either_way = timeout(RECEIPT_TIME, gateway.tasks.wait()).await;
        gateway.connections.close_all(&stopping());
        let _either_way = timeout(FAREWELL_TIME, gateway.tasks.wait()).await;
    };
    let unless_hurried = async {
        tokio::select! {
            () = farewells => {}
            _ = requests.next() => gateway.connections.close_all(&stopping()),
        }
    };
    tokio::join!(unless_hurried, gateway.router.stop());
    // A connection's last turn may have started a room.
    gateway.router.stop().await;
}

/// Gives a balancer `half` to notice, and spreads the closes over as long again, so that the
/// clients do not all come back at once.
async fn thin_out(gateway: &Gateway, half: Duration) {
    sleep(half).await;
    let (start, open) = (Instant::now(), gateway.connections.turn_away(stopping()));
    let count = open.len() as f64;
    for (index, outbox) in open.into_iter().enumerate() {
        let due = start + half.mul_f64(index as f64 / count);
        if due > Instant::now() {
            sleep_until(due).await;
        }
        outbox.dismiss();
    }
}
