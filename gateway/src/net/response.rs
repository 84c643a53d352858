//! Responses that the gateway makes itself.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};

use super::body::Body;
use crate::base::refusal::Refusal;

/// What the client gets: a response, or the refusal that takes its place.
pub type Answer = Result<Response<Body>, Refusal>;

pub fn refusal_response(refusal: Refusal, decision_id: Option<&str>) -> Response<Body> {
    let mut response = json_response(refusal.0.status, refusal.to_json(decision_id));
    response.headers_mut().extend(refusal.0.header);
    response
}

pub fn json_response(status: StatusCode, json: impl Into<Bytes>) -> Response<Body> {
    let mut response = empty_response(status).map(|_| Body::whole(json));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub fn empty_response(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = status;
    response
}
