//! The forms in which servers keep Yjs documents. None has a magic number, so each is known by
//! being readable to its last byte.

use bytes::Bytes;
use syncmux_bus::wire::Reader;
use yrs::{
    Update,
    encoding::read::Cursor,
    updates::{
        decoder::{Decode, Decoder, DecoderV2},
        encoder::Encode,
    },
};

use crate::document::is_yjs_update;

/// An update in format v2 has a zero byte, this many columns, and then the rest.
const V2_COLUMNS: usize = 9;

/// The updates in format v1 that `bytes` hold.
pub(super) fn updates(bytes: &Bytes) -> Option<Vec<Bytes>> {
    if is_yjs_update(bytes) {
        return Some(vec![bytes.clone()]);
    }
    let updates = y_sweet(bytes).or_else(|| Some(vec![from_v2(bytes)?]))?;
    updates.iter().all(|update| is_yjs_update(update)).then_some(updates)
}

/// `data.ysweet` is a map in bincode: a count, then keys and values that follow their lengths.
fn y_sweet(bytes: &Bytes) -> Option<Vec<Bytes>> {
    fn number(reader: &mut Reader<'_>) -> Option<usize> {
        u64::from_le_bytes(reader.array().ok()?).try_into().ok()
    }
    let (mut reader, mut updates) = (Reader::new(bytes), Vec::new());
    for _ in 0..number(&mut reader)? {
        let mut field = || number(&mut reader).and_then(|length| reader.take(length).ok());
        let (key, value) = (field()?, field()?);
        // After the document's number, 0 marks its state and 2 an update since then.
        if let [0, 1, _, _, _, _, 0] | [0, 1, _, _, _, _, 2, ..] = key {
            updates.push(bytes.slice_ref(value));
        }
    }
    reader.finish().ok().map(|()| updates)
}

/// Only this command's own process runs yrs on the file. The gateway screens what comes out.
fn from_v2(bytes: &[u8]) -> Option<Bytes> {
    let mut reader = Reader::new(bytes.strip_prefix(&[0])?);
    for _ in 0..V2_COLUMNS {
        reader.var_bytes().ok()?;
    }
    let convert = || {
        let mut decoder = DecoderV2::new(Cursor::new(bytes)).ok()?;
        let update = Update::decode(&mut decoder).ok()?;
        decoder.read_to_end().ok()?.is_empty().then(|| update.encode_v1().into())
    };
    std::panic::catch_unwind(convert).ok().flatten()
}
