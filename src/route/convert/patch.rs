//! The difference between two JSON values: RFC 6902, and `splice` for strings.

use serde_json::{Value, json};

pub(super) fn between(old: &Value, new: &Value) -> Vec<Value> {
    let mut operations = Vec::new();
    compare("", old, new, &mut operations);
    operations
}

fn compare(path: &str, old: &Value, new: &Value, operations: &mut Vec<Value>) {
    match (old, new) {
        _ if old == new => {}
        (Value::Object(old), Value::Object(new)) => {
            let at = |key: &str| format!("{path}/{}", key.replace('~', "~0").replace('/', "~1"));
            let gone = old.keys().filter(|key| !new.contains_key(*key));
            operations.extend(gone.map(|key| json!({ "op": "remove", "path": at(key) })));
            for (key, value) in new {
                match old.get(key) {
                    Some(known) => compare(&at(key), known, value, operations),
                    None => {
                        operations.push(json!({ "op": "add", "path": at(key), "value": value }))
                    }
                }
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            let (start, old, new) = differing(old, new);
            let (at, paired) =
                (|index| format!("{path}/{}", start + index), old.len().min(new.len()));
            (0..paired).for_each(|index| compare(&at(index), &old[index], &new[index], operations));
            operations
                .extend((paired..old.len()).map(|_| json!({ "op": "remove", "path": at(paired) })));
            let add = |index| json!({ "op": "add", "path": at(index), "value": new[index] });
            operations.extend((paired..new.len()).map(add));
        }
        (Value::String(old), Value::String(new)) => {
            let [old, new] = [old, new].map(|text| Vec::from_iter(text.chars()));
            let units = |text: &[char]| text.iter().map(|it| it.len_utf16()).sum::<usize>();
            let (start, deleted, inserted) = differing(&old, &new);
            operations.push(json!({
                "op": "splice",
                "path": path,
                "index": units(&old[..start]),
                "delete": units(deleted),
                "insert": String::from_iter(inserted),
            }));
        }
        _ => operations.push(json!({ "op": "replace", "path": path, "value": new })),
    }
}

/// How many items both start with, and what each has between those and their common end.
fn differing<'a, T: PartialEq>(old: &'a [T], new: &'a [T]) -> (usize, &'a [T], &'a [T]) {
    let start = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let (old, new) = (&old[start..], &new[start..]);
    let end = old.iter().rev().zip(new.iter().rev()).take_while(|(a, b)| a == b).count();
    (start, &old[..old.len() - end], &new[..new.len() - end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_value_changes_by_its_own_operation() {
        let old =
            json!({ "a/~": 1, "gone": 0, "list": [1, 2, 3, 4], "more": [1], "text": "😀ab😀" });
        let new = json!({ "a/~": "1", "list": [1, 4], "more": [0, 1], "text": "😀a😁", "new": {} });
        let expected = json!([
            { "op": "remove", "path": "/gone" },
            { "op": "replace", "path": "/a~1~0", "value": "1" },
            { "op": "remove", "path": "/list/1" },
            { "op": "remove", "path": "/list/1" },
            { "op": "add", "path": "/more/0", "value": 0 },
            { "op": "splice", "path": "/text", "index": 3, "delete": 3, "insert": "😁" },
            { "op": "add", "path": "/new", "value": {} },
        ]);
        assert_eq!(Value::from(between(&old, &new)), expected);
        assert_eq!(between(&new, &new), [Value::Null; 0]);
    }
}
