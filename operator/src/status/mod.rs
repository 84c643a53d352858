//! Keeps each resource's status equal to what compiling found and what gateways have acknowledged.

mod write;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use mcpgate_policy::{Compiled, Diagnostic, stream::Update};
use tokio::{task::JoinSet, time::Instant};

use crate::{
    conditions::{self, Assessment, Rollout},
    context::Context,
    retry::jittered,
    store::{Resource, Store},
    stream::{GatewayProgress, Hub, State, Version},
    watch::{Key, Kind},
};
use write::Write;

/// How long gateways get to acknowledge before a status reports them. A normal change then costs only one write.
const ACK_GRACE: Duration = Duration::from_secs(2);
/// How long gateways get to connect to a new leader before it overwrites the last leader's statuses.
const NEW_TERM_GRACE: Duration = Duration::from_secs(10);
/// A write is made again if the watch has not shown it by then.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const MAX_BATCH: usize = 128;

/// Records the outcome of a compile, which is published as `version`.
pub fn assess(store: &mut Store, compiled: &Compiled, amended: bool, update: Option<&Update>, version: &Version) {
    let mut diagnostics = BTreeMap::<_, Vec<&Diagnostic>>::new();
    for diagnostic in &compiled.diagnostics {
        diagnostics.entry(&diagnostic.object).or_default().push(diagnostic);
    }
    for (key, resource) in store.resources_mut() {
        // After an amendment, only the revised policies need assessing. Those have no assessment yet.
        if amended && key.kind == Kind::Policy && resource.tracking.assessment.is_some() {
            continue;
        }
        let name = &resource.config_key;
        let found = diagnostics.get(resource.object.id()).map_or(&[][..], Vec::as_slice);
        let routes = (key.kind == Kind::Policy).then(|| compiled.targets.get(name).copied().unwrap_or(0));
        let assessment = Some(Assessment::new(found, routes, resource.is_guardrail, resource.object.held()));
        let resent = update.is_some_and(|update| match key.kind {
            Kind::JwtAuth => update.issuers.contains_key(name),
            Kind::Route => update.routes.contains_key(name),
            _ => update.policies.contains_key(name),
        });
        let features = match key.kind {
            Kind::JwtAuth => version.requirements.of_issuer(name),
            Kind::Route => version.requirements.of_route(&compiled.config, name),
            _ => version.requirements.of_policy(&compiled.config, name),
        };
        let tracking = &mut resource.tracking;
        if resent || assessment != tracking.assessment || features != tracking.features {
            (tracking.assessment, tracking.confirmed) = (assessment, None);
            (tracking.serial, tracking.features) = (version.serial, features);
        }
    }
}

/// Writes statuses, in batches.
pub struct Reporter {
    context: Arc<Context>,
    /// When this term first had something to report.
    first_report_at: Option<Instant>,
    /// The batch of writes that is under way, if any. It is cancelled when the term ends.
    writing: JoinSet<()>,
    /// The state of the gateways for which every stored status is known to be right.
    settled: Option<Vec<GatewayProgress>>,
}

impl Reporter {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, first_report_at: None, writing: JoinSet::new(), settled: None }
    }

    /// Makes the next report check every status. Called when the store has changed.
    pub fn invalidate(&mut self) {
        self.settled = None;
    }

    /// Starts writing the statuses that are out of date, unless the last batch is still under way.
    pub fn report(&mut self, store: &mut Store, hub: &Hub) {
        let gateways = hub.fleet.lock().progress();
        self.count_gateways(&gateways, hub.serial());
        self.writing.try_join_next();
        if !self.writing.is_empty() || self.settled.as_ref() == Some(&gateways) {
            return;
        }

        let now = Instant::now();
        let new_term = now < *self.first_report_at.get_or_insert(now) + NEW_TERM_GRACE;
        let (mut rollouts, mut counts, mut batch) = (BTreeMap::new(), BTreeMap::<_, i64>::new(), Vec::new());
        let mut settled = true;
        for (key, resource) in store.resources_mut() {
            *counts.entry((key.kind, conditions::is_ready(&resource.status, resource.generation))).or_default() += 1;
            let (serial, features) = (resource.tracking.serial, resource.tracking.features);
            let rollout =
                rollouts.entry((serial, features)).or_insert_with(|| Rollout::new(&gateways, serial, features));
            if !is_waiting(resource, rollout, now, new_term) && batch.len() < MAX_BATCH {
                batch.extend(next_write(key, resource, rollout, now));
            }
            settled &= resource.tracking.confirmed.as_ref() == Some(rollout);
        }
        self.settled = settled.then_some(gateways);
        for (kind, ready) in Kind::OURS.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
            let labels = [("kind", kind.name()), ("ready", if ready { "true" } else { "false" })];
            self.context.metrics.resources.get_or_create(&labels).set(counts.get(&(kind, ready)).copied().unwrap_or(0));
        }
        if !batch.is_empty() {
            self.writing.spawn(write::all(self.context.clone(), batch));
        }
    }

    fn count_gateways(&self, gateways: &[GatewayProgress], serial: u64) {
        let state = |gateway: &GatewayProgress| match gateway.state {
            State::Connected if gateway.acked == serial => "current",
            State::Connected => "behind",
            State::Rejecting => "rejecting",
            State::Disconnected | State::Unlisted => "disconnected",
        };
        for label in ["current", "behind", "rejecting", "disconnected"] {
            let count = gateways.iter().filter(|gateway| state(gateway) == label).count();
            self.context.metrics.gateways.get_or_create(&[("state", label)]).set(count as i64);
        }
    }
}

/// Whether gateways that lag should still be given time before the status says so.
fn is_waiting(resource: &mut Resource, rollout: &Rollout, now: Instant, new_term: bool) -> bool {
    let tracking = &mut resource.tracking;
    tracking.lagging_since = (*rollout != Rollout::Done).then(|| tracking.lagging_since.unwrap_or(now));
    let inherited = new_term && resource.status.observed_generation == resource.generation;
    tracking.lagging_since.is_some_and(|since| inherited || now < since + ACK_GRACE)
}

fn next_write(key: &Key, resource: &mut Resource, rollout: &Rollout, now: Instant) -> Option<Write> {
    let tracking = &mut resource.tracking;
    if tracking.confirmed.as_ref() == Some(rollout) || tracking.rewrite_at.is_some_and(|at| now < at) {
        return None;
    }
    let status = tracking.assessment.as_ref()?.status(rollout, resource.generation, &resource.status);
    if status == resource.status {
        tracking.confirmed = Some(rollout.clone());
        return None;
    }
    (tracking.confirmed, tracking.rewrite_at) = (None, Some(now + jittered(RETRY_INTERVAL)));
    Some(Write::new(key, resource, status))
}
