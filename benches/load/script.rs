//! What writers type.

use std::{fs::File, io::Read, path::Path};

use flate2::read::GzDecoder;
use serde::Deserialize;

use crate::Result;

/// The length of a [`stamp`], and so of what an edit inserts.
pub(crate) const EDIT_BYTES: usize = 8;

/// A position, how many characters to delete there, and what to insert.
#[derive(Clone, Deserialize)]
pub(crate) struct Edit(pub(crate) usize, pub(crate) usize, pub(crate) String);

/// A recorded editing session.
pub(crate) struct Trace {
    pub(crate) edits: Vec<Edit>,
}

/// A seeded xorshift, so that every run does the same work.
pub(crate) struct Random(u64);

/// Text that carries a number. A reader finds it in any protocol's bytes without decoding them.
pub(crate) fn stamp(number: usize) -> String {
    format!("#{number:07}")
}

/// The numbers of the stamps in `bytes`.
pub(crate) fn stamps(bytes: &[u8]) -> impl Iterator<Item = usize> {
    bytes.windows(EDIT_BYTES).filter(|window| window[0] == b'#').filter_map(|window| {
        let digit = |byte: &u8| byte.is_ascii_digit().then(|| usize::from(byte - b'0'));
        window[1..].iter().try_fold(0, |number, byte| Some(number * 10 + digit(byte)?))
    })
}

/// Edit `number` of a writer who types at the end.
pub(crate) fn appended(number: usize) -> Edit {
    Edit(number * EDIT_BYTES, 0, stamp(number))
}

/// The edits of a writer who moves elsewhere before one in twenty.
pub(crate) fn wandering(count: usize) -> Vec<Edit> {
    let (mut random, mut cursor) = (Random::new(), 0);
    let edit = |number| {
        let place = if random.below(20) == 0 { random.below(number + 1) } else { cursor };
        cursor = place + 1;
        Edit(place * EDIT_BYTES, 0, stamp(number))
    };
    (0..count).map(edit).collect()
}

/// The text that edits lead to, worked out without any CRDT.
pub(crate) fn outcome<'a>(edits: impl IntoIterator<Item = &'a Edit>) -> String {
    let mut text = Vec::new();
    for Edit(position, deleted, inserted) in edits {
        text.splice(*position..position + deleted, inserted.chars().collect::<Vec<_>>());
    }
    text.into_iter().collect()
}

impl Trace {
    /// Reads a sequential trace in the form of josephg/editing-traces.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        Self::parse(path).map_err(|error| format!("{}: {error}", path.display()).into())
    }

    fn parse(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Recording {
            #[serde(default, rename = "startContent")]
            start: String,
            txns: Vec<Transaction>,
        }
        #[derive(Deserialize)]
        struct Transaction {
            patches: Vec<Edit>,
            parents: Option<Vec<usize>>,
        }

        let mut json = String::new();
        GzDecoder::new(File::open(path)?).read_to_string(&mut json)?;
        let Recording { start, txns } = serde_json::from_str(&json)?;
        if txns.iter().any(|it| it.parents.is_some()) {
            return Err("the trace is concurrent; only sequential ones can be replayed".into());
        }
        let patches = txns.into_iter().flat_map(|it| it.patches);
        let edits = [Edit(0, 0, start)].into_iter().chain(patches);
        let edits: Vec<_> = edits.filter(|edit| edit.1 > 0 || !edit.2.is_empty()).collect();
        let mut length = 0;
        for Edit(position, deleted, inserted) in &edits {
            if inserted.chars().any(|it| it.len_utf16() > 1) {
                return Err("the trace has a character above U+FFFF".into());
            }
            if position.saturating_add(*deleted) > length {
                return Err("an edit lies outside the text".into());
            }
            length = length - deleted + inserted.chars().count();
        }
        Ok(Self { edits })
    }
}

impl Random {
    pub(crate) fn new() -> Self {
        Self(0x9e37_79b9_7f4a_7c15)
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 % limit as u64) as usize
    }
}
