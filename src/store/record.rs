//! The bytes of a log record or a snapshot: for each entry a tag, a length and the data.

use bytes::Bytes;
use syncmux_bus::{
    DocumentKind,
    wire::{Reader, Writer},
};

use super::{Entry, Part, StoreError};

/// These tags are on users' disks. Add to them; never change one.
const TAGS: [(u8, Part); 7] = [
    (1, Part::Document(DocumentKind::Loro)),
    (2, Part::Document(DocumentKind::Yjs)),
    (3, Part::Document(DocumentKind::Automerge)),
    (4, Part::Document(DocumentKind::Encrypted)),
    (5, Part::Document(DocumentKind::Opaque)),
    (6, Part::Document(DocumentKind::KeyValue)),
    (7, Part::Link),
];

/// A tag, and the length of an entry of up to 32 GiB.
const ENTRY_HEADER_BYTES: usize = 6;

pub(super) fn encode(entries: &[Entry]) -> Vec<u8> {
    let size = entries.iter().map(|entry| ENTRY_HEADER_BYTES + entry.data.len()).sum();
    let mut record = Vec::with_capacity(size);
    for entry in entries {
        let tag = TAGS.iter().find(|(_, part)| *part == entry.part);
        record.push(tag.expect("every kind that has a replica has a tag").0);
        record.put_var_bytes(&entry.data);
    }
    record
}

pub(super) fn decode(record: &[u8]) -> Result<Vec<Entry>, StoreError> {
    let mut reader = Reader::new(record);
    let mut entries = Vec::new();
    while let Ok(tag) = reader.byte() {
        let known = TAGS.iter().find(|(known, _)| *known == tag);
        let &(_, part) = known.ok_or(StoreError::Damaged("an entry is of an unknown kind"))?;
        let data = reader.var_bytes().map_err(|_| StoreError::Damaged("an entry is cut short"))?;
        entries.push(Entry { part, data: Bytes::copy_from_slice(data) });
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn the_layout_of_format_1_holds() {
        use DocumentKind::*;
        let documents = [Loro, Yjs, Automerge, Encrypted, Opaque, KeyValue].map(Part::Document);
        let parts = documents.into_iter().chain([Part::Link]);
        let entries: Vec<_> = parts.map(|part| Entry { part, data: "x".into() }).collect();
        assert_eq!(hex::encode(encode(&entries)), "010178020178030178040178050178060178070178");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn entries_round_trip(parts in prop::collection::vec((0..TAGS.len(), any::<Vec<u8>>()), 0..5)) {
            let entry = |(tag, data): (usize, Vec<u8>)| Entry { part: TAGS[tag].1, data: data.into() };
            let entries: Vec<_> = parts.into_iter().map(entry).collect();
            prop_assert_eq!(decode(&encode(&entries)), Ok(entries));
        }

        #[test]
        fn any_bytes_decode_or_are_damaged(bytes in prop::collection::vec(0..9u8, 0..40)) {
            match decode(&bytes) {
                Ok(entries) => prop_assert_eq!(encode(&entries), bytes),
                Err(error) => prop_assert!(matches!(error, StoreError::Damaged(_))),
            }
        }
    }
}
