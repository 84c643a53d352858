//! The messages of the config stream, which both ends share. Each is one line of JSON, inside TLS.
//!
//! A gateway opens with a [`Greeting`]. From then on the operator sends one [`FromOperator`] and waits for its
//! [`FromGateway`]. The first update is a snapshot, and each later one holds what differs from the last one that the
//! gateway acknowledged. A gateway that lacks some [`Features`] is sent the config as [`Requirements::downgrade`]
//! leaves it.

mod downgrade;
mod features;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

pub use downgrade::Requirements;
pub use features::{FEATURES, Feature, Features};

use crate::config::{Config, Issuer, Policy, Route, Secret, StateSealing};

/// Raised for a change that older gateways cannot read. The operator must go on speaking the older versions.
pub const PROTOCOL: u32 = 1;
/// The name in the operator's certificate, whatever address it is dialled at. Its authority signs nothing else.
pub const SERVER_NAME: &str = "mcpgate-operator";
/// The audience of a gateway's token, which the API server itself does not accept.
pub const AUDIENCE: &str = "mcpgate.dev/config-stream";
/// How long the operator lets a stream be quiet before it sends a ping.
pub const PING_INTERVAL: Duration = Duration::from_secs(3);
/// How long either end waits for a sign of life.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(10);

/// A gateway's first message. An operator ignores the fields that it does not know.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Greeting {
    #[serde(flatten)]
    pub hello: Hello,
    /// Gateways of release 4e69418 announce none.
    #[serde(default)]
    pub features: Features,
    /// How the gateway's present config seals request states, if it has a config.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_state: Option<StateSealing>,
}

/// The part of a [`Greeting`] that gateways of every release send.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Hello {
    /// The newest version that the gateway speaks.
    pub protocol: u32,
    pub token: Secret,
    /// What statuses call the gateway, unless its token names a pod.
    pub name: String,
    /// Whether the gateway already enforces a config from an earlier stream.
    pub serving: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FromOperator {
    /// This replica does not lead, or has not listed everything yet. It closes the stream.
    Standby,
    /// The operator closes the stream, for this reason.
    Refused(String),
    Ping,
    Update(Update),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum FromGateway {
    Pong,
    Ack,
    /// The gateway keeps the config that it had, for this reason.
    Reject(String),
}

/// A message as it is sent.
pub fn encode(message: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

type Entries<T> = BTreeMap<String, Arc<T>>;
/// `None` removes an entry.
type Changes<T> = BTreeMap<String, Option<Arc<T>>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Update {
    pub version: String,
    /// Whether the changes start from an empty config.
    snapshot: bool,
    pub issuers: Changes<Issuer>,
    pub routes: Changes<Route>,
    pub policies: Changes<Policy>,
    session_keys: Option<Vec<Secret>>,
    /// Present when it changes. A snapshot starts from `Off`, so an operator that never sends it leaves sealing off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    request_state: Option<StateSealing>,
}

impl Update {
    /// What turns `base` into `next`. Without a base, a snapshot.
    pub fn between(base: Option<&Config>, next: &Config, version: String) -> Self {
        let empty = Config::default();
        let from = base.unwrap_or(&empty);
        let old_sealing = base.map_or(StateSealing::Off, |base| base.request_state);
        Self {
            version,
            snapshot: base.is_none(),
            issuers: changes(&from.issuers, &next.issuers),
            routes: changes(&from.routes, &next.routes),
            policies: changes(&from.policies, &next.policies),
            session_keys: (from.session_keys != next.session_keys).then(|| next.session_keys.clone()),
            request_state: Some(next.request_state).filter(|new| *new != old_sealing),
        }
    }

    pub fn is_empty(&self) -> bool {
        let Self { version: _, snapshot, issuers, routes, policies, session_keys, request_state } = self;
        let has_entries = !issuers.is_empty() || !routes.is_empty() || !policies.is_empty();
        !snapshot && !has_entries && session_keys.is_none() && request_state.is_none()
    }

    /// The config after this update. An entry that equals the one in `base` keeps its address, even in a snapshot, so
    /// that a gateway can keep what it built from it.
    pub fn apply(&self, base: &Config) -> Config {
        let kept_keys = if self.snapshot { &[] } else { base.session_keys.as_slice() };
        let kept_sealing = if self.snapshot { StateSealing::Off } else { base.request_state };
        Config {
            issuers: self.patch(&base.issuers, &self.issuers),
            routes: self.patch(&base.routes, &self.routes),
            policies: self.patch(&base.policies, &self.policies),
            session_keys: self.session_keys.as_deref().unwrap_or(kept_keys).to_vec(),
            request_state: self.request_state.unwrap_or(kept_sealing),
        }
    }

    fn patch<T: PartialEq>(&self, base: &Entries<T>, changes: &Changes<T>) -> Entries<T> {
        let mut entries = if self.snapshot { Entries::new() } else { base.clone() };
        for (key, change) in changes {
            match change {
                Some(new) => {
                    entries.insert(key.clone(), base.get(key).filter(|old| *old == new).unwrap_or(new).clone())
                }
                None => entries.remove(key),
            };
        }
        entries
    }
}

fn changes<T: PartialEq>(base: &Entries<T>, next: &Entries<T>) -> Changes<T> {
    let mut changes = Changes::new();
    let mut base = base.iter().peekable();
    for (key, new) in next {
        while let Some((gone, _)) = base.next_if(|(old_key, _)| *old_key < key) {
            changes.insert(gone.clone(), None);
        }
        if !base.next_if(|(old_key, _)| *old_key == key).is_some_and(|(_, old)| Arc::ptr_eq(old, new) || old == new) {
            changes.insert(key.clone(), Some(new.clone()));
        }
    }
    changes.extend(base.map(|(gone, _)| (gone.clone(), None)));
    changes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Auth, Denial, Protocol};

    fn config(routes: impl IntoIterator<Item = (u8, u8)>, keys: &[&str]) -> Config {
        let route = |(name, path): (u8, u8)| {
            let route = Route {
                namespace: "a".into(),
                name: name.to_string(),
                path: format!("/{path}"),
                hostnames: vec![],
                public_url: None,
                protocol: Protocol::Mcp,
                unavailable: None,
                auth: Auth::Unauthenticated,
                allowed_origins: vec![],
                scopes_supported: vec![],
                denial: Denial { http_status: 200, explain: false },
                extra_methods: vec![],
                backends: vec![],
                policies: vec![],
            };
            (format!("a/{name}"), Arc::new(route))
        };
        let session_keys = keys.iter().copied().map(Secret::new).collect();
        Config { routes: routes.into_iter().map(route).collect(), session_keys, ..Config::default() }
    }

    fn sent(base: Option<&Config>, next: &Config) -> Update {
        serde_json::from_slice(&encode(&Update::between(base, next, "v".into())).unwrap()).unwrap()
    }

    #[test]
    fn any_update_leads_to_the_next_config() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut any = || {
            let routes: Vec<_> = (0..random.usize(..8)).map(|_| (random.u8(..8), random.u8(..2))).collect();
            let request_state = [StateSealing::Off, StateSealing::Optional, StateSealing::Required][random.usize(..3)];
            Config { request_state, ..config(routes, &["k1", "k2"][..random.usize(..3)]) }
        };
        for _ in 0..500 {
            let (base, next) = (any(), any());
            assert_eq!(sent(Some(&base), &next).apply(&base), next);
            assert_eq!(sent(None, &next).apply(&base), next);
            assert_eq!(sent(Some(&base), &next).is_empty(), base == next);
        }
    }

    #[test]
    fn an_update_holds_only_what_changed() {
        let update = sent(Some(&config([(1, 0), (2, 0), (3, 0)], &["k"])), &config([(1, 0), (2, 1)], &["k"]));
        let routes: Vec<_> = update.routes.iter().map(|(key, route)| (key.as_str(), route.is_some())).collect();
        assert_eq!(routes, [("a/2", true), ("a/3", false)]);
        assert_eq!(update.session_keys, None);
    }

    #[test]
    fn a_snapshot_keeps_the_entries_that_it_does_not_change() {
        let base = config([(1, 0)], &[]);
        assert!(Arc::ptr_eq(&sent(None, &base).apply(&base).routes["a/1"], &base.routes["a/1"]));
    }

    #[test]
    fn version_1_reads_as_it_was_written() {
        let line = r#"{"update":{"version":"v","snapshot":false,"issuers":{},"routes":{"a/1":null},"policies":{},"sessionKeys":["k"]}}"#;
        let FromOperator::Update(update) = serde_json::from_str(line).unwrap() else { panic!("not an update") };
        assert_eq!(update.apply(&config([(1, 0)], &[])), config([], &["k"]));
        assert_eq!(encode(&FromOperator::Ping).unwrap(), b"\"ping\"\n");
        assert_eq!(encode(&FromGateway::Reject("why".into())).unwrap(), b"{\"reject\":\"why\"}\n");
    }
}
