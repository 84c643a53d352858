//! Leader election on a Lease.
//!
//! Replicas' clocks are never compared. A Lease has expired when this replica has seen it unchanged for its duration.

use std::time::Duration;

use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, api::PostParams};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{persist, retry::jittered};

const NAME: &str = "mcpgate-operator";
const DURATION_SECONDS: u8 = 15;
/// A leader that cannot renew stops this long after its last renewal: well before another may start.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const REQUEST_LIMIT: Duration = Duration::from_secs(4);

pub struct Election {
    leases: Api<Lease>,
    identity: String,
    /// The last state of the Lease that was read, and since when.
    seen: Option<(LeaseSpec, Instant)>,
    renewed: Instant,
}

impl Election {
    pub fn new(client: Client, namespace: &str, identity: String) -> Self {
        Self { leases: Api::namespaced(client, namespace), identity, seen: None, renewed: Instant::now() }
    }

    /// Returns when this replica leads.
    pub async fn win(&mut self) {
        while self.attempt().await != Some(true) {
            sleep(jittered(POLL_INTERVAL)).await;
        }
    }

    /// Returns when this replica can no longer be sure that it leads.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed + RENEW_DEADLINE;
            let renewal = async {
                sleep(RENEW_INTERVAL).await;
                self.attempt().await
            };
            if matches!(timeout_at(deadline, renewal).await, Ok(Some(false)) | Err(_)) {
                return;
            }
        }
    }

    /// Lets another replica lead at once, if this one holds the Lease.
    pub async fn resign(&self) {
        let release = async {
            if let Some(mut lease) = self.leases.get_opt(NAME).await?
                && let Some(spec) = &mut lease.spec
                && spec.holder_identity.take_if(|holder| *holder == self.identity).is_some()
            {
                self.leases.replace(NAME, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(REQUEST_LIMIT, release).await, Ok(Ok(()))) {
            tracing::warn!("could not release the Lease; it runs out by itself");
        }
    }

    /// Whether this replica holds the Lease now; `None` if that is not known.
    async fn attempt(&mut self) -> Option<bool> {
        let started = Instant::now();
        match timeout(REQUEST_LIMIT, self.claim()).await {
            Ok(Ok(held)) => {
                if held {
                    self.renewed = started;
                }
                return Some(held);
            }
            Ok(Err(error)) if crate::api::is_conflict(&error) => {}
            Ok(Err(error)) => tracing::warn!(%error, "cannot claim the Lease"),
            Err(_) => tracing::warn!("cannot claim the Lease: the API server does not answer"),
        }
        None
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let mut lease =
            self.leases.get_opt(NAME).await?.unwrap_or_else(|| Lease { metadata: persist::meta(NAME), spec: None });
        let spec = lease.spec.get_or_insert_default();
        let now = Some(MicroTime(Timestamp::now()));
        if spec.holder_identity.as_ref() != Some(&self.identity) {
            if !self.is_free(spec) {
                return Ok(false);
            }
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time.clone_from(&now);
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = Some(DURATION_SECONDS.into());
        persist::save(&self.leases, &lease).await?;
        Ok(true)
    }

    fn is_free(&mut self, spec: &LeaseSpec) -> bool {
        self.seen.take_if(|(seen, _)| seen != spec);
        let (_, since) = self.seen.get_or_insert_with(|| (spec.clone(), Instant::now()));
        spec.holder_identity.as_ref().is_none_or(String::is_empty)
            || since.elapsed() > Duration::from_secs(DURATION_SECONDS.into())
    }
}
