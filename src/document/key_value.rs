//! A Loro `EphemeralStore` that is kept: the latest entry for each key, across restarts.

use std::collections::BTreeMap;

use bytes::Bytes;
use syncmux_bus::{Cause, Refusal};

use super::{ImportError, Limits, Replica};
use crate::presence::ephemeral_codec::{self as codec, MAX_KEYS, Write};

#[derive(Default)]
struct KeyValue {
    entries: BTreeMap<Box<[u8]>, Latest>,
    nesting: usize,
}

#[derive(PartialEq)]
struct Latest {
    value: Option<Box<[u8]>>,
    unix_millis: i64,
}

pub(super) fn open(stored: &[Bytes], limits: Limits) -> Result<Box<dyn Replica>, Refusal> {
    Ok(Box::new(KeyValue { nesting: limits.nesting, ..KeyValue::load(stored)? }))
}

impl KeyValue {
    fn load(stored: &[Bytes]) -> Result<Self, Refusal> {
        let mut loaded = Self::default();
        for update in stored {
            loaded.apply(codec::decode(update, usize::MAX)?);
        }
        Ok(loaded)
    }

    /// Returns the writes that won.
    fn apply<'a>(&mut self, mut writes: Vec<Write<'a>>) -> Vec<Write<'a>> {
        writes.retain(|&Write { key, value, unix_millis }| {
            let wins = self.entries.get(key).is_none_or(|known| known.unix_millis < unix_millis);
            if wins {
                self.entries
                    .insert(key.into(), Latest { value: value.map(Box::from), unix_millis });
            }
            wins
        });
        writes
    }

    fn everything(&self) -> Vec<Bytes> {
        let writes = self.entries.iter().map(|(key, Latest { value, unix_millis })| Write {
            key,
            value: value.as_deref(),
            unix_millis: *unix_millis,
        });
        Vec::from_iter(encode(&writes.collect::<Vec<_>>()))
    }
}

impl Replica for KeyValue {
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError> {
        let decoded = updates.iter().map(|update| codec::decode(update, self.nesting));
        let decoded = decoded.collect::<Result<Vec<_>, _>>()?;
        let new = decoded.iter().flatten().filter(|write| !self.entries.contains_key(write.key));
        // The whole store must fit in one update.
        if self.entries.len() + new.count() > MAX_KEYS {
            let detail = format!("the store would have over {MAX_KEYS} keys");
            return Err(Refusal::new(Cause::TooLarge, detail).into());
        }
        Ok(decoded.into_iter().map(|writes| encode(&self.apply(writes))).collect())
    }

    fn version(&self) -> Bytes {
        Bytes::new()
    }

    fn since(&mut self, _: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        Ok(self.everything())
    }

    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal> {
        let snapshot = self.everything();
        let equal = Self::load(&snapshot)?.entries == self.entries;
        equal.then_some(snapshot).ok_or_else(|| Refusal::invalid("the snapshot loads differently"))
    }
}

fn encode(writes: &[Write<'_>]) -> Option<Bytes> {
    (!writes.is_empty()).then(|| codec::encode(writes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn update(key: &str, unix_millis: i64) -> Bytes {
        codec::encode(&[Write { key: key.as_bytes(), value: Some(&[0]), unix_millis }])
    }

    #[test]
    fn the_latest_entry_of_each_key_survives_a_snapshot() {
        let mut replica = open(&[update("a", 5)], Limits::default()).unwrap();
        let imported = replica.import(&[update("a", 5), update("a", 7), update("a", 6)]);
        assert_eq!(imported, Ok(vec![None, Some(update("a", 7)), None]));

        let mut reopened = open(&replica.snapshot().unwrap(), Limits::default()).unwrap();
        assert_eq!(reopened.since(&[]), Ok(vec![update("a", 7)]));
    }

    #[test]
    fn keys_are_taken_up_to_the_limit() {
        let full: Vec<_> = (0..MAX_KEYS).map(|key| update(&key.to_string(), 1)).collect();
        let mut replica = open(&[], Limits::default()).unwrap();
        assert!(replica.import(&full).is_ok());
        assert!(replica.import(&[update("0", 2)]).is_ok());
        assert!(matches!(replica.import(&[update("new", 2)]), Err(ImportError::Refused(_))));
    }
}
