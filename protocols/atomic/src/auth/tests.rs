use base64::{Engine, prelude::*};

use super::*;
use crate::{
    fault::Code,
    fixtures::{ALICE, BOB, NOW, ORIGIN, opening},
};

fn guard() -> Guard {
    Guard::new(&opening(), &SpentAnywhere::default())
}

fn admit(guard: &mut Guard, proof: &Value) -> Result<Agent, String> {
    guard.admit(proof.to_string().as_bytes(), NOW).map_err(|fault| {
        assert_eq!(fault.code, Code::AUTH_FAILED);
        fault.message
    })
}

fn assert_refused(proof: &Value, why: &str) {
    let message = admit(&mut guard(), proof).unwrap_err();
    assert!(message.contains(why), "{message}");
}

#[test]
fn the_real_clients_proof_passes() {
    let mut proof = ALICE.proof("http://127.0.0.1:9883#00ff", NOW);
    proof[url::AUTH_KEY] = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w".into();
    proof[url::AUTH_SIGNATURE] =
        "uZcA_fEpbIYoBzC1X6LozbxymjA0GeZtzLRg_gfp36rzPNiiO1BmFDu0Aq6DQnhQ_gfMuLQrT1iHvzy67c1_Dw"
            .into();
    assert_eq!(
        admit(&mut Guard { challenge: "00ff".into(), ..guard() }, &proof),
        Ok(ALICE.agent())
    );
}

#[test]
fn only_the_gateways_own_origins_pass() {
    for own in [ORIGIN, "ws://127.0.0.1:9883/ws", "https://Sync.Example/"] {
        assert_eq!(admit(&mut guard(), &ALICE.proof(own, NOW)), Ok(ALICE.agent()), "{own}");
    }
    for other in [
        "http://127.0.0.1:98830",
        "https://sync.example.org",
        "https://sync.example@other.example",
        "https://other.example/://sync.example",
        "ftp://sync.example",
        &ALICE.subject(),
        "",
    ] {
        assert_refused(&ALICE.proof(other, NOW), "origin");
    }
    assert_refused(&ALICE.proof(&format!("{ORIGIN}/did?subject=x"), NOW), "HTTP request");
    assert_refused(&ALICE.proof(&format!("{ORIGIN}#{}", "cd".repeat(32)), NOW), "challenge");
}

#[test]
fn a_proof_is_good_from_just_ahead_until_five_minutes_old() {
    for time in [NOW + MAX_LEAD_MILLIS, NOW - MAX_AGE_MILLIS] {
        assert_eq!(admit(&mut guard(), &ALICE.proof(ORIGIN, time)), Ok(ALICE.agent()));
    }
    for (time, why) in
        [(NOW + 10_001, "future"), (i64::MAX, "future"), (NOW - 300_001, "old"), (i64::MIN, "old")]
    {
        assert_refused(&ALICE.proof(ORIGIN, time), why);
    }
}

#[test]
fn nobody_passes_for_another() {
    let with = |changes: &[(&str, Value)]| {
        let mut proof = ALICE.proof(ORIGIN, NOW);
        changes.iter().for_each(|(key, value)| proof[key] = value.clone());
        proof
    };
    let agent = (url::AUTH_AGENT, BOB.subject().into());
    assert_refused(&with(std::slice::from_ref(&agent)), "not the agent's");
    assert_refused(&with(&[agent, (url::AUTH_KEY, BOB.public_key().into())]), "signature is wrong");
    assert_refused(&with(&[(url::AUTH_TIMESTAMP, (NOW - 1).into())]), "signature is wrong");
    assert_refused(&with(&[(url::AUTH_SIGNATURE, Value::Null)]), "lacks");
    assert_refused(&with(&[("padding", "x".repeat(MAX_PROOF_BYTES).into())]), "8192 bytes");
    assert_refused(&Value::Array(Vec::new()), "lacks");
}

#[test]
fn the_key_that_would_sign_everything_signs_nothing() {
    let neutral = |index| u8::from(index == 0);
    assert!(!has_signed(
        Agent(std::array::from_fn(neutral)),
        b"any",
        &std::array::from_fn(neutral)
    ));
}

#[test]
fn no_proof_passes_twice_however_it_is_written() {
    let spent = SpentAnywhere::default();
    let connect = || Guard::new(&opening(), &spent);
    let mut proof = ALICE.proof(ORIGIN, NOW);
    assert!(admit(&mut connect(), &proof).is_ok());
    let signature = names::base64(proof[url::AUTH_SIGNATURE].as_str().unwrap()).unwrap();
    proof[url::AUTH_SIGNATURE] = BASE64_STANDARD.encode(signature).into();
    assert!(admit(&mut connect(), &proof).unwrap_err().contains("used before"));

    let mut guard = connect();
    let proof = ALICE.proof(&format!("{ORIGIN}#{}", guard.challenge()), NOW);
    assert!(admit(&mut guard, &proof).is_ok());
    assert!(admit(&mut guard, &proof).unwrap_err().contains("used before"));
}

#[test]
fn a_proof_that_has_been_forgotten_stays_spent() {
    let proof = |time| Proof::parse(ALICE.proof(ORIGIN, time).to_string().as_bytes()).unwrap();
    let mut spent = Spent::new(2);
    assert!((0..3).all(|step| spent.spend(&proof(NOW + 10 * step), NOW)));
    assert!((0..3).all(|step| !spent.spend(&proof(NOW + 10 * step), NOW)));
    assert!(!spent.spend(&proof(NOW - 1), NOW), "it is as old as one that was forgotten");

    // The clock goes forward, and is then set back.
    assert!(spent.spend(&proof(NOW + 2 * MAX_AGE_MILLIS), NOW + 2 * MAX_AGE_MILLIS));
    assert!(!spent.spend(&proof(NOW + 20), NOW));
}
