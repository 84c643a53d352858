//! The answers that the gateway gives itself when a request goes no further.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, StatusCode};
use mcpgate_policy::Decision;

use super::{Reason, json};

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

/// Why a request goes no further: what the client is answered, and what the audit record says. It is boxed, because
/// every phase returns it.
pub struct Refusal(pub Box<Details>);

#[derive(Default)]
pub struct Details {
    pub status: StatusCode,
    pub code: i32,
    /// The reason in the audit record. It is absent when an allowed request fails later, which gets no second record.
    pub reason: Option<Reason>,
    pub message: Cow<'static, str>,
    /// A backend's own error, as JSON text, to send in place of the code and the message.
    pub relayed: Option<String>,
    pub header: Option<(HeaderName, HeaderValue)>,
    /// The request's JSON-RPC id, as written.
    pub request_id: Option<String>,
    pub method: Option<String>,
    pub metric: Option<&'static str>,
    pub name: Option<String>,
    pub arguments: Option<String>,
    pub backend: Option<usize>,
    pub decision: Option<Decision>,
}

impl Refusal {
    pub fn new(status: StatusCode, code: i32, reason: Reason, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details { status, code, reason: Some(reason), message: message.into(), ..Details::default() }))
    }

    /// The request is malformed, or could be read in more than one way.
    pub fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code::INVALID_REQUEST, Reason::InvalidRequest, message)
    }

    /// An allowed request could not be completed.
    pub fn failed(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details { status, code: code::INTERNAL, message: message.into(), ..Details::default() }))
    }

    pub fn route_changed() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            code::INTERNAL,
            Reason::RouteUnavailable,
            "The route changed meanwhile: ask again",
        )
    }

    /// The memory budget has no room for the request.
    pub fn overloaded() -> Self {
        let message = "Too much is being held in memory, by you or by all callers (--max-buffered-bytes): try again";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code::INTERNAL, Reason::Overloaded, message)
            .with_header(http::header::RETRY_AFTER, "1")
    }

    pub fn unknown_session() -> Self {
        let message = "Session not found: start a new one with initialize";
        Self::new(StatusCode::NOT_FOUND, code::INVALID_REQUEST, Reason::UnknownSession, message)
    }

    pub fn with_header(mut self, name: HeaderName, value: &str) -> Self {
        self.0.header = HeaderValue::from_str(value).ok().map(|value| (name, value));
        self
    }

    pub fn with_request_id(mut self, id: Option<&str>) -> Self {
        self.0.request_id = id.map(String::from);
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
}

impl From<json::Error> for Refusal {
    fn from(error: json::Error) -> Self {
        match error {
            json::Error::Syntax(_) => {
                Self::new(StatusCode::BAD_REQUEST, code::PARSE, Reason::InvalidJson, error.to_string())
            }
            _ => Self::invalid(error.to_string()),
        }
    }
}

/// A successful JSON-RPC reply.
pub fn result_json(id: Option<&str>, result: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, id.unwrap_or("null"))
}
