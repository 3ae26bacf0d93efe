//! The largest room in which everyone's state reaches everyone else in time.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use syncmux_bus::{Action, Channel, Notice, Presence, PresenceKind, wire::Writer};
use tokio::{task::JoinSet, time::sleep_until};

use super::silt;
use crate::{
    Result,
    bench::{Bench, Bound, Plan},
    latency::Latencies,
    link::Link,
    relay::OPENING,
    script,
    server::{GATEWAY, Server},
    table::{Figures, figures},
    usage,
};

const LARGEST: &str = "Largest room";
const SIZES: [usize; 8] = [200, 140, 100, 70, 50, 35, 20, 10];
const FRESH_MS: f64 = 100.0;

/// The states of this stretch are judged. The time before it lets congestion windows open.
const TIMED: std::ops::Range<Duration> = Duration::from_millis(500)..Duration::from_millis(2000);

/// Members go on after it, so that a lost state is replaced and a late one is seen to be late.
const END: Duration = Duration::from_millis(2300);

/// A stamp is this many times its member's number, plus the count of its earlier states.
const STATES: usize = 1000;

/// A generator that is busier than this cannot be sure to have read states as they came.
const SATURATED_PERCENT: f64 = 90.0;

#[derive(Clone, Copy)]
enum Lane {
    Silt,
    Awareness,
}

enum Peer {
    Silt(silt::Peer),
    Awareness(Box<Link>),
}

/// When each member posts each state.
#[derive(Clone, Copy)]
struct Schedule {
    start: Instant,
    period: Duration,
    members: usize,
}

pub(super) async fn run(bench: &Bench<'_>) {
    for (lane, name, pace) in [
        (Lane::Silt, "Silt presence", "on raw QUIC at 20 Hz"),
        (Lane::Awareness, "Yjs presence", "twice a second"),
    ] {
        let title = format!("{name}: every member moves {pace}");
        let plan = Plan { patience: Duration::from_secs(180), ..Plan::new(title, &[GATEWAY]) };
        let sizes = SIZES.map(|size| bench.scaled(size).max(2));
        let table = bench.measure(plan, async |server| step_down(server, lane, &sizes).await).await;
        let mut what = format!("{name}: the largest room with a p99 age under {FRESH_MS} ms");
        if table.median(GATEWAY, "Next larger: generator busy %") > Some(SATURATED_PERCENT) {
            println!("\nThe generator was saturated in the next larger room, so it is a limit.");
            what += " (limited by the generator)";
        }
        bench.target(what, table.median(GATEWAY, LARGEST), Bound::AtLeast(200.0));
    }
}

async fn step_down(server: &mut Server, lane: Lane, sizes: &[usize]) -> Result<Figures> {
    let mut larger = Figures::new();
    for &size in sizes {
        let found = measure(server, lane, size).await?;
        let p99 = found[0].1;
        eprintln!("presence: p99 age {p99:.1} ms in a room of {size}");
        if p99 < FRESH_MS {
            return Ok([figures([(LARGEST, size as f64)]), found, larger].concat());
        }
        let found = figures([("members", size as f64)]).into_iter().chain(found);
        larger = found.map(|(name, figure)| (format!("Next larger: {name}"), figure)).collect();
        server.renew().await?;
    }
    Ok([figures([(LARGEST, 0.0)]), larger].concat())
}

async fn measure(server: &Server, lane: Lane, members: usize) -> Result<Figures> {
    let quic = silt::config(server)?;
    let joins = stream::iter(0..members).map(async |number| -> Result<Peer> {
        Ok(match lane {
            Lane::Silt => Peer::Silt(silt::Peer::join(server, &quic, number).await?),
            Lane::Awareness => {
                let channel = Channel::Presence(PresenceKind::Awareness);
                Peer::Awareness(Box::new(Link::open(server.place, "room", channel).await?))
            }
        })
    });
    let peers: Vec<_> = joins.buffered(OPENING).try_collect().await?;
    server.quiet().await?;

    let period = Duration::from_millis(match lane {
        Lane::Silt => 50,
        Lane::Awareness => 500,
    });
    let (cpu, busy, start) = (server.cpu()?, usage::busy_time()?, Instant::now());
    let schedule = Schedule { start, period, members };
    let moves = peers.into_iter().enumerate().map(|(number, peer)| schedule.play(peer, number));
    let mut tasks: JoinSet<_> = moves.collect();
    // A peer that left would make work for the server while others are still timed.
    let (mut ages, mut peers) = (Latencies::default(), Vec::new());
    while let Some(outcome) = tasks.join_next().await {
        let (peer, seen) = outcome??;
        peers.push(peer);
        ages.append(seen);
    }
    let percent = |time: Duration| 100.0 * time.div_duration_f64(start.elapsed());
    let (cpu, busy) = (percent(cpu.elapsed()?), percent(usage::busy_time()? - busy));
    Ok(figures([
        ("p99 age ms", ages.millis(99)),
        ("p50 age ms", ages.millis(50)),
        ("server CPU %", cpu),
        ("generator busy %", busy),
    ]))
}

impl Schedule {
    /// Posts one member's states. Returns, for each timed state of each other member, how long
    /// after it was due this one had it or a later one.
    async fn play(self, mut peer: Peer, own: usize) -> Result<(Peer, Latencies)> {
        let (mut ages, mut heard) = (Latencies::default(), vec![0; self.members]);
        let mut note = |member: usize, count: usize| {
            let Some(heard) = heard.get_mut(member).filter(|_| member != own) else { return };
            let due = (*heard..count).map(|state| self.due(member, state));
            let now = self.start.elapsed();
            ages.extend(due.filter(|due| TIMED.contains(due)).map(|due| now.saturating_sub(due)));
            *heard = count.max(*heard);
        };
        for state in 0.. {
            let due = self.due(own, state).min(END);
            let mut timer = pin!(sleep_until((self.start + due).into()));
            loop {
                tokio::select! {
                    biased;
                    () = &mut timer => break,
                    payload = peer.next() => {
                        script::stamps(&payload?).for_each(|it| note(it / STATES, it % STATES + 1));
                    }
                }
            }
            if due == END {
                break;
            }
            peer.post(own, state)?;
        }
        // What has not come is at least this late.
        (0..self.members)
            .for_each(|member| note(member, END.div_duration_f64(self.period) as usize));
        Ok((peer, ages))
    }

    fn due(self, member: usize, state: usize) -> Duration {
        self.period.mul_f64(state as f64 + member as f64 / self.members as f64)
    }
}

impl Peer {
    fn post(&mut self, member: usize, count: usize) -> Result {
        let stamp = script::stamp(member * STATES + count);
        let state = format!(r#"{{"x":{},"y":{},"at":"{stamp}"}}"#, 100 + member, 100 + count);
        match self {
            Self::Silt(peer) => peer.post(&state)?,
            Self::Awareness(link) => {
                let mut update = vec![1];
                update.put_var_uint((1 << 31) + member as u64);
                update.put_var_uint(count as u64 + 1);
                update.put_var_bytes(state.as_bytes());
                link.act(Action::Presence(Presence::new(update.into()), None));
            }
        }
        Ok(())
    }

    async fn next(&mut self) -> Result<Bytes> {
        match self {
            Self::Silt(peer) => peer.next().await,
            Self::Awareness(link) => loop {
                if let Notice::Presence(presence) = link.next().await? {
                    return Ok(presence.data.clone());
                }
            },
        }
    }
}
