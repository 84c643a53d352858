//! An issuer's keys over time: discovery, refresh, rotation and outages.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use mcpgate_policy::config::{self, Keys};
use parking_lot::Mutex;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::time::Instant;

use super::jwks::{Document, Key};
use crate::{base::clip, net::client::Fetch, telemetry::metrics::KeyFetches};

/// How long keys serve beyond `jwksCacheSeconds` while they cannot be fetched again.
const GRACE: Duration = Duration::from_secs(3600);
/// The pause after a failed fetch.
const RETRY: Duration = Duration::from_secs(1);
/// The pause after a fetch for an unknown key id that did not find the key.
const COOL_DOWN: Duration = Duration::from_secs(10);
/// How long a request waits for fresh keys when there are older ones.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct KeySet {
    pub issuer: String,
    pub keys: Vec<Arc<Key>>,
    /// Absent for keys that are part of the configuration.
    expires: Option<Instant>,
}

impl KeySet {
    fn is_fresh(&self) -> bool {
        self.expires.is_none_or(|expires| Instant::now() < expires)
    }
}

/// The keys cannot be had. The cause is in the log.
#[derive(Debug)]
pub struct Unavailable;

pub struct KeyStore {
    name: String,
    config: Arc<config::Issuer>,
    current: ArcSwapOption<KeySet>,
    /// Held during a fetch, so that there is one at a time.
    fetching: tokio::sync::Mutex<()>,
    history: Mutex<History>,
    fetches: KeyFetches,
}

#[derive(Clone, Copy, Default)]
struct History {
    /// When the last fetch failed, unless one has worked since.
    failed: Option<Instant>,
    cooling_since: Option<Instant>,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
}

impl KeyStore {
    pub fn new(name: &str, config: Arc<config::Issuer>, fetches: KeyFetches) -> Arc<Self> {
        let inline = match (&config.keys, &config.issuer) {
            (Keys::Inline(text), Some(issuer)) => serde_json::from_str(text.expose()).ok().map(|keys: Document| {
                let keys = keys.signing_keys().map(Arc::new).collect();
                Arc::new(KeySet { issuer: issuer.clone(), keys, expires: None })
            }),
            _ => None,
        };
        let current = ArcSwapOption::new(inline.filter(|set| !set.keys.is_empty()));
        Arc::new(Self {
            name: name.into(),
            config,
            current,
            fetching: <_>::default(),
            history: <_>::default(),
            fetches,
        })
    }

    pub fn is_fresh(&self) -> bool {
        self.current.load().as_ref().is_some_and(|set| set.is_fresh())
    }

    /// The issuer's name, if it is known without a fetch.
    pub fn issuer(&self) -> Option<String> {
        self.config.issuer.clone().or_else(|| Some(self.current.load().as_ref()?.issuer.clone()))
    }

    pub async fn get(self: &Arc<Self>) -> Result<Arc<KeySet>, Unavailable> {
        if let Some(fresh) = self.current.load_full().filter(|set| set.is_fresh()) {
            return Ok(fresh);
        }
        let failed = self.history.lock().failed;
        let older = self.usable().is_ok();
        // During an outage, requests that have keys do not queue up behind the attempts.
        let busy = older && failed.is_some() && self.fetching.try_lock().is_err();
        if !busy && failed.is_none_or(|failed| failed.elapsed() >= RETRY) {
            let (store, asked) = (self.clone(), Instant::now());
            // A task of its own: a client that hangs up must not cancel a fetch that others wait for.
            let refresh = tokio::spawn(async move {
                let _only = store.fetching.lock().await;
                let failed = store.history.lock().failed;
                if !store.is_fresh() && failed.is_none_or(|failed| failed < asked) {
                    store.refresh().await;
                }
            });
            if older {
                tokio::time::timeout(PATIENCE, refresh).await.ok();
            } else {
                refresh.await.ok();
            }
        }
        self.usable()
    }

    /// Fetches again for a token whose key is not in the set. `known` says whether a set has that key.
    pub async fn get_again(
        self: &Arc<Self>,
        known: impl Fn(&KeySet) -> bool + Send + Sync + 'static,
    ) -> Result<Arc<KeySet>, Unavailable> {
        if matches!(self.config.keys, Keys::Inline(_)) {
            return self.usable();
        }
        let store = self.clone();
        let lookup = tokio::spawn(async move {
            let _only = store.fetching.lock().await;
            let found = || store.usable().ok().filter(|set| known(set));
            if let Some(set) = found() {
                return Ok(set);
            }
            let History { failed, cooling_since } = *store.history.lock();
            let pause = if failed.is_some() { 3 * RETRY } else { COOL_DOWN };
            if cooling_since.is_none_or(|since| since.elapsed() >= pause) {
                store.refresh().await;
                if let Some(set) = found() {
                    return Ok(set);
                }
                store.history.lock().cooling_since = Some(Instant::now());
            }
            // While the issuer cannot be reached, an unknown key may be a new one, so the answer is 503 and not 401.
            if store.history.lock().failed.is_some() { Err(Unavailable) } else { store.usable() }
        });
        lookup.await.map_err(|_| Unavailable)?
    }

    fn usable(&self) -> Result<Arc<KeySet>, Unavailable> {
        let within_grace = |set: &Arc<KeySet>| set.expires.is_none_or(|expires| expires.elapsed() < GRACE);
        self.current.load_full().filter(within_grace).ok_or(Unavailable)
    }

    async fn refresh(&self) {
        let fetched = self.fetch().await;
        self.fetches.count(fetched.is_ok());
        match fetched {
            Ok((issuer, document)) => {
                self.replace(issuer, document);
                self.history.lock().failed = None;
            }
            Err(error) => {
                tracing::warn!(auth = self.name, error, "cannot get the issuer's keys");
                self.history.lock().failed = Some(Instant::now());
            }
        }
    }

    /// Installs a fetched key set. Keys that are still in it are reused, so the tokens that they verified stay cached.
    fn replace(&self, issuer: String, document: Document) {
        let old = self.current.load_full();
        let kept = old.iter().filter(|old| old.issuer == issuer).flat_map(|old| &old.keys).collect::<Vec<_>>();
        let keep = |key| kept.iter().find(|old| ****old == key).map_or_else(|| Arc::new(key), |old| Arc::clone(old));
        let keys: Vec<_> = document.signing_keys().map(keep).collect();
        if keys.is_empty() {
            tracing::warn!(auth = self.name, "the issuer publishes no usable signing key");
        }
        let gone = old.iter().flat_map(|old| &old.keys).filter(|old| !keys.iter().any(|key| Arc::ptr_eq(key, old)));
        gone.for_each(|key| key.withdraw());
        let lifetime = Duration::from_secs(self.config.jwks_cache_seconds.clamp(1, u32::MAX.into()));
        self.current.store(Some(Arc::new(KeySet { issuer, keys, expires: Some(Instant::now() + lifetime) })));
    }

    async fn fetch(&self) -> Result<(String, Document), String> {
        let (issuer, url) = match (&self.config.keys, &self.config.issuer) {
            (Keys::Discovery(urls), _) => self.discover(urls).await?,
            (Keys::Url(url), Some(issuer)) => (issuer.clone(), url.clone()),
            (Keys::Inline(_), Some(_)) => return Err("the JWKS holds no usable signing key".into()),
            (_, None) => return Err("the issuer is not named".into()),
        };
        Ok((issuer, self.document(&url).await.map_err(|error| format!("JWKS: {error}"))?))
    }

    async fn discover(&self, urls: &[String]) -> Result<(String, String), String> {
        let mut errors = Vec::new();
        for url in urls {
            let found: Discovery = match self.document(url).await {
                Ok(found) => found,
                Err(error) => {
                    errors.push(error);
                    continue;
                }
            };
            // RFC 8414, 3.3.
            if let Some(expected) = self.config.issuer.as_ref().filter(|expected| **expected != found.issuer) {
                return Err(format!("discovery names the issuer {:?}, not {expected:?}", clip(&found.issuer)));
            }
            self.config.reach.check(&found.jwks_uri).map_err(|error| format!("discovery's jwks_uri: {error}"))?;
            return Ok((found.issuer, found.jwks_uri));
        }
        Err(format!("discovery: {}", errors.join("; then: ")))
    }

    async fn document<T: DeserializeOwned>(&self, url: &str) -> Result<T, String> {
        let fetch = Fetch::get(url, &self.config.tls);
        match &self.config.bearer {
            Some(bearer) => fetch.authorization(&format!("Bearer {}", bearer.expose())),
            None => fetch,
        }
        .json()
        .await
    }
}
