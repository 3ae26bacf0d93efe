//! What a peer has of a drive, and the forms in which it says so.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{resource::Resource, wire::Message};

/// Peer ids are decimal, and are sorted as text.
pub(super) type Vector = BTreeMap<String, i64>;

/// By subject.
#[derive(Debug, PartialEq)]
pub(super) struct Versions(pub(super) BTreeMap<String, Vector>);

impl Versions {
    pub(super) fn of<'a>(resources: impl IntoIterator<Item = &'a Resource>) -> Self {
        Self(resources.into_iter().map(|it| (it.subject.clone(), vector(it))).collect())
    }

    /// From the JSON of a SYNC.
    pub(super) fn parse(state: &Value) -> Result<Self, serde_json::Error> {
        if state["hv"] == 2 {
            return serde_json::from_value(state["vvs"].clone()).map(Self);
        }
        let peers: Vec<String> = serde_json::from_value(state["peers"].clone())?;
        let rows: BTreeMap<String, Vec<i64>> = serde_json::from_value(state["resources"].clone())?;
        let vector = |row| peers.iter().cloned().zip(row).filter(|&(_, it)| it > 0).collect();
        Ok(Self(rows.into_iter().map(|(subject, row)| (subject, vector(row))).collect()))
    }

    /// A SYNC with the first hash. `more` has further keys for its JSON.
    pub(super) fn sync(&self, drive: &str, mut more: Value) -> Message {
        more["peers"] = json!(self.peers());
        more["resources"] = json!(self.rows());
        Message::Sync { drive: drive.into(), hash: self.dense_hash(), state: more }
    }

    pub(super) fn dense_hash(&self) -> String {
        let line = |(subject, row): (&String, Vec<i64>)| {
            format!("{subject}:{}", join(row.iter().map(i64::to_string), ","))
        };
        hex::encode(Sha256::digest(join(self.rows().into_iter().map(line), "|")))
    }

    pub(super) fn sparse_hash(&self) -> String {
        let lines = self.0.iter().map(|(subject, it)| format!("{subject}:{}", pairs(it, '=')));
        hex::encode(Sha256::digest(join(lines, "|")))
    }

    /// What RBSR_FP answers for a range that has just these.
    pub(super) fn fingerprint(&self) -> String {
        let mut sum = [0; 32];
        for (subject, vector) in &self.0 {
            let digest = Sha256::digest(format!("{subject}={}", pairs(vector, ':')));
            sum.iter_mut().zip(digest).for_each(|(sum, byte)| *sum ^= byte);
        }
        hex::encode(sum)
    }

    fn peers(&self) -> BTreeSet<&String> {
        self.0.values().flat_map(Vector::keys).collect()
    }

    fn rows(&self) -> BTreeMap<&String, Vec<i64>> {
        let peers = self.peers();
        let row = |it: &Vector| peers.iter().map(|&peer| *it.get(peer).unwrap_or(&0)).collect();
        self.0.iter().map(|(subject, vector)| (subject, row(vector))).collect()
    }
}

pub(super) fn vector(resource: &Resource) -> Vector {
    resource.version().iter().map(|(peer, &counter)| (peer.to_string(), counter.into())).collect()
}

pub(super) fn covers(one: &Vector, other: &Vector) -> bool {
    other.iter().all(|(peer, counter)| one.get(peer) >= Some(counter))
}

fn pairs(vector: &Vector, sign: char) -> String {
    join(vector.iter().map(|(peer, counter)| format!("{peer}{sign}{counter}")), ",")
}

fn join(parts: impl Iterator<Item = String>, separator: &str) -> String {
    parts.collect::<Vec<_>>().join(separator)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_has_the_hashes_that_atomic_gives_it() {
        let rows = json!({ "did:ad:b": [1, 0], "did:ad:a": [2, 5] });
        let versions =
            Versions::parse(&json!({ "peers": ["9", "10"], "resources": rows })).unwrap();
        assert_eq!(
            [versions.dense_hash(), versions.sparse_hash()],
            [
                "232944ba89fabcabf235853c1724696284f8c4d17907a375493e51c6d5866504",
                "4a83c15aa7ca7f2ce8a290f67830933a6c0a934804f234e020c2f38b69665bff",
            ]
        );
    }
}
