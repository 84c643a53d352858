//! What a leader's reconciler shares with its streams: the latest config, and what gateways have acknowledged.

use std::{
    borrow::Cow,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use k8s_openapi::jiff::Timestamp;
use mcpgate_policy::{
    config::{Config, Secret, StateSealing},
    stream::{self, Features, FromOperator, Requirements, Update},
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::fleet::Fleet;

/// The hub of the present term, while this replica leads.
pub type CurrentTerm = watch::Sender<Option<Arc<Hub>>>;

pub struct Hub {
    /// When the term began. It is part of each version's name, so that names differ between leaders.
    term: i64,
    pub(super) latest: watch::Sender<Option<Arc<Version>>>,
    pub fleet: Mutex<Fleet>,
}

/// One published config.
pub struct Version {
    /// Counts from 1 in each term.
    pub serial: u64,
    name: String,
    config: Config,
    /// The serial of the first version with these session keys.
    keys_since: u64,
    /// The serial of the first version that seals request states as this one does.
    sealing_since: u64,
    pub requirements: Requirements,
    /// The update from the previous version, and the snapshot. Nearly every stream needs one, so each is encoded once.
    step: Bytes,
    snapshot: OnceLock<Bytes>,
}

impl Hub {
    pub fn new() -> Self {
        let term = Timestamp::now().as_millisecond();
        Self { term, latest: watch::Sender::default(), fleet: Mutex::default() }
    }

    pub fn latest(&self) -> Option<Arc<Version>> {
        self.latest.borrow().clone()
    }

    /// The serial of the latest version, or 0.
    pub fn serial(&self) -> u64 {
        self.latest.borrow().as_ref().map_or(0, |version| version.serial)
    }

    /// Sends a config to every gateway, unless it equals the last. Returns what changed.
    pub fn publish(&self, config: Config) -> serde_json::Result<Option<Update>> {
        let previous = self.latest();
        let serial = self.serial() + 1;
        let name = format!("{:x}-{serial}", self.term);
        let update = Update::between(previous.as_ref().map(|version| &version.config), &config, name.clone());
        if update.is_empty() {
            return Ok(None);
        }
        let same_keys = previous.as_ref().filter(|version| version.config.session_keys == config.session_keys);
        let keys_since = same_keys.map_or(serial, |version| version.keys_since);
        let same_sealing = previous.as_ref().filter(|version| version.request_state() == config.request_state);
        let sealing_since = same_sealing.map_or(serial, |version| version.sealing_since);
        let requirements = previous.as_ref().map_or(&Requirements::default(), |it| &it.requirements).after(&update);
        tracing::info!(version = name, routes = config.routes.len(), policies = config.policies.len(), "publishing");
        let version = Version {
            serial,
            name,
            config,
            keys_since,
            sealing_since,
            requirements,
            step: encode(update.clone())?,
            snapshot: OnceLock::new(),
        };
        self.latest.send_replace(Some(Arc::new(version)));
        Ok(Some(update))
    }

    /// Whether there are gateways, and all of them have exactly these session keys.
    pub fn has_delivered(&self, keys: &[Secret]) -> bool {
        let Some(latest) = self.latest() else { return false };
        let slowest = self.fleet.lock().progress().iter().map(|gateway| gateway.acked).min();
        latest.config.session_keys == keys && slowest >= Some(latest.keys_since)
    }

    /// Whether the latest version seals request states in this way, and no gateway has an earlier one that does not.
    pub fn has_delivered_sealing(&self, sealing: StateSealing) -> bool {
        let Some(latest) = self.latest().filter(|latest| latest.request_state() == sealing) else { return false };
        self.fleet.lock().progress().iter().all(|gateway| gateway.acked >= latest.sealing_since)
    }
}

impl Version {
    pub fn request_state(&self) -> StateSealing {
        self.config.request_state
    }

    /// The encoded update from `base` to this version, for a gateway with these features.
    pub(super) fn update_from(&self, base: Option<&Self>, features: Features) -> serde_json::Result<Bytes> {
        let from = base.map(|base| base.requirements.downgrade(&base.config, features));
        let to = self.requirements.downgrade(&self.config, features);
        let fresh = || encode(Update::between(from.as_deref(), &to, self.name.clone()));
        match (base, self.snapshot.get()) {
            _ if from.iter().chain([&to]).any(|config| matches!(config, Cow::Owned(_))) => fresh(),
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
