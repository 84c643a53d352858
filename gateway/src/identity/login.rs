//! An McpJwtAuth's `login`: what the login server needs of its issuer, and the callers that its tokens stand for.

use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use mcpgate_login::{AccessToken, Claims, HttpClient, Request, Response, Settings, Verifier, VerifyError};
use mcpgate_policy::{CompiledPolicy, config};
use mcpgate_store::Keyring;

use super::{
    Identity, Issuer, Proof, Rejection,
    token::{Audience, Jwt},
};
use crate::{base::unix_time, net::client::Fetch};

/// A route's side of the login.
pub struct Login {
    pub route: mcpgate_login::Route,
    pub issuer: Arc<Issuer>,
    /// Tells the tokens that were checked for this route from those that were checked for any other.
    serial: u64,
}

impl Login {
    /// Nothing if none of the route's issuers has a `login`. If several have, the first counts.
    pub fn new(
        key: &str,
        config: &config::Route,
        public_url: &str,
        issuers: &[Arc<Issuer>],
        policies: &[Arc<CompiledPolicy>],
    ) -> Option<Self> {
        use config::Credentials::{Passthrough, TokenExchange};
        let (issuer, login) = issuers.iter().find_map(|issuer| Some((issuer.clone(), issuer.login.clone()?)))?;
        let forwards = |backend: &config::Backend| matches!(backend.credentials, Some(Passthrough | TokenExchange(_)));
        let route = mcpgate_login::Route {
            key: key.into(),
            public_url: public_url.into(),
            scopes_supported: config.scopes_supported.clone(),
            step_up_scopes: policies.iter().flat_map(|policy| policy.step_up_scopes()).cloned().collect(),
            forwards_tokens: config.backends.iter().any(forwards),
            issuer: login,
        };
        Some(Self { route, issuer, serial: crate::base::serial() })
    }

    /// The caller that one of the gateway's own access tokens stands for.
    pub fn identify(&self, keys: Arc<Keyring>, token: &str) -> Result<Identity, Rejection> {
        let opened = AccessToken::verify(&keys, &self.route, token, unix_time() as u64).map_err(Rejection::Invalid)?;
        Ok(Identity {
            caller: self.issuer.caller(opened.claims)?,
            issuer: Some(self.issuer.serial),
            token: Some(token.into()),
            expires: opened.expires as f64,
            audience: Audience::Resources(Vec::new()),
            proof: Proof::Login { serial: self.serial, keys, issuer_token: opened.issuer_token.map(Into::into) },
        })
    }

    /// Whether a cached identity was made for this route.
    pub fn has_identified(&self, identity: &Identity) -> bool {
        matches!(identity.proof, Proof::Login { serial, .. } if serial == self.serial)
    }
}

/// The login server's view of an issuer. `id_tokens` must take only tokens whose audience is the gateway's client.
pub(super) fn issuer(id_tokens: Issuer, login: &config::Login) -> Arc<mcpgate_login::Issuer> {
    let settings = Settings {
        key: id_tokens.name.clone(),
        name: id_tokens.config.issuer.clone(),
        discovery_urls: login.discovery.clone(),
        client_id: login.client_id.clone(),
        client_secret: login.client_secret.as_ref().map(|secret| secret.expose().into()),
        scopes: login.scopes.clone(),
        extra_parameters: login.extra_parameters.clone(),
        access_token_seconds: login.access_token_seconds,
        redirect_hosts: login.redirect_hosts.clone(),
    };
    let adapter = Arc::new(Adapter { id_tokens, reach: login.reach.clone() });
    Arc::new(mcpgate_login::Issuer::new(settings, adapter.clone(), adapter))
}

struct Adapter {
    id_tokens: Issuer,
    reach: config::Reach,
}

#[async_trait]
impl HttpClient for Adapter {
    async fn send(&self, request: Request) -> Result<Response, String> {
        let (config, (head, body)) = (&self.id_tokens.config, request.into_parts());
        let url = head.uri.to_string();
        let mut fetch = Fetch { method: head.method, body: body.into(), ..Fetch::get(&url, &config.tls) };
        fetch.headers.extend(head.headers);
        if let Some(bearer) = config.bearer.as_ref().filter(|_| fetch.method == Method::GET) {
            fetch = fetch.authorization(&format!("Bearer {}", bearer.expose()));
        }
        Ok(fetch.send().await?.map(Vec::from))
    }
}

#[async_trait]
impl Verifier for Adapter {
    async fn verify(&self, id_token: &str) -> Result<Claims, VerifyError> {
        let jwt = Jwt::parse(id_token).ok_or(VerifyError::Invalid("it is not a well-formed JWT"))?;
        match self.id_tokens.verify(id_token, &jwt).await {
            Ok(_) => Ok(jwt.claims),
            Err(Rejection::Invalid(why)) => Err(VerifyError::Invalid(why)),
            Err(Rejection::Unavailable) => Err(VerifyError::Unavailable),
        }
    }

    fn subject(&self, claims: &Claims) -> Result<String, &'static str> {
        match self.id_tokens.caller(claims.clone()) {
            Ok(caller) => Ok(caller.subject().unwrap_or_default().into()),
            Err(Rejection::Invalid(why)) => Err(why),
            Err(Rejection::Unavailable) => Err("it cannot be checked"),
        }
    }

    fn check_url(&self, url: &str) -> Result<(), String> {
        self.reach.check(url)
    }
}
