//! Counts a connection and its traffic.

use std::{
    collections::VecDeque,
    mem,
    task::{Context, Poll, ready},
};

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};
use syncmux_bus::{Close, Frame};

use super::{METRICS, add};
use crate::{
    connection::Transport,
    front_ends,
    transport::{Ended, Link},
};

pub(super) const REASONS: [&str; 8] =
    ["peer", "normal", "going_away", "protocol_error", "policy", "too_large", "try_again", "other"];

const TRANSPORTS: [(Transport, &str); 3] = [
    (Transport::WebSocket, "websocket"),
    (Transport::WebTransport, "webtransport"),
    (Transport::Quic, "quic"),
];

/// A link that counts. It adds to the shared counters once for each turn, not for each frame.
pub(crate) struct Metered<L> {
    link: L,
    meter: Meter,
}

/// The series of one protocol on one transport.
pub(super) struct Traffic {
    pub(super) protocol: &'static str,
    pub(super) transport: Transport,
    pub(super) connections: Gauge,
    pub(super) received: Flow<Counter>,
    pub(super) sent: Flow<Counter>,
}

#[derive(Default)]
pub(super) struct Flow<T> {
    pub(super) frames: T,
    pub(super) bytes: T,
}

#[derive(Default)]
struct Meter {
    /// `None` until the protocol is known.
    traffic: Option<&'static Traffic>,
    received: Flow<u64>,
    sent: Flow<u64>,
    /// The frames that the link left in the queue last time, which have been counted.
    left: usize,
}

impl<L> Metered<L> {
    pub(crate) fn new(link: L) -> Self {
        Self { link, meter: Meter::default() }
    }

    pub(crate) fn introduce(&mut self, protocol: &str, transport: Transport) {
        let is_own = |it: &&Traffic| (it.protocol, it.transport) == (protocol, transport);
        self.meter.traffic = METRICS.traffic.iter().find(is_own);
        self.meter.traffic.inspect(|traffic| _ = traffic.connections.inc());
    }
}

impl<L: Link> Link for Metered<L> {
    fn datagram_size(&self) -> Option<usize> {
        self.link.datagram_size()
    }

    fn poll_recv(&mut self, task: &mut Context<'_>) -> Poll<Result<Frame, Ended>> {
        let frame = ready!(self.link.poll_recv(task))?;
        self.meter.received.add(&frame);
        Poll::Ready(Ok(frame))
    }

    fn poll_send(
        &mut self,
        task: &mut Context<'_>,
        frames: &mut VecDeque<Frame>,
    ) -> Poll<Result<(), Ended>> {
        self.meter.publish(frames);
        let sent = self.link.poll_send(task, frames);
        self.meter.left = frames.len();
        sent
    }

    fn close(self, last: VecDeque<Frame>, close: Option<Close>) -> impl Future<Output = ()> + Send {
        let Self { link, mut meter } = self;
        meter.publish(&last);
        METRICS.closes.count(match close.as_ref().map(|close| close.code) {
            None => "peer",
            Some(1000) => "normal",
            Some(1001) => "going_away",
            Some(1002 | 1003 | 1007 | 4400) => "protocol_error",
            Some(1008 | 4401 | 4403) => "policy",
            Some(1009 | 4413) => "too_large",
            Some(1013) => "try_again",
            Some(_) => "other",
        });
        link.close(last, close)
    }
}

impl Traffic {
    pub(super) fn register(all: &mut Registry) -> Vec<Self> {
        let open = add(all, "connections", "Open connections", Family::<_, Gauge>::default());
        let frames = add(all, "frames", "Frames and datagrams", Family::<_, Counter>::default());
        let bytes = add(all, "bytes", "Their payload", Family::<_, Counter>::default());
        let series = |protocol, (transport, name)| {
            let labels = [("protocol", protocol), ("transport", name)];
            let flow = |direction| {
                let labels = [labels[0], labels[1], ("direction", direction)];
                let (frames, bytes) =
                    (frames.get_or_create_owned(&labels), bytes.get_or_create_owned(&labels));
                Flow { frames, bytes }
            };
            let connections = open.get_or_create_owned(&labels);
            Self { protocol, transport, connections, received: flow("in"), sent: flow("out") }
        };
        front_ends::all().flat_map(|end| TRANSPORTS.map(|way| series(end.name(), way))).collect()
    }
}

impl Flow<u64> {
    fn add(&mut self, frame: &Frame) {
        self.frames += 1;
        self.bytes += frame.payload().len() as u64;
    }

    fn move_to(&mut self, shared: &Flow<Counter>) {
        if self.frames > 0 {
            shared.frames.inc_by(mem::take(&mut self.frames));
            shared.bytes.inc_by(mem::take(&mut self.bytes));
        }
    }
}

impl Meter {
    fn publish(&mut self, outgoing: &VecDeque<Frame>) {
        outgoing.iter().skip(self.left).for_each(|frame| self.sent.add(frame));
        if let Some(traffic) = self.traffic {
            self.received.move_to(&traffic.received);
            self.sent.move_to(&traffic.sent);
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.traffic.inspect(|traffic| _ = traffic.connections.dec());
    }
}
