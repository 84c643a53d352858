//! Where one term's reconciler and its streams meet: versions go out, and acknowledgements come back.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use k8s_openapi::jiff::Timestamp;
use mcpgate_policy::{
    config::{Config, Secret},
    stream::{self, FromOperator, Update},
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::fleet::Fleet;

pub struct Hub {
    /// When the term began. It keeps the names of versions apart across leaders.
    term: i64,
    pub(super) latest: watch::Sender<Option<Arc<Version>>>,
    pub fleet: Mutex<Fleet>,
}

pub struct Version {
    /// Counts from 1 in each term.
    pub serial: u64,
    name: String,
    config: Config,
    /// The serial of the first version with these session keys.
    keys_since: u64,
    /// The two messages that nearly every stream needs, each encoded once.
    step: Bytes,
    snapshot: OnceLock<Bytes>,
}

impl Hub {
    pub fn new() -> Self {
        let term = Timestamp::now().as_millisecond();
        Self { term, latest: watch::Sender::default(), fleet: Mutex::default() }
    }

    /// The serial of the latest version, or 0.
    pub fn serial(&self) -> u64 {
        self.latest.borrow().as_ref().map_or(0, |version| version.serial)
    }

    /// Sends a config to every gateway, unless it equals the last. Returns what changed.
    pub fn publish(&self, config: Config) -> serde_json::Result<Option<Update>> {
        let previous = self.latest.borrow().clone();
        let serial = self.serial() + 1;
        let name = format!("{:x}-{serial}", self.term);
        let update = Update::between(previous.as_ref().map(|version| &version.config), &config, name.clone());
        if update.is_empty() {
            return Ok(None);
        }
        let same_keys = previous.filter(|version| version.config.session_keys == config.session_keys);
        let keys_since = same_keys.map_or(serial, |version| version.keys_since);
        tracing::info!(version = name, routes = config.routes.len(), policies = config.policies.len(), "publishing");
        let version =
            Version { serial, name, config, keys_since, step: encode(update.clone())?, snapshot: OnceLock::new() };
        self.latest.send_replace(Some(Arc::new(version)));
        Ok(Some(update))
    }

    /// Whether there are gateways, and all of them have exactly these session keys.
    pub fn has_delivered(&self, keys: &[Secret]) -> bool {
        let Some(latest) = self.latest.borrow().clone() else { return false };
        let slowest = self.fleet.lock().progress().iter().map(|gateway| gateway.acked).min();
        latest.config.session_keys == keys && slowest >= Some(latest.keys_since)
    }
}

impl Version {
    /// The message that brings a gateway here from the version that it has.
    pub(super) fn update_from(&self, base: Option<&Self>) -> serde_json::Result<Bytes> {
        let fresh = || encode(Update::between(base.map(|base| &base.config), &self.config, self.name.clone()));
        match (base, self.snapshot.get()) {
            _ if base.map_or(0, |base| base.serial) + 1 == self.serial => Ok(self.step.clone()),
            (Some(_), _) => fresh(),
            (None, Some(snapshot)) => Ok(snapshot.clone()),
            (None, None) => fresh().map(|snapshot| self.snapshot.get_or_init(|| snapshot).clone()),
        }
    }
}

fn encode(update: Update) -> serde_json::Result<Bytes> {
    stream::encode(&FromOperator::Update(update)).map(Bytes::from)
}
