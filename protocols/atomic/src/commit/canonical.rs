//! RFC 8785: the one way to write a JSON value, which is what gets signed.

use serde_json::Value;

pub(crate) fn canonical(value: &Value) -> Vec<u8> {
    let mut out = Vec::new();
    write(value, &mut out);
    out
}

/// The parser has bounded the depth.
fn write(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Object(object) => {
            let mut members: Vec<_> = object.iter().collect();
            members.sort_unstable_by(|(a, _), (b, _)| a.encode_utf16().cmp(b.encode_utf16()));
            write_all(*b"{}", members, out, |(key, value), out| {
                write_plain(key, out);
                out.push(b':');
                write(value, out);
            });
        }
        Value::Array(items) => write_all(*b"[]", items, out, write),
        Value::Number(number) => {
            out.extend(number.as_f64().map(ecmascript).unwrap_or_default().bytes())
        }
        scalar => write_plain(scalar, out),
    }
}

fn write_all<T>(
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    out: &mut Vec<u8>,
    write: impl Fn(T, &mut Vec<u8>),
) {
    out.push(open);
    for (index, item) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        write(item, out);
    }
    out.push(close);
}

/// `serde_json` escapes text just as section 3.2.2.2 demands.
fn write_plain(scalar: &impl serde::Serialize, out: &mut Vec<u8>) {
    serde_json::to_writer(out, scalar).expect("a vector takes any bytes");
}

/// Section 3.2.2.3: the shortest digits, with an exponent only for the very large and very small.
fn ecmascript(number: f64) -> String {
    match number.abs() {
        0.0 => "0".to_owned(),
        1e21.. => format!("{number:e}").replace('e', "e+"),
        ..1e-6 => format!("{number:e}"),
        _ => number.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(json: &str) -> String {
        String::from_utf8(canonical(&serde_json::from_str(json).unwrap())).unwrap()
    }

    #[test]
    fn numbers_are_written_as_javascript_writes_them() {
        assert_eq!(
            rewritten(
                "[333333333.33333329, 1E30, 4.50, 2e-3, 1e-27, -0.0, 1e20, -1e21, 1e-6, 1e-7]"
            ),
            "[333333333.3333333,1e+30,4.5,0.002,1e-27,0,100000000000000000000,-1e+21,0.000001,1e-7]"
        );
        assert_eq!(
            rewritten("[1700000000000, 9007199254740993]"),
            "[1700000000000,9007199254740992]"
        );
    }

    #[test]
    fn keys_are_in_utf16_order_and_text_is_escaped_least() {
        assert_eq!(
            rewritten(
                r#"{"\ufb33": {"b": null, "a": []}, "\ud83d\ude00": true, "1": "\u000F\u000a\/\u20ac"}"#
            ),
            "{\"1\":\"\\u000f\\n/€\",\"😀\":true,\"\u{fb33}\":{\"a\":[],\"b\":null}}"
        );
    }
}
