use serde_json::Value;
use syncmux_bus::Respond;

use super::*;
use crate::{
    auth::SpentAnywhere,
    fixtures::{ALICE, NOW, ORIGIN, name, opening},
};

const BLOB: BlobId = BlobId([7; 32]);

fn download_path() -> String {
    format!("/download/files/{}", hex::encode(BLOB.0))
}

fn call(method: Method, path: &str, headers: &[(&str, String)], body: &str) -> Call {
    let request = http::Request::builder().method(method).uri(path);
    let request = headers.iter().fold(request, |it, (name, value)| it.header(*name, value));
    let guard = Guard::new(&opening(), &SpentAnywhere::default());
    serve(&request.body(body.to_owned().into()).unwrap(), &guard, NOW)
}

fn asked(call: Call) -> (Option<Agent>, Request, Respond) {
    let Call::Ask(agent, request, respond) = call else { panic!("the gateway was not asked") };
    (agent, request, respond)
}

fn identity(headers: &[(&str, String)]) -> Result<Option<Agent>, StatusCode> {
    match call(Method::GET, &download_path(), headers, "") {
        Call::Answer(response) => Err(response.status()),
        call => Ok(asked(call).0),
    }
}

fn body(response: &HttpResponse) -> Value {
    serde_json::from_slice(response.body()).unwrap()
}

#[test]
fn only_atomics_own_routes_are_claimed() {
    for (method, path) in [
        (Method::GET, "/commit"),
        (Method::POST, "/did"),
        (Method::GET, "/ws"),
        (Method::GET, "/healthz"),
    ] {
        assert_eq!(Route::find(&method, path), None, "{method} {path}");
    }
}

#[test]
fn a_commit_is_its_signers_and_comes_back_with_its_id() {
    let post =
        || asked(call(Method::POST, "/commit", &[], &ALICE.edit("did:ad:x", "delta").to_string()));
    let (agent, _, respond) = post();
    let response = respond(Ok(Response::Written(vec![Ok(None)])));
    assert_eq!((agent, response.status()), (Some(ALICE.agent()), StatusCode::OK));
    assert!(body(&response)[url::ID].as_str().unwrap().starts_with("did:ad:commit:"));

    let response = post().2(Ok(Response::Written(vec![Err(Refusal::new(Cause::Forbidden, "no"))])));
    assert_eq!(response.status(), StatusCode::UNAUTHORIZED);
    assert_eq!(body(&response)[url::ERROR_CODE], 3);
    assert_eq!(
        body(&response)[url::DESCRIPTION],
        "Unauthorized. no (no https://atomicdata.dev/properties/write right has been found)"
    );
}

#[test]
fn a_download_cannot_run_as_a_page() {
    let (_, request, respond) = asked(call(Method::GET, &download_path(), &[], ""));
    assert_eq!(request, Request::GetBlob(BLOB));
    let response = respond(Ok(Response::Blob("<script></script>".into())));
    for (name, value) in [
        ("content-type", "application/octet-stream"),
        ("content-disposition", "attachment"),
        ("x-content-type-options", "nosniff"),
        ("content-security-policy", "default-src 'none'; sandbox"),
    ] {
        assert_eq!(response.headers()[name], value);
    }
}

#[test]
fn a_resource_is_read_by_query_or_by_path() {
    for path in ["/did?subject=did%3Aad%3Aa%2Bb", "/did?x=1&subject=did:ad:a+b", "/did:ad:a+b"] {
        let (_, request, respond) = asked(call(Method::GET, path, &[], ""));
        assert_eq!(request, Request::Render(name("did:ad:a+b")));
        let fields = r#"{"@id":"forged","size":1}"#.into();
        let response = respond(Ok(Response::Rendered { fields, snapshot: "doc".into() }));
        assert_eq!(
            body(&response),
            json!({ url::ID: "did:ad:a+b", url::LORO_UPDATE: "ZG9j", "size": 1 })
        );
    }
}

#[test]
fn an_agent_without_a_profile_is_its_key() {
    let (_, _, respond) = asked(call(Method::GET, &format!("/{}", ALICE.subject()), &[], ""));
    let response = respond(Err(Refusal::new(Cause::NotFound, "none")));
    assert_eq!(response.status(), StatusCode::OK);
    assert_eq!(body(&response)[url::PUBLIC_KEY], ALICE.public_key());
}

#[test]
fn signed_headers_are_good_for_one_url() {
    let signed = |url: String, time: i64| {
        [
            ("x-atomic-agent", ALICE.subject()),
            ("x-atomic-public-key", ALICE.public_key()),
            ("x-atomic-timestamp", time.to_string()),
            ("x-atomic-signature", ALICE.sign(format!("{url} {time}"))),
        ]
    };
    let (path, refused) = (download_path(), Err(StatusCode::UNAUTHORIZED));
    assert_eq!(identity(&[]), Ok(None));
    assert_eq!(
        identity(&signed(format!("https://sync.example{path}"), NOW)),
        Ok(Some(ALICE.agent()))
    );
    assert_eq!(identity(&signed(format!("https://other.example{path}"), NOW)), refused);
    assert_eq!(identity(&signed(format!("{ORIGIN}/did"), NOW)), refused);
    assert_eq!(identity(&signed(format!("{ORIGIN}{path}"), NOW - 300_001)), refused);
    assert_eq!(identity(&signed(format!("{ORIGIN}{path}"), NOW)[1..]), refused);
}

#[test]
fn a_cookie_lasts_a_day_and_a_bearer_token_five_minutes() {
    const HOUR: i64 = 3_600_000;
    let token = |url, time| BASE64_STANDARD.encode(ALICE.proof(url, time).to_string());
    let cookies = |time| {
        let (foreign, own) =
            (token("http://127.0.0.1:1", NOW), token(ORIGIN, time).replace('=', "%3D"));
        [("cookie", format!("a=b; atomic_session={foreign}; atomic_session={own}"))]
    };
    assert_eq!(identity(&cookies(NOW - 23 * HOUR)), Ok(Some(ALICE.agent())));
    assert_eq!(identity(&cookies(NOW - 25 * HOUR)), Ok(None));

    let bearer = |url, time| [("authorization", format!("Bearer {}", token(url, time)))];
    assert_eq!(identity(&bearer(ORIGIN, NOW)), Ok(Some(ALICE.agent())));
    assert_eq!(identity(&bearer(ORIGIN, NOW - HOUR)), Err(StatusCode::UNAUTHORIZED));
    assert_eq!(identity(&bearer("http://127.0.0.1:9883#ab", NOW)), Err(StatusCode::UNAUTHORIZED));
}

#[test]
fn a_proof_that_has_opened_a_connection_is_no_token() {
    let mut guard = Guard::new(&opening(), &SpentAnywhere::default());
    let proof = ALICE.proof(ORIGIN, NOW).to_string();
    guard.admit(proof.as_bytes(), NOW).unwrap();
    let bearer = format!("Bearer {}", BASE64_STANDARD.encode(proof));
    let request = http::Request::get("/did").header("authorization", bearer).body(Bytes::new());
    let fault = identity::identify(&request.unwrap(), &guard, NOW).unwrap_err();
    assert!(fault.message.contains("used before"));
}
