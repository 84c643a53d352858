//! The authorization server of one backend.

use std::{collections::BTreeMap, sync::Arc};

use async_trait::async_trait;
use http::{Method, StatusCode};
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::{
    Claims, HttpClient, Issuer, Request, Response, Settings, Verifier, VerifyError,
    failure::Failure,
    issuer::Discovered,
    oauth::{Endpoints, OAuthClient},
};

/// It holds the client's secret, so it has no `Debug`.
pub struct ProviderSettings {
    /// The backend's name on its route.
    pub backend: String,
    /// Whatever decides which server gets the tokens.
    pub backend_address: String,
    pub issuer: Option<String>,
    pub discovery_urls: Vec<String>,
    /// The authorization URL and the token URL, in place of discovery.
    pub endpoints: Option<(Url, Url)>,
    pub client_id: String,
    pub client_secret: Option<String>,
    pub scopes: Vec<String>,
    /// RFC 8707.
    pub resource: Option<String>,
    pub extra_parameters: BTreeMap<String, String>,
}

pub struct Provider {
    pub(super) backend: String,
    pub(super) scopes: Vec<String>,
    /// What goes into the authorization request besides OAuth's own parameters.
    pub(super) parameters: BTreeMap<String, String>,
    /// Accounts, links and flows are bound to this. If it changes, people connect again.
    pub(super) fingerprint: String,
    location: Location,
}

enum Location {
    Fixed(Arc<Discovered>),
    Discoverable(Box<Issuer>),
}

impl Provider {
    /// `check_url` says whether a discovery document may name a URL.
    pub fn new(
        settings: ProviderSettings,
        http: Arc<dyn HttpClient>,
        check_url: impl Fn(&str) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        let ProviderSettings { backend, issuer, endpoints, client_id, client_secret, resource, .. } = settings;
        let fingerprint = mcpgate_store::digest(&[
            &backend,
            &settings.backend_address,
            issuer.as_deref().unwrap_or_default(),
            endpoints.as_ref().map_or("", |(_, token)| token.as_str()),
            &client_id,
            resource.as_deref().unwrap_or_default(),
        ]);
        let mut parameters = settings.extra_parameters;
        parameters.extend(resource.clone().map(|resource| ("resource".to_owned(), resource)));
        let http = Arc::new(TokenRequests { http, resource });
        let location = match endpoints {
            Some((authorization, token)) => {
                let endpoints = Endpoints { authorization, token, secret_in_form: false };
                let client = OAuthClient::new(endpoints, &client_id, client_secret.as_deref(), http);
                Location::Fixed(Arc::new(Discovered { name: String::new(), sends_iss: false, client }))
            }
            None => {
                let discovery_urls = settings.discovery_urls;
                let settings = Settings { name: issuer, discovery_urls, client_id, client_secret, ..<_>::default() };
                Location::Discoverable(Box::new(Issuer::new(settings, http, Arc::new(UrlsOnly(check_url)))))
            }
        };
        Self { backend, scopes: settings.scopes, parameters, fingerprint, location }
    }

    /// The server's endpoints. Its name is empty unless they were discovered.
    pub(super) async fn endpoints(&self) -> Result<Arc<Discovered>, Failure> {
        match &self.location {
            Location::Fixed(endpoints) => Ok(endpoints.clone()),
            Location::Discoverable(issuer) => {
                issuer.discovered().await.map_err(|failure| unavailable(failure.cause.unwrap_or_default()))
            }
        }
    }
}

pub fn unavailable(cause: String) -> Failure {
    let message = "The backend's authorization server is out of reach or misconfigured.";
    Failure::unavailable("provider_unavailable", message).cause(cause)
}

/// Adds `resource` to token requests, and corrects the status of an error that comes with 200, as GitHub's do.
struct TokenRequests {
    http: Arc<dyn HttpClient>,
    resource: Option<String>,
}

#[async_trait]
impl HttpClient for TokenRequests {
    async fn send(&self, mut request: Request) -> Result<Response, String> {
        if request.method() != Method::POST {
            return self.http.send(request).await;
        }
        if let Some(resource) = &self.resource {
            let encoded: String = form_urlencoded::byte_serialize(resource.as_bytes()).collect();
            request.body_mut().extend(format!("&resource={encoded}").bytes());
        }
        let mut response = self.http.send(request).await?;
        let answer: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        match answer.get("error").and_then(Value::as_str).filter(|_| response.status() == StatusCode::OK) {
            // GitHub's word for `invalid_client`. It says nothing about the person, so it must not end their account.
            Some(code @ "incorrect_client_credentials") => return Err(format!("it answered {code}")),
            Some(_) if answer.get("access_token").is_none() => *response.status_mut() = StatusCode::BAD_REQUEST,
            _ => {}
        }
        Ok(response)
    }
}

/// Checks the URLs of a discovery document. A backend's authorization server vouches for no one here.
struct UrlsOnly<F>(F);

const NO_LOGIN: &str = "no one logs in through a backend's authorization server";

#[async_trait]
impl<F: Fn(&str) -> Result<(), String> + Send + Sync> Verifier for UrlsOnly<F> {
    async fn verify(&self, _: &str) -> Result<Claims, VerifyError> {
        Err(VerifyError::Invalid(NO_LOGIN))
    }

    fn subject(&self, _: &Claims) -> Result<String, &'static str> {
        Err(NO_LOGIN)
    }

    fn check_url(&self, url: &str) -> Result<(), String> {
        (self.0)(url)
    }
}
