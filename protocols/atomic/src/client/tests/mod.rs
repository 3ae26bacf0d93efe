//! The client on virtual time: against the crate's own session, and against a scripted server.

mod paired;
mod scripted;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use syncmux_bus::{FrontEnd, Joined, Permission, Shared, Synced};

use super::*;
use crate::{
    Atomic,
    fixtures::{NOW, ORIGIN, name},
};

const DOC: Seat = Seat(1);
const LIVE: Seat = Seat(2);

struct Edge {
    client: Box<dyn Client>,
    cx: ClientContext,
}

impl Edge {
    fn open(dial: &Dial) -> Self {
        let mut cx = ClientContext::new(Instant::now());
        cx.unix_millis = NOW;
        Self { client: Atomic::default().client_side().unwrap().open(dial, &mut cx), cx }
    }

    fn join(&mut self, room: &str, version: &'static [u8]) {
        self.client.handle_join(DOC, Join::on(name(room), DOCUMENT), &mut self.cx);
        self.act(DOC, Action::Sync(version.into()));
    }

    fn join_cursors(&mut self, room: &str) {
        self.client.handle_join(LIVE, Join::on(name(room), CURSORS), &mut self.cx);
    }

    fn act(&mut self, seat: Seat, action: Action) {
        self.client.handle_action(seat, action, &mut self.cx);
    }

    fn write(&mut self, updates: &[&'static str], receipt: u64) {
        let updates = updates.iter().map(|&it| it.into()).collect();
        self.act(DOC, Action::Update(updates, Some(ReceiptId(receipt))));
    }

    fn wait(&mut self, time: Duration) {
        let end = self.cx.now + time;
        while self.cx.failure.is_none()
            && let Some(deadline) = self.client.deadline().filter(|&it| it <= end)
        {
            self.cx.now = self.cx.now.max(deadline);
            self.client.handle_timeout(&mut self.cx);
        }
        self.cx.now = end;
    }

    #[track_caller]
    fn notices(&mut self, seat: Seat) -> Vec<Notice> {
        assert_eq!(self.cx.failure, None);
        assert!(self.cx.notices.iter().all(|it| it.0 == seat), "{:?}", self.cx.notices);
        self.cx.notices.drain(..).map(|it| it.1).collect()
    }

    #[track_caller]
    fn assert_failed(&self, cause: Cause, words: &str) {
        let why = self.cx.failure.as_ref().expect("it has failed");
        assert!(why.cause == cause && why.detail.contains(words), "{why:?}");
    }
}

fn public() -> Dial {
    Dial::new("edge".into(), ORIGIN.into())
}

fn alice() -> Dial {
    let mut dial = public();
    dial.key = Some(BASE64_STANDARD.encode([1; 32]));
    dial
}

fn joined(permission: Permission, version: &'static [u8]) -> Notice {
    Notice::Joined(Joined::new(permission, version.into()))
}

fn synced(version: &'static [u8], updates: &[&'static str]) -> Notice {
    Notice::Synced(Synced::new(version.into(), updates.iter().map(|&it| it.into()).collect()))
}

fn update(data: &'static str) -> Notice {
    Notice::Update(Shared::new(Bytes::from(data)))
}

fn rejected(receipt: u64, cause: Cause, words: &str) -> Notice {
    Notice::Rejected(Some(ReceiptId(receipt)), Refusal::new(cause, words))
}
