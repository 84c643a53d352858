//! Changes that trying callers against names cannot evaluate: to conditions, decision points, issuers and backends.
//! They are found by comparing the resources themselves.

use mcpgate_policy::config::{Backend, Effect, Rule};
use serde::Serialize;

use super::rules::{label, rules_only_in};
use crate::route::{Route, enforced};

/// A change whose effect on access was not worked out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Caveat {
    pub route: String,
    pub message: String,
    /// False where the change can only take access away.
    pub may_widen: bool,
    /// The comparison stopped at its limit on decisions, and would finish with fewer samples.
    #[serde(skip)]
    pub is_over_limit: bool,
}

impl Caveat {
    pub(super) fn new(route: &str, message: String, may_widen: bool) -> Self {
        Self { route: route.into(), message, may_widen, is_over_limit: false }
    }
}

/// The caveats for the route with this key. A version is absent if it has no such route.
pub fn find(key: &str, old: Option<&Route>, new: Option<&Route>) -> Vec<Caveat> {
    let mut caveats = Vec::new();
    let mut add = |may_widen: bool, message: String| {
        let caveat = Caveat::new(key, message, may_widen && new.is_some());
        caveats.extend((!caveats.contains(&caveat)).then_some(caveat));
    };
    for (is_new, side, other) in [(true, new, old), (false, old, new)] {
        let how = if is_new { "is new or changed" } else { "is gone or changed" };
        for (policy, rule) in rules_only_in(side, other).into_iter().filter(|(_, rule)| rule.when.is_some()) {
            add(
                (rule.effect == Effect::Allow) == is_new,
                format!("{}, which has a CEL condition, {how}", label(policy, rule)),
            );
        }
        for policy in enforced(side) {
            let others = || enforced(other).filter_map(|policy| policy.cedar.as_ref());
            let statements = policy
                .cedar
                .iter()
                .flat_map(|cedar| cedar.policies.iter().enumerate().map(move |entry| (cedar, entry)));
            for (cedar, (index, text)) in statements {
                if !others().any(|other| other.entities == cedar.entities && other.policies.contains(text)) {
                    let widens = text.contains(if is_new { "permit" } else { "forbid" });
                    add(widens, format!("cedar.policies[{index}] of {}, with its entities, {how}", policy.name));
                }
            }
            if let Some(pdp) = policy.pdp.as_ref().filter(|_| enforced(other).all(|other| other.pdp != policy.pdp)) {
                add(!is_new || pdp.grants, format!("the decision point of {} {how}, and was not asked", policy.name));
            }
            if policy.http.is_some()
                && enforced(other).all(|other| (&other.http, other.cluster) != (&policy.http, policy.cluster))
            {
                let opens = side.is_some_and(Route::is_http) && !policy.cluster;
                add(!is_new || opens, format!("the http part of {} {how}", policy.name));
            }
        }
    }
    if let Some((old, new)) = old.zip(new) {
        route_changes(old, new).into_iter().for_each(|message| add(true, message.into()));
    }
    if has_conditions(new) && loosens(old, new) {
        add(
            true,
            "rules, roles or filters have changed beside CEL or Cedar, which the callers tried may not satisfy".into(),
        );
    }
    let dry_runs = |route: Option<&Route>| -> Vec<_> {
        route.iter().flat_map(|r| &r.policies).filter(|p| p.dry_run).cloned().collect()
    };
    if dry_runs(new).iter().any(|policy| !dry_runs(old).contains(policy)) {
        add(false, "a DryRun policy is new or changed; it changes no answer".into());
    }
    caveats
}

fn has_conditions(route: Option<&Route>) -> bool {
    enforced(route).any(|p| p.cedar.is_some() || p.http.is_some() || p.rules.iter().any(|rule| rule.when.is_some()))
}

/// Whether something without a condition of its own has changed in a way that can give access.
fn loosens(old: Option<&Route>, new: Option<&Route>) -> bool {
    let any_plain = |rules: Vec<(_, &Rule)>, effect| rules.iter().any(|(_, r)| r.effect == effect && r.when.is_none());
    let filters = |route: Option<&Route>| -> Vec<_> {
        let backends = route.into_iter().flat_map(|route| &route.config.backends);
        backends.map(|backend| (backend.prefix.clone(), backend.expose.clone(), backend.modes.clone())).collect()
    };
    any_plain(rules_only_in(new, old), Effect::Allow)
        || any_plain(rules_only_in(old, new), Effect::Deny)
        || enforced(new).any(|policy| policy.roles.is_some() && enforced(old).all(|other| other.roles != policy.roles))
        || enforced(old).any(|policy| policy.closed)
        || (old.is_some() && filters(old) != filters(new))
}

fn route_changes(old: &Route, new: &Route) -> Vec<&'static str> {
    let (before, after) = (&old.config, &new.config);
    let moved = after.backends.iter().any(|backend| {
        let same = before.backends.iter().find(|other| other.name == backend.name);
        same.is_none_or(|other| {
            (&other.url, &other.credentials, &other.client_certificate, &other.claim_headers)
                != (&backend.url, &backend.credentials, &backend.client_certificate, &backend.claim_headers)
        })
    });
    let any_backend = |changed: fn(&Backend, &Backend) -> bool| {
        after.backends.iter().any(|new| before.backends.iter().any(|old| old.name == new.name && changed(old, new)))
    };
    let other_hosts = after.hostnames.is_empty() || after.hostnames.iter().any(|host| !before.hostnames.contains(host));
    let changes = [
        (other_hosts && !before.hostnames.is_empty(), "the route answers on more hosts"),
        (old.issuers != new.issuers || before.public_url != after.public_url, "which tokens are accepted has changed"),
        (
            before.protocol != after.protocol || (new.is_http() && before.path != after.path),
            "the protocol or the path prefix has changed",
        ),
        (moved, "a backend is new, or has another address, credentials or claim headers"),
        // A header or a parameter may switch tools on or off, so a change in either direction counts.
        (any_backend(|old, new| old.headers != new.headers), "a backend gets other headers"),
        (any_backend(|old, new| old.forward_query != new.forward_query), "a backend gets other query parameters"),
        (
            any_backend(|old, new| old.expose.listed_only > new.expose.listed_only),
            "a backend has lost listedOnly, so names that it does not list can be used",
        ),
        (after.extra_methods.iter().any(|method| !before.extra_methods.contains(method)), "extraMethods has grown"),
        (
            after.allowed_origins.iter().any(|origin| !before.allowed_origins.contains(origin)),
            "allowedOrigins has grown",
        ),
    ];
    changes.into_iter().filter(|(changed, _)| *changed).map(|(_, message)| message).collect()
}
