//! Removed restrictions and new grants. Even if no sample gains from one, a caller or a name that was not tried may.

use std::collections::BTreeSet;

use mcpgate_policy::{
    Kind,
    config::{Effect, Policy, Rule},
    pattern_covers,
};

use super::{
    caveats::Caveat,
    rules::{label, rules_only_in},
};
use crate::route::{Route, enforced};

/// The denies and exceptions that the new version does not have.
pub fn removed_restrictions(key: &str, old: &Route, new: &Route) -> Vec<Caveat> {
    let added = rules_only_in(Some(new), Some(old));
    let gone = rules_only_in(Some(old), Some(new)).into_iter().filter(|(_, rule)| {
        rule.effect == Effect::Deny && rule.when.is_none() && !added.iter().any(|(_, other)| extends(other, rule))
    });
    let denies = gone.map(|(policy, rule)| format!("the deny {}", label(policy, rule)));
    let (before, after) = (exceptions(old), exceptions(new));
    let caveat = |what| {
        let message = format!("{what} is gone or changed, and may have stopped callers or names that were not tried");
        Caveat::new(key, message, true)
    };
    denies.chain(before.difference(&after).cloned()).map(caveat).collect()
}

/// The allows and other grants that nothing in the old version clearly covers.
pub fn new_grants(key: &str, old: Option<&Route>, new: &Route) -> Vec<Caveat> {
    let was_granted = |policy: &Policy, rule: &Rule| {
        let names_roles = rule.subjects.iter().any(|subject| subject.starts_with("role:"));
        let comparable = enforced(old).filter(|other| !names_roles || other.roles == policy.roles);
        comparable.flat_map(|other| &other.rules).any(|other| other.effect == Effect::Allow && other.covers(rule))
    };
    let added = rules_only_in(Some(new), old)
        .into_iter()
        .filter(|(policy, rule)| rule.effect == Effect::Allow && rule.when.is_none() && !was_granted(policy, rule));
    let allows = added.map(|(policy, rule)| format!("the allow {}", label(policy, rule)));
    // What a new route exposes is not listed, because it grants nothing without an allow or a role.
    let before = old.map_or_else(|| exposure(new), grants_outside_rules);
    let had = |(place, kind, entry): &Entry| {
        let covers = |wide: &str| kind.is_some_and(|kind| pattern_covers(kind, wide, entry));
        before.iter().any(|(same, _, wide)| same == place && (wide == entry || covers(wide)))
    };
    let entries = grants_outside_rules(new).into_iter().filter(|entry| !had(entry));
    let caveat = |what| {
        let message = format!("{what} is new or changed, and may admit callers or names that were not tried");
        Caveat::new(key, message, true)
    };
    allows.chain(entries.map(|(place, _, entry)| format!("{entry} in {place}"))).map(caveat).collect()
}

/// The name of a list, the kind that its patterns are of, and an entry of it.
type Entry = (String, Option<Kind>, String);
type Entries = BTreeSet<Entry>;

/// The entries of one list. A list that is left out means everything, and so counts as `*`.
fn entries(place: &str, kind: Option<Kind>, list: Option<&Vec<String>>) -> Entries {
    list.cloned().unwrap_or_else(|| vec!["*".into()]).into_iter().map(|entry| (place.to_owned(), kind, entry)).collect()
}

/// The entries of the backends' `expose` and `modes.read`.
fn exposure(route: &Route) -> Entries {
    let mut found = Entries::new();
    for backend in &route.config.backends {
        for (field, kind, patterns) in [
            ("expose.tools", Kind::Tool, backend.expose.tools.as_ref()),
            ("expose.prompts", Kind::Prompt, backend.expose.prompts.as_ref()),
            ("expose.resources", Kind::Resource, backend.expose.resources.as_ref()),
            ("modes.read", Kind::Tool, Some(&backend.modes.read)),
        ] {
            found.extend(entries(&format!("{field} of backend {}", backend.name), Some(kind), patterns));
        }
    }
    found
}

/// Every entry that gives access and is not a rule: those of the backends, role mappings and `allowTools`.
fn grants_outside_rules(route: &Route) -> Entries {
    let mut found = exposure(route);
    for roles in enforced(Some(route)).flat_map(|policy| &policy.roles) {
        let mapping = roles.mapping.iter().map(|(value, role)| format!("{value}: {role}")).collect();
        found.extend(entries(&format!("the mapping of claim {}", roles.claim), None, Some(&mapping)));
        for role in &roles.definitions {
            found.extend(entries(
                &format!("allowTools of role {}", role.name),
                Some(Kind::Tool),
                role.allow_tools.as_ref(),
            ));
        }
    }
    found
}

/// Whether `new` is `old` with more entries in its lists of subjects and names. A rule on roles never is,
/// because the roles may have changed.
fn extends(new: &Rule, old: &Rule) -> bool {
    let lists = [
        (&new.subjects, &old.subjects),
        (&new.tools, &old.tools),
        (&new.prompts, &old.prompts),
        (&new.resources, &old.resources),
    ];
    (new.effect, &new.when, &new.backends, &new.modes, &new.scopes)
        == (old.effect, &old.when, &old.backends, &old.modes, &old.scopes)
        && lists.iter().all(|(new, old)| old.iter().all(|entry| new.contains(entry)))
        && !old.subjects.iter().any(|subject| subject.starts_with("role:"))
}

/// The patterns outside rules that take access away.
fn exceptions(route: &Route) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for backend in &route.config.backends {
        for (field, patterns) in [
            ("exceptTools", &backend.expose.except_tools),
            ("exceptPrompts", &backend.expose.except_prompts),
            ("exceptResources", &backend.expose.except_resources),
            ("modes.write", &backend.modes.write),
        ] {
            found.extend(patterns.iter().map(|text| format!("{text} in {field} of backend {}", backend.name)));
        }
    }
    for role in enforced(Some(route)).flat_map(|policy| &policy.roles).flat_map(|roles| &roles.definitions) {
        found.extend(role.deny_tools.iter().map(|text| format!("{text} in denyTools of role {}", role.name)));
    }
    found
}
