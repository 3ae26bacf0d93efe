//! What went over a case's connections, decoded.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use syncmux_bus::Frame;

use super::{Suite, secrets::Secrets};

/// A log keeps this many lines from its start, and as many from its end.
const KEPT_LINES: usize = 100;

/// How much of a long string, or a long list, is shown.
const SHOWN_BYTES: usize = 160;
const SHOWN_ITEMS: usize = 16;

/// How much of a string is searched for credentials. The rest is never shown.
const SEARCHED_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Sender {
    Client,
    Server,
}

#[derive(Clone)]
pub(super) struct Log {
    suite: &'static Suite,
    secrets: Arc<Secrets>,
    started: Instant,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Line {
    /// Since the case began.
    pub(crate) millis: u64,
    /// The case's name for the connection.
    pub(crate) connection: String,
    pub(crate) from: Sender,
    /// A frame's fields, or a string for anything else that happened.
    pub(crate) message: Value,
}

#[derive(Default)]
struct State {
    first: Vec<Noted>,
    last: VecDeque<Noted>,
    left_out: usize,
}

/// A frame is decoded only if its case fails.
type Noted = (Line, Option<Frame>);

impl Sender {
    pub(super) fn other(self) -> Self {
        if self == Self::Client { Self::Server } else { Self::Client }
    }
}

impl Log {
    pub(super) fn new(suite: &'static Suite, secrets: Secrets) -> Self {
        Self { suite, secrets: secrets.into(), started: Instant::now(), state: Arc::default() }
    }

    pub(super) fn frame(&self, connection: &str, from: Sender, frame: &Frame) {
        self.push(connection, from, Value::Null, Some(frame.clone()));
    }

    pub(super) fn remark(&self, connection: &str, from: Sender, what: String) {
        self.push(connection, from, self.secrets.hide(&what).into(), None);
    }

    /// A frame's fields, cut to a readable size.
    pub(super) fn describe(&self, frame: &Frame, from: Sender) -> Value {
        let hex = || hex::encode(frame.payload());
        // The CRDT libraries panic on some of what a broken peer sends.
        let mut fields = catch_unwind(AssertUnwindSafe(|| (self.suite.decode)(frame, from)))
            .unwrap_or_else(|_| Err("the tester panicked on it".to_owned()))
            .unwrap_or_else(|why| json!({ "unreadable": why, "bytes": hex() }));
        abridge(&mut fields, &self.secrets);
        fields
    }

    /// A case's own words, which may quote its peer, made fit for a report.
    pub(super) fn quote(&self, text: &str, most: usize) -> String {
        abridged(text, most, &self.secrets)
    }

    pub(super) fn lines(&self) -> Vec<Line> {
        let State { first, last, left_out } = std::mem::take(&mut *self.state.lock());
        let gap = last.front().filter(|_| left_out > 0).map(|(next, _)| {
            (Line { message: format!("({left_out} lines left out)").into(), ..next.clone() }, None)
        });
        let decode = |(line, frame): Noted| match frame {
            Some(frame) => Line { message: self.describe(&frame, line.from), ..line },
            None => line,
        };
        first.into_iter().chain(gap).chain(last).map(decode).collect()
    }

    fn push(&self, connection: &str, from: Sender, message: Value, frame: Option<Frame>) {
        let millis = self.started.elapsed().as_millis() as u64;
        let noted = (Line { millis, connection: connection.to_owned(), from, message }, frame);
        let mut state = self.state.lock();
        if state.first.len() < KEPT_LINES {
            return state.first.push(noted);
        }
        if state.last.len() == KEPT_LINES {
            state.last.pop_front();
            state.left_out += 1;
        }
        state.last.push_back(noted);
    }
}

fn abridged(text: &str, most: usize, secrets: &Secrets) -> String {
    // Credentials go first, or a cut might leave too little of one to know it by.
    let read = &text[..text.floor_char_boundary(SEARCHED_BYTES)];
    let mut shown = secrets.hide(read);
    if shown.len() > most || read.len() < text.len() {
        shown.truncate(shown.floor_char_boundary(most));
        shown += &format!("… ({} characters)", text.chars().count());
    }
    shown
}

fn abridge(value: &mut Value, secrets: &Secrets) {
    match value {
        Value::String(text) => *text = abridged(text, SHOWN_BYTES, secrets),
        Value::Array(items) => {
            let count = items.len();
            items.truncate(SHOWN_ITEMS);
            items.iter_mut().for_each(|it| abridge(it, secrets));
            items.extend((count > SHOWN_ITEMS).then(|| format!("… ({count} items)").into()));
        }
        Value::Object(fields) => fields.values_mut().for_each(|it| abridge(it, secrets)),
        _ => {}
    }
}
