//! Keystrokes that go on where the last one ended, gathered into one insertion.
//!
//! The library would merge them into the insertion that it has already judged, so they are as sound
//! as that one. It gets them in one piece when the document is next needed.

use bytes::{BufMut, Bytes};
use loro::{ContainerType, Counter, ID, LoroDoc, PeerID};
use syncmux_bus::wire::{Reader, Writer};

use super::{
    envelope::{self, Envelope},
    screen::{STRING, Update, lone_table},
};

/// A larger update is no keystroke, and is not worth reading twice.
const KEYSTROKE_BYTES: usize = 1 << 10;

/// This much text takes the library no longer than a few keystrokes do.
pub(super) const GATHERED_BYTES: usize = 4 << 10;

/// Numbers beyond this are left to the library, so that no sum can overflow its counters.
const LARGEST_NUMBER: u64 = 1 << 30;

/// What follows the peers in the header of one change that depends on its peer's last alone.
const FOLLOWS_OWN_LAST: &[u8] = &[0, 1, 1, 0, 0, 0, 0, 0];

pub(super) struct Typing {
    peer: PeerID,
    setting: Box<[u8]>,
    /// Where `text` starts and ends.
    start: Point,
    end: Point,
    /// What the library has yet to get.
    text: String,
}

/// An update of one change, which is one insertion of a string.
struct Insertion<'a> {
    start: Point,
    /// The sections that a run has in common: peers, dependencies, time, message and container.
    setting: &'a [u8],
    text: &'a str,
}

#[derive(Clone, Copy, PartialEq)]
struct Point {
    counter: u64,
    lamport: u64,
    position: u64,
}

impl Typing {
    /// Starts a run if `update`, which `doc` has just applied in full, is a keystroke and its one head.
    pub(super) fn after(update: &Update, doc: &LoroDoc) -> Option<Self> {
        let ([(container, _)], [span]) = (&update.uses[..], &update.spans[..]) else { return None };
        if container.container_type() != ContainerType::Text {
            return None;
        }
        let keystroke = Insertion::read(&update.bytes)?;
        let mut header = Reader::new(Reader::new(keystroke.setting).var_bytes().ok()?);
        let peers = header.count().ok()?;
        header.take(peers * size_of::<PeerID>()).ok()?;
        let head = ID::new(span.peer, span.counter.end - 1);
        if header.rest() != FOLLOWS_OWN_LAST || doc.oplog_frontiers().as_single() != Some(head) {
            return None;
        }
        // The library passes over an insertion into a text that it cannot reach, and bends one to
        // fit a shallow history. It would refuse the next.
        let text = doc.get_container(container.clone())?.into_text().ok()?;
        if doc.is_shallow() || (text.len_unicode() as u64) < keystroke.length() {
            return None;
        }
        let (setting, end) = (keystroke.setting.into(), keystroke.end());
        Some(Self { peer: span.peer, setting, start: end, end, text: String::new() })
    }

    /// Takes all of `updates` or none, and returns the id that follows theirs.
    pub(super) fn extend(&mut self, updates: &[Bytes]) -> Option<ID> {
        let (mut end, length) = (self.end, self.text.len());
        for update in updates {
            let goes_on = |next: &Insertion| next.start == end && *next.setting == *self.setting;
            let Some(next) = Insertion::read(update).filter(goes_on) else {
                self.text.truncate(length);
                return None;
            };
            self.text.push_str(next.text);
            end = next.end();
        }
        self.end = end;
        Some(ID::new(self.peer, end.counter as Counter))
    }

    pub(super) fn is_full(&self) -> bool {
        self.text.len() >= GATHERED_BYTES
    }

    /// What has been gathered, as one update. The run goes on from its end.
    pub(super) fn take(&mut self) -> Option<Bytes> {
        let (start, text) = (self.start, std::mem::take(&mut self.text));
        self.start = self.end;
        let gathered = Insertion { start, setting: &self.setting, text: &text };
        (!text.is_empty()).then(|| envelope::update(&[gathered.block()]))
    }
}

impl<'a> Insertion<'a> {
    /// It picks out what may vary, and then requires that writing that gives the very same bytes.
    fn read(update: &'a [u8]) -> Option<Self> {
        let opened = (update.len() <= KEYSTROKE_BYTES).then(|| Envelope::open(update))?;
        let Ok(Envelope::Update(blocks)) = opened else { return None };
        let [block] = blocks[..] else { return None };
        let mut reader = Reader::new(block);
        let mut number = || reader.var_uint().ok().filter(|&number| number < LARGEST_NUMBER);
        let (counter, _, lamport, _, _) = (number()?, number()?, number()?, number()?, number()?);

        let rest = reader.rest();
        (0..5).try_for_each(|_| reader.var_bytes().map(drop)).ok()?;
        let setting = &rest[..rest.len() - reader.rest().len()];
        let [_, positions, _, _] = lone_table(reader.var_bytes().ok()?).ok()?;
        let position = Reader::new(positions.get(1..)?).var_uint().ok()? / 2;
        let _deletions = reader.var_bytes().ok()?;
        let text = Reader::new(reader.var_bytes().ok()?).var_str().ok()?;

        let insertion = Self { start: Point { counter, lamport, position }, setting, text };
        let is_plain = !text.is_empty() && position < LARGEST_NUMBER;
        (is_plain && insertion.block() == block).then_some(insertion)
    }

    fn length(&self) -> u64 {
        self.text.chars().count() as u64
    }

    fn end(&self) -> Point {
        let (Point { counter, lamport, position }, length) = (self.start, self.length());
        Point { counter: counter + length, lamport: lamport + length, position: position + length }
    }

    fn block(&self) -> Vec<u8> {
        /// A struct of one table, of four columns.
        const TABLE: [u8; 2] = [1, 4];
        /// Starts a column of one value.
        const ONE_VALUE: u8 = 1;
        /// More than the numbers and lengths take.
        const OVERHEAD: usize = 64;

        let (Point { counter, lamport, position }, length) = (self.start, self.length());
        let mut block = Vec::with_capacity(OVERHEAD + self.setting.len() + self.text.len());
        let changes = 1;
        [counter, length, lamport, length, changes]
            .into_iter()
            .for_each(|it| block.put_var_uint(it));
        block.put_slice(self.setting);

        // The first container, the position in zigzag, the kind and the length.
        let columns = [0, 2 * position, STRING, length];
        let size = |value: u64| 1 + var_uint_size(value);
        block.put_var_uint(TABLE.len() as u64 + columns.map(|it| 1 + size(it)).iter().sum::<u64>());
        block.put_slice(&TABLE);
        for value in columns {
            block.put_var_uint(size(value));
            block.put_u8(ONE_VALUE);
            block.put_var_uint(value);
        }
        let (deletions, bytes) = (&[], self.text.len() as u64);
        block.put_var_bytes(deletions);
        block.put_var_uint(var_uint_size(bytes) + bytes);
        block.put_var_bytes(self.text.as_bytes());
        block
    }
}

fn var_uint_size(value: u64) -> u64 {
    u64::from(value.max(1).ilog2() / 7 + 1)
}
