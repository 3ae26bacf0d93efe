//! An agent's private key, and the two things that it signs.

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use bytes::Bytes;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use syncmux_bus::{Agent, Refusal};

use crate::{commit::canonical, names, vocabulary as url};

pub(super) struct Key {
    private: SigningKey,
    /// Spelled as the secret has it, since a server may compare it with its lists of rights as text.
    public: String,
}

impl Key {
    /// Reads a secret, which is base64 of `{"privateKey", "subject"}`, or a private key by itself.
    /// A refusal never quotes it.
    pub(super) fn parse(text: &str) -> Result<Self, Refusal> {
        let unreadable =
            || Refusal::invalid("the key is neither an agent secret nor a private key in base64");
        let bytes = names::base64(text.trim()).ok_or_else(unreadable)?;
        let secret: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        let seed = match secret["privateKey"].as_str() {
            Some(private) => names::base64_array(private),
            None => bytes.try_into().ok(),
        };
        let private = SigningKey::from_bytes(&seed.ok_or_else(unreadable)?);
        let own = private.verifying_key().to_bytes();

        let subject = secret["subject"].as_str().unwrap_or_default();
        let public = match names::agent(subject) {
            Some(Agent(named)) if named != own => {
                return Err(Refusal::invalid("the secret's subject is another key's agent"));
            }
            Some(_) => subject.split_once("/agents/").or_else(|| subject.split_once("agent:")),
            None => None,
        };
        let public = public.map_or_else(|| BASE64_URL_SAFE_NO_PAD.encode(own), |it| it.1.into());
        Ok(Self { private, public })
    }

    pub(super) fn agent(&self) -> Agent {
        Agent(self.private.verifying_key().to_bytes())
    }

    /// The body of an AUTH.
    pub(super) fn proof(&self, origin: &str, challenge: &str, unix_millis: i64) -> Bytes {
        let requested = format!("{origin}#{challenge}");
        let proof = json!({
            url::AUTH_AGENT: self.subject(),
            url::AUTH_KEY: self.public,
            url::AUTH_SUBJECT: requested,
            url::AUTH_TIMESTAMP: unix_millis,
            url::AUTH_SIGNATURE: self.sign(format!("{requested} {unix_millis}").as_bytes()),
        });
        proof.to_string().into()
    }

    /// The body of a COMMIT.
    pub(super) fn commit(
        &self,
        subject: &str,
        update: &[u8],
        is_genesis: bool,
        unix_millis: i64,
    ) -> Bytes {
        let mut commit = json!({
            url::IS_A: [url::COMMIT_CLASS],
            url::SIGNER: self.subject(),
            url::CREATED_AT: unix_millis,
            url::LORO_UPDATE: BASE64_STANDARD.encode(update),
        });
        // A genesis does not sign its subject.
        match is_genesis {
            true => commit[url::IS_GENESIS] = true.into(),
            false => commit[url::SUBJECT] = subject.into(),
        }
        commit[url::SIGNATURE] = self.sign(&canonical(&commit)).into();
        commit[url::SUBJECT] = subject.into();
        commit.to_string().into()
    }

    fn subject(&self) -> String {
        format!("did:ad:agent:{}", self.public)
    }

    fn sign(&self, message: &[u8]) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.private.sign(message).to_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{ALICE, BOB, NOW, ORIGIN};

    fn secret(private: &str, subject: &str) -> String {
        BASE64_STANDARD.encode(json!({ "privateKey": private, "subject": subject }).to_string())
    }

    #[test]
    fn a_secret_or_a_bare_key_names_its_agent() {
        let (bare, padded) =
            (BASE64_STANDARD.encode([1; 32]), BASE64_STANDARD.encode(ALICE.agent().0));
        for (text, public) in [
            (format!("{bare}\n"), ALICE.public_key()),
            (secret(&BASE64_URL_SAFE_NO_PAD.encode([1; 32]), &ALICE.subject()), ALICE.public_key()),
            (secret(&bare, &format!("https://old.example/agents/{padded}")), padded.clone()),
            (secret(&bare, "https://old.example/alice"), ALICE.public_key()),
        ] {
            let key = Key::parse(&text).unwrap();
            assert_eq!((key.agent(), key.public), (ALICE.agent(), public));
        }
    }

    #[test]
    fn a_bad_key_is_refused_without_being_quoted() {
        let bare = BASE64_STANDARD.encode([1; 32]);
        for text in ["not base64!", "AAAA", &secret("AAAA", ""), &secret(&bare, &BOB.subject())] {
            let why = Key::parse(text).err().unwrap().detail;
            assert!(!why.contains(text) && !why.contains(&bare), "{why}");
        }
    }

    #[test]
    fn a_proof_is_signed_as_the_browser_client_signs_it() {
        let proof =
            Key::parse(&BASE64_STANDARD.encode([1; 32])).unwrap().proof(ORIGIN, "00ff", NOW);
        assert_eq!(
            serde_json::from_slice::<Value>(&proof).unwrap()[url::AUTH_SIGNATURE],
            "uZcA_fEpbIYoBzC1X6LozbxymjA0GeZtzLRg_gfp36rzPNiiO1BmFDu0Aq6DQnhQ_gfMuLQrT1iHvzy67c1_Dw"
        );
    }
}
