//! What a case for a server is given: rooms of its own, and connections.

use std::{cell::Cell, rc::Rc, time::Duration};

use hyper::{HeaderMap, header::AUTHORIZATION};
use syncmux_bus::Refusal;
use tokio_util::task::TaskTracker;

use super::{
    Suite,
    case::{Outcome, failed, unsupported},
    log::{Log, Sender},
    secrets::Secrets,
    socket::{Socket, Wiring},
};
use crate::{
    connection::Transport,
    transport::dial::{Dialer, Url},
};

/// The server under test. It holds credentials, so it has no `Debug`.
pub(crate) struct Target {
    pub(crate) url: Url,
    pub(crate) dialer: Dialer,
    pub(crate) headers: HeaderMap,
    /// It may read and write every room whose name starts with `prefix`, and Automerge documents.
    pub(crate) token: Option<String>,
    /// It may only read them.
    pub(crate) read_token: Option<String>,
    pub(crate) prefix: String,
    pub(crate) patience: Duration,
    pub(crate) pumps: TaskTracker,
}

pub(super) struct Trial {
    pub(super) target: Rc<Target>,
    suite: &'static Suite,
    pub(super) log: Log,
    /// No other trial has it, in this run or another.
    id: String,
    rooms: Cell<u32>,
}

/// Whose credentials a connection has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Writer,
    Reader,
    /// Someone with a token that the server has never issued.
    Impostor,
}

/// How to connect, where the usual way will not do.
pub(super) struct Approach<'a> {
    /// Added to the URL's path, for a protocol that has its room there. It is already escaped,
    /// and may end in `?name=value`.
    pub(super) room: &'a str,
    pub(super) role: Role,
    /// A WebSocket's offer.
    pub(super) subprotocol: Option<&'a str>,
}

impl Trial {
    pub(super) fn new(target: Rc<Target>, suite: &'static Suite) -> Self {
        let id = hex::encode(&uuid::Uuid::new_v4().as_bytes()[10..]);
        let log = Log::new(suite, Secrets::of(&target));
        Self { target, suite, log, id, rooms: Cell::new(0) }
    }

    /// The name of a room that nobody has used.
    pub(super) fn room(&self) -> String {
        self.rooms.set(self.rooms.get() + 1);
        format!("{}{}-{}", self.target.prefix, self.id, self.rooms.get())
    }

    pub(super) fn transport(&self) -> Transport {
        self.target.url.transport()
    }

    /// A role's token. A case that needs one which the run lacks is unsupported.
    pub(super) fn token(&self, role: Role) -> Outcome<Option<&str>> {
        let Target { token, read_token, .. } = &*self.target;
        match role {
            Role::Writer => Ok(token.as_deref()),
            Role::Reader => {
                read_token.as_deref().map(Some).ok_or_else(|| unsupported("it needs --read-token"))
            }
            Role::Impostor if token.is_some() => Ok(Some("not-a-valid-token")),
            Role::Impostor => Err(unsupported("it needs a server that asks for a --token")),
        }
    }

    pub(super) fn approach<'a>(&self, room: &'a str) -> Approach<'a> {
        Approach { room, role: Role::Writer, subprotocol: self.suite.subprotocol }
    }

    /// Connects as a writer. `name` is for the log. `room` is ignored unless it goes in the path.
    pub(super) async fn connect(&self, name: &str, room: &str) -> Outcome<Socket> {
        let connected = self.try_connect(name, self.approach(room)).await?;
        connected.map_err(|why| failed(format_args!("a connection (for {name})"), why))
    }

    /// The inner error is the server's refusal of the handshake.
    pub(super) async fn try_connect(
        &self,
        name: &str,
        approach: Approach<'_>,
    ) -> Outcome<Result<Socket, Refusal>> {
        let Target { url, dialer, headers, patience, pumps, .. } = &*self.target;
        let mut headers = headers.clone();
        let bearer = self.token(approach.role)?.and_then(|it| format!("Bearer {it}").parse().ok());
        headers.extend(bearer.map(|value| (AUTHORIZATION, value)));
        let url = match self.suite.has_room_in_path {
            true => {
                let mut parts = approach.room.split('?');
                let (base, room) = (url.path().trim_end_matches('/'), parts.next().unwrap_or(""));
                parts.fold(url.with_path(&format!("{base}/{room}")), Url::with_parameter)
            }
            false => url.clone(),
        };
        self.log.remark(name, Sender::Client, format!("connects to {url}"));
        let wiring = Wiring { peer: Sender::Server, log: &self.log, patience: *patience, pumps };
        let link = dialer.connect(&url, &headers, approach.subprotocol).await;
        // The dialer names the gateway's setting, which the tester does not have.
        let link = link.map_err(|why| {
            Refusal::new(why.cause, why.detail.replace("within limits.handshake_time", "in time"))
        });
        let refused = |why: &Refusal| self.log.remark(name, Sender::Server, why.detail.clone());
        Ok(link.inspect_err(refused).map(|link| Socket::new(name, link, wiring)))
    }
}
