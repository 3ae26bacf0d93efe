//! Signed commits. One counts as its signer's, whoever delivers it.

mod canonical;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use syncmux_bus::{Agent, BlobId, Refusal, Request, Response, Submission};

pub(crate) use self::canonical::canonical;
use crate::{
    auth::{MAX_LEAD_MILLIS, has_signed},
    fault::{Code, Fault, excerpt},
    names::{self, Form},
    site::Site,
    vocabulary as url,
};

/// All of a commit but its update; a real one has about 700 bytes. A tree of JSON takes far more
/// memory than its text, and the commit that destroys a resource is kept for good.
pub(crate) const MAX_ENVELOPE_BYTES: usize = 16 << 10;

/// A commit whose signature is good.
#[derive(Debug)]
pub(crate) struct Commit {
    pub(crate) signer: Agent,
    pub(crate) request: Request,
    pub(crate) receipt: Receipt,
}

/// What is needed to answer a commit.
#[derive(Debug)]
pub(crate) struct Receipt {
    pub(crate) id: Arc<str>,
    destroys: bool,
    json: Value,
}

impl Commit {
    pub(crate) fn verify(text: &[u8], site: &Site, now: i64) -> Result<Self, Fault> {
        let mut json = parse(text)?;
        let (is_genesis, destroys) = (json[url::IS_GENESIS] == true, json[url::DESTROY] == true);
        let subject = required(&json, url::SUBJECT, Value::as_str)?.to_owned();
        let written_signature = required(&json, url::SIGNATURE, Value::as_str)?.to_owned();
        let created_at = required(&json, url::CREATED_AT, Value::as_i64)?;
        let signer = required(&json, url::SIGNER, Value::as_str)?;
        // Clients that pad their keys write their subjects in the standard alphabet too.
        let is_standard = signer.ends_with('=');
        let signer =
            names::agent(signer).ok_or_else(|| forged("the signer's name holds no public key"))?;

        // A genesis cannot cover its subject, which may be its own signature.
        let unsigned =
            [url::ID, url::SIGNATURE].into_iter().chain(is_genesis.then_some(url::SUBJECT));
        unsigned.for_each(|key| _ = json.as_object_mut().map(|it| it.shift_remove(key)));
        let signature = names::base64_array(&written_signature)
            .filter(|signature| has_signed(signer, &canonical(&json), signature))
            .ok_or_else(|| forged("the commit's signature is wrong"))?;
        if is_genesis && destroys {
            return Err(forged("a genesis does not sign its subject, so it cannot destroy one"));
        }
        if created_at.saturating_sub(now) > MAX_LEAD_MILLIS {
            let why = format!("the commit's time is more than {MAX_LEAD_MILLIS} ms in the future");
            return Err(Fault::new(Code::OTHER, why));
        }
        if Form::of(&subject) == Form::Commit {
            return Err(Fault::new(Code::TARGET_IS_COMMIT, "a commit cannot be changed"));
        }

        let name = site.room(&subject).map_err(|why| Fault::of_write(&why))?;
        let id: Arc<str> = names::of_commit(&written_signature).into();
        let request = if destroys {
            Request::Destroy(name, evidence(text))
        } else {
            let mut submission = Submission::new(name, update(&json)?);
            submission.is_genesis = is_genesis;
            submission.is_named_by_signature =
                names::is_spelled(&submission.name, &signature, is_standard);
            submission.label = Some(Arc::clone(&id));
            Request::Write(vec![submission])
        };
        json[url::SUBJECT] = subject.into();
        json[url::SIGNATURE] = written_signature.into();
        Ok(Self { signer, request, receipt: Receipt { id, destroys, json } })
    }
}

impl Receipt {
    /// Whether the commit is on disk, and the blob that its resource still lacks.
    pub(crate) fn outcome(
        &self,
        response: Result<Response, Refusal>,
    ) -> Result<Option<BlobId>, Fault> {
        let explain = if self.destroys { Fault::of_destroy } else { Fault::of_write };
        only_write(response).map_err(|why| explain(&why))
    }

    /// The commit as it came, under `id`.
    pub(crate) fn into_json(mut self, id: &str) -> String {
        self.json[url::ID] = id.into();
        self.json.to_string()
    }
}

/// The outcome of a request that changed one resource.
pub(crate) fn only_write(response: Result<Response, Refusal>) -> Result<Option<BlobId>, Refusal> {
    match response? {
        Response::Written(mut written) => written.pop().unwrap_or(Ok(None)),
        _ => Ok(None),
    }
}

/// Returns an object.
fn parse(text: &[u8]) -> Result<Value, Fault> {
    #[derive(Deserialize)]
    struct Outline<'a> {
        #[serde(borrow, rename = "https://atomicdata.dev/properties/loroUpdate")]
        update: Option<&'a RawValue>,
    }

    let malformed =
        |why: &str| Fault::new(Code::OTHER, format_args!("bad commit: {}", excerpt(why)));
    let Outline { update } =
        serde_json::from_slice(text).map_err(|why| malformed(&why.to_string()))?;
    let update = update.map(RawValue::get).filter(|update| update.starts_with('"'));
    if text.len() - update.map_or(0, str::len) > MAX_ENVELOPE_BYTES {
        return Err(malformed(&format!(
            "it has over {MAX_ENVELOPE_BYTES} bytes besides its update"
        )));
    }
    serde_json::from_slice(text).map(Value::Object).map_err(|why| malformed(&why.to_string()))
}

fn update(json: &Value) -> Result<Bytes, Fault> {
    let legacy = [url::LEGACY_SET, url::LEGACY_PUSH, url::LEGACY_REMOVE];
    if legacy.iter().any(|key| !json[key].is_null()) {
        let why = "set, push and remove are of the legacy protocol; send a loroUpdate";
        return Err(Fault::new(Code::OTHER, why));
    }
    let update = names::base64(required(json, url::LORO_UPDATE, Value::as_str)?);
    update.map(Bytes::from).ok_or_else(|| Fault::new(Code::OTHER, "the loroUpdate is not base64"))
}

/// A commit that also carries a large update is not worth keeping.
fn evidence(text: &[u8]) -> Bytes {
    if text.len() <= MAX_ENVELOPE_BYTES { Bytes::copy_from_slice(text) } else { Bytes::new() }
}

fn required<'a, T>(
    json: &'a Value,
    key: &str,
    read: impl Fn(&'a Value) -> Option<T>,
) -> Result<T, Fault> {
    let code = if key == url::SIGNATURE { Code::BAD_SIGNATURE } else { Code::MISSING_PROPERTY };
    read(&json[key]).ok_or_else(|| Fault::new(code, format_args!("the commit lacks {key}")))
}

fn forged(why: &str) -> Fault {
    Fault::new(Code::BAD_SIGNATURE, why)
}
