//! What Atomic's clients do over plain HTTP: move blobs, and read and commit while the socket is down.

mod identity;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde_json::{
    json,
    value::{RawValue, to_raw_value},
};
use syncmux_bus::{
    Agent, BlobId, Call, Cause, HttpRequest, HttpResponse, Limits, Refusal, Request, Response,
};

use crate::{
    auth::Guard,
    commit::{Commit, MAX_ENVELOPE_BYTES},
    fault::{Code, Fault},
    names::{self, Form},
    site::Site,
    vocabulary as url,
};

const JSON_AD: &str = "application/ad+json";

/// A browser client stops signing its requests to a server that does not say it is 0.40 or later.
const VERSION_HEADER: &str = "x-atomic-server-version";
const VERSION: &str = "0.41.0";

/// Each is followed by the path's percent-decoded argument.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Commit,
    Upload(String),
    Download(String),
    /// Its subject is in the query, unless it is here.
    Resource(Option<String>),
}

impl Route {
    pub(crate) fn find(method: &Method, path: &str) -> Option<Self> {
        let path = percent_decode_str(path).decode_utf8().ok()?;
        let below = |prefix| path.strip_prefix(prefix).map(str::to_owned);
        match *method {
            Method::POST => (path == "/commit").then_some(Self::Commit),
            Method::PUT => below("/blob/").map(Self::Upload),
            Method::GET | Method::HEAD if path == "/did" => Some(Self::Resource(None)),
            Method::GET | Method::HEAD
                if path.starts_with("/did:ad:") || path.starts_with("/atomic:") =>
            {
                Some(Self::Resource(below("/")))
            }
            Method::GET | Method::HEAD => ["/download/files/", "/download/", "/blob/"]
                .into_iter()
                .find_map(below)
                .map(Self::Download),
            _ => None,
        }
    }

    pub(crate) fn body_size(&self, limits: &Limits) -> usize {
        match self {
            Self::Commit => {
                limits.update_size.div_ceil(3).saturating_mul(4).saturating_add(MAX_ENVELOPE_BYTES)
            }
            Self::Upload(_) => limits.blob_size,
            Self::Download(_) | Self::Resource(_) => 0,
        }
    }
}

pub(crate) fn serve(request: &HttpRequest, guard: &Guard, now: i64) -> Call {
    let agent = || identity::identify(request, guard, now);
    let call = || match Route::find(request.method(), request.uri().path()) {
        Some(Route::Commit) => commit(request.body(), &guard.site, now),
        Some(Route::Upload(blob)) => Ok(upload(agent()?, blob_id(&blob)?, request.body())),
        Some(Route::Download(blob)) => Ok(download(agent()?, blob_id(&blob)?)),
        Some(Route::Resource(subject)) => resource(
            agent()?,
            &guard.site,
            subject.or_else(|| subject_in_query(request)).unwrap_or_default(),
        ),
        None => Err(Fault::new(Code::OTHER, "this is no route of Atomic's")),
    };
    call().unwrap_or_else(|fault| Call::Answer(refuse(&fault)))
}

fn commit(body: &[u8], site: &Site, now: i64) -> Result<Call, Fault> {
    let Commit { signer, request, receipt } = Commit::verify(body, site, now)?;
    Ok(ask(Some(signer), request, |response| {
        receipt.outcome(response)?;
        let id = receipt.id.clone();
        Ok(answer(StatusCode::OK, JSON_AD, receipt.into_json(&id)))
    }))
}

fn upload(agent: Option<Agent>, blob: BlobId, content: &Bytes) -> Call {
    ask(agent, Request::PutBlob(blob, content.clone()), |response| {
        response.map_err(|why| Fault::of_write(&why))?;
        Ok(answer(StatusCode::NO_CONTENT, JSON_AD, Bytes::new()))
    })
}

fn download(agent: Option<Agent>, blob: BlobId) -> Call {
    ask(agent, Request::GetBlob(blob), |response| {
        let Response::Blob(content) = response.map_err(|why| Fault::of_read(&why))? else {
            unreachable!("a blob was asked for");
        };
        let mut response = answer(StatusCode::OK, "application/octet-stream", content);
        let attachment = HeaderValue::from_static("attachment");
        response.headers_mut().insert(header::CONTENT_DISPOSITION, attachment);
        Ok(response)
    })
}

/// Without the snapshot, a client would make each property anew as an operation of its own.
fn resource(agent: Option<Agent>, site: &Site, subject: String) -> Result<Call, Fault> {
    let name = site.room(&subject).map_err(|why| Fault::of_read(&why))?;
    Ok(ask(agent, Request::Render(name), move |response| {
        // A client writes its user's profile only if it can fetch one, and a key is enough for that.
        if let (Err(Refusal { cause: Cause::NotFound, .. }), Form::Agent(agent)) =
            (&response, Form::of(&subject))
        {
            let key = BASE64_URL_SAFE_NO_PAD.encode(agent.0);
            let json =
                json!({ url::ID: subject, url::IS_A: [url::AGENT_CLASS], url::PUBLIC_KEY: key });
            return Ok(answer(StatusCode::OK, JSON_AD, json.to_string()));
        }
        let Response::Rendered { fields, snapshot } =
            response.map_err(|why| Fault::of_read(&why))?
        else {
            unreachable!("a rendering was asked for");
        };
        let unreadable = |why| Fault::of_read(&Refusal::new(Cause::Damaged, why));
        let mut json: BTreeMap<String, Box<RawValue>> =
            serde_json::from_slice(&fields).map_err(unreadable)?;
        for (key, text) in
            [(url::ID, subject), (url::LORO_UPDATE, BASE64_STANDARD.encode(snapshot))]
        {
            json.insert(key.to_owned(), to_raw_value(&text).map_err(unreadable)?);
        }
        Ok(answer(StatusCode::OK, JSON_AD, serde_json::to_vec(&json).map_err(unreadable)?))
    }))
}

/// A plus stays a plus: older subjects have them, and none has a space.
fn subject_in_query(request: &HttpRequest) -> Option<String> {
    let encoded =
        request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix("subject="))?;
    percent_decode_str(encoded).decode_utf8().ok().map(String::from)
}

fn blob_id(text: &str) -> Result<BlobId, Fault> {
    match Form::of(text) {
        Form::Blob(blob) => Ok(blob),
        _ => names::blob(text)
            .ok_or_else(|| Fault::new(Code::OTHER, "a blob's hash is 64 hexadecimal digits")),
    }
}

fn ask(
    agent: Option<Agent>,
    request: Request,
    respond: impl FnOnce(Result<Response, Refusal>) -> Result<HttpResponse, Fault> + Send + 'static,
) -> Call {
    Call::Ask(agent, request, Box::new(|it| respond(it).unwrap_or_else(|fault| refuse(&fault))))
}

fn refuse(fault: &Fault) -> HttpResponse {
    // Over HTTP a client goes by these words, and without them tries again for ever.
    let catchword = match fault.code {
        Code::EXISTS => " (is_genesis: true, but the resource already exists)".to_owned(),
        Code::NO_WRITE_RIGHT => format!(" (no {} right has been found)", url::WRITE),
        _ => String::new(),
    };
    let json = json!({
        url::IS_A: [url::ERROR_CLASS],
        url::DESCRIPTION: format!("{}{catchword}", fault.message),
        url::ERROR_CODE: fault.code.0,
    });
    answer(fault.status, JSON_AD, json.to_string())
}

/// Every body holds users' bytes, which no browser may run as a page of the gateway's origin and no
/// cache may show to another user.
fn answer(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let mut response = HttpResponse::new(body.into());
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox"),
        (header::CACHE_CONTROL, "private, no-store"),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, VERSION_HEADER),
        (HeaderName::from_static(VERSION_HEADER), VERSION),
    ];
    response.headers_mut().extend(headers.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}
