//! What a case for a client is given: the client's next connections.

use std::{
    cell::Cell,
    collections::VecDeque,
    rc::Rc,
    time::{Duration, Instant},
};

use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::{
    Suite,
    case::{Outcome, failed},
    log::{Log, Sender},
    secrets::Secrets,
    socket::{Socket, Wiring, parting},
};
use crate::{
    connection::Transport,
    transport::{
        Link,
        accept::{Acceptor, Arrival},
    },
};

/// What a client may take to reconnect, besides the time for an answer. automerge-repo takes 5 s.
const RETRY_TIME: Duration = Duration::from_secs(6);

/// Where the client under test comes in.
pub(crate) struct Door {
    pub(crate) acceptor: Acceptor,
    /// How long a case waits for its first connection, which may need someone to start a client.
    pub(crate) wait: Duration,
    pub(crate) patience: Duration,
    pub(crate) pumps: TaskTracker,
}

/// Cases run one after another on one client, which keeps its documents between them. When a case
/// ends, its connections are closed with 1013, and the client is expected to come back.
pub(super) struct Visit {
    door: Rc<Door>,
    pub(super) log: Log,
    first: Cell<Option<Arrival>>,
}

/// A client's connection, and how it came.
pub(super) struct Guest {
    pub(super) socket: Socket,
    pub(super) transport: Transport,

    /// The WebSocket subprotocols that it has offered.
    pub(super) offered: Vec<String>,
}

impl Door {
    /// How long a client may take to come back within a case.
    pub(super) fn return_time(&self) -> Duration {
        self.patience + RETRY_TIME
    }

    /// Closes the connections that an earlier case has left untaken. Their clients have waited
    /// unanswered, which is not how a case expects to find them.
    async fn next_since(&self, start: Instant) -> Option<Arrival> {
        loop {
            let arrival = self.acceptor.next().await?;
            if arrival.since >= start {
                return Some(arrival);
            }
            let closing = arrival.link.close(VecDeque::new(), Some(parting(Sender::Client)));
            self.pumps.spawn(timeout(self.patience, closing));
        }
    }
}

impl Visit {
    /// Waits for a case's first connection, made since `start`. Calls `waiting` if it is slow.
    pub(super) async fn begin(
        door: &Rc<Door>,
        suite: &'static Suite,
        start: Instant,
        waiting: impl FnOnce(),
    ) -> Option<Self> {
        let usual = RETRY_TIME.min(door.wait);
        let first = match timeout(usual, door.next_since(start)).await {
            Ok(first) => first,
            Err(_) if usual == door.wait => None,
            Err(_) => {
                waiting();
                timeout(door.wait - usual, door.next_since(start)).await.ok()?
            }
        }?;
        let log = Log::new(suite, Secrets::default());
        Some(Self { door: Rc::clone(door), log, first: Some(first).into() })
    }

    /// The case's first connection is there already. A later one must come in time, or it fails.
    pub(super) async fn accept(&self, name: &str) -> Outcome<Guest> {
        let time = self.door.return_time();
        self.accept_within(name, time).await.ok_or_else(|| {
            failed(
                format_args!("the client to connect again (as {name})"),
                format_args!("no connection within {time:?}"),
            )
        })
    }

    /// `None` if the client has not connected within `time`.
    pub(super) async fn accept_within(&self, name: &str, time: Duration) -> Option<Guest> {
        let Door { acceptor, patience, pumps, .. } = &*self.door;
        let Arrival { link, transport, path, offered, .. } = match self.first.take() {
            Some(first) => first,
            None => timeout(time, acceptor.next()).await.ok()??,
        };
        self.log.remark(name, Sender::Client, format!("connects to {path:?} over {transport:?}"));
        let wiring = Wiring { peer: Sender::Client, log: &self.log, patience: *patience, pumps };
        Some(Guest { socket: Socket::new(name, link, wiring), transport, offered })
    }
}
