//! A webhook's body and its signature, as Standard Webhooks 1.0 lays them out.

use std::time::SystemTime;

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;
use serde::Serialize;
use serde_json::value::RawValue;
use syncmux_bus::{DocumentKind, RoomName};
use uuid::Uuid;

use crate::document::kind_name;

/// It holds no content, which is read anew for each attempt, so a waiting one is small.
#[derive(Debug)]
pub(super) struct Message {
    pub(super) id: Uuid,
    pub(super) room: RoomName,
    /// The documents that were written to, without those that translation has changed.
    pub(super) kinds: Vec<DocumentKind>,
    /// When the last of its changes reached the disk.
    pub(super) time: SystemTime,
    pub(super) failures: usize,
}

/// A document's JSON, or why it is not given.
pub(super) type Content = Result<Box<RawValue>, String>;

#[derive(Serialize)]
struct Body<'a> {
    r#type: &'static str,
    timestamp: String,
    data: Data<'a>,
}

#[derive(Serialize)]
struct Data<'a> {
    room: &'a str,
    kinds: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    document: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    document_error: Option<String>,
}

impl Message {
    pub(super) fn body(&self, content: Option<Content>) -> Vec<u8> {
        let (document, document_error) = match content {
            Some(Ok(json)) => (Some(json), None),
            Some(Err(cause)) => (None, Some(cause)),
            None => (None, None),
        };
        let kinds = self.kinds.iter().copied().map(kind_name).collect();
        let body = Body {
            r#type: "document.changed",
            timestamp: humantime::format_rfc3339_millis(self.time).to_string(),
            data: Data { room: self.room.as_str(), kinds, document, document_error },
        };
        serde_json::to_vec(&body).expect("all of its keys are strings")
    }
}

pub(super) fn signature(key: &hmac::Key, id: &str, unix_seconds: u64, body: &[u8]) -> String {
    let mut signer = hmac::Context::with_key(key);
    signer.update(format!("{id}.{unix_seconds}.").as_bytes());
    signer.update(body);
    format!("v1,{}", BASE64_STANDARD.encode(signer.sign()))
}
