//! Checks an `McpAuthPolicy` part by part, and gives each broken part its fail-closed meaning.
//!
//! | Broken | Meaning |
//! |---|---|
//! | an allow rule | it is dropped |
//! | a deny rule's `when` | the rule denies all that its other fields match |
//! | `roles` | it grants nothing, and no caller's roles can be determined |
//! | any other part, or a field that we do not know | the policy is closed: it denies everything on its routes |
//! | its targets or scope | it grants nothing, and is closed if it has a part that could deny |

use std::{collections::BTreeSet, sync::Arc};

use mcpgate_crds::{self as crds, Enforcement, ObjectRef, Operator, Scope, Selector};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{
    object::is_name,
    parts,
    resolver::Resolver,
    shape,
    targets::{Choice, Targeting},
};
use crate::{
    config::{Effect, Pdp, Policy},
    diagnostic::{Field, ObjectId, Report},
};

#[derive(Debug)]
pub(super) struct ParsedPolicy {
    /// A checked policy. Only its decision point still has to be resolved.
    local: Arc<Policy>,
    pdp: Option<crds::Pdp>,
    pub targeting: Targeting,
}

/// A spec whose fields are taken out one at a time.
struct Spec(Map<String, Value>);

impl Spec {
    fn take<T: DeserializeOwned>(&mut self, field: &str, report: &mut Report<'_>) -> Option<T> {
        shape::read(self.0.shift_remove(field)?, &Field::spec().key(field), report)
    }
}

impl ParsedPolicy {
    /// `known` is false if the object has an unknown field, which could be a misspelt deny.
    pub fn new(spec: Value, id: &ObjectId, known: bool, report: &mut Report<'_>) -> Self {
        let broken = |report: &Report<'_>, field: &str| report.is_broken(&Field::spec().key(field));
        let mut spec = Spec(if let Value::Object(fields) = spec { fields } else { Map::new() });
        let targeting = targeting(&mut spec, id, report);
        let enforcement: Option<Enforcement> = spec.take("enforcement", report);

        let rules = spec.take::<Vec<Value>>("rules", report);
        let unreadable_rules = rules.is_none() && broken(report, "rules");
        let rules = rules.unwrap_or_default();
        let roles: Option<crds::Roles> = spec.take("roles", report);
        let named: BTreeSet<&str> = rules.iter().flat_map(parts::roles_named_by).collect();
        if let Some(roles) = roles.as_ref().filter(|roles| roles.mapping.len() <= crds::MAX_ROLES) {
            parts::check_roles(roles, &named, report);
        }
        let roles = roles.filter(|_| !broken(report, "roles"));
        let (rules, lost_a_deny) = parts::rules(rules, roles.as_ref(), report);

        let cedar: Option<crds::Cedar> = spec.take("cedar", report);
        cedar.iter().for_each(|cedar| parts::check_cedar(cedar, report));
        let pdp: Option<crds::Pdp> = spec.take("pdp", report);
        pdp.iter().for_each(|pdp| parts::check_pdp(pdp, report));
        let http: Option<crds::Http> = spec.take("http", report);
        http.iter().for_each(|http| parts::check_http(http, report));

        let mut local = Policy {
            namespace: id.namespace.clone(),
            name: id.name.clone(),
            cluster: targeting.cluster,
            dry_run: enforcement == Some(Enforcement::DryRun),
            closed: false,
            rules,
            roles,
            cedar,
            pdp: None,
            http: if broken(report, "http") { Some(Vec::new()) } else { http.map(|http| http.rules) },
        };
        if !known || unreadable_rules || lost_a_deny || ["cedar", "pdp", "http"].iter().any(|part| broken(report, part))
        {
            local = emptied(&local, true);
        } else if ["targetRefs", "selector", "scope", "namespaces", "enforcement"].iter().any(|f| broken(report, f)) {
            local = emptied(&local, could_deny(&local) || pdp.is_some());
        }
        Self { pdp: pdp.filter(|_| !local.closed), local: Arc::new(local), targeting }
    }

    pub fn has_pdp(&self) -> bool {
        self.pdp.is_some()
    }

    pub fn resolve(&self, resolver: &mut Resolver<'_>) -> Arc<Policy> {
        if let Some(install) = resolver.tenant_install().filter(|_| self.local.cluster) {
            let complaint = format!("Cluster works only in the install namespace, {}", install.namespace);
            resolver.report.invalid(&Field::spec().key("scope"), complaint);
            return Arc::new(emptied(&self.local, could_deny(&self.local) || self.pdp.is_some()));
        }
        let Some(pdp) = &self.pdp else { return Arc::clone(&self.local) };
        Arc::new(match resolve_pdp(pdp, self.local.cluster, resolver) {
            Some(pdp) => Policy { pdp: Some(Arc::new(pdp)), ..Policy::clone(&self.local) },
            None => emptied(&self.local, true),
        })
    }
}

fn could_deny(policy: &Policy) -> bool {
    let Policy { closed, rules, cedar, http, .. } = policy;
    *closed || cedar.is_some() || http.is_some() || rules.iter().any(|rule| rule.effect == Effect::Deny)
}

/// The policy without anything that grants. If it had `http` rules, it now admits no request.
fn emptied(policy: &Policy, closed: bool) -> Policy {
    Policy {
        namespace: policy.namespace.clone(),
        name: policy.name.clone(),
        cluster: policy.cluster,
        dry_run: policy.dry_run,
        closed,
        http: policy.http.as_ref().map(|_| Vec::new()),
        ..Policy::default()
    }
}

fn resolve_pdp(pdp: &crds::Pdp, cluster: bool, resolver: &mut Resolver<'_>) -> Option<Pdp> {
    let (at, given) = (Field::spec().key("pdp"), pdp.tls.clone().unwrap_or_default());
    let base = resolver.url(&at.key("url"), &pdp.url);
    let mut tls = resolver.tls(&at, given.ca_secret_ref.as_ref())?;
    tls.insecure_skip_verify = given.insecure_skip_verify.unwrap_or(false);
    Some(Pdp {
        url: format!("{}/decision", base?.trim_end_matches('/')),
        timeout_seconds: pdp.timeout_seconds.unwrap_or(30).into(),
        cache_seconds: pdp.cache_seconds.unwrap_or(0).into(),
        tls,
        claim_mapping: pdp.claim_mapping.unwrap_or_default(),
        include_args: pdp.include_args.unwrap_or(false),
        include_operation: pdp.include_operation.unwrap_or(false),
        grants: pdp.grants.unwrap_or(!cluster),
    })
}

fn targeting(spec: &mut Spec, id: &ObjectId, report: &mut Report<'_>) -> Targeting {
    let at = Field::spec();
    let scope: Option<Scope> = spec.take("scope", report);
    let namespaces: Option<Vec<String>> = spec.take("namespaces", report);
    let references: Option<Vec<ObjectRef>> = spec.take("targetRefs", report);
    let selector: Option<Selector> = spec.take("selector", report);
    let cluster = scope == Some(Scope::Cluster) || report.is_broken(&at.key("scope"));

    if !cluster && namespaces.iter().flatten().any(|namespace| *namespace != id.namespace) {
        report.invalid(&at.key("namespaces"), "only a Cluster policy can name another namespace");
    }
    report.check_each(&at.key("namespaces"), namespaces.iter().flatten(), |name| {
        is_name(name).then_some(()).ok_or("must be one namespace's name; leave namespaces out to mean all")
    });
    if references.is_some() && selector.is_some() {
        report.invalid(&at.key("selector"), "give targetRefs or selector, not both");
    }
    for (index, reference) in references.iter().flatten().enumerate() {
        let at = at.key("targetRefs").index(index);
        match &reference.namespace {
            None if cluster => report.invalid(&at.key("namespace"), "is required in a Cluster policy"),
            Some(other) if !cluster && *other != id.namespace => {
                report.invalid(&at.key("namespace"), "only a Cluster policy can target another namespace");
            }
            _ => {}
        }
        if reference.namespace.as_deref().is_some_and(|name| !is_name(name)) && !report.is_broken(&at.key("namespace"))
        {
            report.invalid(&at.key("namespace"), "must be one namespace's name");
        }
        if !is_name(&reference.name) && !report.is_broken(&at.key("name")) {
            report.invalid(&at.key("name"), "must be one route's name; leave targetRefs out to mean all");
        }
    }
    for (index, requirement) in selector.iter().flat_map(|s| s.match_expressions.iter().flatten()).enumerate() {
        if requirement.values.is_empty() == matches!(requirement.operator, Operator::In | Operator::NotIn) {
            let at = at.key("selector").key("matchExpressions").index(index).key("values");
            report.invalid(&at, "In and NotIn need values; Exists and DoesNotExist take none");
        }
    }

    let sound = |field| !report.is_broken(&at.key(field));
    let names_routes = |references: &[ObjectRef]| {
        let readable = |r: &ObjectRef| is_name(&r.name) && r.namespace.as_deref().is_none_or(is_name);
        !references.is_empty() && references.iter().all(readable)
    };
    let choice = match (references, selector) {
        (Some(references), None) if sound("selector") && names_routes(&references) => Choice::Named(references),
        (None, Some(selector)) if sound("selector") && sound("targetRefs") => Choice::Labelled(selector),
        _ => Choice::All,
    };
    Targeting { cluster, namespaces: namespaces.filter(|_| sound("namespaces")), choice }
}
