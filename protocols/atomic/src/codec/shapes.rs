//! The JSON inside frames.

use std::{collections::BTreeMap, ops::Not};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::DecodeError;
use crate::{fault::excerpt, names};

/// A short string takes far more memory than it has bytes. A full SYNC has about four for each
/// resource.
const MAX_STRINGS: usize = 1 << 20;

/// A version vector. Its peers are written as decimal strings.
pub(crate) type Vector = BTreeMap<u64, i32>;

/// The subjects from the first up to the second, which is left out.
pub(crate) type Range = (String, Option<String>);

/// A subject and its version, with the peers in the order of their text.
pub(crate) type Item = (String, Vec<(String, i32)>);

/// What a peer has of a drive.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Inventory {
    pub(crate) peers: Vec<String>,
    /// A counter for each of the `peers`; 0 is none.
    pub(crate) resources: BTreeMap<String, Vec<i32>>,
    /// Only the hash is to be compared.
    #[serde(skip_serializing_if = "Not::not")]
    pub(crate) probe: bool,
    /// Only these are to be compared.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) subjects: Option<Vec<String>>,
    #[serde(rename = "hv", skip_serializing_if = "Option::is_none")]
    pub(crate) hash_version: Option<u8>,
    /// Takes the place of `peers` and `resources` with the second hash.
    #[serde(rename = "vvs", skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) vectors: BTreeMap<String, Vector>,
}

/// How two copies of a drive differ, as the side that sends it sees them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Diff {
    pub(crate) pull: Vec<String>,
    pub(crate) push: Vec<String>,
    /// What the sender has already of those that it pulls.
    pub(crate) pull_from: BTreeMap<String, Vector>,
    pub(crate) remove: Vec<String>,
    /// The signed commits that destroyed them, each as JSON text.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) remove_commits: BTreeMap<String, String>,
}

/// A filter on a drive. Its `sort_by` has no bearing on what enters or leaves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Query {
    pub(crate) property: Option<String>,
    pub(crate) value: Option<String>,
    pub(crate) drive: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct About {
    pub(super) subject: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Drive {
    pub(super) drive: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Live {
    pub(super) subject: String,
    pub(super) update: Base64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SyncHead {
    pub(super) drive: String,
    #[serde(default, rename = "driveHash")]
    pub(super) hash: String,
}

/// Only written: read like this, the inventory would be buffered at many times its size.
#[derive(Serialize)]
pub(super) struct SyncVv<'a> {
    #[serde(flatten)]
    pub(super) head: SyncHead,
    #[serde(flatten)]
    pub(super) inventory: &'a Inventory,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Deltas {
    pub(super) drive: String,
    pub(super) deltas: BTreeMap<String, Base64>,
}

/// The body of a range request or of its answer, which share their keyword.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Ranges {
    pub(super) drive: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ranges: Option<Vec<Range>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) fps: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) lo: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) hi: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) items: Option<Vec<Item>>,
}

pub(super) struct Base64(pub(super) Bytes);

impl Serialize for Base64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = names::base64(&String::deserialize(deserializer)?);
        bytes.map(|it| Self(it.into())).ok_or_else(|| de::Error::custom("an update is not base64"))
    }
}

pub(super) fn parse<T: de::DeserializeOwned>(json: &[u8]) -> Result<T, DecodeError> {
    if json.iter().filter(|&&byte| byte == b'"').count() > 2 * MAX_STRINGS {
        return Err(DecodeError::Json(format!("it has more than {MAX_STRINGS} strings")));
    }
    serde_json::from_slice(json).map_err(|why| DecodeError::Json(excerpt(&why.to_string()).into()))
}

pub(super) fn print(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("every key of these shapes is text or a number")
}
