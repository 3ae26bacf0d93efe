//! Requests from this process itself, which is how commands reach a stopped gateway's data.

use std::{net::Ipv4Addr, sync::Arc};

use axum::{body::Body, http::Request, response::Response};
use hyper::service::Service;

use crate::connection::{Caller, Transport};

impl super::Routes {
    pub(crate) async fn respond_locally(&self, mut request: Request<Body>) -> Response {
        let (target, headers) = (request.uri().to_string(), request.headers().clone());
        let caller = Caller::new(Transport::Http, Ipv4Addr::LOCALHOST.into(), &target, headers);
        request.extensions_mut().insert(Arc::new(caller));
        let Ok(response) = self.routes.call(request).await;
        response
    }
}
