//! Checks on the head of a client's request, before its body is read.

use http::{HeaderMap, HeaderValue, StatusCode, header, request};

use crate::base::{
    Limits, Reason,
    refusal::{Refusal, code},
};

/// Checks what holds for every request: the size of its head, and that the headers we read come once.
pub fn check_head(head: &request::Parts, limits: &Limits) -> Result<(), Refusal> {
    let mut size = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    for (name, value) in &head.headers {
        size += name.as_str().len() + value.len() + 4;
    }
    if size > limits.max_header_bytes {
        let message = format!("The headers are larger than the limit of {} bytes", limits.max_header_bytes);
        let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        return Err(Refusal::new(status, code::INVALID_REQUEST, Reason::HeadersTooLarge, message));
    }
    if head.headers.len() == head.headers.keys_len() {
        return Ok(());
    }
    let mut repeated = head.headers.keys().filter(|name| head.headers.get_all(*name).iter().nth(1).is_some());
    let read = |name: &str| {
        matches!(name, "authorization" | "content-type" | "host" | "origin" | "last-event-id")
            || name.starts_with("mcp-")
    };
    match repeated.find(|name| read(name.as_str())) {
        None => Ok(()),
        Some(name) => {
            let code = if name.as_str().starts_with("mcp-") { code::HEADER_MISMATCH } else { code::INVALID_REQUEST };
            let message = format!("The header {name} is repeated");
            Err(Refusal::new(StatusCode::BAD_REQUEST, code, Reason::InvalidRequest, message))
        }
    }
}

/// Copies a head out of the buffer that it was read into, which a stream that stays open would otherwise keep alive.
pub fn detach(head: &mut request::Parts) {
    for value in head.headers.values_mut() {
        *value = HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
    }
    head.uri = head.uri.to_string().parse().unwrap_or_else(|_| head.uri.clone());
}

/// Only plain UTF-8 JSON is read.
pub fn check_media_type(headers: &HeaderMap) -> Result<(), Refusal> {
    let unsupported = |message| {
        Err(Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            code::INVALID_REQUEST,
            Reason::UnsupportedMediaType,
            message,
        ))
    };
    let parameters = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let other_charset =
        parameters.split(';').skip(1).filter_map(|parameter| parameter.split_once('=')).any(|(name, value)| {
            let value = value.trim().trim_matches('"');
            name.trim().eq_ignore_ascii_case("charset")
                && !["utf-8", "utf8"].iter().any(|it| value.eq_ignore_ascii_case(it))
        });
    if !has_media_type(headers, "application/json") || other_charset {
        return unsupported("Content-Type must be application/json, in UTF-8");
    }
    if is_encoded(headers) {
        return unsupported("Compressed requests are not supported");
    }
    Ok(())
}

pub fn has_media_type(headers: &HeaderMap, expected: &str) -> bool {
    let essence =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.as_bytes().split(|&byte| byte == b';').next());
    essence.is_some_and(|essence| essence.trim_ascii().eq_ignore_ascii_case(expected.as_bytes()))
}

/// Whether the body has a coding that the gateway does not undo.
pub fn is_encoded(headers: &HeaderMap) -> bool {
    let other_than =
        |plain: &'static str| move |value: &HeaderValue| !value.as_bytes().eq_ignore_ascii_case(plain.as_bytes());
    headers.get_all(header::CONTENT_ENCODING).iter().any(other_than("identity"))
        || headers.get_all(header::TRANSFER_ENCODING).iter().any(other_than("chunked"))
}

pub fn method_not_allowed(allowed: &'static str) -> Refusal {
    let message = format!("Method not allowed: use one of {allowed}");
    Refusal::new(StatusCode::METHOD_NOT_ALLOWED, code::INVALID_REQUEST, Reason::HttpMethodNotAllowed, message)
        .with_header(header::ALLOW, allowed)
}
