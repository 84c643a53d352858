//! Which scopes are asked of the issuer, and which of them a token gets.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

use crate::{Claims, Route, failure::Failure, oauth::Tokens};

/// The scope that decides approvals. Agents hold MCP clients' tokens, so no such token may have it.
const APPROVE: &str = "mcpgate:approve";
const MAX_BYTES: usize = 1024;

pub fn is_for_clients(scope: &str) -> bool {
    !scope.eq_ignore_ascii_case(APPROVE)
}

/// The scopes to ask the issuer for: the configured ones, then those of the client's that the route knows. Any other
/// could change what the ID token claims, or make the issuer refuse the login.
pub fn requested(route: &Route, parameter: &str) -> Result<Vec<String>, Failure> {
    let is_allowed = |byte: u8| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
    if parameter.len() > MAX_BYTES || !parameter.bytes().all(is_allowed) {
        return Err(Failure::new("invalid_scope", format!("The scope is malformed, or over {MAX_BYTES} bytes.")));
    }
    let mut scopes = Vec::<String>::new();
    let is_known = |scope: &&str| route.scopes_supported.iter().chain(&route.step_up_scopes).any(|it| it == *scope);
    let wanted = parameter.split_ascii_whitespace().filter(is_known);
    for scope in route.issuer.settings.scopes.iter().map(String::as_str).chain(wanted) {
        if is_for_clients(scope) && !scopes.iter().any(|known| known == scope) {
            scopes.push(scope.into());
        }
    }
    Ok(scopes)
}

/// The scopes that the issuer says it granted, or else `fallback`. Cognito says so only inside its access token.
pub fn granted(tokens: &Tokens, fallback: &str) -> String {
    let stated = tokens.scope.clone().or_else(|| in_access_token(&tokens.access_token));
    let scopes = stated.as_deref().unwrap_or(fallback).split_ascii_whitespace();
    scopes.filter(|scope| is_for_clients(scope)).collect::<Vec<_>>().join(" ")
}

/// The token came straight from the issuer's token endpoint, so its signature needs no check.
fn in_access_token(token: &str) -> Option<String> {
    let claims: Claims = serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?).ok()?;
    match claims.get("scope").or_else(|| claims.get("scp"))? {
        Value::Array(scopes) => Some(scopes.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")),
        scopes => scopes.as_str().map(String::from),
    }
}
