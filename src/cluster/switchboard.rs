//! The one task that talks to the other nodes.

use std::{collections::HashMap, sync::Arc};

use async_nats::Subject;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};

use super::{
    Cluster, Life, NodeId,
    item::{self, Bulletin, Item},
    view::HEARTBEATS,
    wire::Wire,
};
use crate::{gateway::Gateway, metrics::METRICS};

/// What may wait for one node besides `limits.document_size`. One that falls further behind is
/// given up for dead, and its members join again.
const BACKLOG_BYTES: usize = 256 << 20;

/// How many packets are read before anything is sent.
const PACKETS_PER_TURN: usize = 64;

struct Switchboard<'a> {
    cluster: &'a Cluster,
    gateway: &'a Arc<Gateway>,
    life: &'a Arc<Life>,
    everyone: Subject,
    wires: HashMap<NodeId, (Subject, Wire)>,
    heartbeats: u64,
    last_echo: Instant,
}

/// Why a life has ended.
type Cause = String;

pub(super) async fn run(cluster: Arc<Cluster>, gateway: Arc<Gateway>) {
    loop {
        let life = cluster.life();
        let everyone = format!("{}.nodes", cluster.config.name).into();
        let (wires, last_echo) = (HashMap::new(), Instant::now());
        let mut board = Switchboard {
            cluster: &cluster,
            gateway: &gateway,
            life: &life,
            everyone,
            wires,
            heartbeats: 0,
            last_echo,
        };
        let Err(cause) = board.serve().await else { return life.end() };
        if life.begun.is_cancelled() {
            tracing::warn!(?cause, "this node starts over; its rooms' members will join again");
            METRICS.cluster_restarts.inc();
        }
        let next = Arc::new(Life::new(Some(&life)));
        *cluster.life.write() = Arc::clone(&next);
        life.end();
        if life.is_leaving() {
            return next.end();
        }
        if !life.begun.is_cancelled() {
            sleep(cluster.config.failure_time / HEARTBEATS).await;
        }
    }
}

impl Switchboard<'_> {
    /// Returns `Ok` once the node has left.
    async fn serve(&mut self) -> Result<(), Cause> {
        let (nats, failure_time) = (self.cluster.store.client(), self.cluster.config.failure_time);
        let subscribe = async |subject: Subject| {
            let subscribed = timeout(failure_time, nats.subscribe(subject)).await;
            subscribed.map_err(|late| late.to_string())?.map_err(|error| error.to_string())
        };
        let mut packets = subscribe(self.inbox(self.life.id)).await?;
        let mut bulletins = subscribe(self.everyone.clone()).await?;
        let mut ticks = interval(failure_time / HEARTBEATS);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let closed = || "the connection to NATS has closed".to_owned();
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => self.tick()?,
                () = self.life.over.cancelled() => return Err("a room could not be claimed or released".into()),
                bulletin = bulletins.next() => self.read_bulletin(&bulletin.ok_or_else(closed)?.payload)?,
                packet = packets.next() => {
                    self.read_packet(&packet.ok_or_else(closed)?.payload);
                    let more = std::iter::from_fn(|| packets.next().now_or_never().flatten());
                    more.take(PACKETS_PER_TURN).for_each(|packet| self.read_packet(&packet.payload));
                }
                () = self.life.switchboard.notified() => {}
            }
            let stalled = |_| "NATS has taken nothing for cluster.failure_time".to_owned();
            timeout(failure_time, self.flush()).await.map_err(stalled)?;
            if self.life.is_leaving() && self.wires.values().all(|(_, wire)| wire.is_settled()) {
                self.life.post(Bulletin::Dead(self.life.id));
                self.flush().await;
                let _either_way = nats.flush().await;
                return Ok(());
            }
        }
    }

    fn tick(&mut self) -> Result<(), Cause> {
        if self.last_echo.elapsed() > self.cluster.config.failure_time {
            return Err("it has been paused or cut off for cluster.failure_time".into());
        }
        self.heartbeats += 1;
        self.life.post(Bulletin::Heartbeat(self.heartbeats));
        self.wires.values_mut().for_each(|(_, wire)| wire.handle_tick());
        let limit = BACKLOG_BYTES + self.gateway.config.limits.document_size;
        for (node, _) in
            self.life.lines().into_iter().filter(|(_, line)| line.waiting_bytes() > limit)
        {
            self.bury(node, "it has fallen too far behind");
        }
        Ok(())
    }

    fn read_bulletin(&mut self, bytes: &[u8]) -> Result<(), Cause> {
        // One from a later release is no reason to stop.
        let Ok((from, bulletin)) = item::decode::<(NodeId, Bulletin)>(bytes) else { return Ok(()) };
        match bulletin {
            Bulletin::Heartbeat(number) if from == self.life.id => {
                self.last_echo = Instant::now();
                self.life.begun.cancel();
                let silent = if number == self.heartbeats {
                    self.life.view.lock().echo()
                } else {
                    Vec::new()
                };
                silent.into_iter().for_each(|node| {
                    self.bury(node, "it has been silent for cluster.failure_time")
                });
            }
            // A newcomer need not wait for the next heartbeat to know of us.
            Bulletin::Heartbeat(1) if self.hear(from) => self.life.post(Bulletin::Heartbeat(0)),
            _ if from == self.life.id => {}
            // Even from one that we take for dead: the two sides of a split have buried each other.
            Bulletin::Dead(node) if node == self.life.id => {
                return Err("another has given it up for dead".into());
            }
            _ if !self.hear(from) => {}
            Bulletin::Heartbeat(_) => {}
            Bulletin::Dead(node) if node == from => self.bury(node, "it has stopped"),
            Bulletin::Dead(node) => self.bury(node, "another says so"),
            Bulletin::Identified(protocol, name, time) => {
                self.gateway.connections.supersede(&protocol, &name, time)
            }
        }
        Ok(())
    }

    fn read_packet(&mut self, packet: &[u8]) {
        let Some(from) = Wire::sender_of(packet).filter(|&from| self.hear(from)) else { return };
        let line = self.life.line(from);
        self.wire(from).handle_packet(packet);
        while let Some(frame) = self.wire(from).poll_frame() {
            let items: Vec<Item> = match item::decode(&frame) {
                Ok(items) => items,
                Err(error) => return self.bury(from, &format!("it cannot be understood: {error}")),
            };
            for item in items {
                match item {
                    Item::Answer(visit, answer) => self.life.answer(visit, answer),
                    item => self.life.guests.lock().receive(
                        from,
                        item,
                        &line,
                        &self.gateway.config.limits,
                    ),
                }
            }
        }
    }

    async fn flush(&mut self) {
        let is_leaving = self.life.is_leaving();
        for bulletin in self.life.take_bulletins() {
            self.publish(self.everyone.clone(), item::encode(&(self.life.id, bulletin)).into())
                .await;
        }
        for (node, line) in self.life.lines() {
            loop {
                let wire = self.wire(node);
                let items = if wire.is_hungry() { line.take() } else { Vec::new() };
                if !items.is_empty() {
                    wire.send(&item::encode(&items));
                }
                if is_leaving {
                    wire.urge();
                }
                let Some(packet) = wire.poll_packet() else { break };
                METRICS.cluster_bytes.inc_by(packet.len() as u64);
                self.publish(self.wires[&node].0.clone(), packet).await;
            }
        }
    }

    /// What is lost is sent again, or is missed as a heartbeat.
    async fn publish(&self, subject: Subject, payload: Bytes) {
        if let Err(error) = self.cluster.store.client().publish(subject, payload).await {
            tracing::debug!(%error, "cannot publish to NATS");
        }
    }

    /// Returns false for a node that is dead, which is told so again.
    fn hear(&self, node: NodeId) -> bool {
        let is_alive = self.life.view.lock().hear(node);
        if !is_alive {
            self.life.post(Bulletin::Dead(node));
        }
        is_alive
    }

    fn bury(&mut self, node: NodeId, cause: &str) {
        self.wires.remove(&node);
        let was_known = self.life.view.lock().knows(node);
        if self.life.bury(node) && was_known {
            tracing::info!(node = format!("{node:016x}"), ?cause, "a node has left the cluster");
            if self.life.view.lock().is_first(self.life.id) {
                self.gateway.router.resume_routes();
            }
        }
    }

    fn wire(&mut self, node: NodeId) -> &mut Wire {
        if !self.wires.contains_key(&node) {
            self.wires.insert(node, (self.inbox(node), Wire::new(self.life.id)));
        }
        &mut self.wires.get_mut(&node).expect("it has just been put there").1
    }

    fn inbox(&self, node: NodeId) -> Subject {
        format!("{}.node.{node:016x}", self.cluster.config.name).into()
    }
}
