//! The HTTP routes that belong to a front-end.

use std::{sync::Arc, time::Instant};

use axum::{
    body::Body,
    http::{HeaderValue, Method, Request, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::StreamExt;
use hyper::body::{Body as _, Incoming};
use syncmux_bus::{Call, Context, FrontEnd};
use tokio::time::timeout;

use crate::{
    auth, catalog, connection::Caller, convoy, front_ends, gateway::Gateway, presence::Now,
};

/// A front-end's route, and the most bytes of body that it takes.
pub(super) struct Claim(&'static dyn FrontEnd, usize);

impl Claim {
    /// A browser's preflight is for the method that it names.
    pub(super) fn find(gateway: &Gateway, request: &Request<Incoming>) -> Option<Self> {
        let intended = request.headers().get(header::ACCESS_CONTROL_REQUEST_METHOD);
        let intended = intended.filter(|_| request.method() == Method::OPTIONS);
        let method =
            intended.map_or(Ok(request.method().clone()), |it| it.as_bytes().try_into()).ok()?;
        let limits = gateway.config.limits.for_front_ends();
        front_ends::all()
            .find_map(|end| Some(Self(end, end.claims(&method, request.uri().path(), &limits)?)))
    }

    /// The request's origin, if it has one, has been admitted.
    pub(super) async fn serve(self, gateway: &Gateway, request: Request<Incoming>) -> Response {
        let asked = |name| request.headers().get(name).cloned();
        let allowed = [
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, asked(header::ORIGIN)),
            (header::ACCESS_CONTROL_ALLOW_METHODS, asked(header::ACCESS_CONTROL_REQUEST_METHOD)),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, asked(header::ACCESS_CONTROL_REQUEST_HEADERS)),
            (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, Some(HeaderValue::from_static("true"))),
            (header::VARY, Some(HeaderValue::from_static("origin"))),
        ];
        let mut response = match *request.method() {
            Method::OPTIONS => StatusCode::NO_CONTENT.into_response(),
            _ => self.call(gateway, request).await.into_response(),
        };
        response
            .headers_mut()
            .extend(allowed.into_iter().filter_map(|(name, value)| Some((name, value?))));
        response
    }

    async fn call(
        self,
        gateway: &Gateway,
        request: Request<Incoming>,
    ) -> Result<Response, (StatusCode, String)> {
        let (mut head, body) = request.into_parts();
        if let Some(refusal) = auth::foreign_host(&head.headers, &gateway.config) {
            return Ok(refusal);
        }
        let caller = head.extensions.get::<Arc<Caller>>().expect("every request is given one");
        let caller = auth::split_credentials(caller, &mut head.headers, &gateway.config);
        let pass = gateway.authority.pass(&caller, &gateway.config);
        if let Err(why) = pass.screen().await {
            return Ok(auth::unauthorized(&why));
        }
        let request = Request::from_parts(head, self.read(gateway, body).await?);
        let mut cx = Context::new(Instant::now());
        cx.unix_millis = Now::read().unix_millis;
        // Checking a large body's signature or hash is too long for an I/O thread.
        let response = match convoy::block(|| self.0.call(request, &gateway.opening(None), &cx)) {
            Call::Answer(response) => response,
            Call::Ask(agent, request, respond) => {
                let _holds_off_stop = gateway.tasks.token();
                respond(catalog::serve(gateway, &pass, agent, request).await)
            }
            _ => unreachable!("the gateway is built with the bus that it serves"),
        };
        Ok(response.map(Body::from))
    }

    async fn read(&self, gateway: &Gateway, body: Incoming) -> Result<Bytes, (StatusCode, String)> {
        let Self(_, limit) = *self;
        let too_large = || {
            let detail =
                format!("the body passes {limit} bytes (limits.blob_size or limits.update_size)\n");
            (StatusCode::PAYLOAD_TOO_LARGE, detail)
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_large());
        }
        let (mut chunks, mut bytes) = (Body::new(body).into_data_stream(), Vec::new());
        let silent =
            |_| (StatusCode::REQUEST_TIMEOUT, "silent for limits.silence_time\n".to_owned());
        while let Some(chunk) =
            timeout(gateway.config.limits.silence_time, chunks.next()).await.map_err(silent)?
        {
            bytes.extend_from_slice(
                &chunk.map_err(|error| (StatusCode::BAD_REQUEST, format!("{error}\n")))?,
            );
            if bytes.len() > limit {
                return Err(too_large());
            }
        }
        Ok(bytes.into())
    }
}
