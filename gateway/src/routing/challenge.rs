//! The `WWW-Authenticate` challenges (RFC 6750) that tell a client to log in, or to ask for more scopes.
//! Every URL here comes from the configuration, never from a request's headers.

use http::{StatusCode, header};
use mcpgate_policy::Caller;

use super::Route;
use crate::base::{
    Reason,
    refusal::{Refusal, code},
};

pub const METADATA_PATH: &str = "/.well-known/oauth-protected-resource";

/// The origin of a URL, and its path without a final slash if that is all of it.
pub fn split_url(url: &str) -> (&str, &str) {
    let after_scheme = url.find("://").map_or(0, |at| at + 3);
    let slash = url.match_indices('/').map(|(at, _)| at).find(|&at| at >= after_scheme);
    let (origin, path) = slash.and_then(|at| url.split_at_checked(at)).unwrap_or((url, ""));
    (origin, if path == "/" { "" } else { path })
}

/// The answer to a missing token, or to one that is invalid for the reason given.
pub fn unauthorized(route: &Route, invalid: Option<&'static str>) -> Refusal {
    let scopes = route.config.scopes_supported.iter().map(String::as_str);
    let mut challenge = challenge(route, scopes.collect());
    if let Some(why) = invalid {
        challenge += &format!(r#", error="invalid_token", error_description="{why}""#);
    }
    let reason = if invalid.is_some() { Reason::InvalidToken } else { Reason::NoToken };
    let message = format!("Unauthorized: {}", invalid.unwrap_or("send a bearer token"));
    Refusal::new(StatusCode::UNAUTHORIZED, code::INVALID_REQUEST, reason, message)
        .with_header(header::WWW_AUTHENTICATE, &challenge)
}

/// The answer to a call that needs more scopes. A client asks for exactly what the challenge names, so it also names
/// the scopes that the caller holds, and the route's own, which some issuers grant without listing them in the token.
pub fn insufficient_scope(route: &Route, caller: &Caller, needed: &[String]) -> Refusal {
    let mut scopes: Vec<_> =
        needed.iter().chain(caller.scopes()).chain(&route.config.scopes_supported).map(String::as_str).collect();
    scopes.sort_unstable();
    scopes.dedup();
    let challenge = format!(r#"{}, error="insufficient_scope""#, challenge(route, scopes));
    let message = format!("Insufficient scope: this needs {}", needed.join(" "));
    Refusal::new(StatusCode::FORBIDDEN, code::INVALID_PARAMS, Reason::InsufficientScope, message)
        .with_header(header::WWW_AUTHENTICATE, &challenge)
}

fn challenge(route: &Route, mut scopes: Vec<&str>) -> String {
    // RFC 6749, 3.3: the characters of a scope. Others could leave the quoted string.
    scopes.retain(|scope| scope.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\'));
    let (origin, path) = split_url(&route.public_url);
    let url = format!("{origin}{METADATA_PATH}{path}").replace('\\', "%5C").replace('"', "%22");
    let scope = if scopes.is_empty() { String::new() } else { format!(r#", scope="{}""#, scopes.join(" ")) };
    format!(r#"Bearer resource_metadata="{url}"{scope}"#)
}
