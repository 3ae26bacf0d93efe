//! The forms in which servers keep Yjs documents. None has a magic number, so each is known by
//! being readable to its last byte.

use bytes::Bytes;
use syncmux_bus::wire::Reader;

use crate::document::as_yjs_update;

/// The updates in format v1 that `bytes` hold.
pub(super) fn updates(bytes: &Bytes) -> Option<Vec<Bytes>> {
    match as_yjs_update(bytes) {
        Some(update) => Some(vec![update]),
        None => y_sweet(bytes)?.iter().map(as_yjs_update).collect(),
    }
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
