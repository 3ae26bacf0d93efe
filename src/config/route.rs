//! The `[[route]]` tables, as they are written. `crate::route` judges them.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use serde::Deserialize;

use super::{Crdt, Pattern, Secret, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Route {
    pub(crate) from: Pattern,
    /// A pattern, or a URL that may hold a token.
    pub(crate) to: Secret,
    pub(crate) direction: Option<Direction>,
    pub(crate) lanes: Option<Vec<Lane>>,
    /// How long it stays open with no member and nothing to send.
    #[serde(default, deserialize_with = "values::some_duration")]
    pub(crate) idle_time: Option<Duration>,
    /// How long a join waits for what the route brings.
    #[serde(default, deserialize_with = "values::some_duration")]
    pub(crate) join_time: Option<Duration>,
    /// The wait after a first failure. It doubles with each one.
    #[serde(default, deserialize_with = "values::some_duration")]
    pub(crate) retry_time: Option<Duration>,
    #[serde(default, deserialize_with = "values::some_duration")]
    pub(crate) longest_retry: Option<Duration>,

    pub(crate) convert: Option<Conversion>,
    pub(crate) crdt: Option<Crdt>,
    pub(crate) list: Option<String>,

    pub(crate) protocol: Option<String>,
    pub(crate) token: Option<Secret>,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) headers: Option<BTreeMap<String, Secret>>,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) cert_sha256: Option<String>,
    pub(crate) translator: Option<Translator>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Direction {
    OneWay,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Lane {
    Document,
    Presence,
    Event,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Conversion {
    EventsToList,
    ChangesToEvents,
}

/// Who translates a linked room that this gateway bridges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Translator {
    Here,
    Upstream,
}
