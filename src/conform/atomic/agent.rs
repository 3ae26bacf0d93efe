//! Agents, and what they sign: proofs for AUTH, and commits.

use std::{
    cell::Cell,
    collections::BTreeMap,
    rc::Rc,
    time::{SystemTime, UNIX_EPOCH},
};

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde_json::{Value, json};

use super::{class, property};

#[derive(Clone)]
pub(super) struct Agent {
    keys: Rc<Ed25519KeyPair>,
    last_signed: Rc<Cell<i64>>,
}

impl Agent {
    pub(super) fn new() -> Self {
        Self::from_seed(&random())
    }

    fn from_seed(seed: &[u8; 32]) -> Self {
        let keys = Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed");
        Self { keys: Rc::new(keys), last_signed: Rc::default() }
    }

    pub(super) fn key(&self) -> &[u8] {
        self.keys.public_key().as_ref()
    }

    pub(super) fn subject(&self) -> String {
        format!("did:ad:agent:{}", base64(self.key()))
    }

    pub(super) fn sign(&self, message: &[u8]) -> String {
        base64(self.keys.sign(message).as_ref())
    }

    /// No two have the same time, since a server may take a proof only once.
    pub(super) fn proof(&self, audience: &str) -> Value {
        self.last_signed.set(now().max(self.last_signed.get() + 1));
        self.proof_at(audience, self.last_signed.get())
    }

    pub(super) fn proof_at(&self, audience: &str, time: i64) -> Value {
        json!({
            property("auth/agent"): self.subject(),
            property("auth/publicKey"): base64(self.key()),
            property("auth/requestedSubject"): audience,
            property("auth/timestamp"): time,
            property("auth/signature"): self.sign(format!("{audience} {time}").as_bytes()),
        })
    }

    pub(super) fn genesis(&self, subject: &str, snapshot: &[u8]) -> Value {
        let update = BASE64_STANDARD.encode(snapshot);
        let content = json!({ property("loroUpdate"): update, property("isGenesis"): true });
        self.commit(subject, now(), content)
    }

    pub(super) fn change(&self, subject: &str, delta: &[u8]) -> Value {
        self.commit(
            subject,
            now(),
            json!({ property("loroUpdate"): BASE64_STANDARD.encode(delta) }),
        )
    }

    pub(super) fn destruction(&self, subject: &str) -> Value {
        self.commit(subject, now(), json!({ property("destroy"): true }))
    }

    fn commit(&self, subject: &str, time: i64, mut commit: Value) -> Value {
        commit[property("subject")] = subject.into();
        commit[property("signer")] = self.subject().into();
        commit[property("createdAt")] = time.into();
        commit[property("isA")] = json!([class("Commit")]);
        commit[property("signature")] = self.sign(signed_part(&commit).as_bytes()).into();
        commit
    }
}

/// Whether its key has signed it, and is its agent's. An agent with a URL may have any key.
pub(super) fn is_valid_proof(proof: &Value) -> bool {
    let field = |name| text(proof, &format!("auth/{name}"));
    let message = format!("{} {}", field("requestedSubject"), proof[property("auth/timestamp")]);
    let key = from_base64(field("publicKey")).unwrap_or_default();
    key_of(field("agent")).is_none_or(|own| own == key)
        && has_signed(&key, &message, field("signature"))
}

pub(super) fn is_valid_commit(commit: &Value) -> bool {
    key_of(text(commit, "signer"))
        .is_some_and(|key| has_signed(&key, &signed_part(commit), text(commit, "signature")))
}

pub(super) fn commit_id(commit: &Value) -> String {
    format!("did:ad:commit:{}", text(commit, "signature"))
}

/// A property of a proof or a commit. It is empty if it is missing.
pub(super) fn text<'a>(object: &'a Value, name: &str) -> &'a str {
    object[property(name)].as_str().unwrap_or_default()
}

pub(super) fn base64(bytes: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// In either alphabet, padded or not.
pub(super) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let url_safe = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok()
}

/// In Unix milliseconds.
pub(super) fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as i64)
}

pub(super) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has random numbers");
    bytes
}

/// RFC 8785 comes to sorted keys here, since a commit has only strings, integers and lists.
fn signed_part(commit: &Value) -> String {
    let mut fields: BTreeMap<_, _> = commit.as_object().into_iter().flatten().collect();
    let is_genesis = commit[property("isGenesis")] == true;
    let unsigned = ["@id".to_owned(), property("signature")];
    fields.retain(|key, _| !(unsigned.contains(key) || is_genesis && **key == property("subject")));
    json!(fields).to_string()
}

fn key_of(agent: &str) -> Option<Vec<u8>> {
    from_base64(agent.strip_prefix("did:ad:agent:").or(agent.strip_prefix("atomic:agent:"))?)
}

fn has_signed(key: &[u8], message: &str, signature: &str) -> bool {
    let key = UnparsedPublicKey::new(&ED25519, key);
    from_base64(signature).is_some_and(|it| key.verify(message.as_bytes(), &it).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIME: i64 = 1_700_000_000_000;

    #[test]
    fn a_proof_is_signed_as_atomics_client_signs_it() {
        let mut proof = Agent::from_seed(&[1; 32]).proof_at("http://127.0.0.1:9883#00ff", TIME);
        assert_eq!(
            text(&proof, "auth/signature"),
            "uZcA_fEpbIYoBzC1X6LozbxymjA0GeZtzLRg_gfp36rzPNiiO1BmFDu0Aq6DQnhQ_gfMuLQrT1iHvzy67c1_Dw"
        );
        assert!(is_valid_proof(&proof));
        proof[property("auth/agent")] = Agent::from_seed(&[2; 32]).subject().into();
        assert!(!is_valid_proof(&proof));
    }

    #[test]
    fn a_commit_is_signed_as_atomics_client_signs_it() {
        let content = json!({ property("destroy"): true });
        let mut commit = Agent::from_seed(&[1; 32]).commit("did:ad:x", TIME, content);
        assert_eq!(
            text(&commit, "signature"),
            "haVAk7WaYGidWbKK8hsYs9Ye2KtUfJTVQVxXpMUcu1DkuHNSy1YpnNj39AlCEt3hytn6-fQM0riypGAAc0ZSCg"
        );
        assert!(is_valid_commit(&commit));
        commit[property("subject")] = "did:ad:y".into();
        assert!(!is_valid_commit(&commit));
    }
}
