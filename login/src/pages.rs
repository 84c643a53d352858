//! The pages that people see. They run no script, load nothing and cannot be framed.

use std::sync::LazyLock;

use askama::Template;
use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_STANDARD};
use http::StatusCode;

use crate::{Event, Response, failure::Failure, web};

pub const STYLE: &str = include_str!("../templates/style.css");

/// There is no `form-action`, because browsers apply it to the redirects that follow the form too.
static CONTENT_SECURITY_POLICY: LazyLock<String> = LazyLock::new(|| {
    let hash = BASE64_STANDARD.encode(digest::digest(&digest::SHA256, STYLE.as_bytes()));
    format!("default-src 'none'; style-src 'sha256-{hash}'; base-uri 'none'; frame-ancestors 'none'")
});

#[derive(Template)]
#[template(path = "consent.html")]
pub struct Consent<'a> {
    pub client_name: &'a str,
    /// The host of the client's metadata document. Absent for a client that registered itself.
    pub publisher: Option<&'a str>,
    pub redirect_uri: &'a str,
    pub redirect_host: &'a str,
    /// Whether the code goes to a program on the person's own computer.
    pub is_local: bool,
    pub server: &'a str,
    pub issuer_host: &'a str,
    /// The scopes beyond those of every login.
    pub scopes: &'a [String],
    pub action: &'a str,
    pub csrf_token: &'a str,
}

#[derive(Template)]
#[template(path = "error.html")]
struct Error<'a> {
    failure: &'a Failure,
    audit_id: Option<String>,
}

pub fn error(failure: &Failure, event: &Event) -> Response {
    // Only a refusal on a route has an audit record.
    let audit_id = event.id.filter(|_| event.route.is_some()).map(|id| format!("{id:032x}"));
    render(failure.status, &Error { failure, audit_id })
}

pub fn render(status: StatusCode, page: &impl Template) -> Response {
    let Ok(html) = page.render() else { return web::response(StatusCode::INTERNAL_SERVER_ERROR, &[], "") };
    let headers = [
        ("content-type", "text/html; charset=utf-8"),
        ("content-security-policy", CONTENT_SECURITY_POLICY.as_str()),
        ("x-frame-options", "DENY"),
        // With `no-referrer`, browsers would send the form with `Origin: null`.
        ("referrer-policy", "same-origin"),
    ];
    web::response(status, &headers, html)
}
