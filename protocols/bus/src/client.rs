//! The client side of a protocol: it makes a remote server look like the bus.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use bytes::Bytes;

use crate::{Action, Agent, Channel, Frame, Join, Limits, Notice, Refusal, Seat};

/// What a protocol can do as a client.
pub trait ClientSide: Send + Sync {
    /// What every server of the protocol carries. The document, if any, comes first.
    fn channels(&self) -> &'static [Channel];

    /// What only some servers carry, so that it is asked for only when it is needed.
    fn further_channels(&self) -> &'static [Channel] {
        &[]
    }

    /// Whether servers confirm updates. If not, the receipts come with the answer to the next
    /// [`Action::Sync`].
    fn has_receipts(&self) -> bool {
        true
    }

    /// The WebSocket subprotocol to offer.
    fn subprotocol(&self) -> Option<&'static str> {
        None
    }

    /// The agent that a [key](Dial::key) signs as, or why the protocol has no use for it.
    fn agent(&self, _key: &str) -> Result<Agent, Refusal> {
        Err(Refusal::invalid("this protocol signs nothing"))
    }

    /// Starts on a connection that has just opened.
    fn open(&self, dial: &Dial, cx: &mut ClientContext) -> Box<dyn Client>;
}

/// The client side of one connection, which serves one room.
///
/// Each seat names one [`Channel`], and the server answers it with [`Notice`]s as a room would:
///
/// - A document's join is followed at once by [`Action::Sync`], because some protocols cannot ask
///   without a version. `Joined` has the server's version. What we lack comes in `Update`s or in
///   the `Synced` that ends it. An update's receipt means that the server has confirmed it.
/// - A document with a sync dialogue uses `Reconcile` both ways instead, and `Missing`.
/// - Notices for one seat keep the server's order, and `Joined` or `Refused` is the first.
///
/// The driver calls the `handle_*` methods in any order, takes what they left in the
/// [`ClientContext`], and then asks for the [`deadline`](Self::deadline). Actions may follow a join
/// without waiting for its answer. After a failure it calls nothing more.
pub trait Client: Send {
    /// Takes a seat.
    fn handle_join(&mut self, seat: Seat, join: Join, cx: &mut ClientContext);

    /// Acts from a seat.
    fn handle_action(&mut self, seat: Seat, action: Action, cx: &mut ClientContext);

    /// A frame has arrived from the server.
    fn handle_frame(&mut self, frame: Frame, cx: &mut ClientContext);

    /// The deadline has come. The client must move it or clear it.
    fn handle_timeout(&mut self, _cx: &mut ClientContext) {}

    /// When the client next wants `handle_timeout`.
    fn deadline(&self) -> Option<Instant> {
        None
    }
}

/// What a client knows about its connection. It holds credentials, so it has no `Debug`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Dial {
    /// A name for this end that no other connection has.
    pub name: Arc<str>,
    /// The server as a web origin, such as `https://sync.example`.
    pub origin: String,
    /// A token, for a protocol that has a place for one. It may be empty.
    pub token: Bytes,
    /// A signing key, in the form that the protocol's own clients export.
    pub key: Option<String>,
    /// The largest datagram that is sure to fit, or `None` if the connection has no datagrams.
    pub datagram_size: Option<usize>,
    /// The limits on what the server sends.
    pub limits: Limits,
}

impl Dial {
    /// A connection without credentials or datagrams, under the default limits.
    pub fn new(name: Arc<str>, origin: String) -> Self {
        let (token, key, datagram_size, limits) = Default::default();
        Self { name, origin, token, key, datagram_size, limits }
    }
}

/// A client's view of the time, and the place for its output.
#[derive(Debug)]
#[non_exhaustive]
pub struct ClientContext {
    /// The time of this call.
    pub now: Instant,
    /// The same time as milliseconds since 1970.
    pub unix_millis: i64,
    /// Frames for the server, in order.
    pub frames: VecDeque<Frame>,
    /// What the server has said, in order.
    pub notices: VecDeque<(Seat, Notice)>,
    /// Set when the connection is of no more use: the server has refused it or broken the protocol.
    pub failure: Option<Refusal>,
}

impl ClientContext {
    /// A context with no output yet, and the time of day still to be set.
    pub fn new(now: Instant) -> Self {
        let (frames, notices) = Default::default();
        Self { now, unix_millis: 0, frames, notices, failure: None }
    }

    /// Queues a frame for the server.
    pub fn send(&mut self, frame: Frame) {
        self.frames.push_back(frame);
    }

    /// Queues news for a seat.
    pub fn notify(&mut self, seat: Seat, notice: Notice) {
        self.notices.push_back((seat, notice));
    }

    /// Gives up the connection. The first cause stands.
    pub fn fail(&mut self, why: Refusal) {
        self.failure.get_or_insert(why);
    }
}
