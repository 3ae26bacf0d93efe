//! One flat JSON object for each event. Users' text is logged with `Debug`, and a stock formatter
//! would leave its quotes and escapes inside the JSON string, where no query would match it.

use std::{
    fmt::{self, Write as _},
    io::{self, Write as _},
    time::SystemTime,
};

use serde_json::{Map, Value};
use tracing::{
    Event, Subscriber,
    field::{Field, Visit},
    span::{Attributes, Id},
};
use tracing_subscriber::{Layer, layer::Context, registry::LookupSpan};

pub(super) struct Lines;

#[derive(Default)]
struct Fields(Map<String, Value>);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Lines {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, cx: Context<'_, S>) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        cx.span(id).inspect(|span| span.extensions_mut().insert(fields));
    }

    fn on_event(&self, event: &Event<'_>, cx: Context<'_, S>) {
        let mut fields = Fields::default();
        fields.set("timestamp", humantime::format_rfc3339_micros(SystemTime::now()).to_string());
        fields.set("level", event.metadata().level().as_str());
        for span in cx.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            fields.set("span", span.name());
            span.extensions().get::<Fields>().inspect(|own| fields.0.extend(own.0.clone()));
        }
        event.record(&mut fields);
        // A log on the disk that is full must not take the gateway down.
        let _ = io::stderr().write_all(fields.into_line().as_bytes());
    }
}

impl Fields {
    fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.to_owned(), value.into());
    }

    /// JSON allows raw characters that end a line or steer a terminal. These are escaped too.
    fn into_line(self) -> String {
        let mut line = String::new();
        for character in Value::Object(self.0).to_string().chars() {
            if character <= '~' || character.escape_debug().len() == 1 {
                line.push(character);
            } else {
                for unit in character.encode_utf16(&mut [0; 2]) {
                    let _infallible = write!(line, "\\u{unit:04x}");
                }
            }
        }
        line + "\n"
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let shown = format!("{value:?}");
        self.set(field.name(), unquote(&shown).unwrap_or(shown));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.set(field.name(), value);
    }
}

/// The string that `Debug` shows like this, if there is one.
fn unquote(shown: &str) -> Option<String> {
    let (mut rest, mut text) = (shown.strip_prefix('"')?.strip_suffix('"')?.chars(), String::new());
    while let Some(character) = rest.next() {
        text.push(match character {
            '"' => return None,
            '\\' => match rest.next()? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                '0' => '\0',
                'u' => {
                    let (digits, after) = rest.as_str().strip_prefix('{')?.split_once('}')?;
                    rest = after.chars();
                    char::from_u32(u32::from_str_radix(digits, 16).ok()?)?
                }
                itself @ ('"' | '\'' | '\\') => itself,
                _ => return None,
            },
            plain => plain,
        });
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_character_comes_back_as_it_was_and_none_can_end_the_line() {
        let text: String = ('\0'..=char::MAX).chain("\\u{41}\\".chars()).collect();
        let mut fields = Fields::default();
        fields.set("room", unquote(&format!("{text:?}")).unwrap());
        let line = fields.into_line();
        assert!(serde_json::from_str::<Value>(&line).unwrap()["room"] == text);
        let is_active = |it: char| it.is_control() || "\u{2028}\u{2029}\u{202e}".contains(it);
        assert_eq!(line.matches(is_active).collect::<Vec<_>>(), ["\n"]);
    }

    #[test]
    fn what_is_not_one_string_is_left_alone() {
        for shown in ["Some(\"a\")", "\"a\" or \"b\"", "\"", "\"C:\\data\"", "7"] {
            assert_eq!(unquote(shown), None);
        }
    }
}
