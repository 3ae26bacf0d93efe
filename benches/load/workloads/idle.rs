//! The memory that a quiet connection takes.

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinSet;

use crate::{
    Result,
    bench::{Bench, Bound, Plan},
    member::Room,
    relay::OPENING,
    server::{
        AUTOMERGE, AUTOMERGE_REPO, FLOOR, LORO, SIMPLE_SERVER, Server, Y_SWEET, Y_WEBSOCKET, YJS,
    },
    table::{Figures, figures},
};

pub(super) const EACH: &str = "KB/connection";
pub(super) const HELD: &str = "Connections";

pub(super) async fn run(bench: &Bench<'_>) {
    let rooms = bench.scaled(1000);
    let title = format!("idle: {} connections in {rooms} rooms", 2 * rooms);
    let entrants =
        [YJS, LORO, AUTOMERGE, Y_SWEET, Y_WEBSOCKET, SIMPLE_SERVER, AUTOMERGE_REPO, FLOOR];
    let plan = Plan { ratios: Some((Y_SWEET, &[EACH])), ..Plan::new(title, &entrants) };
    let table = bench.measure(plan, async |server| hold(server, rooms).await).await;

    let ratio = table.ratio(YJS, Y_SWEET, EACH);
    bench.target(format!("idle: {YJS}, memory ÷ y-sweet's"), ratio, Bound::AtMost(0.8));
    for ours in [LORO, AUTOMERGE] {
        bench.target(format!("idle: {ours}, {EACH}"), table.median(ours, EACH), Bound::Under(25.0));
    }
}

/// Opens rooms of two, and finds how much the server has grown.
pub(super) async fn hold(server: &Server, rooms: usize) -> Result<Figures> {
    // What a server needs only once is not the cost of a connection.
    let _first = Room::open(server.place, 0, 1).await?;
    server.quiet().await?;
    let before = server.resident_kib()?;

    let mut members = JoinSet::new();
    let opening = stream::iter(1..=rooms).map(|number| Room::open(server.place, number, 1));
    let mut opening = opening.buffer_unordered(OPENING);
    while let Some(Room { writer, readers }) = opening.try_next().await? {
        for member in readers.into_iter().chain([writer]) {
            members.spawn(member.stay());
        }
    }
    server.quiet().await?;
    let after = server.resident_kib()?;
    if let Some(lost) = members.try_join_next() {
        lost??;
    }
    let held = members.len() as f64;
    let each = (after - before) * 1.024 / held;
    Ok(figures([(EACH, each), ("Resident MiB", after / 1024.0), (HELD, held)]))
}
