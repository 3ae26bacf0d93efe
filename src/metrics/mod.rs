//! What the process counts. Every label comes from a fixed list, so no client can add a series.

mod metered;
mod process;
mod report;

use std::{sync::LazyLock, time::Duration};

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
        info::Info,
    },
    registry::{Metric, Registry},
};
use syncmux_bus::{Cause, Event, Notice, Refusal};

use crate::document::KIND_NAMES;
pub(crate) use metered::Metered;
use metered::Traffic;
pub(crate) use report::{exposition, stats};

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

const PREFIX: &str = "syncmux";

const CAUSES: [&str; 14] = [
    "invalid",
    "unknown_version",
    "too_large",
    "forbidden",
    "busy",
    "unavailable",
    "damaged",
    "superseded",
    "not_found",
    "gone",
    "exists",
    "conflict",
    "unproven",
    "other",
];

pub(crate) struct Metrics {
    pub(crate) updates: Tally,
    pub(crate) translated_updates: Tally,
    pub(crate) fell_behind: Counter,
    pub(crate) turned_away: Counter,
    pub(crate) throttled: Counter,
    pub(crate) store_failures: Counter,
    pub(crate) compactions: Tally,
    pub(crate) rebuilds: Counter,
    pub(crate) repairs: Counter,
    pub(crate) link_failures: Tally,
    pub(crate) dropped_events: Counter,
    pub(crate) cluster_bytes: Counter,
    pub(crate) cluster_restarts: Counter,
    /// By `webhook` and `outcome`.
    pub(crate) webhook_outcomes: Family<[(&'static str, String); 2], Counter>,
    traffic: Vec<Traffic>,
    closes: Tally,
    refusals: Tally,
    commit_seconds: Histogram,
    commit_bytes: Histogram,
    registry: Registry,
}

/// A counter for each value of one label. All exist from the start, so counting takes no lock.
pub(crate) struct Tally(Vec<(&'static str, Counter)>);

impl Metrics {
    fn new() -> Self {
        let mut registry = Registry::with_prefix(PREFIX);
        let all = &mut registry;
        all.register("build", "The build", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        let kinds = KIND_NAMES.map(|(_, name)| name);
        let mut tally = |name, help, label, values: &[&'static str]| {
            let family = add(all, name, help, Family::<_, Counter>::default());
            let series = |&value| (value, family.get_or_create_owned(&[(label, value)]));
            Tally(values.iter().map(series).collect())
        };
        // From a sync that a cache absorbs to a disk that has stalled, and from a key to a file.
        let seconds = Histogram::new(exponential_buckets(0.000_25, 2.0, 16));
        let bytes = Histogram::new(exponential_buckets(64.0, 4.0, 11));
        Self {
            updates: tally("updates", "New updates from clients and the API", "kind", &kinds),
            translated_updates: tally(
                "translated_updates",
                "Updates that translation has made",
                "kind",
                &kinds[..3],
            ),
            refusals: tally("refusals", "Refusals and evictions", "cause", &CAUSES),
            closes: tally("connections_closed", "Ended connections", "reason", &metered::REASONS),
            compactions: tally("compactions", "Compactions", "outcome", &["done", "failed"]),
            link_failures: tally(
                "link_failures",
                "Failed attempts of routes",
                "cause",
                &["down", "refused", "behind"],
            ),
            dropped_events: counter(all, "link_dropped_events", "Events that a route has lost"),
            cluster_bytes: counter(all, "cluster_sent_bytes", "Bytes sent to other nodes"),
            cluster_restarts: counter(
                all,
                "cluster_restarts",
                "Times that this node has started over",
            ),
            fell_behind: counter(all, "connections_behind", "Connections closed as too slow"),
            turned_away: counter(all, "connections_refused", "Connections past a limit"),
            throttled: counter(all, "throttles", "Pauses for limits.message_rate"),
            store_failures: counter(all, "store_failures", "Times that the store has failed"),
            rebuilds: counter(all, "rebuilds", "Replicas rebuilt after a failed import"),
            repairs: counter(all, "translation_repairs", "Replicas that had to be put right"),
            webhook_outcomes: add(all, "webhooks", "Webhook outcomes", Family::default()),
            commit_seconds: add(all, "commit_seconds", "Time to write and sync a commit", seconds),
            commit_bytes: add(all, "commit_bytes", "Size of a commit", bytes),
            traffic: Traffic::register(all),
            registry,
        }
    }

    pub(crate) fn refused(&self, refusal: &Refusal) {
        self.refusals.count(match refusal.cause {
            Cause::Invalid => "invalid",
            Cause::UnknownVersion(_) => "unknown_version",
            Cause::TooLarge => "too_large",
            Cause::Forbidden => "forbidden",
            Cause::Busy => "busy",
            Cause::Unavailable => "unavailable",
            Cause::Damaged => "damaged",
            Cause::Superseded => "superseded",
            Cause::NotFound => "not_found",
            Cause::Gone => "gone",
            Cause::Exists => "exists",
            Cause::Conflict => "conflict",
            Cause::Unproven => "unproven",
            _ => "other",
        });
    }

    pub(crate) fn committed(&self, time: Duration, bytes: usize) {
        self.commit_seconds.observe(time.as_secs_f64());
        self.commit_bytes.observe(bytes as f64);
    }
}

/// Counts the refusal that an event carries, if it does.
pub(crate) fn count_refusal_in(event: &Event) {
    if let Event::Notice(
        _,
        Notice::Refused(why) | Notice::Evicted(why) | Notice::Rejected(_, why),
    )
    | Event::Response(_, Err(why)) = event
    {
        METRICS.refused(why);
    }
}

impl Tally {
    pub(crate) fn count(&self, value: &str) {
        let series = self.0.iter().find(|(known, _)| *known == value);
        debug_assert!(series.is_some(), "{value} has no series");
        series.inspect(|(_, counter)| _ = counter.inc());
    }

    fn total(&self) -> u64 {
        self.0.iter().map(|(_, counter)| counter.get()).sum()
    }
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn counter(registry: &mut Registry, name: &str, help: &str) -> Counter {
    add(registry, name, help, Counter::default())
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: usize) {
    add(registry, name, help, <Gauge>::default()).set(value as i64);
}
