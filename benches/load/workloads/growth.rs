//! Whether costs stay in proportion as the work grows.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep_until;

use super::{
    edits::{TYPING_PERIOD, bursting, typing_in},
    idle::{self, EACH, HELD},
};
use crate::{
    Result,
    bench::{Bench, Bound, Plan},
    member::{Member, Room, room_name},
    relay::{CPU, OPENING, PEAK, Relay},
    script::{self, EDIT_BYTES},
    server::{Entrant, LORO, Server, YJS},
    table::{Figures, Table, figures},
};

const RATIO: &str = "Ratio";
const LATE_GROWTH: &str = "End ÷ 70%";

/// The gateway keeps a room for 60 s after it is left, so no plateau can show before that. At this
/// pace 100,000 rooms take twice as long.
const CHURN_PERIOD: Duration = Duration::from_micros(1200);

pub(super) async fn tenfold(bench: &Bench<'_>) {
    // Both make 1,000 edits a second, since a busier server would gain by batching.
    let few = typing_in(bench.scaled(100), 30);
    let many = Relay { period: TYPING_PERIOD * 10, ..typing_in(10 * few.rooms, 3) };
    let title = format!("growth in rooms: typing in {} and in {}", few.rooms, many.rooms);
    compare(bench, title, &[YJS, LORO], CPU, async |server, is_large| {
        if is_large { many } else { few }.run(server).await
    })
    .await;

    let edits = bench.scaled(5000);
    let title = format!("growth in edits: bursts of {edits} and {} to 10 readers", 10 * edits);
    compare(bench, title, &[YJS, LORO], CPU, async |server, is_large| {
        bursting(10, if is_large { 10 * edits } else { edits }).run(server).await
    })
    .await;

    let rooms = bench.scaled(750);
    let title = format!("growth in connections: {} and {} idle ones", 2 * rooms, 20 * rooms);
    let table = compare(bench, title, &[YJS], EACH, async |server, is_large| {
        idle::hold(server, if is_large { 10 * rooms } else { rooms }).await
    })
    .await;
    bench.target("growth: connections held", table.median(YJS, HELD), Bound::AtLeast(15_000.0));
}

pub(super) async fn churn(bench: &Bench<'_>) {
    let rooms = bench.scaled(100_000);
    let title = format!("churn: resident MiB while {rooms} rooms are opened, written and left");
    let patience = Duration::from_secs(600);
    let plan = Plan { patience, is_single: true, ..Plan::new(title, &[YJS]) };
    let table = bench.measure(plan, async |server| visit(server, rooms).await).await;
    let growth = table.median(YJS, LATE_GROWTH);
    bench.target("churn: memory at the end ÷ at 70% of the rooms", growth, Bound::AtMost(1.1));
}

/// Does the small work and then the large, each on a new server, and compares their main figures.
async fn compare(
    bench: &Bench<'_>,
    title: String,
    entrants: &[Entrant],
    cost: &str,
    work: impl AsyncFn(&Server, bool) -> Result<Figures>,
) -> Table {
    let name = title.split(':').next().unwrap_or_default().to_owned();
    let both = async |server: &mut Server| {
        let small = work(server, false).await?;
        server.renew().await?;
        let large = work(server, true).await?;
        let (before, after) = (small[0].1, large[0].1);
        let mut found = figures([
            (RATIO, after / before),
            (&format!("{cost}, 1×"), before),
            (&format!("{cost}, 10×"), after),
        ]);
        found.extend(large.into_iter().filter(|(name, _)| name == HELD || name == PEAK));
        Ok(found)
    };
    let table = bench.measure(Plan::new(title, entrants), both).await;
    for &ours in entrants {
        let what = format!("{name}: {ours}, {cost} at 10× ÷ at 1×");
        bench.target(what, table.median(ours, RATIO), Bound::AtMost(1.5));
    }
    table
}

async fn visit(server: &Server, rooms: usize) -> Result<Figures> {
    let (place, start) = (server.place, Instant::now());
    let visits = stream::iter(0..rooms).map(|number| async move {
        sleep_until((start + CHURN_PERIOD * u32::try_from(number)?).into()).await;
        Room::open(place, number, 0).await.map(|_| number + 1)
    });
    let (mut visits, mut samples) = (visits.buffered(OPENING), Figures::new());
    while let Some(visited) = visits.try_next().await? {
        if visited % (rooms / 10) == 0 {
            let resident = server.resident_kib()? / 1024.0;
            eprintln!("churn: {resident:.0} MiB after {visited} rooms");
            samples.push((format!("After {visited}"), resident));
        }
    }
    let seconds = start.elapsed().as_secs_f64();
    for number in (0..rooms).step_by(100) {
        let mut reader = Member::join(place, &room_name(place.crdt, number)?).await?;
        reader.reach(EDIT_BYTES).await?;
        reader.replica.expect(&script::stamp(0))?;
    }
    let mut found = figures([(LATE_GROWTH, samples[9].1 / samples[6].1), ("Seconds", seconds)]);
    found.append(&mut samples);
    Ok(found)
}
