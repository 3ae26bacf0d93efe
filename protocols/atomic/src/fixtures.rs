//! The client's side of signing, for tests.

use base64::{Engine, prelude::*};
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use syncmux_bus::{Agent, Opening, RoomName};

use crate::{commit::canonical, names, site::Site, vocabulary as url};

pub(crate) const NOW: i64 = 1_700_000_000_000;
pub(crate) const ORIGIN: &str = "http://127.0.0.1:9883";

pub(crate) const ALICE: Person = Person(1);
pub(crate) const BOB: Person = Person(2);

/// The byte that its private key repeats.
#[derive(Clone, Copy)]
pub(crate) struct Person(u8);

impl Person {
    pub(crate) fn agent(self) -> Agent {
        Agent(self.key().verifying_key().to_bytes())
    }

    pub(crate) fn subject(self) -> String {
        names::of_agent(self.agent())
    }

    pub(crate) fn public_key(self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.agent().0)
    }

    pub(crate) fn sign(self, message: impl AsRef<[u8]>) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.key().sign(message.as_ref()).to_bytes())
    }

    pub(crate) fn proof(self, requested: &str, time: i64) -> Value {
        json!({
            url::AUTH_AGENT: self.subject(),
            url::AUTH_KEY: self.public_key(),
            url::AUTH_SUBJECT: requested,
            url::AUTH_TIMESTAMP: time,
            url::AUTH_SIGNATURE: self.sign(format!("{requested} {time}")),
        })
    }

    /// Signs `fields`, which say what the commit does.
    pub(crate) fn commit(self, subject: &str, mut fields: Value) -> Value {
        fields[url::SIGNER] = self.subject().into();
        fields.as_object_mut().unwrap().entry(url::CREATED_AT).or_insert(NOW.into());
        if fields[url::IS_GENESIS] != true {
            fields[url::SUBJECT] = subject.into();
        }
        fields[url::SIGNATURE] = self.sign(canonical(&fields)).into();
        fields[url::SUBJECT] = subject.into();
        fields
    }

    pub(crate) fn edit(self, subject: &str, update: &str) -> Value {
        self.commit(subject, json!({ url::LORO_UPDATE: BASE64_STANDARD.encode(update) }))
    }

    fn key(self) -> SigningKey {
        SigningKey::from_bytes(&[self.0; 32])
    }
}

pub(crate) fn opening() -> Opening {
    let mut opening = Opening::new("storage".into());
    opening.authorities = ["127.0.0.1:9883".to_owned(), "sync.example".to_owned()].into();
    opening.nonce = [0xab; 32];
    opening
}

pub(crate) fn site() -> Site {
    Site(opening().authorities)
}

pub(crate) fn name(subject: &str) -> RoomName {
    RoomName::new(subject).unwrap()
}
