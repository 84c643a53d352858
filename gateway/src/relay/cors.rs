//! Origin validation, which stops DNS rebinding, and CORS for the origins that a route allows.

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header, request};

use crate::{
    base::{
        Reason,
        refusal::{Refusal, code},
    },
    net::{body::Body, response::empty_response},
    routing::Route,
};

/// The request's origin, if it has one. An origin that the route does not list is refused.
pub fn check_origin<'a>(route: &Route, headers: &'a HeaderMap) -> Result<Option<&'a HeaderValue>, Refusal> {
    let Some(origin) = headers.get(header::ORIGIN) else { return Ok(None) };
    let allows = |allowed: &String| allowed == "*" || allowed.as_bytes().eq_ignore_ascii_case(origin.as_bytes());
    if route.config.allowed_origins.iter().any(allows) {
        return Ok(Some(origin));
    }
    let message = "Forbidden: this Origin is not in the route's allowedOrigins";
    Err(Refusal::new(StatusCode::FORBIDDEN, code::INVALID_REQUEST, Reason::OriginNotAllowed, message))
}

/// The answer, if the request is a preflight. Browsers send no token with one.
pub fn preflight(head: &request::Parts) -> Option<Response<Body>> {
    if head.method != Method::OPTIONS || !head.headers.contains_key(header::ORIGIN) {
        return None;
    }
    head.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?;
    let mut response = empty_response(StatusCode::NO_CONTENT);
    let headers = response.headers_mut();
    headers
        .insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE"));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    // The names of `Mcp-Param-*` headers are not known beforehand.
    for asked in head.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.append(header::ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    Some(response)
}

pub fn allow(origin: &HeaderValue, headers: &mut HeaderMap) {
    let exposed = HeaderValue::from_static("WWW-Authenticate, Mcp-Session-Id, Mcp-Protocol-Version");
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
}
