//! The Secrets that resources name. Of all others, the operator keeps nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use kube::{Client, ResourceExt};
use mcpgate_policy::Object;
use tokio::time::{Instant, timeout};

use crate::watch::{Document, Key, Kind};

const CONCURRENT_FETCHES: usize = 16;
const REQUEST_LIMIT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Secrets(BTreeMap<Key, Entry>);

struct Entry {
    /// Nothing if it does not exist, or has never been fetched.
    content: Option<Content>,
    fetch_at: Option<Instant>,
    /// Whether the API server has ever given it, readable or not, or said that it is missing or forbidden.
    answered: bool,
}

struct Content {
    object: Object,
    resource_version: String,
}

impl Entry {
    fn is_due(&self) -> bool {
        self.fetch_at.is_some_and(|at| at <= Instant::now())
    }
}

impl Secrets {
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.0.keys()
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.0.values().filter_map(|entry| Some(&entry.content.as_ref()?.object))
    }

    pub fn is_due(&self) -> bool {
        self.0.values().any(Entry::is_due)
    }

    /// Notes a Secret's new resource version, or that it is gone. Says whether that matters.
    pub fn changed(&mut self, key: &Key, version: Option<String>) -> bool {
        let Some(entry) = self.0.get_mut(key) else { return false };
        if entry.content.as_ref().map(|content| &content.resource_version) == version.as_ref() {
            return false;
        }
        entry.content.take_if(|_| version.is_none());
        entry.fetch_at = Some(Instant::now());
        true
    }

    /// False if there is no answer yet about some Secret. Until a fetch succeeds, a Secret keeps its last value
    /// or counts as missing.
    pub async fn fetch(&mut self, client: &Client, named: BTreeSet<Key>) -> bool {
        self.0.retain(|key, _| named.contains(key));
        for key in named {
            self.0.entry(key).or_insert_with(|| Entry {
                content: None,
                fetch_at: Some(Instant::now()),
                answered: false,
            });
        }
        let due: Vec<_> = self
            .0
            .iter_mut()
            .filter(|(_, entry)| entry.is_due())
            .map(|(key, entry)| refresh(client, key, entry))
            .collect();
        stream::iter(due).buffer_unordered(CONCURRENT_FETCHES).collect::<()>().await;
        self.0.values().all(|entry| entry.answered)
    }
}

async fn refresh(client: &Client, key: &Key, entry: &mut Entry) {
    let secrets = Kind::Secret.api::<Document>(client, Some(&key.namespace));
    let error = match timeout(REQUEST_LIMIT, secrets.get_opt(&key.name)).await {
        Ok(Ok(found)) => {
            let content = found.and_then(|secret| {
                let object = Object::parse(secret.to_value(&Kind::Secret.resource()))?;
                Some(Content { object, resource_version: secret.resource_version()? })
            });
            *entry = Entry { content, fetch_at: None, answered: true };
            return;
        }
        Ok(Err(error)) => {
            // A tenant can cause these in its own namespace, so nothing else may wait for it.
            entry.answered |= crate::api::status_code(&error) == Some(403)
                || matches!(error, kube::Error::FromUtf8(_) | kube::Error::SerdeError(_));
            error.to_string()
        }
        Err(elapsed) => elapsed.to_string(),
    };
    tracing::warn!(namespace = key.namespace, name = key.name, error, "cannot fetch a Secret");
    entry.fetch_at = Some(Instant::now() + RETRY_INTERVAL);
}
