//! One room's latency while another gives the server trouble.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::{task, time::interval};

use crate::{
    Result,
    bench::{Bench, Bound, Plan},
    latency::Latencies,
    member::{Member, Room},
    one_thread,
    replica::Replica,
    script::{self, EDIT_BYTES, Edit, Random},
    server::{LORO, Server, YJS},
    table::{Figures, figures},
};

const TROUBLES: [&str; 3] = ["Upload", "Cold load", "Stalled reader"];

/// The large document is made of pastes of this size.
const PASTE_BYTES: usize = 62_500;

/// Often enough that a load of a fraction of a second has many edits beside it.
const PROBE_PERIOD: Duration = Duration::from_millis(2);

/// The pastes in front of the stalled reader come at 25 MB a second.
const PASTE_PERIOD: Duration = Duration::from_micros(2500);

pub(super) async fn run(bench: &Bench<'_>) {
    let pastes = bench.scaled(800);
    let megabytes = pastes * PASTE_BYTES / 1_000_000;
    let title = format!("isolation: another room's latency beside {megabytes} MB of text");
    let plan = Plan { patience: Duration::from_secs(120), ..Plan::new(title, &[YJS, LORO]) };
    let table = bench.measure(plan, async |server| measure(server, pastes).await).await;
    for ours in [YJS, LORO] {
        for trouble in TROUBLES {
            let name = format!("{trouble}: p99 ms");
            let p99 = table.median(ours, &name);
            bench.target(format!("isolation: {ours}, {name}"), p99, Bound::Under(10.0));
        }
    }
}

async fn measure(server: &mut Server, pastes: usize) -> Result<Figures> {
    // Random letters, so that the store cannot shrink them.
    let mut random = Random::new();
    let mut paste =
        || (0..PASTE_BYTES).map(|_| char::from(b'a' + random.below(26) as u8)).collect();
    let edits: Vec<_> = (0..pastes).map(|_| Edit(0, 0, paste())).collect();
    let text: String = edits.iter().rev().map(|edit| edit.2.as_str()).collect();
    let mut author = Replica::new(server.place.crdt)?;
    let updates = edits.iter().map(|edit| author.edit(edit)).collect::<Result<Vec<Bytes>>>()?;
    let whole = author.save()?;
    let mut found = Figures::new();

    let place = server.place;
    let upload = async move {
        let mut writer = Member::open(place, "large", author).await?;
        writer.publish(whole);
        writer.settle().await?;
        Ok(writer.replica)
    };
    let author = probe(server, 0, &mut found, upload).await?;

    server.restart().await?;
    let place = server.place;
    let mut reader = probe(server, 1, &mut found, Member::join(place, "large")).await?;
    reader.catch_up()?;
    reader.replica.expect(&text)?;
    drop(reader);

    let stall = async move {
        let _stalled = Member::join(place, "stalled").await?;
        let mut writer = Member::open(place, "stalled", author).await?;
        let mut pace = interval(PASTE_PERIOD);
        for update in updates {
            pace.tick().await;
            writer.publish(update);
            writer.flush().await?;
        }
        writer.settle().await?;
        Ok(writer.replica)
    };
    probe(server, 2, &mut found, stall).await?;
    Ok(found)
}

/// Types in a room of its own for as long as the trouble lasts.
async fn probe<T: Send + 'static>(
    server: &Server,
    number: usize,
    found: &mut Figures,
    trouble: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let Room { mut writer, mut readers } = Room::open(server.place, number, 1).await?;
    let reader = &mut readers[0];
    server.quiet().await?;

    // On another thread, or the generator's own copying would pass for the server's delay.
    let mut trouble = task::spawn_blocking(|| one_thread()?.block_on(trouble));
    let (start, mut pace) = (Instant::now(), interval(PROBE_PERIOD));
    let (mut sent, mut heard, mut ended) = (Vec::new(), Vec::new(), None);
    while ended.is_none() || heard.len() < sent.len().max(1) {
        tokio::select! {
            outcome = &mut trouble, if ended.is_none() => ended = Some((outcome??, start.elapsed())),
            _ = pace.tick(), if ended.is_none() || sent.is_empty() => {
                writer.edit(&script::appended(sent.len() + 1))?;
                sent.push(Instant::now());
                writer.flush().await?;
            }
            outcome = writer.hear() => outcome?,
            outcome = reader.hear() => {
                outcome?;
                heard.resize(reader.edits_heard - 1, reader.heard_at);
            }
        }
    }
    reader.reach((sent.len() + 1) * EDIT_BYTES).await?;
    reader.replica.expect(&(0..=sent.len()).map(script::stamp).collect::<String>())?;

    let (outcome, time) = ended.expect("the loop waits for it");
    let mut delays = Latencies::default();
    delays.extend(heard.iter().zip(&sent).map(|(heard, sent)| *heard - *sent));
    let name = TROUBLES[number];
    found.extend(figures([
        (&format!("{name}: p99 ms"), delays.millis(99)),
        (&format!("{name}: worst ms"), delays.millis(100)),
        (&format!("{name}: lasted s"), time.as_secs_f64()),
    ]));
    Ok(outcome)
}
