//! Builds a resource's conditions from its diagnostics and the gateways' acknowledgements. The result is
//! deterministic, so that no status is written while nothing changes.

use std::sync::Arc;

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use mcpgate_crds::{Held, Status, condition};
use mcpgate_policy::{Class, Diagnostic, stream::Features};

use crate::stream::{GatewayProgress, State};

/// kstatus, and so Flux, takes this to mean that waiting will not help.
const STALLED: &str = "Stalled";
const INVALID: &str = "Invalid";
const NO_STORE: &str = "NoStore";
const MAX_LISTED: usize = 8;
const MAX_ITEM_BYTES: usize = 500;

/// A condition, without its type and times.
#[derive(Clone, Debug, PartialEq)]
pub struct ConditionValue {
    is_true: bool,
    reason: &'static str,
    message: Arc<str>,
}

fn value(is_true: bool, reason: &'static str, message: impl Into<Arc<str>>) -> ConditionValue {
    ConditionValue { is_true, reason, message: message.into() }
}

/// Whether every gateway enforces a resource, and if not, why.
#[derive(Clone, Debug, PartialEq)]
pub enum Rollout {
    Done,
    Incomplete(ConditionValue),
}

impl Rollout {
    /// For a resource that is in the versions from `serial` on, and needs these features.
    pub fn new(gateways: &[GatewayProgress], serial: u64, features: Features) -> Self {
        let lagging: Vec<_> = gateways.iter().filter(|gateway| gateway.acked < serial).collect();
        if gateways.is_empty() {
            return Self::Incomplete(value(false, "NoGateways", "no gateway is running"));
        }
        if let Some(value) = no_store(gateways, features) {
            return Self::Incomplete(value);
        }
        if lagging.is_empty() {
            return too_old(gateways, features).map_or(Self::Done, Self::Incomplete);
        }
        // The reason for a rejection may name another tenant's objects, so it stays in the operator's log.
        let names = list(&lagging, |GatewayProgress { name, state, .. }| match state {
            State::Connected | State::Unlisted => name.clone(),
            State::Rejecting => format!("{name} (rejected the config; the operator's log says why)"),
            State::Disconnected => format!("{name} (not connected)"),
        });
        let rejected = lagging.iter().any(|gateway| gateway.state == State::Rejecting);
        let reason = if rejected { "GatewayRejected" } else { "Pending" };
        Self::Incomplete(value(false, reason, format!("not yet acknowledged by {names}")))
    }
}

/// Names the gateways that lack some of these features, if there are any.
fn too_old(gateways: &[GatewayProgress], features: Features) -> Option<ConditionValue> {
    let missing =
        |gateway: &GatewayProgress| features.without(gateway.features.unwrap_or(Features::ALL) | Features::store());
    let old: Vec<_> = gateways.iter().filter(|gateway| !missing(gateway).is_empty()).collect();
    let names = list(&old, |gateway| format!("{} lacks {}", gateway.name, missing(gateway).names().join(", ")));
    let message = format!("routes that need a newer gateway answer 503 on these until they are upgraded: {names}");
    (!old.is_empty()).then(|| value(false, "GatewayTooOld", message))
}

/// Names the gateways that have no store, if these features need one.
fn no_store(gateways: &[GatewayProgress], features: Features) -> Option<ConditionValue> {
    let lacks = |gateway: &&GatewayProgress| gateway.features.is_some_and(|known| known.lacks_store_for(features));
    let without: Vec<_> = gateways.iter().filter(lacks).collect();
    let names = list(&without, |gateway| gateway.name.clone());
    let message =
        format!("this needs a store, so its routes answer 503 on the gateways that have no --store-url: {names}");
    (!without.is_empty()).then(|| value(false, NO_STORE, message))
}

/// What compiling found in one resource. A condition is absent if it is true and has no warnings.
#[derive(Debug, PartialEq)]
pub struct Assessment {
    accepted: Option<ConditionValue>,
    resolved: Option<ConditionValue>,
    /// False if the resource is broken, or applies to nothing.
    in_effect: bool,
    routes: Option<usize>,
    held: Option<Held>,
}

impl Assessment {
    pub fn new(diagnostics: &[&Diagnostic], routes: Option<usize>, is_guardrail: bool, held: Option<&Held>) -> Self {
        let (unresolved, own): (Vec<&Diagnostic>, Vec<_>) =
            diagnostics.iter().partition(|found| found.class == Class::Unresolved);
        let (errors, warnings): (Vec<_>, Vec<_>) = own.into_iter().partition(|found| found.is_error());
        let details = |diagnostics: &[&Diagnostic]| list(diagnostics, |found| found.detail());

        let accepted = if !errors.is_empty() {
            let is_invalid = errors.iter().any(|found| found.class == Class::Invalid);
            Some(value(false, if is_invalid { INVALID } else { "Conflict" }, details(&errors)))
        } else {
            (!warnings.is_empty())
                .then(|| value(true, "Accepted", format!("valid, with warnings: {}", details(&warnings))))
        };
        let is_broken = diagnostics.iter().any(|found| found.is_error());
        let idle = routes == Some(0) && !unresolved.iter().any(|found| found.is_error());
        let resolved = (!unresolved.is_empty())
            .then(|| value(idle && is_guardrail, if idle { "NoTargets" } else { "Unresolved" }, details(&unresolved)));
        Self { accepted, resolved, in_effect: !is_broken && (!idle || is_guardrail), routes, held: held.cloned() }
    }

    pub fn status(&self, rollout: &Rollout, generation: i64, previous: &Status) -> Status {
        let accepted = self.accepted.clone().unwrap_or_else(|| value(true, "Accepted", "the resource is valid"));
        let resolved = match (&self.resolved, rollout) {
            (Some(resolved), _) if !resolved.is_true => resolved.clone(),
            (_, Rollout::Incomplete(lag)) if lag.reason == NO_STORE => lag.clone(),
            (Some(resolved), _) => resolved.clone(),
            (None, _) => value(true, "ResolvedRefs", "every reference resolves"),
        };
        let fault = [&accepted, &resolved].into_iter().find(|value| !value.is_true);
        let enforced = match (fault.filter(|_| !self.in_effect), rollout) {
            (None, Rollout::Done) => value(true, "Enforced", "every gateway enforces this generation"),
            (None, Rollout::Incomplete(lag)) => lag.clone(),
            (Some(fault), Rollout::Done) => fault.clone(),
            (Some(fault), Rollout::Incomplete(lag)) => {
                value(false, fault.reason, format!("{}; {}", fault.message, lag.message))
            }
        };
        let stalled = (accepted.reason == INVALID).then(|| ConditionValue { is_true: true, ..accepted.clone() });

        let values = [
            (condition::ACCEPTED, Some(&accepted)),
            (condition::RESOLVED_REFS, Some(&resolved)),
            (condition::ENFORCED, Some(&enforced)),
            (condition::READY, Some(fault.unwrap_or(&enforced))),
            (STALLED, stalled.as_ref()),
        ];
        let conditions = values.into_iter().filter_map(|(type_, value)| {
            let ConditionValue { is_true, reason, message } = value?;
            let status = if *is_true { "True" } else { "False" };
            let unchanged = find(previous, type_).filter(|old| old.status == status);
            Some(Condition {
                type_: type_.into(),
                status: status.into(),
                reason: (*reason).into(),
                message: message.to_string(),
                observed_generation: Some(generation),
                last_transition_time: unchanged
                    .map_or_else(|| Time(Timestamp::now()), |old| old.last_transition_time.clone()),
            })
        });
        let routes = self.routes.map(|count| count as i64);
        Status { observed_generation: generation, conditions: conditions.collect(), held: self.held.clone(), routes }
    }
}

pub fn find<'a>(status: &'a Status, type_: &str) -> Option<&'a Condition> {
    status.conditions.iter().find(|condition| condition.type_ == type_)
}

pub fn is_ready(status: &Status, generation: i64) -> bool {
    status.observed_generation == generation
        && find(status, condition::READY).is_some_and(|ready| ready.status == "True")
}

/// Joins the first few items into a message, and shortens each.
pub fn list<T>(items: &[T], describe: impl Fn(&T) -> String) -> String {
    let shown = items.iter().take(MAX_LISTED).map(|item| shorten(describe(item), MAX_ITEM_BYTES));
    let rest = (items.len() > MAX_LISTED).then(|| format!("and {} more", items.len() - MAX_LISTED));
    shown.chain(rest).collect::<Vec<_>>().join("; ")
}

pub fn shorten(mut text: String, bytes: usize) -> String {
    if text.len() > bytes {
        text.truncate(text.floor_char_boundary(bytes.saturating_sub('…'.len_utf8())));
        text.push('…');
    }
    text
}

#[cfg(test)]
mod tests {
    use mcpgate_policy::{Field, ObjectId, Severity};

    use super::*;

    fn diagnostic(severity: Severity, class: Class) -> Diagnostic {
        let object = ObjectId { kind: "k".into(), namespace: "a".into(), name: "b".into() };
        Diagnostic { object, field: Field::default(), severity, class, message: "é".repeat(1000), position: None }
    }

    fn gateway(acked: u64, state: State) -> GatewayProgress {
        GatewayProgress { name: format!("pod-{acked}"), acked, state, features: Some(Features::ALL) }
    }

    /// The first letter of each condition's status, then Ready's reason.
    fn summary(
        found: Option<(Severity, Class)>,
        routes: Option<usize>,
        is_guardrail: bool,
        gateways: &[GatewayProgress],
    ) -> String {
        let found = found.map(|(severity, class)| diagnostic(severity, class));
        let assessment = Assessment::new(&Vec::from_iter(&found), routes, is_guardrail, None);
        let status = assessment.status(&Rollout::new(gateways, 2, Features::ALL), 1, &Status::default());
        let letters: String =
            status.conditions.iter().filter_map(|condition| condition.status.chars().next()).collect();
        format!("{letters} {}", find(&status, condition::READY).unwrap().reason)
    }

    #[test]
    fn enforced_needs_every_gateway() {
        let current = gateway(2, State::Connected);
        for (gateways, expected) in [
            (vec![], "TTFF NoGateways"),
            (vec![current.clone(), gateway(3, State::Disconnected)], "TTTT Enforced"),
            (vec![current.clone(), gateway(1, State::Disconnected)], "TTFF Pending"),
            (
                vec![current.clone(), GatewayProgress { features: Some(<_>::default()), ..current.clone() }],
                "TTFF GatewayTooOld",
            ),
            (
                vec![GatewayProgress { features: Some(Features::ALL.without(Features::store())), ..current.clone() }],
                "TFFF NoStore",
            ),
            (vec![current, gateway(1, State::Rejecting)], "TTFF GatewayRejected"),
        ] {
            assert_eq!(summary(None, None, false, &gateways), expected);
        }
    }

    #[test]
    fn what_is_broken_or_applies_to_nothing_is_not_enforced() {
        use {Class::*, Severity::*};
        for (found, routes, is_guardrail, expected) in [
            ((Error, Invalid), None, false, "FTFFT Invalid"),
            ((Error, Conflict), None, false, "FTFF Conflict"),
            ((Error, Unresolved), Some(0), true, "TFFF Unresolved"),
            ((Warning, Invalid), None, false, "TTTT Enforced"),
            ((Warning, Unresolved), Some(0), false, "TFFF NoTargets"),
            ((Warning, Unresolved), Some(1), false, "TFTF Unresolved"),
            ((Warning, Unresolved), Some(0), true, "TTTT Enforced"),
        ] {
            assert_eq!(summary(Some(found), routes, is_guardrail, &[gateway(2, State::Connected)]), expected);
        }
    }

    #[test]
    fn a_status_is_bounded_and_equals_itself_after_being_stored() {
        let found = diagnostic(Severity::Error, Class::Invalid);
        let assessment = Assessment::new(&[&found; 1000], None, false, None);
        let text = serde_json::to_string(&assessment.status(&Rollout::Done, 1, &Status::default())).unwrap();
        assert!(text.len() < 20_000);
        let stored = serde_json::from_str(&text).unwrap();
        assert_eq!(assessment.status(&Rollout::Done, 1, &stored), stored);
    }
}
