//! Client id metadata documents: a client's id is an https URL, and the document there describes the client.

use std::sync::{Arc, Mutex, PoisonError};

use http::{HeaderMap, StatusCode, header};
use quick_cache::sync::Cache;
use serde::Deserialize;
use url::{Host, Url};

use super::{Client, display_name};
use crate::{HttpClient, failure::Failure, is_public};

const MAX_URL_BYTES: usize = 512;
const MAX_DOCUMENT_BYTES: usize = 16 << 10;
const CACHED_DOCUMENTS: usize = 256;
const DEFAULT_CACHE_SECONDS: u64 = 300;
const MAX_CACHE_SECONDS: u64 = 3600;
/// Anyone can make the gateway fetch a document. This bounds the load that it puts on others.
const FETCHES_AT_ONCE: usize = 32;
const FETCHES_PER_HOST: usize = 4;
/// How long a stale document still serves when it cannot be fetched for lack of a turn.
const MAX_STALE_SECONDS: u64 = 24 * 3600;

pub struct Documents {
    http: Arc<dyn HttpClient>,
    /// Each client, with the Unix time at which its document is stale.
    cache: Cache<String, (Arc<Client>, u64)>,
    /// The host of each fetch that is under way.
    fetches: Mutex<Vec<String>>,
}

/// One fetch's place in [`Documents::fetches`].
struct Turn<'a> {
    fetches: &'a Mutex<Vec<String>>,
    host: &'a str,
}

impl<'a> Turn<'a> {
    fn take(fetches: &'a Mutex<Vec<String>>, host: &'a str) -> Option<Self> {
        let mut hosts = fetches.lock().unwrap_or_else(PoisonError::into_inner);
        if hosts.len() >= FETCHES_AT_ONCE || hosts.iter().filter(|it| *it == host).count() >= FETCHES_PER_HOST {
            return None;
        }
        hosts.push(host.into());
        Some(Self { fetches, host })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut hosts = self.fetches.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(index) = hosts.iter().position(|it| it == self.host) {
            hosts.swap_remove(index);
        }
    }
}

#[derive(Deserialize)]
struct Document {
    client_id: String,
    client_name: String,
    redirect_uris: Vec<String>,
    client_secret: Option<serde::de::IgnoredAny>,
    token_endpoint_auth_method: Option<String>,
    #[serde(default)]
    token_endpoint_auth_methods_supported: Vec<String>,
}

impl Documents {
    /// `http` must dial only addresses for which [`is_public`] holds.
    pub fn new(http: Arc<dyn HttpClient>) -> Self {
        Self { http, cache: Cache::new(CACHED_DOCUMENTS), fetches: Mutex::default() }
    }

    pub async fn get(&self, id: &str, now: u64) -> Result<Arc<Client>, Failure> {
        if let Some((client, _)) = self.cache.get(id).filter(|(_, stale)| now < *stale) {
            return Ok(client);
        }
        let host = public_host(id)
            .ok_or_else(|| invalid("The client_id must be a public https URL in its normal form, with a path."))?;
        let Some(_turn) = Turn::take(&self.fetches, &host) else {
            let kept = self.cache.get(id).filter(|(_, stale)| now < stale.saturating_add(MAX_STALE_SECONDS));
            let busy = || Failure::unavailable("rate_limited", "Too many applications are being looked up.");
            return kept.map(|(client, _)| client).ok_or_else(busy);
        };
        let response = self.fetch(id).await;
        // A document that has been withdrawn must not serve as a stale one.
        self.cache.remove(id);
        // One message for every cause, so that it tells a stranger nothing about names on the gateway's network.
        let response = response.map_err(|it| invalid("The application's metadata cannot be fetched.").cause(it))?;
        let client = Arc::new(read(response.body(), id, host.clone())?);
        let seconds = cache_seconds(response.headers());
        if seconds > 0 {
            self.cache.insert(id.into(), (client.clone(), now.saturating_add(seconds)));
        }
        Ok(client)
    }

    async fn fetch(&self, url: &str) -> Result<crate::Response, String> {
        let request = http::Request::get(url).header(header::ACCEPT, "application/json").body(Vec::new());
        let response = self.http.send(request.map_err(|_| "the URL is not valid")?).await?;
        match response.status() {
            StatusCode::OK if response.body().len() <= MAX_DOCUMENT_BYTES => Ok(response),
            StatusCode::OK => Err(format!("it is over the limit of {MAX_DOCUMENT_BYTES} bytes")),
            status => Err(format!("it answered HTTP {status}")),
        }
    }
}

/// The host of an acceptable client id. Only the normal form is taken, so that every parser reads the URL alike.
fn public_host(id: &str) -> Option<String> {
    let url = Url::parse(id).ok().filter(|url| url.as_str() == id && id.len() <= MAX_URL_BYTES)?;
    let may_be_public = match url.host()? {
        Host::Domain(_) => true,
        Host::Ipv4(address) => is_public(address.into()),
        Host::Ipv6(address) => is_public(address.into()),
    };
    let is_plain = url.username().is_empty() && url.password().is_none() && url.fragment().is_none();
    url.host_str().filter(|_| may_be_public && is_plain && url.scheme() == "https" && url.path() != "/").map(Into::into)
}

fn read(body: &[u8], id: &str, host: String) -> Result<Client, Failure> {
    let document: Document = serde_json::from_slice(body).map_err(|_| {
        invalid("The application's metadata must be JSON with client_id, client_name and redirect_uris.")
    })?;
    if document.client_id != id {
        return Err(invalid("The client_id in the application's metadata is not the document's own URL."));
    }
    // A client that counts on being authenticated must not be usable by others who only know its id.
    let can_be_public = document.token_endpoint_auth_method.is_none_or(|method| method == "none")
        || document.token_endpoint_auth_methods_supported.iter().any(|method| method == "none");
    if !can_be_public || document.client_secret.is_some() {
        return Err(invalid("The application must be a public client, whose token_endpoint_auth_method is none."));
    }
    let name = display_name(Some(&document.client_name));
    Ok(Client { name, redirect_uris: document.redirect_uris, publisher: Some(host) })
}

fn cache_seconds(headers: &HeaderMap) -> u64 {
    let lines = headers.get_all(header::CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let limits = lines.flat_map(|line| line.split(',')).filter_map(|directive| {
        match directive.trim().to_ascii_lowercase().as_str() {
            "no-store" | "no-cache" => Some(0),
            directive => directive.strip_prefix("max-age=")?.parse().ok(),
        }
    });
    limits.min().unwrap_or(DEFAULT_CACHE_SECONDS).min(MAX_CACHE_SECONDS)
}

fn invalid(message: &str) -> Failure {
    Failure::new("invalid_client", message)
}
