//! A browser's own login, for the gateway's pages that need to know who is looking. It opens no route.
//!
//! The cookie names the person. Their claims can be too large for a cookie, so those are in the store.

use std::time::Duration;

use http::HeaderMap;
use mcpgate_store::{Key, Table};

use crate::{Claims, Issuer, Response, context::Context, failure::Failure, issuer::invalid_id_token};

/// One record for each person, however often they log in.
static SESSIONS: Table = Table { name: "sessions", capacity: 8 << 20, durable: false };

const SESSION_SECONDS: u64 = 900;

/// Someone whose browser has logged in at an issuer.
pub struct Person {
    pub subject: String,
    /// The claims of their latest ID token.
    pub claims: Claims,
}

pub async fn start(
    context: &Context<'_>,
    issuer: &Issuer,
    claims: &Claims,
    response: &mut Response,
) -> Result<(), Failure> {
    let subject = issuer.verifier.subject(claims).map_err(invalid_id_token)?;
    context.store.update(&key(issuer, &subject), Duration::from_secs(SESSION_SECONDS), |_| claims.clone()).await?;
    let sealed = context.store.keys().seal(&binding(issuer), &(subject, context.now + SESSION_SECONDS))?;
    context.site.set_cookie(response, &cookie_name(issuer), &sealed, SESSION_SECONDS)
}

pub async fn find(
    context: &Context<'_>,
    issuer: &Issuer,
    headers: &HeaderMap,
) -> Result<Option<Person>, mcpgate_store::Error> {
    let cookie = context.site.cookie(headers, &cookie_name(issuer));
    let opened = cookie.and_then(|sealed| context.store.keys().open::<(String, u64)>(&binding(issuer), sealed));
    let Some((subject, _)) = opened.filter(|(_, expires)| context.now < *expires) else { return Ok(None) };
    let claims = context.store.read::<Claims>(&key(issuer, &subject)).await?.value;
    let claims = claims.filter(|claims| issuer.verifier.subject(claims).as_ref() == Ok(&subject));
    Ok(claims.map(|claims| Person { subject, claims }))
}

fn key(issuer: &Issuer, subject: &str) -> Key {
    SESSIONS.key(issuer.namespace(), &[&issuer.fingerprint, subject])
}

fn cookie_name(issuer: &Issuer) -> String {
    format!("session-{}", issuer.fingerprint.chars().take(12).collect::<String>())
}

fn binding(issuer: &Issuer) -> [&str; 2] {
    ["session", &issuer.fingerprint]
}
