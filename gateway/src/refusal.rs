//! The answers that the gateway gives itself when a request goes no further.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use mcpgate_policy::Decision;

use crate::{body::Body, exchange::Exchange, json, parse::Message};

/// JSON-RPC error codes.
pub mod code {
    pub const PARSE: i32 = -32700;
    pub const INVALID_REQUEST: i32 = -32600;
    pub const METHOD_NOT_FOUND: i32 = -32601;
    pub const INVALID_PARAMS: i32 = -32602;
    pub const INTERNAL: i32 = -32603;
    pub const RESOURCE_NOT_FOUND: i32 = -32002;
    pub const HEADER_MISMATCH: i32 = -32020;
    pub const UNSUPPORTED_VERSION: i32 = -32022;
}

/// Boxed, because every step of the request path returns it.
pub struct Refusal(pub Box<Details>);

#[derive(Default)]
pub struct Details {
    pub status: StatusCode,
    pub code: i32,
    /// For the audit record. Absent when an allowed request failed later: that is no decision.
    pub reason: Option<&'static str>,
    pub message: Cow<'static, str>,
    /// A backend's own error, as JSON text, to send in place of the code and the message.
    pub relayed: Option<String>,
    pub header: Option<(HeaderName, HeaderValue)>,
    /// The request's JSON-RPC id, as written.
    pub request_id: Option<String>,
    /// Present once the caller is known.
    pub exchange: Option<Exchange>,
    pub method: Option<String>,
    pub metric: Option<&'static str>,
    pub name: Option<String>,
    pub arguments: Option<String>,
    pub backend: Option<usize>,
    pub decision: Option<Decision>,
}

impl Refusal {
    pub fn new(status: StatusCode, code: i32, reason: &'static str, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details { status, code, reason: Some(reason), message: message.into(), ..Details::default() }))
    }

    /// The request is not one that can be read in exactly one way.
    pub fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code::INVALID_REQUEST, "invalid_request", message)
    }

    /// An allowed request could not be completed.
    pub fn failed(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details { status, code: code::INTERNAL, message: message.into(), ..Details::default() }))
    }

    pub fn route_changed() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            code::INTERNAL,
            "route_unavailable",
            "The route changed meanwhile: ask again",
        )
    }

    pub fn unknown_session() -> Self {
        let message = "Session not found: start a new one with initialize";
        Self::new(StatusCode::NOT_FOUND, code::INVALID_REQUEST, "unknown_session", message)
    }

    pub fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        self.0.header = HeaderValue::from_str(value).ok().map(|value| (name, value));
        self
    }

    pub fn with_request_id(mut self, id: Option<&str>) -> Self {
        self.0.request_id = id.map(String::from);
        self
    }

    pub fn about(mut self, message: &Message<'_>) -> Self {
        self.0.method = message.method_name.as_deref().map(String::from);
        self.0.metric = Some(message.method.label());
        self.with_request_id(message.request_id())
    }

    pub fn of(mut self, exchange: &Exchange) -> Self {
        self.0.exchange = Some(exchange.clone());
        self
    }

    /// The JSON-RPC error. Many clients show only the message, so the decision's id is there as well as in `data`.
    pub fn to_json(&self, decision_id: Option<&str>) -> String {
        let Details { code, message, request_id, relayed, .. } = &*self.0;
        let id = request_id.as_deref().unwrap_or("null");
        if let Some(error) = relayed {
            return format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{error}}}"#);
        }
        let (message, data) = match decision_id {
            Some(id) => {
                (json::quote(&format!("{message} (decision {id})")), format!(r#","data":{{"decisionId":"{id}"}}"#))
            }
            None => (json::quote(message), String::new()),
        };
        format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":{code},"message":{message}{data}}}}}"#)
    }

    pub fn into_response(self, decision_id: Option<&str>) -> Response<Body> {
        let mut response = json_response(self.0.status, self.to_json(decision_id));
        response.headers_mut().extend(self.0.header);
        response
    }
}

impl From<json::Error> for Refusal {
    fn from(error: json::Error) -> Self {
        match error {
            json::Error::Syntax(_) => {
                Self::new(StatusCode::BAD_REQUEST, code::PARSE, "invalid_json", error.to_string())
            }
            _ => Self::invalid(error.to_string()),
        }
    }
}

pub fn json_response(status: StatusCode, json: String) -> Response<Body> {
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

/// A successful JSON-RPC reply.
pub fn result_json(id: Option<&str>, result: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, id.unwrap_or("null"))
}
