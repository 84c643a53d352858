//! The keys that seal session ids, kept in a Secret.
//!
//! A rotation has two steps, so that every gateway can open every session id. Gateways first get the new key for
//! opening only, and seal with it once all of them have it. The replaced key still opens ids for 30 days.
//!
//! The Secret also records how request states are sealed, for the next leader.

use std::{convert::Infallible, sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use k8s_openapi::api::core::v1 as core;
use kube::{Api, ResourceExt};
use mcpgate_policy::config::{Secret, StateSealing};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    context::Context,
    persist::{self, DAY, Error},
    retry::jittered,
    stream::Hub,
};

const NAME: &str = "mcpgate-session-keys";
/// Each new value of this annotation on the Secret asks for one rotation.
const ROTATE: &str = "mcpgate.dev/rotate";
const RETIRED_LIFETIME: u64 = 30 * DAY;
const MAX_RETIRED: usize = 14;
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
const REQUEST_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyRing {
    sealing: Key,
    next: Option<Key>,
    /// Newest first.
    retired: Vec<Key>,
    /// The last value of the annotation that was acted on.
    request: Option<String>,
    /// Absent in a Secret that release 4e69418 wrote, whose gateways hand out plain states.
    #[serde(default)]
    request_state: Option<StateSealing>,
}

/// What the Secret holds, as the reconciler needs it.
#[derive(Clone, PartialEq)]
pub struct Stored {
    pub keys: Vec<Secret>,
    pub request_state: StateSealing,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Key {
    material: Secret,
    /// When it became the next key, the sealing key or a retired key.
    since: u64,
}

impl Key {
    fn generate(now: u64) -> Result<Self, Error> {
        let mut bytes = [0; 32];
        aws_lc_rs::rand::fill(&mut bytes)?;
        Ok(Self { material: Secret::new(BASE64_STANDARD.encode(bytes)), since: now })
    }
}

impl KeyRing {
    fn new(now: u64) -> Result<Self, Error> {
        Ok(Self {
            sealing: Key::generate(now)?,
            next: None,
            retired: vec![],
            request: None,
            request_state: Some(StateSealing::Required),
        })
    }

    /// The keys as gateways get them: the first seals.
    fn keys(&self) -> Vec<Secret> {
        [&self.sealing].into_iter().chain(&self.next).chain(&self.retired).map(|key| key.material.clone()).collect()
    }

    /// Takes at most one step of a rotation. `delivered` says that every gateway has the ring's present keys.
    fn advance(&mut self, now: u64, period: u64, request: Option<&String>, delivered: bool) -> Result<(), Error> {
        let requested = request.is_some() && request != self.request.as_ref();
        let due = period > 0 && now.saturating_sub(self.sealing.since) >= period;
        if let Some(next) = self.next.take_if(|_| delivered) {
            let old = std::mem::replace(&mut self.sealing, Key { since: now, ..next });
            self.retired.insert(0, Key { since: now, ..old });
        } else if self.next.is_none() && (requested || due) {
            self.next = Some(Key::generate(now)?);
            self.request = request.cloned();
        }
        self.retired.retain(|key| now.saturating_sub(key.since) < RETIRED_LIFETIME);
        self.retired.truncate(MAX_RETIRED);
        Ok(())
    }
}

/// Creates and rotates the keys while this replica leads. A key is sent to `keys` only after it is stored.
pub async fn maintain(context: Arc<Context>, hub: Arc<Hub>, keys: watch::Sender<Option<Stored>>) -> Infallible {
    loop {
        match timeout(REQUEST_LIMIT, refresh(&context, &hub)).await {
            Ok(Ok(stored)) if keys.borrow().as_ref() == Some(&stored) => {}
            Ok(Ok(stored)) => drop(keys.send_replace(Some(stored))),
            Ok(Err(error)) => tracing::warn!(%error, "cannot keep the session keys current"),
            Err(_) => tracing::warn!("cannot keep the session keys current: the API server does not answer"),
        }
        sleep(jittered(CHECK_INTERVAL)).await;
    }
}

async fn refresh(context: &Context, hub: &Hub) -> Result<Stored, Error> {
    let secrets: Api<core::Secret> = context.install_api();
    let (secret, stored) = persist::load::<KeyRing>(&secrets, NAME).await?;
    let now = persist::now();
    let mut ring = stored.clone().map_or_else(|| KeyRing::new(now), Ok)?;
    let period = u64::from(context.options.session_key_rotation_days) * DAY;
    ring.advance(now, period, secret.annotations().get(ROTATE), hub.has_delivered(&ring.keys()))?;
    ring.request_state = hub.latest().map(|version| version.request_state()).or(ring.request_state);
    if stored.as_ref() != Some(&ring) {
        persist::store(&secrets, secret, &ring).await?;
        tracing::info!(
            awaiting_gateways = ring.next.is_some(),
            retired = ring.retired.len(),
            "stored the session keys"
        );
    }
    Ok(Stored { keys: ring.keys(), request_state: ring.request_state.unwrap_or(StateSealing::Off) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_key_seals_only_after_every_gateway_has_it() {
        let mut ring = KeyRing::new(0).unwrap();
        let old = ring.keys().remove(0);
        ring.advance(DAY - 1, DAY, None, true).unwrap();
        assert_eq!(ring.keys().len(), 1);

        ring.advance(DAY, DAY, None, true).unwrap();
        let new = ring.keys().remove(1);
        ring.advance(3 * DAY, DAY, None, false).unwrap();
        assert_eq!(ring.keys(), [old.clone(), new.clone()]);

        ring.advance(3 * DAY, DAY, None, true).unwrap();
        assert_eq!(ring.keys(), [new.clone(), old]);
        ring.advance(3 * DAY + RETIRED_LIFETIME, 0, None, true).unwrap();
        assert_eq!(ring.keys(), [new]);
    }

    #[test]
    fn each_request_rotates_once_and_the_ring_is_bounded() {
        let mut ring = KeyRing::new(0).unwrap();
        for request in 1..=20 {
            for _ in 0..5 {
                ring.advance(0, 0, Some(&request.to_string()), true).unwrap();
            }
            assert_eq!(ring.retired.len(), MAX_RETIRED.min(request));
        }
    }

    #[test]
    fn version_1_of_the_stored_ring_opens() {
        let stored = r#"{"sealing":{"material":"a","since":1},"next":null,"retired":[{"material":"b","since":1}],"request":null}"#;
        assert_eq!(serde_json::from_str::<KeyRing>(stored).unwrap().keys(), ["a", "b"].map(Secret::new));
    }
}
