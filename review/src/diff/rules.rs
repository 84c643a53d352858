//! Compares the rules of two versions of a route.

use std::collections::BTreeSet;

use mcpgate_policy::config::{Policy, Rule};

use crate::route::{Route, enforced};

/// The rules of `route` that `other` does not have. Renaming or moving a rule does not change it.
pub fn rules_only_in<'a>(route: Option<&'a Route>, other: Option<&Route>) -> Vec<(&'a Policy, &'a Rule)> {
    let meaning = |policy: &Policy, rule: &Rule| {
        let roles = policy.roles.as_ref().filter(|_| rule.subjects.iter().any(|subject| subject.starts_with("role:")));
        format!(
            "{:?}",
            (Rule { index: 0, name: None, ..rule.clone() }, roles.map(|roles| (&roles.claim, &roles.mapping)))
        )
    };
    let others: BTreeSet<String> =
        enforced(other).flat_map(|p| p.rules.iter().map(move |rule| meaning(p, rule))).collect();
    let own = enforced(route).flat_map(|policy| policy.rules.iter().map(move |rule| (policy, rule)));
    own.filter(|(policy, rule)| !others.contains(&meaning(policy, rule))).collect()
}

/// A rule's name in a report.
pub fn label(policy: &Policy, rule: &Rule) -> String {
    format!("{} of {}", rule.name.clone().unwrap_or_else(|| format!("rules[{}]", rule.index)), policy.name)
}
