//! The Secrets that resources name. The operator keeps nothing of any other Secret.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use kube::{Client, ResourceExt};
use mcpgate_policy::Object;
use tokio::time::{Instant, timeout};

use crate::{
    retry::jittered,
    watch::{Document, FORBIDDEN_LIMIT, Key, Kind, Source},
};

const CONCURRENT_FETCHES: usize = 16;
const REQUEST_LIMIT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// A namespace may never grant a Secret, so a forbidden one is asked for less often.
const FORBIDDEN_RETRY_INTERVAL: Duration = Duration::from_secs(30);
const FORBIDDEN: &str = "may not be read by the operator; with rbac.minimal, its namespace must grant that";

#[derive(Default)]
pub struct Secrets(BTreeMap<Key, Entry>);

struct Entry {
    /// `None` if it does not exist, or has never been fetched.
    content: Option<Content>,
    fetch_at: Option<Instant>,
    /// Whether the API server has ever given it, readable or not, or said that it is missing or forbidden.
    answered: bool,
    /// Since when every fetch has been forbidden.
    forbidden_since: Option<Instant>,
}

struct Content {
    object: Object,
    /// Absent if the Secret is forbidden, and `object` only says so.
    resource_version: Option<String>,
}

impl Entry {
    fn is_due(&self) -> bool {
        self.fetch_at.is_some_and(|at| at <= Instant::now())
    }

    /// Differs between any two contents that compile differently.
    fn fingerprint(&self) -> Option<Option<String>> {
        self.content.as_ref().map(|content| content.resource_version.clone())
    }

    fn has_value(&self) -> bool {
        self.content.as_ref().is_some_and(|content| content.resource_version.is_some())
    }
}

impl Secrets {
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.0.keys()
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.0.values().filter_map(|entry| Some(&entry.content.as_ref()?.object))
    }

    /// How many Secrets' values are held.
    pub fn held(&self) -> usize {
        self.0.values().filter(|entry| entry.has_value()).count()
    }

    pub fn is_due(&self) -> bool {
        self.0.values().any(Entry::is_due)
    }

    /// Notes a Secret's new resource version, or that it is gone. Says whether that matters.
    pub fn changed(&mut self, key: &Key, version: Option<String>) -> bool {
        let Some(entry) = self.0.get_mut(key) else { return false };
        if entry.fingerprint() == version.clone().map(Some) {
            return false;
        }
        entry.content.take_if(|_| version.is_none());
        entry.fetch_at = Some(Instant::now());
        true
    }

    /// Fetches a source's Secrets again, because no watch tells of their changes.
    pub fn poll(&mut self, source: &Source) {
        for (_, entry) in self.0.iter_mut().filter(|(key, entry)| source.covers(key) && entry.fetch_at.is_none()) {
            entry.fetch_at = Some(Instant::now());
        }
    }

    /// False while the API server has not answered about some Secret.
    pub fn is_complete(&self) -> bool {
        self.0.values().all(|entry| entry.answered)
    }

    /// Fetches the named Secrets that are due, and says whether any has changed. Until a fetch succeeds, a Secret keeps
    /// its last value or counts as missing.
    pub async fn fetch(&mut self, client: &Client, named: BTreeSet<Key>) -> bool {
        self.0.retain(|key, _| named.contains(key));
        for key in named {
            self.0.entry(key).or_insert_with(|| Entry {
                content: None,
                fetch_at: Some(Instant::now()),
                answered: false,
                forbidden_since: None,
            });
        }
        let due: Vec<_> = self
            .0
            .iter_mut()
            .filter(|(_, entry)| entry.is_due())
            .map(|(key, entry)| async move {
                let before = entry.fingerprint();
                refresh(client, key, entry).await;
                entry.fingerprint() != before
            })
            .collect();
        stream::iter(due).buffer_unordered(CONCURRENT_FETCHES).collect::<Vec<_>>().await.contains(&true)
    }
}

async fn refresh(client: &Client, key: &Key, entry: &mut Entry) {
    let secrets = Kind::Secret.api::<Document>(client, Some(&key.namespace));
    let error = match timeout(REQUEST_LIMIT, secrets.get_opt(&key.name)).await {
        Ok(Ok(found)) => {
            let content = found.and_then(|secret| {
                let object = Object::parse(secret.to_value(&Kind::Secret.resource()))?;
                Some(Content { object, resource_version: Some(secret.resource_version()?) })
            });
            *entry = Entry { content, fetch_at: None, answered: true, forbidden_since: None };
            return;
        }
        Ok(Err(error)) if crate::api::status_code(&error) == Some(403) => return forbid(key, entry),
        Ok(Err(error)) => {
            // A tenant can store a Secret that cannot be parsed. That must not hold up other namespaces.
            entry.answered |= matches!(error, kube::Error::FromUtf8(_) | kube::Error::SerdeError(_));
            error.to_string()
        }
        Err(elapsed) => elapsed.to_string(),
    };
    tracing::warn!(namespace = key.namespace, name = key.name, error, "cannot fetch a Secret");
    entry.fetch_at = Some(Instant::now() + jittered(RETRY_INTERVAL));
}

/// Drops the value of a forbidden Secret, unless the refusal could be that of an API server that is starting.
fn forbid(key: &Key, entry: &mut Entry) {
    let now = Instant::now();
    if entry.forbidden_since.is_none() {
        tracing::warn!(namespace = key.namespace, name = key.name, "cannot fetch a Secret: it is forbidden");
    }
    let is_lasting = now - *entry.forbidden_since.get_or_insert(now) > FORBIDDEN_LIMIT;
    if is_lasting || !entry.has_value() {
        let object = Object::unreadable("Secret", &key.namespace, &key.name, FORBIDDEN);
        entry.content = Some(Content { object, resource_version: None });
    }
    entry.answered = true;
    entry.fetch_at = Some(now + jittered(if is_lasting { FORBIDDEN_RETRY_INTERVAL } else { RETRY_INTERVAL }));
}
