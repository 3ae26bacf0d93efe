//! One QUIC connection, which says why it ends however it is given up.

use std::time::Duration;

use quinn::{Connection, SendStream};
use syncmux_bus::Close;
use tokio::time::{sleep, timeout};

use super::webtransport;

/// What WebTransport's close can hold. It also fits one QUIC packet.
const CLOSE_REASON_BYTES: usize = 1024;

/// A browser throws away what its page has not read when the session closes. This is the page's
/// time to read the last frames.
const READ_TIME: Duration = Duration::from_millis(250);

/// How long a browser gets to act on the session's close, besides two round trips, before the
/// connection goes too.
const HANG_UP_TIME: Duration = Duration::from_millis(250);

pub(super) struct Peer {
    pub(super) connection: Connection,
    /// The CONNECT stream, once a WebTransport session has been accepted.
    pub(super) session: Option<SendStream>,
    /// Streams whose end HTTP/3 takes for a fault. They must outlive the connection.
    critical: Vec<Box<dyn Send + Sync>>,
    close: Close,
}

impl Peer {
    pub(super) fn new(connection: Connection) -> Self {
        let close = Close::new(Close::NORMAL, "");
        Self { connection, session: None, critical: Vec::new(), close }
    }

    pub(super) fn keep_open(&mut self, stream: impl Send + Sync + 'static) {
        self.critical.push(Box::new(stream));
    }

    /// Closes the connection after `last_words`, or when this future is dropped.
    pub(super) async fn close(mut self, close: Close, last_words: impl Future<Output = ()>) {
        self.close = close;
        self.close.reason.truncate(self.close.reason.floor_char_boundary(CLOSE_REASON_BYTES));
        last_words.await;

        // A page learns the code and reason from the session's close, never from the connection's.
        let Some(session) = &mut self.session else { return };
        let farewell = async {
            sleep(READ_TIME).await;
            if webtransport::close_session(session, &self.close).await.is_ok() {
                self.connection.closed().await;
            }
        };
        let time = READ_TIME + HANG_UP_TIME + 2 * self.connection.rtt();
        let _either_way = timeout(time, farewell).await;
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.connection.close(self.close.code.into(), self.close.reason.as_bytes());
    }
}

/// A peer's code and reason. A code too large for WebSocket becomes the largest.
pub(super) fn their_close(code: u64, reason: &[u8]) -> Close {
    Close::new(code.try_into().unwrap_or(u16::MAX), String::from_utf8_lossy(reason))
}
