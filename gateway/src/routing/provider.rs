//! A backend's `credentials.oauth`, in the form that the login crate takes.

use std::sync::Arc;

use async_trait::async_trait;
use mcpgate_login::{HttpClient, Provider, ProviderSettings, Request, Response};
use mcpgate_policy::config::{self, Tls};
use url::Url;

use crate::net::client::Fetch;

pub fn new(backend: &config::Backend) -> Result<Option<Arc<Provider>>, &'static str> {
    let Some(oauth) = backend.oauth() else { return Ok(None) };
    let url = |text: &Option<String>| text.as_deref().map(Url::parse).transpose().map_err(|_| "a URL is not valid");
    let host = backend.headers.set.get("host").map_or("", String::as_str);
    let settings = ProviderSettings {
        backend: backend.name.clone(),
        backend_address: format!("{} {host}", backend.url),
        issuer: oauth.issuer.clone(),
        discovery_urls: oauth.discovery.clone(),
        endpoints: url(&oauth.authorization_url)?.zip(url(&oauth.token_url)?),
        client_id: oauth.client_id.clone(),
        client_secret: oauth.client_secret.as_ref().map(|secret| secret.expose().into()),
        scopes: oauth.scopes.clone(),
        resource: oauth.resource.clone(),
        extra_parameters: oauth.extra_parameters.clone(),
    };
    let reach = oauth.reach.clone();
    Ok(Some(Arc::new(Provider::new(settings, Arc::new(Client(oauth.tls.clone())), move |url| reach.check(url)))))
}

struct Client(Tls);

#[async_trait]
impl HttpClient for Client {
    async fn send(&self, request: Request) -> Result<Response, String> {
        let (head, body) = request.into_parts();
        let url = head.uri.to_string();
        let mut fetch = Fetch { method: head.method, body: body.into(), ..Fetch::get(&url, &self.0) };
        fetch.headers.extend(head.headers);
        Ok(fetch.send().await?.map(Vec::from))
    }
}
