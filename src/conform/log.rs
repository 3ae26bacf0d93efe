//! What went over a case's connections, decoded.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use syncmux_bus::Frame;

use super::Suite;

/// A log keeps this many lines from its start, and as many from its end.
const KEPT_LINES: usize = 100;

/// How much of a long string, or a long list, is shown.
const SHOWN_BYTES: usize = 160;
const SHOWN_ITEMS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Sender {
    Client,
    Server,
}

#[derive(Clone)]
pub(super) struct Log {
    suite: &'static Suite,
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
    pub(super) fn new(suite: &'static Suite) -> Self {
        Self { suite, started: Instant::now(), state: Arc::default() }
    }

    pub(super) fn frame(&self, connection: &str, from: Sender, frame: &Frame) {
        self.push(connection, from, Value::Null, Some(frame.clone()));
    }

    pub(super) fn remark(&self, connection: &str, from: Sender, what: String) {
        self.push(connection, from, what.into(), None);
    }

    /// A frame's fields, cut to a readable size.
    pub(super) fn describe(&self, frame: &Frame, from: Sender) -> Value {
        let hex = || hex::encode(frame.payload());
        let mut fields = (self.suite.decode)(frame, from)
            .unwrap_or_else(|why| json!({ "unreadable": why, "bytes": hex() }));
        abridge(&mut fields);
        fields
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

pub(super) fn shorten(text: &mut String, most: usize) {
    if text.len() > most {
        let length = text.chars().count();
        text.truncate(text.floor_char_boundary(most));
        *text += &format!("… ({length} characters)");
    }
}

fn abridge(value: &mut Value) {
    match value {
        Value::String(text) => shorten(text, SHOWN_BYTES),
        Value::Array(items) => {
            let count = items.len();
            items.truncate(SHOWN_ITEMS);
            items.iter_mut().for_each(abridge);
            items.extend((count > SHOWN_ITEMS).then(|| format!("… ({count} items)").into()));
        }
        Value::Object(fields) => fields.values_mut().for_each(abridge),
        _ => {}
    }
}
