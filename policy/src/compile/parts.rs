//! Checks the parts of a policy, with the compilers that the gateway will use.

use std::collections::BTreeSet;

use mcpgate_crds as crds;
use serde_json::Value;

use super::{route::check_scope, shape, urls};
use crate::{
    Kind,
    caller::Facet,
    config::{Effect, Roles, Rule},
    diagnostic::{Field, Report, did_you_mean},
    language::{
        cedar::{Statement, StaticEntities},
        cel::{Expression, Place, RegexAllowance},
        subject::Subject,
    },
    pattern::Pattern,
};

/// The limit on one policy's Cedar conditions. Each takes a few kilobytes in every gateway.
const MAX_CEDAR_CONDITIONS: usize = 30_000;

/// The usable rules, and whether one of the others may have been a deny.
pub(super) fn rules(values: Vec<Value>, roles: Option<&Roles>, report: &mut Report<'_>) -> (Vec<Rule>, bool) {
    // With broken roles there is nothing to check a `role:` subject against.
    let known_roles = (!report.is_broken(&Field::spec().key("roles"))).then(|| {
        let names = roles.iter().flat_map(|r| r.mapping.values().chain(r.definitions.iter().map(|role| &role.name)));
        names.map(String::as_str).collect::<BTreeSet<_>>()
    });
    let (mut rules, mut lost_a_deny, regexes) = (Vec::new(), false, RegexAllowance::default());
    for (index, value) in values.into_iter().enumerate() {
        let at = Field::spec().key("rules").index(index);
        let allows = value.get("effect").is_some_and(|effect| effect == "allow");
        let rule: Option<crds::Rule> = shape::read(value, &at, report);
        rule.iter().for_each(|rule| check_rule(rule, known_roles.as_ref(), &at, report));
        let sound_but_for_when = !report.is_broken(&at);
        rule.iter().for_each(|rule| check_when(rule, &regexes, &at.key("when"), report));
        match rule.filter(|_| if allows { !report.is_broken(&at) } else { sound_but_for_when }) {
            Some(rule) => rules.push(Rule {
                index,
                name: rule.name,
                effect: rule.effect,
                subjects: rule.subjects,
                tools: rule.tools.unwrap_or_default(),
                prompts: rule.prompts.unwrap_or_default(),
                resources: rule.resources.unwrap_or_default(),
                backends: rule.backends.unwrap_or_default(),
                modes: rule.modes.unwrap_or_default(),
                scopes: rule.scopes.unwrap_or_default(),
                step_up: rule.step_up.unwrap_or(false),
                when: rule.when,
            }),
            None => lost_a_deny |= !allows,
        }
    }
    (rules, lost_a_deny)
}

fn check_rule(rule: &crds::Rule, roles: Option<&BTreeSet<&str>>, at: &Field, report: &mut Report<'_>) {
    let lists = [(Kind::Tool, &rule.tools), (Kind::Prompt, &rule.prompts), (Kind::Resource, &rule.resources)];
    if rule.when.is_none() && lists.iter().all(|(_, list)| list.is_none()) && !report.is_broken(at) {
        report.invalid(at, "give tools, prompts, resources or when");
    }
    for (kind, list) in lists {
        report.check_each(&at.key(kind.field()), list.iter().flatten(), |text| Pattern::new(kind, text));
    }
    report.check_each(&at.key("subjects"), &rule.subjects, |text| match (Subject::parse(text)?, roles) {
        (Subject::Named(Facet::Role, pattern), Some(roles)) if !matches_any(&pattern, roles) => {
            let hint = did_you_mean(text.trim_start_matches("role:"), roles.iter().copied());
            Err(format!("`{text}` names none of this policy's roles{hint}"))
        }
        _ => Ok(()),
    });
    report.check_each(&at.key("backends"), rule.backends.iter().flatten(), |name| {
        super::object::is_name(name).then_some(()).ok_or("must be one backend's name; leave backends out to mean all")
    });
    report.check_each(&at.key("scopes"), rule.scopes.iter().flatten(), check_scope);
    if rule.step_up == Some(true) && (rule.effect == Effect::Deny || rule.scopes.is_none()) {
        report.invalid(&at.key("stepUp"), "needs an allow rule with scopes");
    }
}

fn matches_any(pattern: &Pattern, names: &BTreeSet<&str>) -> bool {
    pattern.literal_text().map_or_else(|| names.iter().any(|name| pattern.matches(name)), |name| names.contains(name))
}

fn check_when(rule: &crds::Rule, regexes: &RegexAllowance, at: &Field, report: &mut Report<'_>) {
    let Some(source) = &rule.when else { return };
    let Some(expression) = report.check(at, Expression::compile(source, Place::Rule, regexes)) else { return };
    let lists_nothing = rule.tools.is_none() && rule.prompts.is_none() && rule.resources.is_none();
    let unguarded = expression.unguarded().filter(|_| rule.effect == Effect::Deny);
    let unreached = expression.unreached_kinds().filter(|_| lists_nothing);
    expression
        .impossible_comparisons()
        .into_iter()
        .chain(unguarded)
        .chain(unreached)
        .for_each(|warning| report.warn(at, warning));
}

/// The names after `role:` in a rule that has not been read yet.
pub(super) fn roles_named_by(rule: &Value) -> impl Iterator<Item = &str> {
    let subjects = rule.get("subjects").and_then(Value::as_array).into_iter().flatten();
    subjects.filter_map(|subject| subject.as_str()?.strip_prefix("role:"))
}

/// `named` holds the patterns of the rules' `role:` subjects. A role that one of them matches needs no definition.
pub(super) fn check_roles(roles: &Roles, named: &BTreeSet<&str>, report: &mut Report<'_>) {
    let at = Field::spec().key("roles");
    let mut defined = BTreeSet::new();
    for (index, role) in roles.definitions.iter().enumerate() {
        let at = at.key("definitions").index(index);
        if !defined.insert(role.name.as_str()) {
            report.invalid(&at.key("name"), format!("two roles are named `{}`", role.name));
        }
        report.check_each(&at.key("allowTools"), role.allow_tools.iter().flatten(), |text| {
            Pattern::new(Kind::Tool, text)
        });
        report.check_each(&at.key("denyTools"), &role.deny_tools, |text| Pattern::new(Kind::Tool, text));
    }
    let patterns: Vec<Pattern> =
        named.iter().filter(|text| text.contains('*')).filter_map(|text| Pattern::unbroken(text).ok()).collect();
    for (value, role) in &roles.mapping {
        let is_known = defined.contains(role.as_str()) || named.contains(role.as_str());
        if !is_known && !patterns.iter().any(|pattern| pattern.matches(role)) {
            let hint = did_you_mean(role, defined.iter().copied());
            report.invalid(
                &at.key("mapping").key(value),
                format!("no definition and no rule names the role `{role}`{hint}"),
            );
        }
    }
}

pub(super) fn check_cedar(cedar: &crds::Cedar, report: &mut Report<'_>) {
    let at = Field::spec().key("cedar");
    let mut conditions = 0;
    for (index, source) in cedar.policies.iter().enumerate() {
        let at = at.key("policies").index(index);
        let statements = report.check(&at, Statement::parse_all(source, index));
        statements.iter().flatten().flat_map(Statement::warnings).for_each(|warning| report.warn(&at, warning));
        conditions += statements.iter().flatten().map(Statement::conditions).sum::<usize>();
        if conditions > MAX_CEDAR_CONDITIONS {
            return report
                .invalid(&at, format!("a policy is limited to {MAX_CEDAR_CONDITIONS} Cedar conditions; split it"));
        }
    }
    report.check(&at.key("entities"), StaticEntities::parse(cedar.entities.as_deref().unwrap_or_default()));
}

pub(super) fn check_pdp(pdp: &crds::Pdp, report: &mut Report<'_>) {
    let at = Field::spec().key("pdp");
    if report.check(&at.key("url"), urls::parse(&pdp.url)).is_some_and(|url| url.query().is_some()) {
        report.invalid(&at.key("url"), "must not have a query, since /decision is put after it");
    }
    if pdp.tls.as_ref().is_some_and(|tls| tls.insecure_skip_verify == Some(true)) {
        report.warn(
            &at.key("tls").key("insecureSkipVerify"),
            "anyone on the network path can now answer for the decision point",
        );
    }
}

pub(super) fn check_http(http: &crds::Http, report: &mut Report<'_>) {
    let regexes = RegexAllowance::default();
    for (index, source) in http.rules.iter().enumerate() {
        let at = Field::spec().key("http").key("rules").index(index);
        let expression = report.check(&at, Expression::compile(source, Place::Http, &regexes));
        expression.iter().flat_map(Expression::impossible_comparisons).for_each(|warning| report.warn(&at, warning));
    }
}
