//! Who a peer is: it signs the gateway's address and the time.

mod spent;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use ed25519_dalek::{Signature, VerifyingKey};
use serde_json::Value;
use syncmux_bus::{Agent, Opening};

use self::spent::Spent;
pub(crate) use self::spent::SpentAnywhere;
use crate::{fault::Fault, names, site::Site, vocabulary as url};

/// How far a signer's clock may run ahead of ours.
pub(crate) const MAX_LEAD_MILLIS: i64 = 10_000;

/// How long a proof is good for.
pub(crate) const MAX_AGE_MILLIS: i64 = 5 * 60_000;

/// A real proof has about 600 bytes.
const MAX_PROOF_BYTES: usize = 8 << 10;

/// How many proofs of one connection are remembered. A client sends one each time its user changes.
const PROOFS_PER_CONNECTION: usize = 64;

/// The paths that a proof for a connection may name. One for any other was made for an HTTP request.
const SOCKET_PATHS: [&str; 3] = ["", "ws", "atomic"];

/// Checks the proofs of one connection or HTTP request.
pub(crate) struct Guard {
    pub(crate) site: Site,
    challenge: String,
    /// Proofs that name the challenge are good nowhere else, so other peers cannot crowd them out.
    spent_here: Spent,
    spent_anywhere: SpentAnywhere,
}

/// An agent's signature of a URL and a time.
#[derive(Clone, Debug)]
pub(crate) struct Proof {
    pub(crate) url: String,
    agent: Agent,
    unix_millis: i64,
    signature: [u8; 64],
}

impl Guard {
    pub(crate) fn new(opening: &Opening, spent_anywhere: &SpentAnywhere) -> Self {
        Self {
            site: Site(Arc::clone(&opening.authorities)),
            challenge: hex::encode(opening.nonce),
            spent_here: Spent::new(PROOFS_PER_CONNECTION),
            spent_anywhere: spent_anywhere.clone(),
        }
    }

    pub(crate) fn challenge(&self) -> &str {
        &self.challenge
    }

    /// The body of an AUTH. No proof passes twice.
    pub(crate) fn admit(&mut self, json: &[u8], now: i64) -> Result<Agent, Fault> {
        let proof = Proof::parse(json)?;
        let (url, challenge) = proof.url.split_once('#').unzip();
        let path = self.own_path(url.unwrap_or(&proof.url))?;
        if !SOCKET_PATHS.contains(&path.trim_matches('/')) {
            return Err(Fault::auth_failed("the proof was made for an HTTP request"));
        }
        if challenge.is_some_and(|challenge| challenge != self.challenge) {
            return Err(Fault::auth_failed("the proof answers another connection's challenge"));
        }
        let agent = proof.verify(now, MAX_AGE_MILLIS)?;
        let is_new = match challenge {
            Some(_) => self.spent_here.spend(&proof, now),
            None => self.spent_anywhere.spend(&proof, now),
        };
        is_new.then_some(agent).ok_or_else(replayed)
    }

    /// A proof for the whole gateway or for this `path`. It may serve many requests, unless it has
    /// opened a connection.
    pub(crate) fn admit_token(
        &self,
        proof: &Proof,
        path: &str,
        (now, max_age): (i64, i64),
    ) -> Result<Agent, Fault> {
        if !["", "/", path].contains(&self.own_path(&proof.url)?) {
            return Err(Fault::auth_failed("the proof was made for another request"));
        }
        let agent = proof.verify(now, max_age)?;
        if self.spent_anywhere.has(proof) { Err(replayed()) } else { Ok(agent) }
    }

    /// What follows the origin, if that is the gateway's own.
    fn own_path<'a>(&self, url: &'a str) -> Result<&'a str, Fault> {
        self.site.split(url).map(|(_, path)| path).ok_or_else(|| {
            Fault::auth_failed("the proof's origin is not this gateway's (see public_urls)")
        })
    }
}

impl Proof {
    pub(crate) fn new(
        url: &str,
        (agent, key): (&str, &str),
        unix_millis: i64,
        signature: &str,
    ) -> Result<Self, Fault> {
        let key = names::base64_array(key).map(Agent);
        let agent = key
            .filter(|&key| names::agent(agent) == Some(key))
            .ok_or_else(|| Fault::auth_failed("the public key is not the agent's"))?;
        let signature = names::base64_array(signature)
            .ok_or_else(|| Fault::auth_failed("the signature is not 64 bytes in base64"))?;
        Ok(Self { url: url.to_owned(), agent, unix_millis, signature })
    }

    pub(crate) fn parse(json: &[u8]) -> Result<Self, Fault> {
        if json.len() > MAX_PROOF_BYTES {
            return Err(Fault::auth_failed(format_args!(
                "the proof passes {MAX_PROOF_BYTES} bytes"
            )));
        }
        let json: Value = serde_json::from_slice(json)
            .map_err(|why| Fault::auth_failed(format_args!("the proof is not JSON: {why}")))?;
        let lacks = |key| Fault::auth_failed(format_args!("the proof lacks {key}"));
        let text = |key| json[key].as_str().ok_or_else(|| lacks(key));
        Self::new(
            text(url::AUTH_SUBJECT)?,
            (text(url::AUTH_AGENT)?, text(url::AUTH_KEY)?),
            json[url::AUTH_TIMESTAMP].as_i64().ok_or_else(|| lacks(url::AUTH_TIMESTAMP))?,
            text(url::AUTH_SIGNATURE)?,
        )
    }

    pub(crate) fn verify(&self, now: i64, max_age: i64) -> Result<Agent, Fault> {
        let age = now.saturating_sub(self.unix_millis);
        let why = if age < -MAX_LEAD_MILLIS {
            format!("the timestamp is more than {MAX_LEAD_MILLIS} ms in the future")
        } else if age > max_age {
            format!("the timestamp is more than {max_age} ms old")
        } else {
            let message = format!("{} {}", self.url, self.unix_millis);
            if has_signed(self.agent, message.as_bytes(), &self.signature) {
                return Ok(self.agent);
            }
            "the signature is wrong".to_owned()
        };
        Err(Fault::auth_failed(why))
    }
}

/// Strictly, so that no key signs everything and no signature has a second form.
pub(crate) fn has_signed(agent: Agent, message: &[u8], signature: &[u8; 64]) -> bool {
    let signature = Signature::from_bytes(signature);
    VerifyingKey::from_bytes(&agent.0)
        .is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
}

fn replayed() -> Fault {
    Fault::auth_failed("the proof has been used before")
}
