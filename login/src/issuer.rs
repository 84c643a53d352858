//! One McpJwtAuth with `login`: discovering its OpenID endpoints, and checking the ID tokens that it returns.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;
use url::Url;

use crate::{
    Claims, HttpClient, Verifier, VerifyError,
    failure::Failure,
    oauth::{Endpoints, OAuthClient},
};

const REDISCOVER_AFTER: Duration = Duration::from_secs(900);
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// It holds the client's secret, so it has no `Debug`.
#[derive(Clone, Default)]
pub struct Settings {
    /// The McpJwtAuth's `namespace/name`.
    pub key: String,
    /// The issuer identifier. Absent when the discovery document supplies it.
    pub name: Option<String>,
    /// To be tried in this order.
    pub discovery_urls: Vec<String>,
    pub client_id: String,
    pub client_secret: Option<String>,
    pub scopes: Vec<String>,
    pub extra_parameters: BTreeMap<String, String>,
    pub access_token_seconds: u64,
    /// Absent for any host.
    pub redirect_hosts: Option<Vec<String>>,
}

pub struct Issuer {
    pub(crate) settings: Settings,
    /// Everything that is sealed for this issuer is bound to this. If it changes, people log in again.
    pub(crate) fingerprint: String,
    pub(crate) verifier: Arc<dyn Verifier>,
    http: Arc<dyn HttpClient>,
    discovery: Mutex<Option<Discovery>>,
}

/// The outcome of the last discovery, and when to try again.
struct Discovery {
    outcome: Result<Arc<Discovered>, String>,
    until: Instant,
}

pub struct Discovered {
    pub name: String,
    /// Whether the issuer promises the `iss` response parameter (RFC 9207).
    pub sends_iss: bool,
    pub client: OAuthClient,
}

#[derive(Deserialize)]
struct Document {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    authorization_response_iss_parameter_supported: Option<bool>,
}

impl Issuer {
    pub fn new(settings: Settings, http: Arc<dyn HttpClient>, verifier: Arc<dyn Verifier>) -> Self {
        let name = settings.name.as_ref().or(settings.discovery_urls.first()).map_or("", String::as_str);
        let fingerprint = mcpgate_store::digest(&[&settings.key, name, &settings.client_id]);
        Self { settings, fingerprint, verifier, http, discovery: Mutex::new(None) }
    }

    /// The tenant whose share of the store this issuer's records use.
    pub(crate) fn namespace(&self) -> &str {
        self.settings.key.split('/').next().unwrap_or_default()
    }

    /// The issuer's endpoints. During an outage, the last ones that were found go on serving.
    pub(crate) async fn discovered(&self) -> Result<Arc<Discovered>, Failure> {
        let mut discovery = self.discovery.lock().await;
        let current = match discovery.take() {
            Some(last) if Instant::now() < last.until => last,
            last => {
                let found = self.discover().await;
                let until = Instant::now() + if found.is_ok() { REDISCOVER_AFTER } else { RETRY_AFTER };
                Discovery { outcome: found.or_else(|error| last.and_then(|it| it.outcome.ok()).ok_or(error)), until }
            }
        };
        discovery
            .insert(current)
            .outcome
            .clone()
            .map_err(|error| Failure::issuer_unavailable(format!("discovery: {error}")))
    }

    async fn discover(&self) -> Result<Arc<Discovered>, String> {
        let mut errors = Vec::new();
        for url in &self.settings.discovery_urls {
            match self.fetch(url).await {
                Ok(document) => return self.read(document).map(Arc::new),
                Err(error) => errors.push(error),
            }
        }
        Err(errors.join("; then: "))
    }

    async fn fetch(&self, url: &str) -> Result<Document, String> {
        let request = http::Request::get(url).header(header::ACCEPT, "application/json").body(Vec::new());
        let response = self.http.send(request.map_err(|_| "the URL is not valid")?).await?;
        if response.status() != StatusCode::OK {
            return Err(format!("it answered HTTP {}", response.status()));
        }
        serde_json::from_slice(response.body())
            .map_err(|_| "the document lacks issuer, authorization_endpoint or token_endpoint".into())
    }

    fn read(&self, document: Document) -> Result<Discovered, String> {
        let Settings { name, client_id, client_secret, .. } = &self.settings;
        // RFC 8414, 3.3.
        if name.as_ref().is_some_and(|name| *name != document.issuer) {
            return Err("the document names another issuer".into());
        }
        let url = |field: &str, text: &str| {
            let parsed = self.verifier.check_url(text).and_then(|()| Url::parse(text).map_err(|it| it.to_string()));
            parsed.map_err(|error| format!("{field}: {error}"))
        };
        let methods = document.token_endpoint_auth_methods_supported.unwrap_or_default();
        let supports = |method: &str| methods.iter().any(|it| it == method);
        let endpoints = Endpoints {
            authorization: url("authorization_endpoint", &document.authorization_endpoint)?,
            token: url("token_endpoint", &document.token_endpoint)?,
            secret_in_form: supports("client_secret_post") && !supports("client_secret_basic"),
        };
        Ok(Discovered {
            name: document.issuer,
            sends_iss: document.authorization_response_iss_parameter_supported.unwrap_or(false),
            client: OAuthClient::new(endpoints, client_id, client_secret.as_deref(), self.http.clone()),
        })
    }

    /// The claims of an ID token that was issued to the gateway (OpenID Connect Core, 3.1.3.7). One that comes with a
    /// refresh need not repeat the nonce.
    pub(crate) async fn verify(&self, id_token: &str, nonce: Option<&str>) -> Result<Claims, Failure> {
        let claims = self.verifier.verify(id_token).await.map_err(|error| match error {
            VerifyError::Invalid(why) => invalid_id_token(why),
            VerifyError::Unavailable => Failure::issuer_unavailable("its keys cannot be had"),
        })?;
        let us = self.settings.client_id.as_str();
        let names_us = match claims.get("aud") {
            Some(Value::Array(audiences)) => audiences.iter().any(|audience| audience == us),
            audience => audience.is_some_and(|audience| audience == us),
        };
        if !names_us || claims.get("azp").is_some_and(|party| party != us) {
            return Err(invalid_id_token("it was issued to another client"));
        }
        if nonce.is_some_and(|nonce| claims.get("nonce").is_none_or(|it| it != nonce)) {
            return Err(invalid_id_token("it belongs to another login"));
        }
        Ok(claims)
    }
}

pub fn invalid_id_token(why: &str) -> Failure {
    Failure::invalid_grant(format!("The identity provider's ID token was refused: {why}.")).reason("invalid_id_token")
}
