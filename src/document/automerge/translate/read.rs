//! Reads what is visible in a document. The nesting limit bounds the recursion.

use automerge::{ObjId, ObjType, ReadDoc, ScalarValue, Value as Held};
use bytes::Bytes;

use super::{marks::Runs, sequence};
use crate::{
    content::{PLACEHOLDER, Text, Value},
    document::automerge::history::History,
};

/// A value, with all that is in it. `id` is that of the operation which put it there.
pub(super) fn value(history: &History, held: &Held<'_>, id: &ObjId) -> Value {
    match held {
        Held::Object(kind) => object(history, id, *kind),
        Held::Scalar(held) => scalar(held),
    }
}

pub(super) fn object(history: &History, id: &ObjId, kind: ObjType) -> Value {
    let document = &history.document;
    match kind {
        ObjType::Map => Value::Map(
            document
                .map_range(id, ..)
                .map(|it| (it.id(), it))
                .map(|(id, it)| (it.key.into_owned(), value(history, &it.value.into(), &id)))
                .collect(),
        ),
        ObjType::List => {
            Value::List(document.values(id).map(|(it, id)| value(history, &it, &id)).collect())
        }
        ObjType::Text => Value::Text(text(history, id)),
        ObjType::Table => Value::Foreign("table"),
    }
}

pub(super) fn scalar(held: &ScalarValue) -> Value {
    match held {
        ScalarValue::Null => Value::Null,
        ScalarValue::Boolean(flag) => Value::Bool(*flag),
        ScalarValue::Int(number) | ScalarValue::Timestamp(number) => Value::Int(*number),
        ScalarValue::Uint(number) => {
            i64::try_from(*number).map_or(Value::Float(*number as f64), Value::Int)
        }
        ScalarValue::Counter(counter) => Value::Int(counter.into()),
        ScalarValue::F64(number) => Value::Float(*number),
        ScalarValue::Bytes(bytes) => Value::Bytes(Bytes::copy_from_slice(bytes)),
        ScalarValue::Str(string) => Value::Text(string.as_str().into()).plain(),
        ScalarValue::Unknown { .. } => Value::Foreign("value of an unknown type"),
    }
}

/// What an element of a text shows.
pub(super) fn characters<'a>(held: &'a Held<'_>) -> &'a str {
    held.as_str().unwrap_or(PLACEHOLDER)
}

/// What an element of a text is, if it is not characters.
pub(super) fn embedded(held: &Held<'_>) -> Option<&'static str> {
    match held {
        Held::Object(ObjType::Map) => Some("block marker"),
        _ if held.is_str() => None,
        _ => Some("value in a text"),
    }
}

pub(super) fn width(characters: &str) -> usize {
    characters.encode_utf16().count()
}

fn text(history: &History, id: &ObjId) -> Text {
    let (string, mut text) = (history.document.text(id).unwrap_or_default(), Text::default());
    Runs::of(&history.document, id, 0..usize::MAX).push(&mut text, 0, &string);
    // A user may also have typed the placeholder's own character.
    if string.contains(PLACEHOLDER) {
        let mut elements = sequence::elements(history, id, ObjType::Text);
        text.embedded = elements.find_map(|element| embedded(&element.winner.held));
    }
    text
}
