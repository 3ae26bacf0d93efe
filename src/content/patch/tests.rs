use serde_json::json;

use super::*;
use crate::content::{Marks, Text};

fn edits(content: &Value, patch: Json) -> Result<Vec<(Path, Op)>, Cause> {
    let terms = Terms { weight: 100, nesting: 4, is_root: &|name| name == "root" };
    let patch = Patch::parse(patch.to_string().as_bytes());
    patch.and_then(|patch| patch.edits(content.clone(), terms)).map_err(|why| why.cause)
}

fn patched(before: Json, patch: Json) -> Result<Json, Cause> {
    let mut content = Value::from_json(&before);
    for (path, op) in edits(&content, patch)? {
        content.apply(&path, &op).unwrap();
    }
    Ok(content.to_json())
}

fn holding(value: Value) -> Value {
    Value::Map([("a".to_owned(), value)].into())
}

#[test]
fn each_operation_does_what_the_rfc_says() {
    for (operation, after) in [
        (json!({"op": "add", "path": "/a/1", "value": 9}), json!({"a": [1, 9, 2]})),
        (json!({"op": "add", "path": "/a/-", "value": [9]}), json!({"a": [1, 2, [9]]})),
        (json!({"op": "add", "path": "/~01~1", "value": null}), json!({"a": [1, 2], "~1/": null})),
        (json!({"op": "add", "path": "", "value": {"": 1}}), json!({"": 1})),
        (json!({"op": "remove", "path": "/a/0", "other": 1}), json!({"a": [2]})),
        (json!({"op": "replace", "path": "/a", "value": [0, 1, 2]}), json!({"a": [0, 1, 2]})),
        (json!({"op": "replace", "path": "/a", "value": [3]}), json!({"a": [3]})),
        (json!({"op": "move", "from": "/a/0", "path": "/a/1"}), json!({"a": [2, 1]})),
        (json!({"op": "move", "from": "/a/1", "path": "/a"}), json!({"a": 2})),
        (json!({"op": "copy", "from": "/a", "path": "/a/0"}), json!({"a": [[1, 2], 1, 2]})),
        (json!({"op": "test", "path": "/a", "value": [1.0, 2]}), json!({"a": [1, 2]})),
        (json!({"op": "test", "path": "/root", "value": ""}), json!({"a": [1, 2]})),
        (json!({"op": "add", "path": "/root/-", "value": 1}), json!({"a": [1, 2], "root": [1]})),
        (json!({"op": "replace", "path": "/root", "value": 1}), json!({"a": [1, 2], "root": 1})),
    ] {
        assert_eq!(patched(json!({"a": [1, 2]}), json!([operation])), Ok(after), "{operation}");
    }
}

#[test]
fn each_fault_has_its_cause() {
    for (operation, cause) in [
        (json!({"op": "add", "path": "/b"}), Cause::Invalid),
        (json!({"op": "add", "path": "b", "value": 1}), Cause::Invalid),
        (json!({"op": "add", "path": "/~2", "value": 1}), Cause::Invalid),
        (json!({"op": "add", "path": "", "value": []}), Cause::Invalid),
        (json!({"op": "remove", "path": ""}), Cause::Invalid),
        (json!({"op": "move", "from": "/a", "path": "/a/0"}), Cause::Invalid),
        (json!({"op": "add", "path": "/a/3", "value": 1}), Cause::Conflict),
        (json!({"op": "add", "path": "/b/c", "value": 1}), Cause::Conflict),
        (json!({"op": "remove", "path": "/a/01"}), Cause::Conflict),
        (json!({"op": "remove", "path": "/a/-"}), Cause::Conflict),
        (json!({"op": "replace", "path": "/b", "value": 1}), Cause::Conflict),
        (json!({"op": "test", "path": "/a/0", "value": "1"}), Cause::Conflict),
        (json!({"op": "add", "path": "/b", "value": [[[[]]]]}), Cause::TooLarge),
        (json!({"op": "add", "path": "/b", "value": "x".repeat(100)}), Cause::TooLarge),
    ] {
        assert_eq!(patched(json!({"a": [1, 2]}), json!([operation])), Err(cause), "{operation}");
    }
}

#[test]
fn a_text_keeps_its_marks_and_all_that_is_the_same() {
    let mut text = Text::default();
    text.push("😀 ac", &Marks::from([("bold".to_owned(), Value::Bool(true))]));
    let patch = json!([{"op": "replace", "path": "/a", "value": "😀 abc"}]);
    let splice = (vec![Step::Key("a".into())], Op::Splice(4..4, "b".into()));
    assert_eq!(edits(&holding(Value::Text(text)), patch), Ok(vec![splice]));
}

#[test]
fn plain_values_and_bytes_stay_what_they_are() {
    let plain = |json| Value::from_json(&json).plain();
    let set = |value| Ok(vec![(Path::new(), Op::Set(Step::Key("a".into()), value))]);
    let replace = |path, value: Json| json!({"op": "replace", "path": path, "value": value});

    let string = edits(&holding(plain(json!("x"))), json!([replace("/a", json!("y"))]));
    assert_eq!(string, set(plain(json!("y"))));
    let twice = json!([replace("/a/0", json!(3)), replace("/a/1", json!(4))]);
    assert_eq!(edits(&holding(plain(json!([1, 2]))), twice), set(plain(json!([3, 4]))));
    let bytes = edits(&holding(Value::Bytes("a".into())), json!([replace("/a", json!([98]))]));
    assert_eq!(bytes, set(Value::Bytes("b".into())));
}
