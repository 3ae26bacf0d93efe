//! Typing in a room that translates between three CRDTs.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::sleep_until;

use super::edits::TYPING_PERIOD;
use crate::{
    Result,
    bench::{Bench, Bound, Plan},
    latency::Latencies,
    member::{Member, room_name},
    replica::Crdt,
    script::{self, EDIT_BYTES, Edit},
    server::{GATEWAY, Place, Server},
    table::{Figures, figures},
};

/// Automerge comes first, because its client makes the text.
const SIDES: [Crdt; 3] = [Crdt::Automerge, Crdt::Yjs, Crdt::Loro];

pub(super) async fn run(bench: &Bench<'_>) {
    let (history, turn) = (bench.scaled(20_000), bench.scaled(50));
    let title = format!("bridged: {turn} edits from each side, after {history} of history");
    let patience = Duration::from_secs(180);
    let plan = Plan { patience, is_bridged: true, ..Plan::new(title, &[GATEWAY]) };
    let table = bench.measure(plan, async |server| measure(server, history, turn).await).await;
    for side in SIDES {
        let p99 = table.median(GATEWAY, &column(side, "p99 ms"));
        bench.target(format!("bridged: p99 ms when {side:?} types"), p99, Bound::Under(10.0));
    }
}

fn column(side: Crdt, what: &str) -> String {
    format!("{side:?} types: {what}")
}

async fn measure(server: &Server, history: usize, turn: usize) -> Result<Figures> {
    let edits = script::wandering(history + SIDES.len() * turn);
    let room = room_name(Crdt::Automerge, 0)?;
    let mut members = Vec::new();
    for crdt in SIDES {
        members.push(Member::create(Place { crdt, ..server.place }, &room).await?);
    }
    // The writer is always the first of them.
    for share in edits[..history].chunks(history.div_ceil(SIDES.len())) {
        write_history(&mut members, share).await?;
        members.rotate_left(1);
    }

    let mut found = Figures::new();
    for turn in edits[history..].chunks(turn) {
        server.quiet().await?;
        let (cpu, mut delays) = (server.cpu()?, Latencies::default());
        for edit in turn {
            let next = Instant::now() + TYPING_PERIOD;
            delays.extend(type_one(&mut members, edit).await?);
            sleep_until(next.into()).await;
        }
        server.quiet().await?;
        let cpu = cpu.elapsed()?.as_secs_f64() * 1e6 / turn.len() as f64;
        let side = members[0].place.crdt;
        found.extend(figures([
            (&column(side, "p99 ms"), delays.millis(99)),
            (&column(side, "p50 ms"), delays.millis(50)),
            (&column(side, "CPU µs/edit"), cpu),
        ]));
        members.rotate_left(1);
    }
    let text = script::outcome(&edits);
    members.iter().try_for_each(|member| member.replica.expect(&text))?;
    Ok(found)
}

async fn write_history(members: &mut [Member], edits: &[Edit]) -> Result {
    let (writer, readers) = members.split_first_mut().expect("there are three");
    if writer.place.crdt == Crdt::Automerge {
        // A message for each change would take its client minutes.
        edits.iter().try_for_each(|edit| writer.replica.edit(edit).map(drop))?;
    } else {
        edits.iter().try_for_each(|edit| writer.edit(edit))?;
    }
    writer.settle().await?;
    for reader in readers {
        reader.reach(writer.replica.length()).await?;
    }
    Ok(())
}

/// Returns the delay to each reader. None applies the edit until all have heard it, so that
/// Automerge's slow import is not counted against the other.
async fn type_one(members: &mut [Member], edit: &Edit) -> Result<Vec<Duration>> {
    let (writer, readers) = members.split_first_mut().expect("there are three");
    writer.edit(edit)?;
    let (sent, length) = (Instant::now(), writer.replica.length());
    writer.flush().await?;
    let heard = readers.iter_mut().map(async |reader| -> Result<Duration> {
        while reader.edits_heard < length / EDIT_BYTES {
            reader.hear().await?;
        }
        Ok(reader.heard_at - sent)
    });
    let delays = try_join_all(heard).await?;
    for reader in readers {
        reader.reach(length).await?;
    }
    writer.await_answers().await?;
    Ok(delays)
}
