//! Reading a JWT (RFC 7519), and the rules that every token's claims must meet.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use mcpgate_policy::config;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::Rejection::{self, Invalid};
use crate::base::json;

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
    pub typ: Option<Value>,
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

/// Checks the times. Returns the Unix time from which the token is refused.
pub fn check_lifetime(claims: &Claims, issuer: &config::Issuer, now: f64) -> Result<f64, Rejection> {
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

/// Refuses a token that says it is for something other than access. An issuer signs these with the same keys, and
/// often for the same audience. `media_type` is the `typ` of a JWT's header.
pub fn check_purpose(media_type: Option<&Value>, claims: &Claims) -> Result<(), Rejection> {
    const OTHER_TYPES: &str = "clientauthentication dpop initialaccess oauthauthzreq oauthidjag registrationaccess \
        secevent tokenintrospection";
    const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
    let media_type = media_type.and_then(label).unwrap_or_default();
    let typ = claims.get("typ").and_then(label).unwrap_or_default();
    let others =
        ["token_type", "token_use", "tokenName", "tokenType", "type"].map(|name| claims.get(name).and_then(label));
    let says = |word: &str| [&media_type, &typ].into_iter().chain(others.iter().flatten()).any(|it| it == word);
    // Keycloak calls its long-lived refresh tokens "Offline".
    if says("refresh") || media_type == "rt" || typ == "offline" {
        Err(Invalid("the token is a refresh token"))
    } else if says("logout") || claims.get("events").is_some_and(|events| events.get(LOGOUT_EVENT).is_some()) {
        Err(Invalid("the token is a logout token"))
    } else if OTHER_TYPES.split(' ').any(|other| other == media_type || (other == typ && other != "dpop")) {
        Err(Invalid("the token's type is not that of an access token"))
    } else {
        Ok(())
    }
}

/// The word in a token's type: `logout` for `application/logout+JWT`, and `refresh` for `refresh_token`.
fn label(value: &Value) -> Option<String> {
    let text = value.as_str()?.to_ascii_lowercase();
    let subtype = text.split(';').next()?.rsplit(['/', ':']).next()?;
    let letters: String = subtype.chars().filter(char::is_ascii_alphabetic).collect();
    Some(letters.trim_end_matches("jwt").trim_end_matches("token").into())
}

/// Refuses an introspected token that is not an access token. Issuers report refresh tokens as active too. Some do not
/// label them, but then give them no audience either.
pub fn check_is_for_access(introspected: &Claims) -> Result<(), Rejection> {
    check_purpose(None, introspected)?;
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
        // Clients differ on whether the URL that they ask a token for ends in a slash.
        let is_route = |url: &String| without_final_slash(url) == without_final_slash(public_url);
        match self {
            Self::Resources(urls) if !urls.iter().any(is_route) => Err(OTHER_AUDIENCE),
            _ => Ok(()),
        }
    }
}

fn without_final_slash(url: &str) -> &str {
    url.strip_suffix('/').unwrap_or(url)
}

const OTHER_AUDIENCE: Rejection = Invalid("the token is meant for another audience");
