//! Requests to one of the operator's URLs, bounded in time, size and number.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Method, Request, StatusCode, Uri, header};
use tokio::{sync::Semaphore, time::timeout};

use super::SetupError;
use crate::{
    config::AuthConfig,
    http::client::{self, Client},
};

/// A large key set has some tens of kilobytes.
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// Each takes a socket here and a worker there. Others wait, within their own time limit.
const REQUESTS_AT_ONCE: usize = 128;

pub(super) struct Endpoint {
    url: Uri,
    client: Client,
    request_time: Duration,
    turns: Semaphore,
}

impl Endpoint {
    /// `key` names the setting.
    pub(super) fn new(
        key: &'static str,
        url: &str,
        config: &AuthConfig,
    ) -> Result<Self, SetupError> {
        let url = url.trim().parse::<Uri>().ok();
        let url = url.filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
        Ok(Self {
            url: url.ok_or(SetupError::Url(key))?,
            client: client::new(),
            request_time: config.request_time,
            turns: Semaphore::new(REQUESTS_AT_ONCE),
        })
    }

    /// A POST of `json`, or else a GET. The error quotes neither the URL nor a body.
    pub(super) async fn ask(&self, json: Option<String>) -> Result<(StatusCode, Bytes), String> {
        let mut request = Request::builder().uri(&self.url);
        if json.is_some() {
            request = request.method(Method::POST).header(header::CONTENT_TYPE, "application/json");
        }
        let request = request.body(Full::from(json.unwrap_or_default()));
        let exchange = async {
            let _turn = self.turns.acquire().await;
            let response = self.client.request(request.expect("its parts are valid")).await;
            let (head, body) = response.map_err(|why| client::cause(&why))?.into_parts();
            let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await;
            Ok((head.status, body.map_err(|why| client::cause(&*why))?.to_bytes()))
        };
        let late = |_| "no answer within auth.request_time".to_owned();
        timeout(self.request_time, exchange).await.map_err(late)?
    }
}
