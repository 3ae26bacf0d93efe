//! Version vectors as Loro encodes them: a count, then each peer with its counter in zigzag.

use bytes::Bytes;
use syncmux_bus::wire::{Reader, Writer};

use crate::codec::Vector;

pub(super) fn decode(bytes: &[u8]) -> Option<Vector> {
    let mut reader = Reader::new(bytes);
    let entry = |reader: &mut Reader<'_>| {
        let (peer, zigzag) = (reader.var_uint().ok()?, reader.var_uint().ok()?);
        Some((peer, i32::try_from(zigzag / 2).ok().filter(|_| zigzag % 2 == 0)?))
    };
    let vector = (0..reader.count().ok()?).map(|_| entry(&mut reader)).collect();
    reader.finish().ok().and(vector)
}

/// One that has nothing is empty.
pub(super) fn encode(vector: &Vector) -> Bytes {
    let (counters, mut out) = (crate::drive::counters(vector), Vec::new());
    if !counters.is_empty() {
        out.put_var_uint(counters.len() as u64);
    }
    for &(peer, counter) in counters.iter() {
        out.put_var_uint(peer);
        out.put_var_uint(u64::from(counter.unsigned_abs()) * 2);
    }
    out.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_read_and_written_as_loro_does() {
        let (vector, bytes) = (Vector::from([(9, 2), (300, 70)]), b"\x02\x09\x04\xac\x02\x8c\x01");
        assert_eq!((decode(bytes), &encode(&vector)[..]), (Some(vector), &bytes[..]));
        assert_eq!(encode(&Vector::from([(1, 0), (2, -1)])), "");
        for bad in [&b"\x02\x09\x04"[..], b"\x01\x09\x03", b"\x01\x09\x04\x00"] {
            assert_eq!(decode(bad), None);
        }
    }
}
