//! What it costs to relay an edit, beside the other servers.

use std::time::Duration;

use crate::{
    bench::{Bench, Bound::AtMost, Plan},
    relay::{CPU, P99, Relay},
    server::{
        AUTOMERGE, AUTOMERGE_REPO, Entrant, FLOOR, LORO, SIMPLE_SERVER, Y_SWEET, Y_WEBSOCKET, YJS,
    },
    table::Table,
};

const UPDATE_SERVERS: &[Entrant] = &[YJS, LORO, Y_SWEET, Y_WEBSOCKET, SIMPLE_SERVER, FLOOR];
const AUTOMERGE_SERVERS: &[Entrant] = &[AUTOMERGE, AUTOMERGE_REPO];

pub(super) const TYPING_PERIOD: Duration = Duration::from_millis(100);

pub(super) async fn burst(bench: &Bench<'_>) {
    let relay = bursting(50, bench.scaled(5000));
    let table = compare(bench, "burst", relay, UPDATE_SERVERS, Y_SWEET).await;
    for ours in [YJS, LORO] {
        let ratio = table.ratio(ours, Y_SWEET, CPU);
        bench.target(format!("burst: {ours}, CPU ÷ y-sweet's"), ratio, AtMost(0.25));
    }
}

pub(super) async fn typing(bench: &Bench<'_>) {
    let relay = typing_in(100, bench.scaled(50));
    let table = compare(bench, "typing", relay, UPDATE_SERVERS, Y_SWEET).await;
    for (ours, bound) in [(YJS, 0.8), (LORO, 0.9)] {
        let [cpu, p99] = [CPU, P99].map(|name| table.ratio(ours, Y_SWEET, name));
        bench.target(format!("typing: {ours}, CPU ÷ y-sweet's"), cpu, AtMost(bound));
        bench.target(format!("typing: {ours}, p99 ÷ y-sweet's"), p99, AtMost(1.0));
    }
}

pub(super) async fn automerge(bench: &Bench<'_>) {
    for (name, relay) in [
        ("automerge typing", typing_in(8, bench.scaled(50))),
        ("automerge burst", bursting(10, bench.scaled(300))),
    ] {
        let table = compare(bench, name, relay, AUTOMERGE_SERVERS, AUTOMERGE_REPO).await;
        let ratio = table.ratio(AUTOMERGE, AUTOMERGE_REPO, CPU);
        bench.target(format!("{name}: CPU ÷ automerge-repo's"), ratio, AtMost(0.1));
    }
}

pub(super) fn bursting(readers: usize, edits: usize) -> Relay {
    Relay { rooms: 1, readers, edits, period: Duration::ZERO }
}

pub(super) fn typing_in(rooms: usize, edits: usize) -> Relay {
    Relay { rooms, readers: 3, edits, period: TYPING_PERIOD }
}

async fn compare(
    bench: &Bench<'_>,
    name: &str,
    relay: Relay,
    entrants: &[Entrant],
    peer: Entrant,
) -> Table {
    let Relay { rooms, readers, edits, period } = relay;
    let title = if period.is_zero() {
        format!("{name}: 1 writer, {readers} readers, {edits} edits back to back")
    } else {
        let members = readers + 1;
        format!("{name}: {rooms} rooms of {members}, in each {edits} edits {period:?} apart")
    };
    let plan = Plan { ratios: Some((peer, &[CPU, P99])), ..Plan::new(title, entrants) };
    bench.measure(plan, async |server| relay.run(server).await).await
}
