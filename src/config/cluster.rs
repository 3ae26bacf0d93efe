//! The `[cluster]` table. `docs/cluster.md` describes it.

use std::{path::PathBuf, time::Duration};

use serde::Deserialize;

use super::{Secret, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ClusterConfig {
    /// One URL, or several with commas. It may hold a user and a password, or a token.
    pub(crate) nats: Secret,
    /// Starts the name of every stream and subject, so that clusters can share a NATS account.
    #[serde(default = "default_name", deserialize_with = "name")]
    pub(crate) name: String,
    /// Of each stream, when it is made. Unless set, 3 on a NATS cluster and 1 on a lone server.
    #[serde(default, deserialize_with = "values::some_count")]
    pub(crate) replicas: Option<usize>,
    pub(crate) credentials_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    /// How long a node may be silent before the others take its rooms.
    #[serde(default = "default_failure_time", deserialize_with = "values::duration")]
    pub(crate) failure_time: Duration,
}

fn default_name() -> String {
    "syncmux".to_owned()
}

/// Longer than a pause of a loaded machine, and about as long as NATS takes to elect a leader.
fn default_failure_time() -> Duration {
    Duration::from_secs(5)
}

fn name<'de, D: serde::Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    let name = String::deserialize(input)?;
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    match is_plain && (1..=32).contains(&name.len()) {
        true => Ok(name),
        false => Err(serde::de::Error::custom("expected 1 to 32 letters, digits, `-` or `_`")),
    }
}
