//! Why a request is refused. It becomes a page for a browser, and an OAuth error for a client.

use http::StatusCode;

#[derive(Debug)]
pub struct Failure {
    pub status: StatusCode,
    /// The OAuth error code.
    pub code: &'static str,
    /// The reason in audit records.
    pub reason: &'static str,
    /// For whoever made the request. It quotes nothing of that request, so a link cannot put words on our page.
    pub message: String,
    /// For the audit log only.
    pub cause: Option<String>,
}

impl Failure {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { status: StatusCode::BAD_REQUEST, code, reason: code, message: message.into(), cause: None }
    }

    pub fn invalid_request(message: impl Into<String>) -> Self {
        Self::new("invalid_request", message)
    }

    pub fn invalid_grant(message: impl Into<String>) -> Self {
        Self::new("invalid_grant", message)
    }

    pub fn unavailable(reason: &'static str, message: &str) -> Self {
        Self::new("temporarily_unavailable", message).status(StatusCode::SERVICE_UNAVAILABLE).reason(reason)
    }

    pub fn issuer_unavailable(cause: impl Into<String>) -> Self {
        Self::unavailable("issuer_unavailable", "The identity provider is out of reach or misconfigured.").cause(cause)
    }

    pub fn not_found() -> Self {
        Self::invalid_request("There is no login at this address.").status(StatusCode::NOT_FOUND).reason("not_found")
    }

    pub fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn reason(self, reason: &'static str) -> Self {
        Self { reason, ..self }
    }

    pub fn cause(self, cause: impl Into<String>) -> Self {
        Self { cause: Some(cause.into()), ..self }
    }

    /// Whether the same request may work later.
    pub fn is_temporary(&self) -> bool {
        self.code == "temporarily_unavailable"
    }
}

impl From<mcpgate_store::Error> for Failure {
    fn from(error: mcpgate_store::Error) -> Self {
        Self::unavailable("store_unavailable", "The gateway cannot save or look up logins right now.")
            .cause(error.to_string())
    }
}
