//! Warnings about policies that are legal together but probably wrong.

use std::collections::BTreeSet;

use super::{
    Compiled,
    object::{POLICY, ROUTE},
};
use crate::{
    Diagnostic, Field, Kind, ObjectId,
    config::{Auth, Config, Effect, OAuth, Policy, Protocol, Route, Rule},
    diagnostic::{Report, did_you_mean},
    language::{
        cedar::Statement,
        cel::{Expression, Place, RegexAllowance},
        subject::Subject,
    },
    pattern::Pattern,
};

/// How many pairs of an allow and a deny are compared in all.
const MAX_COMPARISONS: usize = 20_000_000;

pub(super) fn lint(compiled: &Compiled) -> Vec<Diagnostic> {
    let config = &compiled.config;
    let routes = || config.routes.values().filter(|route| route.unavailable.is_none());
    let policies_of = |route: &Route| -> Vec<&Policy> {
        route.policies.iter().filter_map(|key| config.policies.get(key)).map(|policy| &**policy).collect()
    };
    let mut warnings = Vec::new();
    for route in routes() {
        let policies = policies_of(route);
        warnings.extend(check_connect_tools(route, &policies));
        if !policies.iter().any(|policy| policy.closed || (!policy.dry_run && opens(policy, route))) {
            let id = ObjectId { kind: ROUTE.into(), namespace: route.namespace.clone(), name: route.name.clone() };
            let mut report = Report::new(&id);
            report.warn(&Field::spec(), "no enforced policy allows anything on this route, so it denies every call");
            warnings.extend(report.finish());
        }
    }
    let mut comparisons = 0;
    for (key, policy) in &config.policies {
        let id = ObjectId { kind: POLICY.into(), namespace: policy.namespace.clone(), name: policy.name.clone() };
        let mut report = Report::new(&id);
        let targets: Vec<&Route> = routes().filter(|r| r.policies.binary_search(key).is_ok()).map(|r| &**r).collect();
        policy.rules.iter().for_each(|rule| check_against_routes(rule, &targets, &mut report));
        check_reads_of_sub(policy, &targets, config, &mut report);

        let denies: Vec<_> = targets.iter().map(|route| unconditional_denies(&policies_of(route), policy)).collect();
        for rule in policy.rules.iter().filter(|rule| rule.effect == Effect::Allow) {
            comparisons += denies.iter().map(Vec::len).sum::<usize>();
            let Some(allow) = Extent::of(rule).filter(|_| comparisons < MAX_COMPARISONS) else { continue };
            let covering = denies.iter().map(|denies| denies.iter().find(|(_, deny)| deny.covers(&allow)));
            if let Some((owner, deny)) = covering.collect::<Option<Vec<_>>>().and_then(|found| found.first().copied()) {
                let by = format!("rules[{}] of {}/{}", deny.rule.index, owner.namespace, owner.name);
                report.warn(&field_of(rule), format!("this allow never takes effect: the deny {by} covers it wholly"));
            }
        }
        warnings.extend(report.finish());
    }
    warnings
}

/// Warns where callers could use a backend with `oauth`, but would not be shown its `connect` tool.
fn check_connect_tools(route: &Route, policies: &[&Policy]) -> Vec<Diagnostic> {
    let id = ObjectId { kind: ROUTE.into(), namespace: route.namespace.clone(), name: route.name.clone() };
    let mut report = Report::new(&id);
    for (index, backend) in route.backends.iter().enumerate().filter(|(_, backend)| backend.oauth().is_some()) {
        let (at, tool) = (Field::spec().key("backends").index(index), backend.prefix.clone() + OAuth::CONNECT_TOOL);
        let has = |patterns: &[String], name: &str| {
            patterns.iter().any(|text| Pattern::new(Kind::Tool, text).is_ok_and(|pattern| pattern.matches(name)))
        };
        if backend.expose.tools.as_ref().is_some_and(|only| !has(only, OAuth::CONNECT_TOOL)) {
            report.warn(&at.key("expose").key("tools"), "lacks `connect`, so no one is shown how to connect");
        }
        let rules = policies.iter().filter(|it| !it.dry_run).flat_map(|it| it.rules.iter().map(move |rule| (it, rule)));
        let allows = rules.filter(|(_, rule)| {
            rule.effect == Effect::Allow && (rule.backends.is_empty() || rule.backends.contains(&backend.name))
        });
        let (connecting, others): (Vec<_>, Vec<_>) = allows.partition(|(_, rule)| has(&rule.tools, &tool));
        let may_connect: BTreeSet<&str> =
            connecting.iter().flat_map(|(_, rule)| &rule.subjects).map(String::as_str).collect();
        let is_aimed_here = |text: &String| text.starts_with(&backend.prefix) || text.starts_with('*');
        let stranded = others.iter().find(|(_, rule)| {
            rule.tools.iter().any(is_aimed_here) && rule.subjects.iter().any(|it| !may_connect.contains(it.as_str()))
        });
        if let Some((policy, rule)) = stranded.filter(|_| !may_connect.contains("*")) {
            let by = format!("rules[{}] of {}/{}", rule.index, policy.namespace, policy.name);
            report.warn(&at, format!("{by} allows some of its tools, but not `{tool}`, which its callers need first"));
        }
    }
    report.finish()
}

fn field_of(rule: &Rule) -> Field {
    Field::spec().key("rules").index(rule.index)
}

fn opens(policy: &Policy, route: &Route) -> bool {
    if route.protocol == Protocol::Http {
        return policy.http.is_some() && !policy.cluster;
    }
    let mut sources = policy.cedar.iter().flat_map(|cedar| &cedar.policies);
    policy.rules.iter().any(|rule| rule.effect == Effect::Allow)
        || policy.roles.as_ref().is_some_and(|roles| !roles.definitions.is_empty())
        || policy.pdp.as_ref().is_some_and(|pdp| pdp.grants)
        || sources.any(|source| Statement::parse_all(source, 0).iter().flatten().any(Statement::permits))
}

fn check_against_routes(rule: &Rule, routes: &[&Route], report: &mut Report<'_>) {
    let names_a_user = |subject: &String| subject.starts_with("user:") && subject != "user:*";
    let shared = routes.iter().find(|route| matches!(&route.auth, Auth::Issuers(issuers) if issuers.len() > 1));
    let pins_the_issuer = rule.when.as_ref().is_some_and(|when| when.contains("jwt.iss"));
    if let (Some(index), Some(route), false) = (rule.subjects.iter().position(names_a_user), shared, pins_the_issuer) {
        let message = format!(
            "route {}/{} has several issuers, and any of them can issue this user's name; test jwt.iss in `when`",
            route.namespace, route.name
        );
        report.warn(&field_of(rule).key("subjects").index(index), message);
    }
    if rule.backends.is_empty() || routes.is_empty() {
        return;
    }
    let known: BTreeSet<&str> = routes.iter().flat_map(|route| &route.backends).map(|b| b.name.as_str()).collect();
    for (index, name) in rule.backends.iter().enumerate().filter(|(_, name)| !known.contains(name.as_str())) {
        let message =
            format!("no route of this policy has a backend `{name}`{}", did_you_mean(name, known.iter().copied()));
        report.warn(&field_of(rule).key("backends").index(index), message);
    }
}

/// Warns of denies that read the claim `sub` on a route where `subjectClaims` lets in tokens without it.
fn check_reads_of_sub(policy: &Policy, routes: &[&Route], config: &Config, report: &mut Report<'_>) {
    let is_optional =
        |key| config.issuers.get(key).is_some_and(|it| it.subject_claims.iter().any(|name| name != "sub"));
    let Some(route) = routes.iter().find(|it| matches!(&it.auth, Auth::Issuers(keys) if keys.iter().any(is_optional)))
    else {
        return;
    };
    let message = |test: &str| {
        format!(
            "route {}/{} takes tokens without `sub`, and this denies all of them; test `{test}` first",
            route.namespace, route.name
        )
    };
    for rule in policy.rules.iter().filter(|rule| rule.effect == Effect::Deny) {
        let when = rule.when.as_ref().map(|when| Expression::compile(when, Place::Rule, &RegexAllowance::default()));
        if when.is_some_and(|when| when.is_ok_and(|when| when.requires_sub())) {
            report.warn(&field_of(rule).key("when"), message("has(jwt.sub)"));
        }
    }
    for (index, source) in policy.cedar.iter().flat_map(|cedar| &cedar.policies).enumerate() {
        if Statement::parse_all(source, index).iter().flatten().any(Statement::forbids_without_sub) {
            report.warn(&Field::spec().key("cedar").key("policies").index(index), message("principal has claim_sub"));
        }
    }
}

/// The denies without a `when` that are in force whenever `subject` is.
fn unconditional_denies<'a>(policies: &[&'a Policy], subject: &Policy) -> Vec<(&'a Policy, Extent<'a>)> {
    let rules = policies.iter().filter(|policy| !policy.dry_run || subject.dry_run);
    let rules = rules.flat_map(|policy| policy.rules.iter().map(move |rule| (*policy, rule)));
    // Roles of the same name in two policies are different roles.
    let comparable = |policy: &Policy, rule: &Rule| {
        std::ptr::eq(policy, subject) || !rule.subjects.iter().any(|text| text.starts_with("role:"))
    };
    let denies =
        rules.filter(|(policy, rule)| rule.effect == Effect::Deny && rule.when.is_none() && comparable(policy, rule));
    denies.filter_map(|(policy, rule)| Some((policy, Extent::of(rule)?))).collect()
}

impl Rule {
    /// Whether this plainly matches every caller and item that `other` could. It may miss cases with several wildcards.
    pub fn covers(&self, other: &Self) -> bool {
        self.when.is_none()
            && Extent::of(self).zip(Extent::of(other)).is_some_and(|(wide, narrow)| wide.covers(&narrow))
    }
}

/// The callers and items that a rule could match.
struct Extent<'a> {
    rule: &'a Rule,
    subjects: Vec<Subject>,
    items: Vec<(Kind, Pattern)>,
}

impl<'a> Extent<'a> {
    fn of(rule: &'a Rule) -> Option<Self> {
        let lists = [(Kind::Tool, &rule.tools), (Kind::Prompt, &rule.prompts), (Kind::Resource, &rule.resources)];
        let mut items: Vec<_> =
            lists.iter().flat_map(|(kind, list)| list.iter().map(|text| (*kind, text.as_str()))).collect();
        if items.is_empty() {
            let when = Expression::compile(rule.when.as_ref()?, Place::Rule, &RegexAllowance::default()).ok()?;
            items.extend(Kind::ALL.into_iter().filter(|kind| when.applies_to(*kind)).map(|kind| (kind, "*")));
        }
        Some(Self {
            rule,
            subjects: rule.subjects.iter().map(|text| Subject::parse(text).ok()).collect::<Option<_>>()?,
            items: items
                .into_iter()
                .map(|(kind, text)| Some((kind, Pattern::new(kind, text).ok()?)))
                .collect::<Option<_>>()?,
        })
    }

    fn covers(&self, other: &Self) -> bool {
        fn includes<T: PartialEq>(wide: &[T], narrow: &[T]) -> bool {
            wide.is_empty() || (!narrow.is_empty() && narrow.iter().all(|entry| wide.contains(entry)))
        }
        let covers_subject = |subject: &Subject| {
            self.subjects.iter().any(|own| match (own, subject) {
                (Subject::Anyone, _) => true,
                (Subject::Named(facet, wide), Subject::Named(same, narrow)) => facet == same && wide.covers(narrow),
                (Subject::Named(..), Subject::Anyone) => false,
            })
        };
        let covers_item =
            |(kind, narrow): &(Kind, Pattern)| self.items.iter().any(|(k, wide)| k == kind && wide.covers(narrow));
        other.items.iter().all(covers_item)
            && other.subjects.iter().all(covers_subject)
            && includes(&self.rule.backends, &other.rule.backends)
            && includes(&self.rule.modes, &other.rule.modes)
            && self.rule.scopes.iter().all(|scope| other.rule.scopes.contains(scope))
    }
}
