//! A log of updates that are never read.

use std::collections::HashSet;

use bytes::Bytes;
use syncmux_bus::Refusal;

use super::{ImportError, Replica};

/// Each distinct update, in the order of arrival.
#[derive(Default)]
struct Opaque {
    log: Vec<Bytes>,
    /// Clients upload all that they have at every join, since the log has no version to show them.
    seen: HashSet<blake3::Hash>,
}

pub(super) fn open(stored: &[Bytes]) -> Result<Box<dyn Replica>, Refusal> {
    let mut replica = Opaque::default();
    for update in stored {
        replica.append(update);
    }
    Ok(Box::new(replica))
}

impl Opaque {
    fn append(&mut self, update: &[u8]) -> Option<Bytes> {
        if update.is_empty() || !self.seen.insert(blake3::hash(update)) {
            return None;
        }
        // A copy, because a slice would keep the whole of the socket's buffer alive.
        self.log.push(Bytes::copy_from_slice(update));
        self.log.last().cloned()
    }
}

impl Replica for Opaque {
    fn import(&mut self, updates: &[Bytes]) -> Result<Vec<Option<Bytes>>, ImportError> {
        Ok(updates.iter().map(|update| self.append(update)).collect())
    }

    fn version(&self) -> Bytes {
        Bytes::new()
    }

    fn since(&mut self, _version: &[u8]) -> Result<Vec<Bytes>, Refusal> {
        Ok(self.log.clone())
    }

    fn snapshot(&mut self) -> Result<Vec<Bytes>, Refusal> {
        Ok(self.log.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_update_is_kept_once_in_order_and_across_a_snapshot() {
        let mut replica = open(&[]).unwrap();
        let imported = replica.import(&["b", "", "a", "b"].map(Bytes::from)).unwrap();
        assert_eq!(imported, [Some("b".into()), None, Some("a".into()), None]);

        let mut replica = open(&replica.snapshot().unwrap()).unwrap();
        let imported = replica.import(&["a", "c"].map(Bytes::from)).unwrap();
        assert_eq!(imported, [None, Some("c".into())]);
        assert_eq!(replica.since(b"any version").unwrap(), ["b", "a", "c"]);
    }
}
