//! An edit early and late in a long history, and the first join after a restart.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::sleep_until;

use crate::{
    Result,
    bench::{Bench, Bound, Plan},
    member::{Member, room_name},
    replica::{Crdt, Replica},
    script::{self, Edit},
    server::{AUTOMERGE, Kind, LORO, Server, YJS},
    table::{Figures, figures},
};

const RATIO: &str = "End ÷ start";
const CRDTS: [Crdt; 3] = [Crdt::Yjs, Crdt::Loro, Crdt::Automerge];

/// The history in front of the early edits.
const OPENING: usize = 1000;

/// The edits of one passage. Automerge's are fewer, since they are slower.
const PASSAGE: usize = 105;

/// The first edits after a load pay for what the load put off, and are not timed.
const WARM_UP: usize = 5;

/// A stretch of the trace, and all that came before it.
struct Passage<'a> {
    history: Bytes,
    edits: &'a [Edit],
    outcome: &'a str,
}

pub(super) async fn run(bench: &Bench<'_>) -> Result {
    let entrants = [YJS, LORO, AUTOMERGE];
    let mut table = None;
    match &bench.trace {
        None => println!("\n### long\n\nNot run: it needs `--trace FILE`."),
        Some(_) if !bench.includes(Kind::Gateway) => {}
        Some(trace) => {
            let edits = &trace.edits[..bench.scaled(trace.edits.len())];
            if edits.len() < OPENING + 2 * PASSAGE {
                return Err(format!("{} edits of the trace are too few", edits.len()).into());
            }
            eprintln!("long: replaying {} edits in each library", edits.len());
            let ends = [OPENING + PASSAGE, edits.len()];
            let outcomes = ends.map(|end| script::outcome(&edits[..end]));
            let passages = CRDTS.map(|crdt| passages(crdt, edits, ends, &outcomes));
            let passages = passages.into_iter().collect::<Result<Vec<_>>>()?;

            let title = format!("long: one edit at a time, after {OPENING} and {}", edits.len());
            let plan = Plan { patience: Duration::from_secs(180), ..Plan::new(title, &entrants) };
            let work = async |server: &mut Server| {
                measure(server, &passages[server.place.crdt as usize]).await
            };
            table = Some(bench.measure(plan, work).await);
        }
    }
    for ours in entrants {
        let ratio = table.as_ref().and_then(|table| table.median(ours, RATIO));
        bench.target(format!("long: {ours}, CPU at the end ÷ start"), ratio, Bound::AtMost(3.0));
    }
    Ok(())
}

/// How many edits are relayed, and how far apart. The pace is the same at both ends, because it
/// decides how many share a commit. A late edit takes an Automerge reader most of its period.
fn pace(crdt: Crdt) -> (usize, Duration) {
    match crdt {
        Crdt::Automerge => (WARM_UP + 25, Duration::from_millis(100)),
        Crdt::Yjs | Crdt::Loro => (PASSAGE, Duration::from_millis(10)),
    }
}

fn passages<'a>(
    crdt: Crdt,
    edits: &'a [Edit],
    ends: [usize; 2],
    outcomes: &'a [String; 2],
) -> Result<Vec<Passage<'a>>> {
    let (mut author, mut done) = (Replica::new(crdt)?, 0);
    let passage = |(end, outcome): (usize, &'a String)| {
        let start = end - pace(crdt).0;
        edits[done..start].iter().try_for_each(|edit| author.edit(edit).map(drop))?;
        done = start;
        Ok(Passage { history: author.save()?, edits: &edits[start..end], outcome })
    };
    ends.into_iter().zip(outcomes).map(passage).collect()
}

async fn measure(server: &mut Server, passages: &[Passage<'_>]) -> Result<Figures> {
    let [early_room, late_room] = [0, 1].map(|number| room_name(server.place.crdt, number));
    let (late_room, late) = (late_room?, &passages[1]);
    let at_start = relay(server, &early_room?, &passages[0]).await?;
    let at_end = relay(server, &late_room, late).await?;

    server.restart().await?;
    let start = Instant::now();
    let mut reader = Member::join(server.place, &late_room).await?;
    let cold_join = reader.heard_at - start;
    reader.catch_up()?;
    reader.replica.expect(late.outcome)?;
    Ok(figures([
        (RATIO, at_end / at_start),
        ("CPU µs/edit, start", at_start),
        ("CPU µs/edit, end", at_end),
        ("Cold join ms", cold_join.as_secs_f64() * 1e3),
        ("Resident MiB", server.resident_kib()? / 1024.0),
    ]))
}

/// Uploads the history in bulk, and returns the CPU for each later edit in microseconds.
async fn relay(server: &Server, room: &str, passage: &Passage<'_>) -> Result<f64> {
    let mut replica = Replica::empty(server.place.crdt);
    replica.load(&passage.history)?;
    let mut writer = Member::open(server.place, room, replica).await?;
    writer.publish(passage.history.clone());
    writer.settle().await?;
    let mut reader = Member::join(server.place, room).await?;
    reader.reach(writer.replica.length()).await?;

    let mut type_out = async |edits: &[Edit]| -> Result {
        for edit in edits {
            let next = Instant::now() + pace(server.place.crdt).1;
            writer.edit(edit)?;
            writer.await_answers().await?;
            reader.hear().await?;
            reader.reach(writer.replica.length()).await?;
            sleep_until(next.into()).await;
        }
        server.quiet().await
    };
    let (warm_up, timed) = passage.edits.split_at(WARM_UP);
    type_out(warm_up).await?;
    let cpu = server.cpu()?;
    type_out(timed).await?;
    let cpu = cpu.elapsed()?;
    reader.replica.expect(passage.outcome)?;
    Ok(cpu.as_secs_f64() * 1e6 / timed.len() as f64)
}
