//! The counters, for Prometheus and for the console.

use prometheus_client::{
    encoding::text,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};
use serde_json::{Value, json};

use super::{METRICS, PREFIX, Traffic, add, gauge, process};
use crate::{
    gateway::Gateway,
    route::{LinkState, Routes},
};

/// OpenMetrics text. It reads files, so it blocks.
pub(crate) fn exposition(gateway: &Gateway) -> String {
    let (mut present, router) = (Registry::with_prefix(PREFIX), &gateway.router);
    let (now, is_healthy) = (&mut present, gateway.store.health().is_ok());
    gauge(now, "uptime_seconds", "Time since the start", uptime_seconds(gateway));
    gauge(now, "rooms_loaded", "Rooms in memory", router.room_count());
    gauge(now, "room_memory_bytes", "Their part of limits.room_memory", router.memory.used());
    gauge(now, "store_healthy", "1 while the store takes writes", is_healthy.into());
    let waiting = Family::<_, Gauge>::default();
    for (number, rooms) in router.webhooks.backlogs() {
        waiting.get_or_create(&[("webhook", number.to_string())]).set(rooms as i64);
    }
    add(now, "webhook_backlog", "Rooms with a change that is not yet delivered", waiting);
    register_links(now, &router.routes);
    if let Some(cluster) = &router.cluster {
        gauge(now, "cluster_nodes", "Nodes that this one hears, itself too", 1 + cluster.nodes().1);
        gauge(now, "cluster_rooms_hosted", "Rooms that run on this node", cluster.hosted_count());
    }
    process::register(now);

    let mut page = String::new();
    text::encode_registry(&mut page, &METRICS.registry)
        .and_then(|()| text::encode(&mut page, &present))
        .expect("a string takes all that is written to it");
    page
}

pub(crate) fn stats(gateway: &Gateway) -> Value {
    let sum = |counter: fn(&Traffic) -> &Counter| {
        METRICS.traffic.iter().map(|traffic| counter(traffic).get()).sum::<u64>()
    };
    let connections = METRICS.traffic.iter().filter_map(|it| {
        let count = it.connections.get();
        let entry = json!({ "protocol": it.protocol, "transport": it.transport, "count": count });
        (count > 0).then_some(entry)
    });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": uptime_seconds(gateway),
        "rooms_loaded": gateway.router.room_count(),
        "connections": connections.collect::<Value>(),
        "totals": {
            "frames_in": sum(|it| &it.received.frames),
            "frames_out": sum(|it| &it.sent.frames),
            "bytes_in": sum(|it| &it.received.bytes),
            "bytes_out": sum(|it| &it.sent.bytes),
            "updates": METRICS.updates.total(),
            "refusals": METRICS.refusals.total(),
        },
    })
}

fn register_links(registry: &mut Registry, routes: &Routes) {
    let links = Family::<_, Gauge>::default();
    let [updates, bytes] = [(); 2].map(|()| Family::<_, Gauge>::default());
    let route = |number: usize| ("route", number.to_string());
    let series = |number, state: LinkState| [route(number), ("state", state.name().to_owned())];
    for number in 1..=routes.count() {
        LinkState::ALL
            .into_iter()
            .for_each(|state| drop(links.get_or_create(&series(number, state))));
        [&updates, &bytes].into_iter().for_each(|it| drop(it.get_or_create(&[route(number)])));
    }
    for link in routes.statuses() {
        links.get_or_create(&series(link.route, link.state)).inc();
        updates.get_or_create(&[route(link.route)]).inc_by(link.backlog.updates as i64);
        bytes.get_or_create(&[route(link.route)]).inc_by(link.backlog.bytes as i64);
    }
    add(registry, "links", "Rooms that a route is open for", links);
    add(registry, "link_backlog_updates", "Updates that the far end has not confirmed", updates);
    add(registry, "link_backlog_bytes", "Their size", bytes);
}

fn uptime_seconds(gateway: &Gateway) -> usize {
    gateway.router.started.instant.elapsed().as_secs() as usize
}
