//! Empty containers for clients to find, which never hide one that a client has made.
//!
//! Of two values under one key, that of the greater counter wins, and then that of the greater
//! actor. So each seed is operation 1 of a change without dependencies, by an actor of its own
//! whose id starts with zeros. The rest of the id follows from what the change holds, so that no id
//! is used for two different changes, not even after the store is lost.

use std::collections::BTreeMap;

use automerge::{
    ActorId, AutoCommit, Change, ObjType, ROOT, ReadDoc, ScalarValue, transaction::Transactable,
};
use bytes::Bytes;
use sha2::{Digest, Sha256};
use syncmux_bus::Refusal;

use crate::document::{automerge::history::History, translatable::Kind};

/// As long as a client's whole id, so no random one sorts before it.
const ZEROS: [u8; 16] = [0; 16];

/// The seeds that the document lacks, or else an empty change if it has no history.
pub(super) fn changes(history: &History, roots: &[(&str, Kind)]) -> Result<Vec<Bytes>, Refusal> {
    let mut seeds = Vec::new();
    for (name, kind) in roots.iter().copied().collect::<BTreeMap<_, _>>() {
        let (label, object) = match kind {
            Kind::Text => ("text", Some(ObjType::Text)),
            Kind::Map => ("map", Some(ObjType::Map)),
            Kind::List | Kind::MovableList => ("list", Some(ObjType::List)),
            Kind::Counter => ("counter", None),
            Kind::Foreign(_) => continue,
        };
        if matches!(history.document.get(ROOT, name), Ok(Some(_))) {
            continue;
        }
        let mut author = author(history, &format!("{label} {name}"));
        match object {
            Some(object) => author.put_object(ROOT, name, object).map(drop),
            None => author.put(ROOT, name, ScalarValue::counter(0)),
        }
        .map_err(Refusal::invalid)?;
        seeds.push(author.save_after(&[]).into());
    }
    if seeds.is_empty() && history.ledger.is_empty() {
        let mut author = author(history, "nothing");
        author.empty_change(Default::default());
        seeds.push(author.save_after(&[]).into());
    }
    Ok(seeds)
}

pub(super) fn is_seed(change: &Change) -> bool {
    change.deps().is_empty() && change.actor_id().to_bytes().starts_with(&ZEROS)
}

/// A key that a client has deleted is seeded again by the next actor in line.
fn author(history: &History, purpose: &str) -> AutoCommit {
    let actor = |round: u64| {
        let hash = Sha256::new().chain_update(round.to_be_bytes()).chain_update(purpose).finalize();
        ActorId::from([&ZEROS, &hash[..8]].concat())
    };
    let unused = (0..).map(actor).find(|actor| history.ledger.index_of(actor).is_none());
    AutoCommit::new().with_actor(unused.expect("a document has fewer actors than there are rounds"))
}
