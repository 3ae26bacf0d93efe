use futures_util::FutureExt;
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};
use syncmux_bus::{Permission, RoomName};

use super::*;
use crate::{config::Secret, connection::Transport};

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const FAR: u64 = 1 << 40;

fn guarded() -> Config {
    let auth = AuthConfig { secret: Some(Secret(SECRET.into())), ..AuthConfig::default() };
    Config { auth, ..Config::default() }
}

fn caller(address: &str, target: &str, headers: &[(&str, &str)]) -> Caller {
    let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    let headers = headers.iter().map(parse).collect();
    Caller::new(Transport::Http, address.parse().unwrap(), target, headers)
}

fn permission(config: &Config, claims: &Value) -> Result<Permission, String> {
    let key = EncodingKey::from_secret(SECRET.as_bytes());
    let token = jsonwebtoken::encode(&Header::default(), claims, &key).unwrap();
    let pass = Authority::new(config).unwrap().pass_for_join(token.as_bytes(), &Pass::Refused(""));
    let grant = pass.grant(&RoomName::new("docs/a").unwrap(), Need::Read).now_or_never().unwrap();
    grant.map(|grant| grant.unwrap().permission).map_err(|why| why.detail)
}

#[test]
fn rights_come_only_from_the_gateways_own_claim() {
    for (rights, expected) in [
        (json!({ "read": ["other", "docs/*"] }), Some(Permission::Read)),
        (json!({ "read": "*", "write": "docs/a" }), Some(Permission::Write)),
        (json!({ "read": "*", "write": "docs/b" }), Some(Permission::Read)),
        (json!({ "admin": true }), Some(Permission::Write)),
        (json!({ "admin": "true" }), None),
        (json!({ "write": "docs" }), None),
        (json!({}), None),
    ] {
        let claims = json!({ "exp": FAR, "admin": true, "write": "*", "syncmux": rights });
        assert_eq!(permission(&guarded(), &claims).ok(), expected, "{rights}");
    }
}

#[test]
fn times_must_be_numbers_and_hold_now() {
    for (mut claims, fault) in [
        (json!({ "exp": 1e300, "nbf": 1.5 }), None),
        (json!({}), Some("missing field `exp`")),
        (json!({ "exp": FAR.to_string() }), Some("claims are bad")),
        (json!({ "exp": null }), Some("claims are bad")),
        (json!({ "exp": FAR, "nbf": "soon" }), Some("claims are bad")),
        (json!({ "exp": -1 }), Some("expired")),
        (json!({ "exp": FAR, "nbf": FAR - 1 }), Some("not valid yet")),
    ] {
        claims["syncmux"] = json!({ "admin": true });
        match (permission(&guarded(), &claims), fault) {
            (Err(why), Some(fault)) => assert!(why.contains(fault), "{claims}: {why}"),
            (outcome, _) => assert_eq!((outcome, fault), (Ok(Permission::Write), None)),
        }
    }
}

#[test]
fn issuer_and_audience_must_be_those_that_are_set() {
    let mut strict = guarded();
    (strict.auth.issuer, strict.auth.audience) = (Some("id".into()), Some("sync".into()));
    for (config, mut claims, is_good) in [
        (&strict, json!({ "iss": "id", "aud": "sync" }), true),
        (&strict, json!({ "iss": "id", "aud": ["mail", "sync"] }), true),
        (&strict, json!({ "iss": "id" }), false),
        (&strict, json!({ "aud": "sync" }), false),
        (&strict, json!({ "iss": "other", "aud": "sync" }), false),
        (&guarded(), json!({ "iss": "id" }), true),
        (&guarded(), json!({ "aud": "mail" }), false),
    ] {
        (claims["exp"], claims["syncmux"]) = (FAR.into(), json!({ "admin": true }));
        assert_eq!(permission(config, &claims).is_ok(), is_good, "{claims}");
    }
}

#[test]
fn any_address_is_served_only_with_credentials_or_by_choice() {
    let listen = "0.0.0.0:8787".parse().unwrap();
    let closed = Config { listen, ..Config::default() };
    assert!(matches!(Authority::new(&closed), Err(SetupError::NotLoopback(_))));
    assert!(Authority::new(&Config { allow_anonymous: true, ..closed }).is_ok());
    assert!(Authority::new(&Config { listen, ..guarded() }).is_ok());
}

#[test]
fn without_credentials_only_a_direct_local_caller_is_admin() {
    let is_admin = |config: &Config, address, headers: &[(&str, &str)]| {
        let pass = Authority::default().pass(&caller(address, "/", headers), config);
        pass.require_admin().now_or_never().unwrap().is_ok()
    };
    let (mut config, local) =
        (Config { allow_anonymous: true, ..Config::default() }, ("host", "localhost:8787"));
    assert!(is_admin(&config, "::ffff:127.0.0.1", &[local]));
    assert!(!is_admin(&config, "192.0.2.1", &[local]));
    assert!(!is_admin(&config, "127.0.0.1", &[("host", "sync.example")]));
    assert!(!is_admin(&config, "127.0.0.1", &[local, ("origin", "https://app.example")]));
    for name in ["forwarded", "x-forwarded-for", "x-forwarded-proto", "x-real-ip", "via"] {
        assert!(!is_admin(&config, "127.0.0.1", &[local, (name, "127.0.0.1")]), "{name}");
    }
    config.public_urls.push("https://sync.example".to_owned().try_into().unwrap());
    assert!(!is_admin(&config, "127.0.0.1", &[local]));
}

#[test]
fn a_front_ends_credentials_and_the_gateways_do_not_mix() {
    let config = guarded();
    let split = |headers: &[(&str, &str)]| {
        let caller = caller("127.0.0.1", "/", headers);
        let mut theirs = caller.headers.clone();
        let ours = split_credentials(&caller, &mut theirs, &config);
        (places::token(&ours, &config).is_some(), theirs.len())
    };
    assert_eq!(split(&[("authorization", "Bearer a.b.c")]), (true, 0));
    assert_eq!(split(&[("authorization", "Bearer eyJh")]), (false, 1));
    assert_eq!(split(&[("cookie", "a=b")]), (false, 1));
    assert_eq!(split(&[("cookie", "a=b"), ("origin", "https://other.example")]), (false, 1));
}
