//! Back-pressure from rooms to one connection: it is not read while too much of what it sent is
//! still waiting in a room's queue or for the disk.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use bytes::Bytes;
use syncmux_bus::{Action, Close, Request};

use super::Outbox;

/// Thousands of keystrokes, so that batches stay large. One message of any size always gets in.
const IN_FLIGHT_BYTES: usize = 2 << 20;

/// What a queued command costs besides its payload.
const COMMAND_BYTES: usize = 256;

/// What a question costs besides. A few bytes can ask for a whole document, so a connection gets
/// only a few dozen into one batch of a room.
const QUESTION_BYTES: usize = 64 << 10;

/// What one connection has in flight.
pub(crate) struct Account {
    bytes: AtomicUsize,
    broadcasts: AtomicUsize,
    outbox: Arc<Outbox>,
}

/// One command's share. Dropping it says that the command has been dealt with.
pub(crate) struct Credit {
    account: Arc<Account>,
    bytes: usize,
    is_broadcast: bool,
    /// Tells the node that holds the real one.
    on_return: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Account {
    pub(crate) fn new(outbox: Arc<Outbox>) -> Arc<Self> {
        Arc::new(Self { bytes: AtomicUsize::new(0), broadcasts: AtomicUsize::new(0), outbox })
    }

    pub(crate) fn may_read(&self) -> bool {
        self.bytes.load(Ordering::Acquire) < IN_FLIGHT_BYTES
    }

    pub(super) fn is_settled(&self) -> bool {
        self.bytes.load(Ordering::SeqCst) == 0
    }

    pub(super) fn has_broadcasts(&self) -> bool {
        self.broadcasts.load(Ordering::Acquire) > 0
    }

    pub(crate) fn charge_bytes(self: &Arc<Self>, payload: usize) -> Credit {
        let bytes = COMMAND_BYTES + payload;
        self.bytes.fetch_add(bytes, Ordering::AcqRel);
        Credit { account: Arc::clone(self), bytes, is_broadcast: false, on_return: None }
    }

    /// For a join whose rights are being asked about.
    pub(super) fn charge_question(self: &Arc<Self>) -> Credit {
        self.charge_bytes(QUESTION_BYTES)
    }

    pub(super) fn charge_request(self: &Arc<Self>, request: &Request) -> Credit {
        self.charge_bytes(match request {
            Request::Read(wanted) => {
                wanted.iter().map(|(_, since)| COMMAND_BYTES + size_of_val(&**since)).sum()
            }
            Request::Write(submissions) => {
                submissions.iter().map(|it| COMMAND_BYTES + it.update.len()).sum()
            }
            Request::List(_) | Request::GetBlob(_) => QUESTION_BYTES,
            Request::Destroy(_, bytes) | Request::PutBlob(_, bytes) => bytes.len(),
            _ => 0,
        })
    }

    pub(crate) fn charge(self: &Arc<Self>, action: &Action) -> Credit {
        let mut credit = self.charge_bytes(match action {
            Action::Update(updates, _) => {
                updates.iter().map(|update| size_of::<Bytes>() + update.len()).sum()
            }
            Action::Sync(version) => QUESTION_BYTES + version.len(),
            Action::QueryPresence => QUESTION_BYTES,
            Action::Reconcile(bytes) | Action::Emit(bytes) => bytes.len(),
            Action::Presence(presence, _) => presence.data.len(),
            Action::Publish(broadcast) => broadcast.data.len(),
            _ => 0,
        });
        if matches!(action, Action::Publish(_)) {
            credit.is_broadcast = true;
            self.broadcasts.fetch_add(1, Ordering::AcqRel);
        }
        credit
    }
}

impl Credit {
    /// For a letter whose sender is not to be held back by it, here.
    pub(crate) fn telling(
        outbox: &Arc<Outbox>,
        on_return: Box<dyn FnOnce() + Send + Sync>,
    ) -> Self {
        let mut credit = Account::new(Arc::clone(outbox)).charge_bytes(0);
        credit.on_return = Some(on_return);
        credit
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

#[cfg(test)]
impl Credit {
    /// For a letter that no connection has sent.
    pub(crate) fn free(outbox: &Arc<Outbox>) -> Self {
        Account::new(Arc::clone(outbox)).charge_bytes(0)
    }
}

impl Drop for Credit {
    fn drop(&mut self) {
        let account = &self.account;
        if std::thread::panicking() {
            // The command has gone down with its room, and its sender would wait for ever.
            account.outbox.close(Close::new(Close::TRY_AGAIN, "a room has restarted; resync"));
        }
        let before = account.bytes.fetch_sub(self.bytes, Ordering::SeqCst);
        let reopened = before >= IN_FLIGHT_BYTES && before - self.bytes < IN_FLIGHT_BYTES;
        let was_last = self.is_broadcast && account.broadcasts.fetch_sub(1, Ordering::AcqRel) == 1;
        if reopened || was_last || (before == self.bytes && account.outbox.is_dismissed()) {
            account.outbox.wake();
        }
        self.on_return.take().into_iter().for_each(|tell| tell());
    }
}
