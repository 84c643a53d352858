//! A grant: one person's login for one client on one route, from its code to its last refresh token.
//!
//! The code and the refresh tokens are one series, numbered from zero. Each carries a MAC of its number, so the grant
//! recognises any that it has ever issued without keeping a list, and no one can end it with a made-up one.
//! Each also carries a stamp, by which a replica knows without the store that the gateway made this grant.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use mcpgate_store::{Key, Keyring, Store, Table, random_id};
use serde::{Deserialize, Serialize};

use crate::{
    Claims, Issuer, Route,
    access::{CODE_PREFIX, REFRESH_PREFIX},
    authorization::Authorization,
    failure::Failure,
    issuer::invalid_id_token,
    oauth::Tokens,
    recent, scope,
};

static GRANTS: Table = Table { name: "grants", capacity: 32 << 20, durable: true };
/// The ids of each person's latest grants on a route, oldest first.
static PEOPLE: Table = Table { name: "people", capacity: 8 << 20, durable: true };

pub const CODE_SECONDS: u64 = 60;
/// A grant ends when it has not been refreshed for this long.
pub const IDLE_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
/// Keeps one person from filling the table.
const MAX_PER_PERSON: usize = 100;
const STAMP: &str = "grant stamp";
/// Claims about the ID token itself, and claims that would speak for the MCP client or its scopes.
const DROPPED_CLAIMS: [&str; 8] = ["at_hash", "azp", "c_hash", "client_id", "nonce", "s_hash", "scope", "scp"];

/// It holds the issuer's tokens, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Grant {
    pub id: String,
    secret: String,
    stamp: String,
    pub authorization: Authorization,
    pub subject: String,
    /// What policies see.
    pub claims: Claims,
    /// When the issuer last sent an ID token.
    pub claims_at: u64,
    pub scope: String,
    pub issuer_tokens: IssuerTokens,
    /// The number of the code or refresh token that is valid now, and when it was issued.
    pub generation: u64,
    pub generation_at: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct IssuerTokens {
    pub access: String,
    pub access_expires: Option<u64>,
    pub refresh: Option<String>,
}

/// A code or a refresh token as a client presents it. Nothing in it is verified.
pub struct Credential<'a> {
    pub grant: &'a str,
    pub generation: u64,
    stamp: &'a str,
    mac: Vec<u8>,
}

impl<'a> Credential<'a> {
    pub fn code(text: &'a str) -> Option<Self> {
        Self::parse(text.strip_prefix(CODE_PREFIX)?).filter(|code| code.generation == 0)
    }

    pub fn refresh_token(text: &'a str) -> Option<Self> {
        Self::parse(text.strip_prefix(REFRESH_PREFIX)?).filter(|token| token.generation > 0)
    }

    /// Whether the gateway made this grant, which may have ended since. It grants nothing.
    pub fn is_stamped(&self, keys: &Keyring) -> bool {
        keys.open::<()>(&[STAMP, self.grant], self.stamp).is_some()
    }

    fn parse(text: &'a str) -> Option<Self> {
        let (grant, rest) = text.split_once('.')?;
        let (generation, rest) = rest.split_once('.')?;
        let (stamp, mac) = rest.split_once('.')?;
        let mac = BASE64_URL_SAFE_NO_PAD.decode(mac).ok()?;
        Some(Self { grant, generation: generation.parse().ok()?, stamp, mac })
    }
}

impl Grant {
    pub fn new(
        keys: &Keyring,
        issuer: &Issuer,
        authorization: &Authorization,
        tokens: Tokens,
        claims: Claims,
        now: u64,
    ) -> Result<Self, Failure> {
        let id = random_id()?;
        let mut grant = Self {
            stamp: keys.seal(&[STAMP, id.as_str()], &())?,
            id,
            secret: random_id()?,
            authorization: Authorization { state: None, ..authorization.clone() },
            subject: String::new(),
            claims: Claims::new(),
            claims_at: now,
            // An issuer that does not say what it granted is not taken to have granted what the client added.
            scope: issuer.settings.scopes.join(" "),
            issuer_tokens: IssuerTokens::default(),
            generation: 0,
            generation_at: now,
        };
        grant.set_tokens(tokens, now);
        grant.subject = grant.set_claims(issuer, claims, now)?;
        Ok(grant)
    }

    /// Moves on to the next refresh token. It is stamped anew, because session keys are rotated.
    pub fn advance(&mut self, keys: &Keyring, now: u64) -> Result<(), Failure> {
        self.stamp = keys.seal(&[STAMP, self.id.as_str()], &())?;
        (self.generation, self.generation_at) = (self.generation + 1, now);
        Ok(())
    }

    pub fn set_tokens(&mut self, tokens: Tokens, now: u64) {
        self.scope = scope::granted(&tokens, &self.scope);
        self.claims.insert("scope".into(), self.scope.clone().into());
        self.issuer_tokens = IssuerTokens {
            access: tokens.access_token,
            access_expires: tokens.expires_in.map(|seconds| now.saturating_add(seconds)),
            refresh: tokens.refresh_token.or(self.issuer_tokens.refresh.take()),
        };
    }

    /// Takes the claims of an ID token, and returns their subject.
    pub fn set_claims(&mut self, issuer: &Issuer, mut claims: Claims, now: u64) -> Result<String, Failure> {
        claims.retain(|name, _| !DROPPED_CLAIMS.contains(&name.as_str()));
        let subject = issuer.verifier.subject(&claims).map_err(invalid_id_token)?;
        claims.insert("client_id".into(), self.authorization.client_id.clone().into());
        claims.insert("scope".into(), self.scope.clone().into());
        // A client chooses its own id, so that must never become the subject (RFC 9700, 4.15).
        if issuer.verifier.subject(&claims).map_err(invalid_id_token)? != subject {
            return Err(invalid_id_token("subjectClaims would make the client the subject"));
        }
        (self.claims, self.claims_at) = (claims, now);
        Ok(subject)
    }

    /// The code or refresh token that is valid now.
    pub fn credential(&self) -> String {
        let prefix = if self.generation == 0 { CODE_PREFIX } else { REFRESH_PREFIX };
        let mac = BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(&self.mac_key(), &signed(self.generation, &self.stamp)));
        format!("{prefix}{}.{}.{}.{mac}", self.id, self.generation, self.stamp)
    }

    pub fn has_issued(&self, credential: &Credential<'_>) -> bool {
        hmac::verify(&self.mac_key(), &signed(credential.generation, credential.stamp), &credential.mac).is_ok()
    }

    fn mac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes())
    }
}

/// What a credential's MAC covers.
fn signed(generation: u64, stamp: &str) -> Vec<u8> {
    format!("{generation}.{stamp}").into_bytes()
}

/// A grant is found only through its own route and issuer.
pub fn key(route: &Route, id: &str) -> Key {
    GRANTS.key(route.namespace(), &route.binding(id))
}

/// Stores a new grant, and returns its code.
pub async fn create(store: &Store, route: &Route, grant: &Grant) -> Result<String, Failure> {
    let person = PEOPLE.key(route.namespace(), &route.binding(&grant.subject));
    for id in recent::add(store, &person, &grant.id, MAX_PER_PERSON, IDLE_LIFETIME).await? {
        store.remove(&key(route, &id)).await?;
    }
    store.create(&key(route, &grant.id), grant, Duration::from_secs(CODE_SECONDS)).await?;
    Ok(grant.credential())
}
