//! Says where a config file is wrong, and what was probably meant.

use std::{ops::Range, slice};

use toml::de::{DeTable, DeValue};

/// Has every key, so it tells which table a stray one belongs in.
const EXAMPLE: &str = include_str!("../../config/syncmux.toml");

/// Below this Jaro-Winkler similarity a suggestion is more likely to mislead than to help.
const MIN_SIMILARITY: f64 = 0.8;

/// It never quotes the line, which may hold a secret.
#[derive(Debug, thiserror::Error)]
#[error("{place}{problem}")]
pub(crate) struct Mistake {
    place: String,
    problem: String,
}

/// A key of the file, with its tables before it.
struct Key {
    path: String,
    name: Range<usize>,
    value: Range<usize>,
    /// Its value, if that is a string or a list of them.
    strings: Vec<String>,
}

impl Mistake {
    pub(super) fn new(text: &str, error: &toml::de::Error) -> Self {
        let place = error.span().map(|span| {
            let line = line_at(text, span.start);
            match key_at(text, span.start) {
                Some(key) => format!("line {line}, `{}`: ", key.escape_debug()),
                None => format!("line {line}: "),
            }
        });
        Self { place: place.unwrap_or_default(), problem: explain(error.message()) }
    }
}

/// The key that `problem` first speaks of, by its value or by its name. A value that a flag has
/// replaced is not in the problem, so the file is not blamed for it.
pub(super) fn blame(text: &str, problem: &str) -> Option<(usize, String)> {
    let position = |key: &Key| {
        let values = key.strings.iter().flat_map(|it| [format!("{it:?}"), format!("on {it}:")]);
        let names = [format!("`{}`", key.path), format!("[{}] ", key.path)];
        let secret = key.path.starts_with("auth.secret").then(|| "the secret".to_owned());
        values.chain(names).chain(secret).filter_map(|form| problem.find(&form)).min()
    };
    let mentioned = keys(text).into_iter().filter_map(|key| Some((position(&key)?, key)));
    let (_, key) = mentioned.min_by_key(|(position, _)| *position)?;
    Some((line_at(text, key.name.start), key.path))
}

/// The line and the key that `problem` speaks of in the route at `index`, or else the route's own.
pub(super) fn blame_route(text: &str, index: usize, problem: &str) -> Option<(usize, String)> {
    let file = DeTable::parse(text).ok()?.into_inner();
    let route = file.get("route")?.get_ref().as_array()?.get(index)?;
    let named = route
        .get_ref()
        .as_table()?
        .keys()
        .filter_map(|key| Some((problem.find(&format!("`{}`", key.get_ref()))?, key)));
    Some(match named.min_by_key(|&(position, _)| position) {
        Some((_, key)) => (line_at(text, key.span().start), format!("route.{}", key.get_ref())),
        None => (line_at(text, route.span().start), "route".to_owned()),
    })
}

/// The end of a sentence that offers the nearest of `choices`, if one is near.
pub(super) fn suggestion<'a>(
    given: &str,
    choices: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    let given = given.to_lowercase();
    let scored = choices.into_iter().map(|choice| (strsim::jaro_winkler(&given, choice), choice));
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score >= MIN_SIMILARITY).then(|| format!("; did you mean `{nearest}`?"))
}

/// Rewords serde's messages, which quote first what was given and then what it expected.
fn explain(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let (given, choices) = (quoted.next().unwrap_or_default(), quoted.collect::<Vec<_>>());
    let nearest = || {
        suggestion(given, choices.iter().copied())
            .unwrap_or_else(|| format!("; expected one of `{}`", choices.join("`, `")))
    };
    if message.starts_with("unknown field") {
        format!("unknown key{}", home_of(given).unwrap_or_else(nearest))
    } else if message.starts_with("unknown variant") {
        format!("unknown value {given:?}{}", nearest())
    } else if message.starts_with("missing field") {
        format!("the key `{given}` is missing")
    } else if message.contains("escape") || message.contains("unicode value") {
        format!("{message}; put a path with backslashes in 'single quotes'")
    } else if message.starts_with("invalid type: map, expected a sequence") {
        "expected a list; a table that may be repeated has [[double brackets]]".to_owned()
    } else {
        message.to_owned()
    }
}

/// Where the example has a key of this name, set or commented out.
fn home_of(name: &str) -> Option<String> {
    let mut table = None;
    for line in EXAMPLE.lines().map(|line| line.trim_start_matches(['#', ' '])) {
        if line.starts_with('[') && line.ends_with(']') {
            table = Some(line);
        } else if line.split_once(" = ").is_some_and(|(key, _)| key == name) {
            return Some(match table {
                Some(table) => format!("; `{name}` belongs under {table}"),
                None => format!("; `{name}` belongs at the top, before any table"),
            });
        }
    }
    None
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// The innermost key that covers `offset`, or else the last one before it on its line.
fn key_at(text: &str, offset: usize) -> Option<String> {
    let keys = keys(text);
    let covers = |key: &&Key| key.name.contains(&offset) || key.value.contains(&offset);
    let line = line_at(text, offset);
    let precedes = |key: &&Key| key.name.start <= offset && line_at(text, key.name.start) == line;
    let found = keys.iter().rfind(covers).or_else(|| keys.iter().rfind(precedes));
    found.map(|key| key.path.clone()).or_else(|| {
        // The parser drops a key that is there twice.
        let name = text.lines().nth(line - 1)?.split_once('=')?.0.trim();
        name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c)).then(|| name.to_owned())
    })
}

/// Every key that can be made out, each before those inside it.
fn keys(text: &str) -> Vec<Key> {
    let mut keys = Vec::new();
    collect(&DeValue::Table(DeTable::parse_recoverable(text).0.into_inner()), "", &mut keys);
    keys
}

fn collect(value: &DeValue<'_>, prefix: &str, keys: &mut Vec<Key>) {
    match value {
        DeValue::Table(table) => {
            for (name, value) in table.iter() {
                let path = format!("{prefix}{}", name.get_ref());
                let inner = format!("{path}.");
                let items = value.get_ref().as_array().map_or(slice::from_ref(value), |it| it);
                let strings =
                    items.iter().filter_map(|it| it.get_ref().as_str().map(str::to_owned));
                let strings = strings.collect();
                keys.push(Key { path, name: name.span(), value: value.span(), strings });
                collect(value.get_ref(), &inner, keys);
            }
        }
        DeValue::Array(items) => items.iter().for_each(|it| collect(it.get_ref(), prefix, keys)),
        _ => {}
    }
}
