//! Reading a JWT (RFC 7519), and the rules that every token's claims must meet.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use mcpgate_policy::config;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Rejection, Rejection::Invalid};
use crate::json;

pub type Claims = Map<String, Value>;

/// A token that has the form of a JWT. Nothing in it is verified.
pub struct Jwt<'a> {
    pub header: Header,
    pub claims: Claims,
    pub signed: &'a str,
    pub signature: &'a str,
}

#[derive(Deserialize)]
pub struct Header {
    pub alg: String,
    pub kid: Option<String>,
    pub crit: Option<Value>,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str) -> Option<Self> {
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        Some(Self { header: segment(header)?, claims: segment(claims)?, signed, signature })
    }

    pub fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }
}

fn segment<T: serde::de::DeserializeOwned>(encoded: &str) -> Option<T> {
    let text = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()?;
    json::Reader::new(&text, 64).skip_unique().ok()?;
    serde_json::from_str(&text).ok()
}

/// Checks the subject and the times. Returns the Unix time from which the token is refused.
pub fn check_lifetime(claims: &Claims, issuer: &config::Issuer, now: f64) -> Result<f64, Rejection> {
    if claims.get("sub").and_then(Value::as_str).is_none_or(str::is_empty) {
        return Err(Invalid("the token has no sub"));
    }
    let skew = issuer.clock_skew_seconds as f64;
    let expires = claims.get("exp").and_then(Value::as_f64).ok_or(Invalid("the token has no exp"))? + skew;
    if now >= expires {
        return Err(Invalid("the token has expired"));
    }
    match claims.get("nbf").map(Value::as_f64) {
        Some(None) => Err(Invalid("the token's nbf is not a number")),
        Some(Some(start)) if start > now + skew => Err(Invalid("the token is not valid yet")),
        _ => Ok(expires),
    }
}

/// An issuer also calls its refresh tokens active. Some do not label them, but give them no audience either.
pub fn check_is_for_access(introspected: &Claims) -> Result<(), Rejection> {
    let labels = ["token_type", "token_use", "typ"].map(|name| introspected.get(name).and_then(Value::as_str));
    let says = |word| labels.iter().flatten().any(|label| label.to_lowercase().contains(word));
    match () {
        () if says("refresh") => Err(Invalid("the token is a refresh token")),
        () if aud(introspected).is_some() || ["access", "bearer", "dpop"].into_iter().any(says) => Ok(()),
        () => Err(Invalid("the token has no aud, and its issuer gives no token_type for it")),
    }
}

/// Some issuers write an empty list, or null, for none.
fn aud(claims: &Claims) -> Option<&Value> {
    claims.get("aud").filter(|aud| !aud.is_null() && aud.as_array().is_none_or(|named| !named.is_empty()))
}

/// Whom a token is meant for.
pub enum Audience {
    /// It meets the `McpJwtAuth`'s own lists, on any route.
    Accepted,
    /// It serves only routes with one of these public URLs (RFC 8707).
    Resources(Vec<String>),
}

impl Audience {
    pub fn check(claims: &Claims, issuer: &config::Issuer) -> Result<Self, Rejection> {
        let named: Vec<_> = match aud(claims) {
            None => {
                let client = claims.get("client_id").or_else(|| claims.get("azp")).and_then(Value::as_str);
                let listed = client.is_some_and(|client| issuer.client_ids.iter().any(|id| id == client));
                return listed.then_some(Self::Accepted).ok_or(Invalid("the token has no aud, nor a listed client id"));
            }
            Some(Value::Array(audiences)) => audiences.iter().filter_map(Value::as_str).collect(),
            Some(audience) => audience.as_str().into_iter().collect(),
        };
        if issuer.audiences.is_empty() {
            return Ok(Self::Resources(named.into_iter().map(String::from).collect()));
        }
        let listed = issuer.audiences.iter().any(|audience| named.contains(&audience.as_str()));
        listed.then_some(Self::Accepted).ok_or(OTHER_AUDIENCE)
    }

    pub fn admits(&self, public_url: &str) -> Result<(), Rejection> {
        match self {
            Self::Resources(urls) if !urls.iter().any(|url| url == public_url) => Err(OTHER_AUDIENCE),
            _ => Ok(()),
        }
    }
}

const OTHER_AUDIENCE: Rejection = Invalid("the token is meant for another audience");
