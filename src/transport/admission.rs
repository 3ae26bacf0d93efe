//! Counts connections, in all and for each address, from their first packet to their last.

use std::{
    collections::{HashMap, hash_map::Entry},
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
};

use parking_lot::Mutex;
use syncmux_bus::Close;
use tokio::sync::Notify;

use crate::{config::Config, metrics::METRICS, seldom::Seldom};

/// Telling a peer why it is refused takes a connection too. This many may be hearing it at once.
const REFUSALS: usize = 1024;

/// One address may take this part of them.
const REFUSAL_SHARES: usize = 4;

pub(crate) struct Admission {
    config: Arc<Config>,
    connections: usize,
    refusals: usize,
    counts: Mutex<Counts>,
    released: Notify,
    logs: [Seldom; 2],
}

/// One connection's place in the counts, until it is dropped.
pub(crate) struct Pass {
    admission: Arc<Admission>,
    /// `None` for a proxy that has not named a client yet.
    network: Mutex<Option<IpAddr>>,
    refusal: Option<Close>,
}

#[derive(Default)]
struct Counts {
    admitted: Tally,
    refused: Tally,
}

#[derive(Default)]
struct Tally {
    total: usize,
    by_network: HashMap<IpAddr, usize>,
}

impl Admission {
    /// `sockets` is how many the process can have open.
    pub(crate) fn new(config: Arc<Config>, sockets: usize) -> Arc<Self> {
        let refusals = (sockets / 8).clamp(1, REFUSALS);
        let connections = config.limits.connections.min(sockets - refusals);
        if connections < config.limits.connections {
            tracing::info!(connections, "the limit on open files lowers limits.connections");
        }
        let (counts, released, logs) = Default::default();
        Arc::new(Self { config, connections, refusals, counts, released, logs })
    }

    /// Counts a new connection. `None` if it is refused and too many others are hearing why.
    pub(crate) fn enter(self: &Arc<Self>, peer: IpAddr) -> Option<Pass> {
        let network = self.network_of_peer(peer);
        let mut counts = self.counts.lock();
        let refusal = self.check(&counts.admitted, network).err();
        if refusal.is_some()
            && (counts.refused.total >= self.refusals
                || counts.refused.of(network) >= self.refusals.div_ceil(REFUSAL_SHARES))
        {
            return None;
        }
        counts.tally(&refusal).add(network);
        Some(Pass { admission: Arc::clone(self), network: Mutex::new(network), refusal })
    }

    /// Waits while the gateway can neither serve one more connection nor tell it so.
    pub(crate) async fn vacancy(&self) {
        let is_full = |Counts { admitted, refused }: &Counts| {
            admitted.total >= self.connections && refused.total >= self.refusals
        };
        while is_full(&self.counts.lock()) {
            self.released.notified().await;
        }
    }

    fn network_of_peer(&self, peer: IpAddr) -> Option<IpAddr> {
        (!self.config.trusted_proxies.contains(peer)).then(|| network_of(peer))
    }

    fn check(&self, admitted: &Tally, network: Option<IpAddr>) -> Result<(), Close> {
        if admitted.total < self.connections {
            return self.check_network(admitted, network);
        }
        let is_lowered = self.connections < self.config.limits.connections;
        let note = if is_lowered { ", lowered to fit the limit on open files" } else { "" };
        let cause =
            format!("the gateway has {} connections (limits.connections{note})", self.connections);
        Err(refuse(&self.logs[0], network, cause))
    }

    fn check_network(&self, admitted: &Tally, network: Option<IpAddr>) -> Result<(), Close> {
        let limit = network.map_or(usize::MAX, |it| self.config.limits.connections_from(it));
        if admitted.of(network) < limit {
            return Ok(());
        }
        let cause =
            format!("this address has {limit} connections (limits.connections_per_address)");
        Err(refuse(&self.logs[1], network, cause))
    }
}

impl Pass {
    /// Why the connection is not served.
    pub(crate) fn refusal(&self) -> Option<&Close> {
        self.refusal.as_ref()
    }

    /// Admits a request. A proxy's connection counts for the client of its latest one.
    pub(crate) fn admit(&self, client: IpAddr) -> Result<(), Close> {
        self.refusal.clone().map_or(Ok(()), Err)?;
        let (mut current, next) = (self.network.lock(), self.admission.network_of_peer(client));
        if *current != next {
            let admitted = &mut self.admission.counts.lock().admitted;
            self.admission.check_network(admitted, next)?;
            admitted.remove(*current);
            admitted.add(next);
            *current = next;
        }
        Ok(())
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.admission.counts.lock().tally(&self.refusal).remove(*self.network.get_mut());
        self.admission.released.notify_one();
    }
}

impl Counts {
    fn tally(&mut self, refusal: &Option<Close>) -> &mut Tally {
        if refusal.is_some() { &mut self.refused } else { &mut self.admitted }
    }
}

impl Tally {
    fn of(&self, network: Option<IpAddr>) -> usize {
        network.and_then(|network| self.by_network.get(&network)).map_or(0, |&count| count)
    }

    fn add(&mut self, network: Option<IpAddr>) {
        self.total += 1;
        if let Some(network) = network {
            *self.by_network.entry(network).or_default() += 1;
        }
    }

    fn remove(&mut self, network: Option<IpAddr>) {
        self.total -= 1;
        if let Some(Entry::Occupied(mut count)) = network.map(|it| self.by_network.entry(it)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// One IPv6 host can use any address of its /64.
fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) if !address.is_loopback() => {
            Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()
        }
        address => address,
    }
}

fn refuse(log: &Seldom, address: Option<IpAddr>, cause: String) -> Close {
    METRICS.turned_away.inc();
    if log.is_due() {
        tracing::warn!(
            address = address.map(tracing::field::display),
            cause,
            "refusing connections"
        );
    }
    Close::new(Close::TRY_AGAIN, cause)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn admission(limits: &str, sockets: usize) -> Arc<Admission> {
        Admission::new(Arc::new(toml::from_str(&format!("[limits]\n{limits}")).unwrap()), sockets)
    }

    fn enter(admission: &Arc<Admission>, address: &str) -> Option<Pass> {
        admission.enter(address.parse().unwrap())
    }

    #[test]
    fn an_ipv6_network_is_one_address_and_so_is_a_mapped_one() {
        let admission = admission("connections_per_address = 1", 1000);
        let addresses = [
            "2001:db8::1",
            "2001:db8::f:0:0:2",
            "2001:db8:0:1::1",
            "::ffff:192.0.2.1",
            "192.0.2.1",
        ];
        let passes = addresses.map(|address| enter(&admission, address).unwrap());
        let served = passes.each_ref().map(|pass| pass.refusal().is_none());
        assert_eq!(served, [true, false, true, true, false]);

        drop(passes);
        let Counts { admitted, refused } = &*admission.counts.lock();
        assert_eq!([admitted, refused].map(|it| it.total + it.by_network.len()), [0, 0]);
    }

    #[test]
    fn by_default_only_loopback_may_take_every_connection() {
        let admission = admission("", 20_000);
        let served = |address| {
            let passes: Vec<_> = (0..15_000).filter_map(|_| enter(&admission, address)).collect();
            passes.iter().filter(|pass| pass.refusal().is_none()).count()
        };
        assert_eq!(["127.0.0.1", "::1", "192.0.2.1"].map(served), [15_000, 15_000, 2000]);
    }

    #[test]
    fn refusals_and_connections_together_fit_the_sockets() {
        let admission = admission("", 64);
        let mut passes: Vec<_> =
            (0..100).filter_map(|host| enter(&admission, &format!("192.0.2.{host}"))).collect();
        assert_eq!(passes.len(), 64);
        assert_eq!(admission.vacancy().now_or_never(), None);
        passes.pop();
        assert_eq!(admission.vacancy().now_or_never(), Some(()));
    }
}
