use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Action, Call, ClientSide, Close, Command, Event, Frame, HttpRequest, HttpResponse, Refusal,
    RoomName, Schema, Seat,
};

/// One protocol. It knows no transport and no other protocol.
pub trait FrontEnd: Send + Sync {
    /// A short lower-case name for logs and config.
    fn name(&self) -> &'static str;

    /// The stock client that connects to it.
    fn client(&self) -> &'static str;

    /// The paths that it serves. The first is the one shown to users.
    fn mounts(&self) -> &'static [Mount];

    /// Whether a connection to `/` that starts with this frame speaks this protocol.
    fn recognises(&self, _first: &Frame) -> bool {
        false
    }

    /// Which of the WebSocket subprotocols that a client offers to choose. By default the first: a
    /// client that offers any fails unless one is chosen, and some put a token there.
    fn subprotocol<'a>(&self, offered: &[&'a str]) -> Option<&'a str> {
        offered.first().copied()
    }

    /// Whether its clients are better told to come back later by HTTP 503 at the WebSocket upgrade
    /// than by a close after it. Some crash on the former.
    fn prefers_failed_upgrade(&self) -> bool {
        false
    }

    /// The name by which its clients ask for a bridged room whose own name they cannot say. It must
    /// never change, and never be another room's.
    fn alias(&self, _room: &RoomName) -> Option<RoomName> {
        None
    }

    /// What its clients call the thing that they open, and what to give them for this name; `None`
    /// if they cannot say it.
    fn address(&self, name: &RoomName) -> Option<(&'static str, String)> {
        Some(("room", name.as_str().to_owned()))
    }

    /// How its documents describe resources, if it has any, on a gateway with these
    /// [names](Opening::authorities).
    fn schema(&self, _authorities: &Arc<[String]>) -> Option<Arc<dyn Schema>> {
        None
    }

    /// The most bytes of body to read for an HTTP request, if its method and path are this
    /// protocol's own.
    fn claims(&self, _method: &http::Method, _path: &str, _limits: &Limits) -> Option<usize> {
        None
    }

    /// Serves an HTTP request that it has claimed.
    fn call(&self, _request: HttpRequest, _opening: &Opening, _cx: &Context) -> Call {
        let mut not_found = HttpResponse::default();
        *not_found.status_mut() = http::StatusCode::NOT_FOUND;
        Call::Answer(not_found)
    }

    /// The protocol as a client of another server.
    fn client_side(&self) -> Option<&dyn ClientSide> {
        None
    }

    /// Starts serving a connection.
    fn open(&self, opening: &Opening, cx: &mut Context) -> Box<dyn Session>;
}

/// A path that a front-end serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mount {
    /// This path, such as `/loro`. Frames name the rooms.
    Exact(&'static str),
    /// Every path below this one, such as `/yjs`. The rest of the path is the room's name.
    Rooms(&'static str),
}

/// The server side of one connection.
///
/// The driver calls the `handle_*` methods in any order, takes what they left in the [`Context`],
/// and then asks for the [`deadline`](Self::deadline). After a close it calls nothing more, and
/// gives up the session's seats itself.
pub trait Session: Send {
    /// A frame has arrived from the peer.
    fn handle_frame(&mut self, frame: Frame, cx: &mut Context);

    /// The gateway has news.
    fn handle_event(&mut self, event: Event, cx: &mut Context);

    /// The deadline has come. The session must move it or clear it.
    fn handle_timeout(&mut self, cx: &mut Context);

    /// When the session next wants `handle_timeout`.
    fn deadline(&self) -> Option<Instant>;
}

/// What is known about a connection when it opens.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Opening {
    /// The room that the path names under a [`Mount::Rooms`], or why it names none.
    pub room: Result<RoomName, Refusal>,
    /// The name of the gateway's storage. It lasts as long as the stored data does.
    pub storage_id: Arc<str>,
    /// The largest datagram that is sure to fit, or `None` if the connection has no datagrams.
    pub datagram_size: Option<usize>,
    /// The WebSocket subprotocol that was chosen.
    pub subprotocol: Option<String>,
    /// The gateway's own names, each as `host` or `host:port` in lower case. A proof that was made
    /// for any other is for another server. What the peer says that it dialled is not among them.
    pub authorities: Arc<[String]>,
    /// Whether the peer is another gateway, which relays for members of its own.
    pub is_relay: bool,
    /// Random bytes that no other connection has.
    pub nonce: [u8; 32],
    /// The limits that the front-end enforces.
    pub limits: Limits,
}

impl Opening {
    /// An opening with the default limits, whose path names no room.
    pub fn new(storage_id: Arc<str>) -> Self {
        let room = Err(Refusal::invalid("the path names no room"));
        Self {
            room,
            storage_id,
            datagram_size: None,
            subprotocol: None,
            authorities: Arc::default(),
            is_relay: false,
            nonce: [0; 32],
            limits: Limits::default(),
        }
    }
}

/// The operator's limits on what a session holds. Each is named after its key under `[limits]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The largest update, and the most bytes of unfinished updates on one connection.
    pub update_size: usize,
    /// How many fragmented updates one connection may have unfinished.
    pub fragmented_updates: usize,
    /// How long a peer may take to introduce itself.
    pub handshake_time: Duration,
    /// The largest blob.
    pub blob_size: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            // A client uploads a whole document as one update.
            update_size: 64 << 20,
            // Stock clients finish one before they start the next.
            fragmented_updates: 32,
            handshake_time: Duration::from_secs(10),
            // It travels in one frame, as an update does.
            blob_size: 64 << 20,
        }
    }
}

/// A session's view of the time, and the place for its output.
#[derive(Debug)]
#[non_exhaustive]
pub struct Context {
    /// The time of this call.
    pub now: Instant,
    /// The same time as milliseconds since 1970, for checking what peers have signed.
    pub unix_millis: i64,
    /// Frames for the peer, in order.
    pub frames: VecDeque<Frame>,
    /// Commands for the gateway, in order.
    pub commands: VecDeque<Command>,
    /// Set to end the connection once the frames and commands have gone out.
    pub close: Option<Close>,
}

impl Context {
    /// A context with no output yet, and the time of day still to be set.
    pub fn new(now: Instant) -> Self {
        Self {
            now,
            unix_millis: 0,
            frames: VecDeque::new(),
            commands: VecDeque::new(),
            close: None,
        }
    }

    /// Queues a frame for the peer.
    pub fn send(&mut self, frame: Frame) {
        self.frames.push_back(frame);
    }

    /// Queues a command for the gateway.
    pub fn command(&mut self, command: Command) {
        self.commands.push_back(command);
    }

    /// Queues an action from `seat`.
    pub fn act(&mut self, seat: Seat, action: Action) {
        self.command(Command::Act(seat, action));
    }

    /// Ends the connection. The first close stands.
    pub fn close(&mut self, code: u16, reason: impl Into<String>) {
        self.close.get_or_insert_with(|| Close::new(code, reason));
    }
}
