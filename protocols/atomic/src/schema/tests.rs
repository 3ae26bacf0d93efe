use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use syncmux_bus::BlobId;

use super::*;
use crate::fixtures::{ALICE, BOB, Person, name, site};

const DRIVE: &str = "did:ad:drive";
const FOLDER: &str = "did:ad:folder";

fn fields(pairs: &[(&str, &str)]) -> Fields {
    let mut fields = Fields::new();
    for &(property, value) in pairs.iter().filter(|(_, value)| !value.is_empty()) {
        fields.entry(property.into()).or_default().push(value.into());
    }
    fields
}

/// A resource that Alice has made, as it arrives.
struct Arrival {
    submission: Submission,
    fields: Fields,
}

impl Arrival {
    fn new(parent: &str, drive: &str) -> Self {
        let mut bytes = [&[1, 0][..], &ALICE.agent().0, &[7; 24]].concat();
        for place in [parent, drive] {
            bytes.extend((place.len() as u16).to_le_bytes().into_iter().chain(place.bytes()));
        }
        let subject = name(&format!("did:ad:{}", ALICE.sign(&bytes)));
        let certificate = BASE64_URL_SAFE_NO_PAD.encode(bytes);
        let fields =
            fields(&[(url::GENESIS, &certificate), (url::PARENT, parent), (url::DRIVE, drive)]);
        Self { submission: Submission::new(subject, Bytes::new()), fields }
    }

    fn genesis(mut self) -> Self {
        self.submission.is_genesis = true;
        self
    }

    fn pushed_to(mut self, drive: &str) -> Self {
        self.submission.drive = Some(name(drive));
        self
    }

    fn named(mut self, subject: &str) -> Self {
        self.submission.name = name(subject);
        self
    }

    fn with(mut self, property: &str, value: &str) -> Self {
        self.fields.insert(property.into(), vec![value.into()]);
        self
    }

    fn by(&self, sender: Person) -> Result<Agent, Cause> {
        Properties(site())
            .creator(&self.submission, sender.agent(), &self.fields)
            .map_err(|why| why.cause)
    }
}

#[test]
fn place_rights_and_blob_are_read_in_any_spelling() {
    let description = Properties(site()).describe(&fields(&[
        (url::PARENT, "atomic:folder"),
        (url::READ, url::PUBLIC_AGENT),
        (url::WRITE, &ALICE.subject()),
        (url::WRITE, "https://holds.example/no/key"),
        (url::APPEND, &Scheme::Atomic.spell(&BOB.subject())),
        (url::BLOB, &format!("did:ad:blob:{}", "07".repeat(32))),
    ]));
    assert_eq!(description.parent, Some(name(FOLDER)));
    assert_eq!(description.read, [None]);
    assert_eq!(description.write, [Some(ALICE.agent())]);
    assert_eq!(description.append, [Some(BOB.agent())]);
    assert_eq!(description.blob, Some(BlobId([7; 32])));
    assert!(description.terms.contains(&term(url::PARENT, FOLDER)));
    assert!(!description.terms.contains(&term(url::DRIVE, FOLDER)));
    assert_ne!(term("ab", "c"), term("a", "bc"));
}

#[test]
fn a_genesis_must_agree_with_its_certificate() {
    let genesis = || Arrival::new(FOLDER, DRIVE).genesis();
    assert_eq!(genesis().by(ALICE), Ok(ALICE.agent()));
    assert_eq!(genesis().by(BOB), Err(Cause::Unproven));
    assert_eq!(genesis().with(url::PARENT, DRIVE).by(ALICE), Err(Cause::Unproven));
    assert_eq!(genesis().with(url::DRIVE, FOLDER).by(ALICE), Err(Cause::Unproven));
    assert_eq!(genesis().with(url::GENESIS, "AAAA").by(ALICE), Err(Cause::Unproven));
}

#[test]
fn a_genesis_cannot_be_replayed_under_another_name() {
    let other = Arrival::new("", "").submission.name;
    let padded = format!("{}==", Arrival::new(FOLDER, DRIVE).submission.name.as_str());
    for subject in [other.as_str(), &padded, "plain", &ALICE.subject()] {
        let replay = Arrival::new(FOLDER, DRIVE).genesis().named(subject);
        assert_eq!(replay.by(ALICE), Err(Cause::Unproven), "{subject}");
    }
}

#[test]
fn without_a_certificate_the_name_is_the_commits_signature() {
    let signature = ALICE.sign("a commit");
    let mut arrival = Arrival::new("", "").genesis().named(&format!("did:ad:{signature}"));
    arrival.fields.clear();
    assert_eq!(arrival.by(ALICE), Err(Cause::Unproven));
    arrival.submission.is_named_by_signature = true;
    assert_eq!(arrival.by(ALICE), Ok(ALICE.agent()));
}

#[test]
fn another_agent_may_carry_a_resource_only_to_its_own_place() {
    let child = || Arrival::new(FOLDER, DRIVE);
    assert_eq!(child().by(BOB), Ok(ALICE.agent()));
    assert_eq!(child().with(url::PARENT, DRIVE).pushed_to(DRIVE).by(BOB), Ok(ALICE.agent()));
    assert_eq!(child().with(url::PARENT, "did:ad:bobs").by(BOB), Err(Cause::Unproven));
    assert_eq!(child().pushed_to("did:ad:bobs").by(BOB), Err(Cause::Unproven));
    assert_eq!(child().with(url::PARENT, "").pushed_to(DRIVE).by(BOB), Err(Cause::Unproven));
    assert_eq!(child().with(url::PARENT, "did:ad:moved").by(ALICE), Ok(ALICE.agent()));
    assert_eq!(Arrival::new("", "").by(BOB), Err(Cause::Unproven));
}

#[test]
fn other_names_belong_to_their_key_or_to_whoever_comes_first() {
    let named = |subject: &str| Arrival::new("", "").named(subject);
    assert_eq!(named(&ALICE.subject()).by(ALICE), Ok(ALICE.agent()));
    assert_eq!(named(&ALICE.subject()).by(BOB), Err(Cause::Forbidden));
    assert_eq!(named("did:ad:commit:x").by(BOB), Err(Cause::Forbidden));
    assert_eq!(named("internal:/notes").by(BOB), Err(Cause::Forbidden));
    assert_eq!(named("notes").by(BOB), Ok(BOB.agent()));
}
