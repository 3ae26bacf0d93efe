use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;

use super::*;
use crate::presence::ephemeral_codec::{self, Write};

fn nested(depth: usize, inner: Value) -> Value {
    (0..depth).fold(inner, |inner, _| json!([inner]))
}

fn any_json() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        (-(1i64 << 52)..1 << 52, 0..52u32).prop_map(|(whole, shift)| Value::from(whole >> shift)),
        any::<f64>().prop_map(number),
        any::<String>().prop_map(Value::from),
    ];
    scalar.prop_recursive(3, 20, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::btree_map(".{0,3}", inner, 0..4).prop_map(Value::from_iter),
        ]
    })
}

#[test]
fn what_only_javascript_has_reads_as_its_json() {
    for (cbor, expected) in [
        ("b900026161f7616282f701", json!({"b": [null, 1]})),
        ("c1fb41d954fc4007df3b", json!("2023-11-14T22:13:20.123Z")),
        ("c120", json!(-1)),
        ("d9010282 0102", json!([1, 2])),
        ("d90103a10102", json!({"1": 2})),
        ("d8404201ff", json!([1, 255])),
        ("fb4278bcfe56800000", json!(1_700_000_000_000u64)),
        ("f97e00", json!(null)),
        ("9f01bf616102ffff", json!([1, {"a": 2}])),
    ] {
        assert_eq!(cbor::decode(&hex::decode(cbor.replace(' ', "")).unwrap()), expected, "{cbor}");
    }
}

#[test]
fn a_large_integer_is_written_as_a_float_so_that_it_stays_a_number() {
    assert_eq!(hex::encode(cbor::encode(&json!(1_700_000_000_000u64))), "fb4278bcfe56800000");
}

#[test]
fn half_an_emoji_costs_only_itself() {
    let text = br#"{"a":"\ud83d","b":"\ude00\ud83d\ude00","c":"\\ud83d"}"#;
    assert_eq!(parse(text), json!({"a": "\u{fffd}", "b": "\u{fffd}😀", "c": "\\ud83d"}));
}

#[test]
fn values_cross_whole_up_to_the_depth_limit() {
    let deepest = nested(MAX_DEPTH, json!(1));
    assert_eq!(parse(deepest.to_string().as_bytes()), deepest);

    let too_deep = json!([nested(MAX_DEPTH, json!({"a": [1]})), "after"]);
    let cut = json!([nested(MAX_DEPTH - 1, Value::Null), "after"]);
    assert_eq!(cbor::decode(&cbor::encode(&too_deep)), cut);
    assert_eq!(ephemeral::decode(&ephemeral::encode(&too_deep)), cut);
    assert_eq!(parse(too_deep.to_string().as_bytes()), too_deep.to_string());
}

#[test]
fn loro_reads_the_deepest_value_that_we_write() {
    let value = ephemeral::encode(&json!({"wrapped": nested(MAX_DEPTH, json!(1))}));
    let update =
        ephemeral_codec::encode(&[Write { key: b"k", value: Some(&value), unix_millis: 1 }]);
    assert_eq!(loro::awareness::EphemeralStore::new(1).apply(&update), Ok(()));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn json_round_trips(value in any_json()) {
        prop_assert_eq!(&cbor::decode(&cbor::encode(&value)), &value);
        prop_assert_eq!(&ephemeral::decode(&ephemeral::encode(&value)), &value);
        prop_assert_eq!(&parse(value.to_string().as_bytes()), &value);
    }

    #[test]
    fn any_input_becomes_valid_json(bytes: Vec<u8>, text in r#""(\\|u|d8|dc|00|é|\+){0,12}""#) {
        for value in [cbor::decode(&bytes), ephemeral::decode(&bytes), parse(text.as_bytes())] {
            prop_assert_eq!(serde_json::from_str::<Value>(&value.to_string()).unwrap(), value);
        }
    }
}
