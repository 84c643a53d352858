//! One `McpJwtAuth` at work: verifying a JWT with its keys, or asking it about an opaque token.

use std::sync::Arc;

use mcpgate_policy::{Caller, config};
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{
    Identity, Proof,
    Rejection::{self, Invalid, Unavailable},
    jwks,
    keys::{KeySet, KeyStore},
    token::{self, Audience, Claims, Jwt},
};
use crate::{
    base::{may_warn, unix_time},
    net::client::Fetch,
    telemetry::metrics::KeyFetches,
};

/// How long a revoked opaque token can go on working.
const INTROSPECTION_CACHE_SECONDS: f64 = 30.0;
/// The most introspection requests at a time. Anyone can send made-up tokens, and each costs the issuer a request.
const INTROSPECTIONS_AT_ONCE: usize = 32;
/// The largest introspection answer. Its claims are cached, so it may be no larger than a JWT can be by default.
const MAX_INTROSPECTION_BYTES: usize = 64 << 10;

pub struct Issuer {
    /// Tells this configuration's cached tokens from those of any other, earlier ones included.
    pub serial: u64,
    pub name: String,
    pub config: Arc<config::Issuer>,
    pub keys: Arc<KeyStore>,
    pub login: Option<Arc<mcpgate_login::Issuer>>,
    introspections: Semaphore,
}

impl Issuer {
    pub fn new(name: &str, config: &Arc<config::Issuer>, fetches: KeyFetches) -> Self {
        let keys = KeyStore::new(name, config.clone(), fetches);
        let login = config.login.as_ref().map(|login| {
            let (audiences, client_ids) = (vec![login.client_id.clone()], Vec::new());
            let for_id_tokens = Arc::new(config::Issuer { audiences, client_ids, ..config::Issuer::clone(config) });
            super::login::issuer(Self::with_keys(name, &for_id_tokens, keys.clone()), login)
        });
        Self { login, ..Self::with_keys(name, config, keys) }
    }

    fn with_keys(name: &str, config: &Arc<config::Issuer>, keys: Arc<KeyStore>) -> Self {
        Self {
            serial: crate::base::serial(),
            name: name.into(),
            config: config.clone(),
            keys,
            login: None,
            introspections: Semaphore::new(INTROSPECTIONS_AT_ONCE),
        }
    }

    /// The issuer's name, by discovery if need be.
    pub async fn discovered_name(&self) -> Result<String, Rejection> {
        match &self.config.issuer {
            Some(name) => Ok(name.clone()),
            None => Ok(self.keys.get().await?.issuer.clone()),
        }
    }

    pub(super) async fn verify(&self, token: &str, jwt: &Jwt<'_>) -> Result<Identity, Rejection> {
        let algorithm = jwks::algorithm(&jwt.header.alg).filter(|named| self.config.algorithms.contains(named));
        let algorithm = algorithm.ok_or(Invalid("the token's algorithm is not accepted"))?;
        if jwt.header.crit.is_some() {
            return Err(Invalid("the token has a critical header that is not understood"));
        }
        token::check_purpose(jwt.header.typ.as_ref(), &jwt.claims)?;
        let caller = self.caller(jwt.claims.clone())?;
        let expires = token::check_lifetime(&jwt.claims, &self.config, unix_time())?;
        let audience = Audience::check(&jwt.claims, &self.config)?;

        let id = jwt.header.kid.as_deref();
        let signer = |set: &KeySet| {
            let mut candidates = set.keys.iter().filter(|key| id.is_none() || key.id().is_none() || key.id() == id);
            candidates.find(|key| key.verifies(algorithm, jwt.signed, jwt.signature)).cloned()
        };
        let mut set = self.keys.get().await?;
        let mut key = signer(&set);
        if key.is_none() && !set.keys.iter().any(|key| id.is_some() && key.id() == id) {
            let (id, tried) = (jwt.header.kid.clone(), set.clone());
            let is_new =
                move |key: &Arc<jwks::Key>| (id.is_none() || key.id() == id.as_deref()) && !tried.keys.contains(key);
            set = self.keys.get_again(move |set| set.keys.iter().any(&is_new)).await?;
            key = signer(&set);
        }
        let key = key.ok_or(Invalid("the token's signature matches none of the issuer's keys"))?;
        if jwt.issuer() != Some(&set.issuer) {
            return Err(super::OTHER_ISSUER);
        }
        Ok(Identity {
            caller,
            issuer: Some(self.serial),
            token: Some(token.into()),
            expires,
            audience,
            proof: Proof::Signature(key),
        })
    }

    /// Asks the issuer about an opaque token (RFC 7662).
    pub(super) async fn introspect(
        &self,
        token: &str,
        endpoint: &config::Introspection,
    ) -> Result<Identity, Rejection> {
        let turn = tokio::time::timeout(std::time::Duration::from_secs(5), self.introspections.acquire()).await;
        let _turn = turn.map_err(|_| Unavailable)?;
        let form = [("token", token), ("token_type_hint", "access_token")];
        let fetch = Fetch::oauth(&endpoint.url, &self.config.tls, &endpoint.client_id, &endpoint.client_secret, &form);
        let unavailable = |error: &str| {
            if may_warn() {
                tracing::warn!(auth = self.name, error, "cannot introspect a token");
            }
            Unavailable
        };
        let answer =
            Fetch { max_bytes: MAX_INTROSPECTION_BYTES, ..fetch }.send().await.map_err(|it| unavailable(&it))?;
        let mut claims = match (answer.status(), serde_json::from_slice::<Claims>(answer.body())) {
            (status, Ok(claims)) if status.is_success() => claims,
            (_, Ok(failure)) if failure.get("error").is_some_and(|code| code == "unsupported_token_type") => {
                Claims::new()
            }
            (status, _) => return Err(unavailable(&format!("it answered HTTP {status}, without a verdict"))),
        };
        if claims.remove("active") != Some(Value::Bool(true)) {
            return Err(Invalid("the token is not active"));
        }
        token::check_is_for_access(&claims)?;
        // The endpoint speaks for its own issuer, so it may leave the name out.
        let name = self.discovered_name().await?;
        if *claims.entry("iss").or_insert_with(|| name.clone().into()) != name {
            return Err(super::OTHER_ISSUER);
        }
        let now = unix_time();
        let expires = token::check_lifetime(&claims, &self.config, now)?;
        let audience = Audience::check(&claims, &self.config)?;
        let proof = Proof::Introspection { until: now + INTROSPECTION_CACHE_SECONDS, bytes: answer.body().len() };
        Ok(Identity {
            caller: self.caller(claims)?,
            issuer: Some(self.serial),
            token: Some(token.into()),
            expires,
            audience,
            proof,
        })
    }

    pub(super) fn caller(&self, claims: Claims) -> Result<Caller, Rejection> {
        let caller = Caller::of_issuer(claims, &self.config);
        match caller.subject() {
            Some(subject) if !subject.is_empty() => Ok(caller),
            _ if self.config.subject_claims.is_empty() => Err(Invalid("the token has no sub")),
            _ => Err(Invalid("the token has no subject in any of subjectClaims")),
        }
    }
}
