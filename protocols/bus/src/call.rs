//! A protocol's plain HTTP routes, such as an upload.

use bytes::Bytes;

use crate::{Agent, Refusal, Request, Response};

/// An HTTP request with its whole body.
pub type HttpRequest = http::Request<Bytes>;

/// An HTTP response with its whole body.
pub type HttpResponse = http::Response<Bytes>;

/// Turns the gateway's answer into the HTTP response.
pub type Respond = Box<dyn FnOnce(Result<Response, Refusal>) -> HttpResponse + Send>;

/// How a front-end serves one HTTP request.
#[non_exhaustive]
pub enum Call {
    /// It knows the answer already.
    Answer(HttpResponse),
    /// It needs the gateway to run a request as this agent.
    Ask(Option<Agent>, Request, Respond),
}
