use serde_json::json;

use super::*;
use crate::fixtures::{ALICE, BOB, NOW, name, site};

fn verify(json: &Value) -> Result<Commit, Fault> {
    Commit::verify(json.to_string().as_bytes(), &site(), NOW)
}

fn code(json: &Value) -> Code {
    verify(json).unwrap_err().code
}

#[test]
fn the_real_clients_signature_is_good() {
    let json = json!({
        url::SUBJECT: "did:ad:x",
        url::SIGNER: "did:ad:agent:iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w",
        url::SIGNATURE: "haVAk7WaYGidWbKK8hsYs9Ye2KtUfJTVQVxXpMUcu1DkuHNSy1YpnNj39AlCEt3hytn6-fQM0riypGAAc0ZSCg",
        url::IS_A: ["https://atomicdata.dev/classes/Commit"],
        url::DESTROY: true,
        url::CREATED_AT: NOW,
        url::ID: "is not signed",
    });
    let commit = verify(&json).unwrap();
    assert_eq!(commit.signer, ALICE.agent());
    assert_eq!(commit.request, Request::Destroy(name("did:ad:x"), json.to_string().into()));
}

#[test]
fn an_edit_is_submitted_under_its_id_and_given_back_whole() {
    let mut json = ALICE.edit("atomic:x", "delta");
    let Commit { request: Request::Write(writes), receipt, .. } = verify(&json).unwrap() else {
        panic!("no write");
    };
    let id = format!("did:ad:commit:{}", json[url::SIGNATURE].as_str().unwrap());
    assert_eq!((&writes[0].name, &writes[0].update[..]), (&name("did:ad:x"), &b"delta"[..]));
    assert_eq!((writes[0].is_genesis, writes[0].label.as_deref()), (false, Some(&*id)));

    json[url::ID] = id.as_str().into();
    assert_eq!(serde_json::from_str::<Value>(&receipt.into_json(&id)).unwrap(), json);
}

#[test]
fn any_change_breaks_the_signature() {
    for (key, value) in [
        (url::SUBJECT, json!("did:ad:y")),
        (url::SIGNER, json!(BOB.subject())),
        (url::LORO_UPDATE, json!("AAAA")),
        (url::DESTROY, json!(true)),
        (url::IS_GENESIS, json!(true)),
        (url::SIGNATURE, Value::Null),
        ("unknown", json!(1)),
    ] {
        let mut json = ALICE.edit("did:ad:x", "delta");
        json[key] = value;
        assert_eq!(code(&json), Code::BAD_SIGNATURE, "{key}");
    }
}

#[test]
fn a_genesis_is_marked_for_the_schema_and_cannot_destroy() {
    let genesis = json!({ url::IS_GENESIS: true, url::LORO_UPDATE: "AAAA" });
    let request = verify(&ALICE.commit("did:ad:x", genesis)).unwrap().request;
    assert!(matches!(request, Request::Write(writes) if writes[0].is_genesis));

    let both = json!({ url::IS_GENESIS: true, url::DESTROY: true });
    assert_eq!(code(&ALICE.commit("did:ad:x", both)), Code::BAD_SIGNATURE);
}

#[test]
fn a_genesis_names_its_subject_in_one_spelling_only() {
    let mut json = ALICE.commit("", json!({ url::IS_GENESIS: true, url::LORO_UPDATE: "AAAA" }));
    let signature = json[url::SIGNATURE].as_str().unwrap().to_owned();
    for (padding, expected) in [("", true), ("==", false)] {
        json[url::SUBJECT] = format!("did:ad:{signature}{padding}").into();
        let request = verify(&json).unwrap().request;
        assert!(matches!(request, Request::Write(it) if it[0].is_named_by_signature == expected));
    }
}

#[test]
fn a_commit_that_is_signed_can_still_be_unsound() {
    let why = |fields| verify(&ALICE.commit("did:ad:x", fields)).unwrap_err().message;
    assert!(why(json!({ url::LEGACY_SET: {} })).contains("legacy"));
    assert!(why(json!({ url::LORO_UPDATE: "?" })).contains("base64"));
    assert!(why(json!({ url::DESTROY: true, url::CREATED_AT: NOW + 10_001 })).contains("future"));
    assert_eq!(code(&ALICE.commit("did:ad:x", json!({}))), Code::MISSING_PROPERTY);
    assert_eq!(code(&ALICE.edit("did:ad:commit:x", "delta")), Code::TARGET_IS_COMMIT);
    for shape in [json!([null]), json!("text"), json!(null)] {
        assert_eq!(code(&shape), Code::OTHER);
    }
}

#[test]
fn only_the_update_may_be_large() {
    let large = "x".repeat(MAX_ENVELOPE_BYTES);
    assert!(verify(&ALICE.edit("did:ad:x", &large)).is_ok());
    for fields in [json!({ "note": large }), json!({ url::LORO_UPDATE: [large] })] {
        let message = verify(&ALICE.commit("did:ad:x", fields)).unwrap_err().message;
        assert!(message.contains("16384 bytes"), "{message}");
    }
}
