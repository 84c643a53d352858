//! The ways in which a backend can fail, and what the log, the metrics and the client are told.

use std::{
    io,
    time::{Duration, Instant},
};

use http::StatusCode;
use mcpgate_login::AccountError;

use crate::{
    base::{
        json, may_warn,
        refusal::{Refusal, code},
    },
    context::{ReadError, RequestContext},
    net::client,
    routing::Backend,
};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Unreachable(#[from] client::Error),
    #[error("it has no ready pod")]
    NoPod,
    #[error("it did not answer within {0:?}")]
    Timeout(Duration),
    #[error("it timed out a moment ago")]
    Resting,
    /// The pod or its session is no more. The request did not run.
    #[error("the pod or the session has gone")]
    Gone,
    /// On a route with several backends: every one of them has ended the session.
    #[error("the session has ended")]
    SessionEnded,
    /// It turned the client's revision down, perhaps with an error that names its own, as JSON text.
    #[error("it does not speak this protocol version")]
    Revision(Option<String>),
    /// The gateway has no room for the answer. The backend is not at fault.
    #[error("the memory budget has no room for its answer")]
    Overloaded,
    #[error("{0}")]
    Credentials(String),
    /// The caller's own account cannot be read or refreshed. The details are for the log only.
    #[error("{0}")]
    Account(#[from] AccountError),
    #[error("{0}")]
    Unreadable(String),
}

impl From<json::Error> for Failure {
    /// The parser's error is not passed on if it quotes a key of the answer, which the caller may not be allowed to
    /// see.
    fn from(error: json::Error) -> Self {
        Self::Unreadable(match error {
            json::Error::Ambiguous(_) => "its answer has a repeated key".into(),
            _ => format!("its answer is not a JSON-RPC message: {error}"),
        })
    }
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Unreadable("its answer broke off".into())
    }
}

impl From<ReadError> for Failure {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Broken(error) => error.into(),
            ReadError::Exhausted => Self::Overloaded,
        }
    }
}

impl Failure {
    pub fn too_large(limit: usize) -> Self {
        Self::Unreadable(format!("its answer is larger than the limit of {limit} bytes"))
    }
}

/// The answer that makes a client fall back (2026-07-28, Streamable HTTP, "Backward Compatibility").
pub fn refuses_revision(backend: &Backend, error: Option<String>) -> Refusal {
    let why = format!("The backend {} does not speak this protocol version: use initialize", backend.config.name);
    let mut refusal = Refusal::failed(StatusCode::BAD_REQUEST, why);
    (refusal.0.code, refusal.0.relayed) = (code::INVALID_REQUEST, error);
    refusal
}

/// Logs and counts a failure, and gives the answer for the client, which names no address.
pub fn failed(context: &RequestContext, backend: &Backend, failure: Failure) -> Refusal {
    let name = &backend.config.name;
    let (status, cause) = match &failure {
        Failure::SessionEnded => return Refusal::unknown_session(),
        Failure::Overloaded => {
            let mut refusal = Refusal::overloaded();
            // The request was allowed, so this is no second decision.
            refusal.0.reason = None;
            return refusal;
        }
        Failure::Revision(error) => return refuses_revision(backend, error.clone()),
        Failure::Gone if context.session.is_some() && !context.route.is_merged() => {
            return Refusal::unknown_session();
        }
        Failure::Gone | Failure::Unreachable(_) => (StatusCode::BAD_GATEWAY, "unreachable"),
        Failure::NoPod => (StatusCode::SERVICE_UNAVAILABLE, "unreachable"),
        Failure::Resting => (StatusCode::SERVICE_UNAVAILABLE, "timeout"),
        Failure::Timeout(_) => (StatusCode::GATEWAY_TIMEOUT, "timeout"),
        Failure::Credentials(_) => (StatusCode::BAD_GATEWAY, "credentials"),
        Failure::Account(_) => (StatusCode::SERVICE_UNAVAILABLE, "credentials"),
        Failure::Unreadable(_) => (StatusCode::BAD_GATEWAY, "unreadable"),
    };
    let silent = matches!(&failure, Failure::Unreachable(client::Error::Connect(error)) if error.kind() == io::ErrorKind::TimedOut);
    // A backend that is still answering other callers is not marked as down because of one slow request.
    let answering = backend.state.answered.lock().is_some_and(|at| at.elapsed() < context.limits().fanout_timeout);
    if !answering && (silent || matches!(failure, Failure::Timeout(_))) {
        *backend.state.timed_out.lock() = Some(Instant::now());
    }
    context.route.metrics.backend_failure(name, cause);
    if may_warn() {
        tracing::warn!(route = context.route.key, backend = name, error = failure.to_string(), "the backend failed");
    }
    Refusal::failed(
        status,
        match failure {
            Failure::Unreachable(_) => format!("The backend {name} is out of reach"),
            Failure::Account(AccountError::Store(_)) => {
                format!("Your account at the backend {name} cannot be read now, because the gateway's store failed")
            }
            Failure::Account(_) => format!("Your account at the backend {name} cannot be refreshed now: try again"),
            _ => format!("The backend {name} failed: {failure}"),
        },
    )
}
