//! What the operator reads: results on stdout, and progress and remarks on stderr.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

/// A terminal has one line that is rewritten. A log gets a new one each time, so it gets few.
const TERMINAL_INTERVAL: Duration = Duration::from_millis(250);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

const ERASE_LINE: &str = "\r\x1b[K";

/// Says how far long work has come. Short work says nothing.
pub(super) struct Progress {
    is_terminal: bool,
    last: Instant,
}

impl Progress {
    pub(super) fn start() -> Self {
        Self { is_terminal: io::stderr().is_terminal(), last: Instant::now() }
    }

    pub(super) fn show(&mut self, state: impl Display) {
        let (interval, before, after) = match self.is_terminal {
            true => (TERMINAL_INTERVAL, ERASE_LINE, ""),
            false => (LOG_INTERVAL, "", "\n"),
        };
        if self.last.elapsed() >= interval {
            self.last = Instant::now();
            let _ = write!(io::stderr(), "{before}{state}{after}");
        }
    }
}

/// Writes a line to stderr, in the place of any progress. It may quote users' text.
pub(super) fn remark(line: impl Display) {
    let erase = if io::stderr().is_terminal() { ERASE_LINE } else { "" };
    let _ = writeln!(io::stderr(), "{erase}{}", printable(&line.to_string()));
}

/// Writes to stdout, and returns whether anyone still reads it: `| head` is no failure.
pub(super) fn print(bytes: impl AsRef<[u8]>) -> io::Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true),
    }
}

/// Escapes what would move the cursor, start a line or turn the text around.
pub(super) fn printable(text: &str) -> String {
    escape(text, |c| c.escape_default().to_string())
}

/// The same JSON, safe to show. Only strings can hold the characters that it escapes.
pub(super) fn printable_json(json: &str) -> String {
    escape(json, |c| if c < ' ' { c.into() } else { format!("\\u{:04x}", u32::from(c)) })
}

/// Such as "1 room" or "2 rooms".
pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn escape(text: &str, escaped: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            safe += &escaped(c);
        } else {
            safe.push(c);
        }
    }
    safe
}
