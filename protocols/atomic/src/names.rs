//! Subjects, and the keys, signatures and hashes that some of them hold.

use std::borrow::Cow;

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use syncmux_bus::{Agent, BlobId, RoomName};

const DID: &str = "did:ad:";
const ATOMIC: &str = "atomic:";

/// The two spellings of an identifier. Rooms are named in the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Scheme {
    #[default]
    Did,
    Atomic,
}

impl Scheme {
    /// How to spell what a peer asks for under `subject`: a peer that writes the newer spelling
    /// reads it too.
    pub(crate) fn or_that_of(self, subject: &str) -> Self {
        if subject.starts_with(ATOMIC) { Self::Atomic } else { self }
    }

    /// Any text that is not an identifier stays as it is.
    pub(crate) fn spell(self, subject: &str) -> Cow<'_, str> {
        let (own, other) = if self == Self::Did { (DID, ATOMIC) } else { (ATOMIC, DID) };
        subject.strip_prefix(other).map_or(subject.into(), |body| format!("{own}{body}").into())
    }
}

/// What a subject says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// A resource that is named by its creator's signature.
    Signed([u8; 64]),
    Agent(Agent),
    Blob(BlobId),
    Commit,
    /// What a client's database calls its own copy of a resource with a URL.
    Internal,
    /// A URL, or any other room's name.
    Plain,
}

impl Form {
    pub(crate) fn of(subject: &str) -> Self {
        let Some(body) = subject.strip_prefix(DID).or_else(|| subject.strip_prefix(ATOMIC)) else {
            return if subject.starts_with("internal:") { Self::Internal } else { Self::Plain };
        };
        let form = match body.split_once(':') {
            Some(("agent", key)) => base64_array(key).map(|key| Self::Agent(Agent(key))),
            Some(("blob", hash)) => blob(hash).map(Self::Blob),
            Some(("commit", _)) => Some(Self::Commit),
            _ => base64_array(body).map(Self::Signed),
        };
        form.unwrap_or(Self::Plain)
    }
}

/// The key in an agent's identifier, or in the URL that older servers gave it.
pub(crate) fn agent(subject: &str) -> Option<Agent> {
    if let Form::Agent(agent) = Form::of(subject) {
        return Some(agent);
    }
    let url = subject.strip_prefix("https://").or_else(|| subject.strip_prefix("http://"))?;
    base64_array(url.split_once("/agents/")?.1).map(Agent)
}

pub(crate) fn of_agent(agent: Agent) -> String {
    format!("{DID}agent:{}", BASE64_URL_SAFE_NO_PAD.encode(agent.0))
}

/// Whether a subject is this signature in one of the two alphabets, as clients write it.
pub(crate) fn is_spelled(subject: &RoomName, signature: &[u8; 64], is_standard: bool) -> bool {
    let engine = if is_standard { BASE64_STANDARD } else { BASE64_URL_SAFE_NO_PAD };
    subject.as_str().strip_prefix(DID) == Some(&engine.encode(signature))
}

pub(crate) fn of_commit(signature: &str) -> String {
    format!("{DID}commit:{signature}")
}

pub(crate) fn blob(hash: &str) -> Option<BlobId> {
    hex::FromHex::from_hex(hash).ok().map(BlobId)
}

/// Clients differ in alphabet and in padding.
pub(crate) fn base64(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurposeConfig =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    const STANDARD: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, LENIENT);
    const URL_SAFE: GeneralPurpose = GeneralPurpose::new(&alphabet::URL_SAFE, LENIENT);
    STANDARD.decode(text).or_else(|_| URL_SAFE.decode(text)).ok()
}

pub(crate) fn base64_array<const N: usize>(text: &str) -> Option<[u8; N]> {
    base64(text)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use base64::prelude::BASE64_URL_SAFE;

    use super::*;

    #[test]
    fn an_agent_is_its_key_however_that_is_written() {
        let key = [0xfb; 32];
        for subject in [
            of_agent(Agent(key)),
            format!("atomic:agent:{}", BASE64_URL_SAFE.encode(key)),
            format!("https://old.example/agents/{}", BASE64_STANDARD.encode(key)),
        ] {
            assert_eq!(agent(&subject), Some(Agent(key)), "{subject}");
        }
        for subject in ["did:ad:agent:AAAA", "https://atomicdata.dev/agents/publicAgent", ""] {
            assert_eq!(agent(subject), None, "{subject}");
        }
    }
}
